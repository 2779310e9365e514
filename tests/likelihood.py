"""The observed-data log-likelihood of `cases.draw`'s model, written out plainly with scipy."""

import numpy as np
from cases import OUTPUTS, true_mean
from scipy.special import gammaln


def row_loglik(data, names):
    """A function from parameters, in the order of `names`, to each row's log-likelihood."""
    y, n = data[OUTPUTS].to_numpy(), len(data)
    columns = {"Intercept": np.ones(n), "x1": data["x1"].to_numpy(), "x2": data["x2"].to_numpy()}
    seen = ~np.isnan(y)
    both, dim, fixed = seen[:, :, None] & seen[:, None, :], seen.sum(axis=1), true_mean(data)
    parts = [name.partition(":") for name in names]

    def loglik(theta):
        index = {}
        for (label, _, term), value in zip(parts, theta):
            index[label] = index.get(label, 0) + value * columns.get(term, 1.0)
        mean = np.column_stack([index[o] for o in OUTPUTS]) if "y1" in index else fixed
        unit, variance = np.tile(np.eye(3), (n, 1, 1)), np.empty((n, 3))
        for j, name in enumerate(OUTPUTS):
            variance[:, j] = np.exp(index[f"logvar({name}{'|earlier' * bool(j)})"])
            for m in range(j):
                unit[:, j, m] = -index[f"dep({name}|{OUTPUTS[m]})"]
        inverse = np.linalg.inv(unit)
        cov = np.where(both, inverse * variance[:, None] @ inverse.transpose(0, 2, 1), np.eye(3))
        resid = np.where(seen, y - mean, 0.0)
        d2 = (resid * np.linalg.solve(cov, resid[..., None])[..., 0]).sum(axis=1)
        logdet = np.linalg.slogdet(cov)[1]
        if "df" not in index:
            return -0.5 * (dim * np.log(2 * np.pi) + logdet + d2)
        df = index["df"]
        constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df * np.pi)
        return constant - logdet / 2 - (df + dim) / 2 * np.log1p(d2 / df)

    return loglik
