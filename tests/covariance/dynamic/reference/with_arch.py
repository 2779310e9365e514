"""Writes arch.json: fits by the `arch` package to the tests' own series.

PYTHONPATH=tests python tests/covariance/dynamic/reference/with_arch.py
"""

import json
from pathlib import Path

if __name__ == "__main__":
    from arch import arch_model
    from series import dcc

    data, found = dcc(1500, df=6), {}
    for dist in ("normal", "t"):
        for asymmetric in (0, 1):
            model = arch_model(data["a"], data[["x"]], "LS", o=asymmetric, dist=dist)
            fit, plain = model.fit(disp="off"), model.fit(disp="off", cov_type="classic")
            found[f"{dist} {asymmetric}"] = {
                "params": fit.params.tolist(),
                "robust": fit.std_err.tolist(),
                "plain": plain.std_err.tolist(),
                "llf": fit.loglikelihood,
                "forecast": fit.forecast(horizon=4, x=[[0.0] * 4]).variance.iloc[-1].tolist(),
            }
    Path(__file__).with_name("arch.json").write_text(json.dumps(found, indent=1) + "\n")
