"""Three thermometers that often fail: fit through the gaps, fill them in, and flag a bad reading.

The readings are simulated, so the values behind the gaps are known and coverage can be checked.
"""

import numpy as np
import pandas as pd

import mvconformal as mvc

rng, n, sensors = np.random.default_rng(0), 6000, ["inlet", "core", "outlet"]
truth = pd.DataFrame({"load": rng.uniform(0, 1, n), "ambient": rng.normal(15, 6, n)})
noise = rng.multivariate_normal([0, 0, 0], [[1, 0.8, 0.6], [0.8, 1, 0.8], [0.6, 0.8, 1]], n)
heat = np.outer(truth["load"], [10, 60, 35]) + truth[["ambient"]].to_numpy()
truth[sensors] = heat + noise * np.exp(1.2 * truth[["load"]].to_numpy())
logged = truth.assign(**truth[sensors].mask(rng.random((n, 3)) < 0.25))
past, new, truth = logged[:4000], logged[4000:], truth[4000:]

res = mvc.mvreg("cbind(inlet, core, outlet) ~ load + ambient", past).fit()
print(res.summary())

sets = res.get_prediction(new)
print(f"\nGuarantee: {sets.guarantee}")
print(f"Covered, of what was logged: {sets.contains(new).mean():.1%}")
print(f"Covered, of all three true values: {sets.contains(truth).mean():.1%}")

# Failures here are completely at random, so complete rows give the full guarantee.
complete = res.calibrate(past[res.split == "calibration"].dropna())
print(f"Guarantee on complete calibration rows: {complete.guarantee}")

filled = res.impute(new)
print(f"\nEach gap, given the rest of its row:\n{filled[:5].round(1).to_string()}")
gaps = new["core"].isna()
inside = truth["core"].between(filled["core", "lower"], filled["core", "upper"])
print(f"The true core temperature is inside {inside[gaps].mean():.1%} of its intervals.")

# Each reading is ordinary by itself; the two do not go together.
odd = {"load": 0.5, "ambient": 15.0, "inlet": 22.5, "core": 42.5, "outlet": np.nan}
print(f"\np-value of a hot inlet with a cool core: {res.conformal_pvalues(odd).iloc[0]:.4f}")
