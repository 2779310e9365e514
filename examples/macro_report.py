"""A forecasting note on US growth, inflation and the T-bill rate, with an econometric appendix.

    python examples/macro_report.py [FOLDER]

Tables and figures are written to FOLDER, by default `output`. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import statsmodels.formula.api as smf

import mvconformal as mvc

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)

data = mvc.datasets.macro()[["date", "growth", "infl", "tbilrate"]]

# The outlook for the next four quarters.
formula, options = "cbind(growth, infl, tbilrate) ~ 1", {"time": "date", "lags": 2, "steps": 4}
res = mvc.mvforecast(formula, data, bounds={"tbilrate": (0, None)}, **options).fit()
ahead = res.forecast()
print(f"90% intervals (guarantee: {ahead.guarantee}):", ahead.intervals().round(1), sep="\n")
print("\nA band that holds for all twelve figures at once:", ahead.band().round(1), sep="\n")
year = {"growth": "mean(growth)", "infl": "mean(infl)"}
print("\nOver the year:", ahead.intervals(transform=year).round(1), sep="\n")
ahead.plot().savefig(out / "forecast.png", dpi=120)

# Inflation is published first. Suppose that it comes in at 6%: a scenario, with no guarantee.
scenario = res.forecast({"infl": [6.0]}, given=["infl"])
print("\nGiven 6% inflation in the first quarter:", scenario.intervals().round(1), sep="\n")

# How such forecasts would have fared since 1990, with a refit each year.
early = mvc.mvforecast(formula, data[data["date"] < "1990"], **options).fit()
run = early.backtest(data[data["date"] >= "1990"], refit=4)
print("", run.summary(), sep="\n")
run.plot().savefig(out / "backtest.png", dpi=120)

# Appendix: one quarter ahead, with variances that depend on the T-bill rate.
sample = mvc.lag(data, ["growth", "infl", "tbilrate"], time="date")[1:]
terms, hac = "growth_lag1 + infl_lag1 + tbilrate_lag1", {"maxlags": 4}
covariance = mvc.LogCholesky(scale="~ tbilrate_lag1")
model = mvc.mvreg(f"cbind(growth, infl) ~ {terms}", sample, covariance=covariance, time="date")

# Estimates, on every quarter.
full = model.fit(calibration=None, cov_type="HAC", cov_kwds=hac)
print(full.summary())
(out / "summary.tex").write_text(full.summary().as_latex())

ols = [
    smf.ols(f"{y} ~ {terms}", sample).fit(cov_type="HAC", cov_kwds=hac) for y in full.output_names
]
labels = {"growth": "Growth", "infl": "Inflation", "tbilrate": "T-bill rate"}
labels |= {f"{name}_lag1": f"{label}, lagged" for name, label in labels.items()}
table = mvc.table({"OLS (1)": ols[0], "OLS (2)": ols[1], "Joint ML": full}, labels=labels)
print(table)
(out / "table.tex").write_text(table.as_latex())

print("\nEach term, over both equations:", full.anova().round(4).to_string(index=False), sep="\n")
print("\nAre growth and inflation equally persistent?")
print(full.wald_test("growth:growth_lag1 = infl:infl_lag1"))
print("", full.test_heteroskedasticity(), "", full.test_independence(), sep="\n")
print("\nThe average effect of a point on the T-bill rate:")
print(full.margins().query("term == 'tbilrate_lag1'").round(3).to_string(index=False))
full.plot_covariance("tbilrate_lag1").savefig(out / "covariance.png", dpi=120)
full.plot_diagnostics().savefig(out / "diagnostics.png", dpi=120)
