"""A panel study: what a grant does to firms' sales and employment, and to their volatility.

    python examples/panel_study.py [FOLDER]

The firms are simulated. The table and a figure are written to FOLDER, by default `output`. It
needs the `plot` extra.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mvconformal as mvc

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)

# Better firms are more likely to get the grant. It raises log sales by 0.10 and log employment by
# 0.04, and lowers the log-variance of sales by 0.5. One firm-year in six is not recorded.
rng, firms, years = np.random.default_rng(2), 1500, 7
firm, year = np.divmod(np.arange(firms * years), years)
quality, industry = rng.normal(size=firms)[firm], firm % 8
start = rng.integers(1, 12, firms)[firm] - 2 * quality
grant, debt = 1 * (year >= start), rng.beta(2, 3, len(firm))
cycle = rng.normal(0, 0.05, (8, years))[industry, year] + 0.02 * year
shock = 0.2 * np.exp(-0.25 * grant + 0.5 * debt) * rng.normal(size=len(firm))
sales = 0.8 * quality + cycle + 0.10 * grant - 2 * np.maximum(debt - 0.5, 0) ** 2 + shock
jobs = 0.6 * quality + cycle + 0.04 * grant + 0.4 * shock + 0.1 * rng.normal(size=len(firm))
data = pd.DataFrame({"firm": firm, "year": 2015 + year, "industry": industry, "grant": grant})
data = data.assign(debt=debt, sales=sales, jobs=jobs)[rng.random(len(firm)) > 1 / 6]

by_firm = {"calibration": None, "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
pooled = mvc.mvreg("sales + jobs ~ grant + debt", data, covariance="constant").fit(**by_firm)
two_way = pooled.update(". ~ . | firm + year")
full = pooled.update(
    ". ~ grant + s(debt) | firm + industry^year",
    covariance=mvc.LogCholesky(scale={"sales": "~ grant + debt"}),
)
print(full.summary())
full.plot_terms().savefig(out / "debt.png", dpi=120)

print("\nDo sales respond twice as much as employment?")
print(full.wald_test("sales:grant = 2 * jobs:grant"))
print("\nThe spread of the firm effects:", full.fixef()["firm"].std().round(2).to_dict())

labels = {"sales": "Sales", "jobs": "Jobs", "grant": "Grant", "debt": "Debt ratio"}
labels |= {
    "firm": "Firm",
    "year": "Year",
    "industry^year": "Industry-year",
    "s(debt)": "Debt spline",
}
fits = {"Pooled": pooled, "Two-way": two_way, "Variance equation": full}
table = mvc.table(fits, drop="Intercept", labels=labels)
print("", table, sep="\n")
(out / "panel_table.tex").write_text(table.as_latex(), "utf-8")
(out / "panel_summary.tex").write_text(full.summary().as_latex(), "utf-8")
