"""Writes firms.csv and fixest.json: pyfixest on an unbalanced panel. Run it in this folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

CASES = {
    "iid": ("firm + year", "iid", None),
    "hetero": ("firm + year", "hetero", None),
    "one way": ("firm", {"CRV1": "firm"}, None),
    "by firm": ("firm + year", {"CRV1": "firm"}, None),
    "by industry": ("firm + industry^year", {"CRV1": "industry"}, None),
    "not nested": ("firm", {"CRV1": "year"}, None),
    "weights": ("firm + year", {"CRV1": "firm"}, "w"),
}

if __name__ == "__main__":
    import pyfixest

    rng = np.random.default_rng(0)
    firm, year = np.divmod(rng.choice(70 * 6, 230, replace=False), 6)
    level = rng.normal(size=70)[firm]
    x, z, e = rng.normal(size=(3, len(firm))) + [level, year / 3, 0 * year]
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "industry": firm % 7, "x": x, "z": z})
    data["w"] = rng.uniform(0.3, 3, len(firm))
    data["a"] = x + 2 * level + np.sin(year) + e * np.exp(0.3 * z)
    data["b"] = 0.5 * z - level + 0.6 * e + rng.normal(size=len(firm))
    data = data.round(5)
    data.to_csv("firms.csv", index=False)
    found = {}
    for name, (effects, vcov, weights) in CASES.items():
        fit = pyfixest.feols(f"b ~ x + z | {effects}", data, vcov=vcov, weights=weights)
        found[name] = {
            "effects": effects, "vcov": vcov, "weights": weights, "nobs": int(fit._N),
            "coef": fit.coef().tolist(), "se": fit.se().tolist(), "p": fit.pvalue().tolist(),
            "r2": float(fit._r2), "r2_within": float(fit._r2_within),
        }  # fmt: skip
    Path("fixest.json").write_text(json.dumps(found, indent=1) + "\n")
