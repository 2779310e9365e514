"""A quick test comes back first. What does it say about the ones still at the laboratory?"""

import pandas as pd

import mvconformal as mvc

data = mvc.datasets.diabetes().sample(frac=1, random_state=0)
train, test = data[:340], data[340:]
res = mvc.mvreg("cbind(glucose, cholesterol, ldl) ~ age + bmi + C(sex)", train).fit()

stages = {"nothing": None, "glucose": ["glucose"], "glucose and LDL": ["glucose", "ldl"]}
patient, intervals, checks = test[:1], {}, {}
for known, given in stages.items():
    intervals[known] = res.get_intervals(patient, given=given)["cholesterol"].iloc[0]
    check = res.diagnose(test, given=given, transform=["cholesterol"])
    checks[known] = {"coverage": check.coverage, "mean width": check.width}

print(f"90% intervals for one patient's cholesterol, which was {patient['cholesterol'].iloc[0]:g}:")
print(pd.DataFrame(intervals).T.rename_axis("known").round(0).to_string())
print(f"\nOn {len(test)} held-out patients:")
print(pd.DataFrame(checks).T.rename_axis("known").round(2).to_string())
