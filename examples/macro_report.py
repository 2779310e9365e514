"""An econometric report on US growth and inflation: tables, tests, and a joint forecast region.

    python examples/macro_report.py [FOLDER]

Tables and figures are written to FOLDER, by default `output`. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf

import mvconformal as mvc

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)

# An empty row for the next quarter gets its lags like any other.
data = mvc.datasets.macro()[["date", "growth", "infl", "tbilrate"]]
data = pd.concat([data, pd.DataFrame({"date": [pd.Timestamp("2009-10-01")]})], ignore_index=True)
data = mvc.lag(data, ["growth", "infl", "tbilrate"], time="date")
sample, upcoming = data[1:-1], data[-1:]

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

# A forecast region. The latest 25% of the dates calibrate it: in them, inflation was far more
# volatile than the model expects, which makes the joint region wide on both axes.
res = model.fit(cov_type="HAC", cov_kwds=hac)
region = res.get_prediction(upcoming)
print(f"\n90% region for 2009Q4 (guarantee: {region.guarantee}):")
print(region.summary_frame().round(2).to_string(index=False))

# Inflation is published first. Suppose that it comes in at 3%.
before = res.get_intervals(upcoming)["growth"]
after = res.get_intervals(upcoming.assign(infl=3.0), given=["infl"])["growth"]
print("\nGrowth alone:")
print(pd.concat([before, after]).set_axis(["before", "given 3% inflation"]).round(2).to_string())
figure = region.plot()
ax = figure.axes[0]
ax.hlines(3.0, after["lower"], after["upper"], "#D55E00", lw=3)
ax.annotate("growth, given 3% inflation", (after["center"].iloc[0], 3.3), ha="center")
ax.set(xlabel="Growth in 2009Q4 (% a year)", ylabel="Inflation (% a year)")
figure.savefig(out / "forecast.png", dpi=120)

# How such regions would have fared since 1990.
early = res.update(data=sample[sample["date"] < "1990"])
run = early.backtest(sample[sample["date"] >= "1990"], gamma=0.02)
print("", run.summary(), sep="\n")
run.plot().savefig(out / "backtest.png", dpi=120)
