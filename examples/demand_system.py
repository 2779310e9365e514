"""An almost ideal demand system for four goods, with homogeneity and symmetry imposed.

    python examples/demand_system.py [FOLDER]

The households are simulated. The table is written to FOLDER, by default `output`.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mvconformal as mvc

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)

# Budget shares, log prices and log real expenditure. Richer households' shares vary less.
rng, n = np.random.default_rng(1), 2000
goods, prices = ["food", "housing", "transport"], ["p_food", "p_housing", "p_transport", "p_other"]
slopes = np.array([[8, -3, -1, -4], [-3, 10, -2, -5], [-1, -2, 5, -2]]) / 100
data = pd.DataFrame(rng.normal(0, 0.25, (n, 4)), columns=prices)
data["spending"], data["children"] = rng.normal(0, 0.5, n), rng.poisson(1, n)
data["rural"] = rng.binomial(1, 0.3, n)
noise = rng.multivariate_normal([0, 0, 0], [[9, -3, -1], [-3, 12, -2], [-1, -2, 4]], n) / 100
data[goods] = (
    [0.25, 0.3, 0.15]
    + data[prices].to_numpy() @ slopes.T
    + data[["spending", "children", "rural"]].to_numpy()
    @ [[-0.08, -0.02, 0.02], [0.015, 0, 0], [0, -0.04, 0.03]]
    + noise * np.exp(-0.3 * data[["spending"]].to_numpy())
)

# The shares add up to one, so the fourth equation follows from the others and is left out.
shared = " + ".join([*prices, "spending"])
equations = [f"food ~ {shared} + children", f"housing + transport ~ {shared} + rural"]
model = mvc.mvreg(equations, data, covariance=mvc.LogCholesky(scale="~ spending"))

homogeneity = [" + ".join(f"{good}:{price}" for price in prices) + " = 0" for good in goods]
symmetry = [f"{a}:p_{b} = {b}:p_{a}" for a, b in itertools.combinations(goods, 2)]
free = model.fit(calibration=None)
homogeneous = model.fit(calibration=None, constraints=homogeneity)
symmetric = model.fit(calibration=None, constraints=homogeneity + symmetry)
print(symmetric.summary())

print("\nDo the data reject symmetry, or homogeneity?")
tests = mvc.anova(symmetric, homogeneous, free).iloc[1:]
print(tests[["statistic", "df", "p.value"]].set_axis(["symmetry", "homogeneity"]).round(3))

print("\nExpenditure elasticities, at the average shares:")
elasticities = [f"1 + {good}:spending / {data[good].mean():.4f}" for good in goods]
print(symmetric.hypotheses(elasticities).set_axis(goods)[["estimate", "std.error"]].round(3))

labels = {good: good.title() for good in [*goods, "children", "rural"]} | {"spending": "Spending"}
labels |= {price: f"{price[2:].title()} price" for price in prices}
table = mvc.table({"Unrestricted": free, "Symmetric": symmetric}, drop="Intercept", labels=labels)
print("", table, sep="\n")
(out / "demand_table.tex").write_text(table.as_latex(), "utf-8")

# The same model gives intervals with a guarantee, for the good that was left out too.
res = symmetric.update(calibration=0.25)
shares = {"food": "food", "other": "1 - food - housing - transport"}
print("\n90% intervals for the shares of three households:")
print(res.get_intervals(data[:3], transform=shares).round(3))
