"""From a model of three assets' returns to a set for two strategies, with no refit.

The returns, in percent, are simulated: heavy-tailed, and more volatile and correlated under stress.
"""

import numpy as np
import pandas as pd

import mvconformal as mvc

rng, n = np.random.default_rng(0), 5000
stress = rng.normal(size=n)
shocks = rng.normal(size=(3, n)) / np.sqrt(rng.chisquare(5, n) / 5)
data = pd.DataFrame({"stress": stress, "bond": 0.1 + 0.3 * shocks[0]})
data["gas"] = 0.2 + 2 * np.exp(0.4 * stress) * shocks[1]
data["power"] = (0.7 + 0.15 * stress) * data["gas"] + np.exp(0.2 * stress) * shocks[2]
train, test = data[:3000], data[3000:]

covariance = mvc.LogCholesky(scale="~ stress", dependence="~ stress")
model = mvc.mvreg("bond + gas + power ~ 1", train, covariance=covariance, family=mvc.StudentT())
res = model.fit(alpha=0.05)
print(res.margins().query("component != 'mean'").round(3).to_string(index=False))

strategies = {"safe": "0.9 * bond + 0.1 * gas", "spread": "0.6 * power - 0.4 * gas"}
states = pd.DataFrame({"stress": [-1.5, 1.5]}, index=["calm", "stressed"])
print("\n95% sets for both strategies at once:")
print(res.get_prediction(states, transform=strategies).summary_frame().round(2).to_string())
print(res.diagnose(test, transform=strategies, by="stress").summary())

# The full set's shadow holds for every portfolio at once, and so is wider for any one of them.
own = res.get_intervals(states, transform=strategies)["spread", "lower"]
shadow = -res.get_prediction(states).support({"power": -0.6, "gas": 0.4})
print("\nThe spread's lowest return:")
print(pd.DataFrame({"own interval": own, "full set": shadow}).round(2).to_string())
