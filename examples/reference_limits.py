"""Reference limits for blood lipids in mg/dL, by age and sex, with a centile chart.

    python examples/reference_limits.py [FOLDER]

The rows are diabetes patients, so these limits describe such patients and not healthy people. The
chart goes to FOLDER, `output` by default. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import pandas as pd

import mvconformal as mvc

data = mvc.datasets.diabetes()
model = mvc.mvreg("boxcox(cbind(cholesterol, ldl, hdl)) ~ age + C(sex)", data)
# With so few rows, all of them both train and calibrate. The guarantee is then approximate.
res = model.fit(calibration="cv", alpha=0.05)

index = pd.MultiIndex.from_product([[1, 2], [30, 50, 70]], names=["sex", "age"])
people = index.to_frame()
print("The central 95% of each analyte, with 2.5% in each tail:")
print(res.get_intervals(people, side="equal", type="response").round(0), end="\n\n")

print("Ranges that hold all three at once for 95% of patients:")
box = res.get_prediction(people, shape="box", type="response")
print(pd.concat({"from": box.lower, "to": box.upper}, axis=1).round(0), end="\n\n")

print("Upper 95% limits of two derived measures:")
derived = {"non-HDL": "cholesterol - hdl", "total / HDL": "cholesterol / hdl"}
limits = res.get_intervals(people, side="upper", type="response", transform=derived)
print(limits.xs("upper", axis=1, level=1).round(1), end="\n\n")

patient = {"age": 50, "sex": 1, "cholesterol": 150.0, "ldl": 135.0, "hdl": 60.0}
print(f"A patient whose values are each in range has p = {res.conformal_pvalues(patient)[0]:.3f}.")
print("They do not fit each other, since LDL and HDL add up to more than the total:")
print(res.explain(patient).loc[0].unstack().round(3))

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)
res.plot_intervals("age", by="sex", alpha=0.05, type="response").savefig(out / "centiles.png")
