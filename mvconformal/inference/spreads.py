"""Standard deviations and correlations as functions of the parameters, for the delta method."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array, chunks
from ..core.rows import Rows

if TYPE_CHECKING:
    from ..results.estimates import Estimates


def labels(outputs: list[str]) -> list[tuple[str, str]]:
    """The (component, response) of each standard deviation, then of each pair."""
    pairs = zip(*np.tril_indices(len(outputs), -1))
    return [("sd", name) for name in outputs] + [
        ("corr", f"{outputs[earlier]}, {outputs[later]}") for later, earlier in pairs
    ]


def of_cov(cov: Array) -> Array:
    """``cov (n, k, k) -> (n, k + pairs)``, in the order of `labels`."""
    sd, (a, b) = np.sqrt(np.einsum("naa->na", cov)), np.tril_indices(cov.shape[1], -1)
    return np.hstack([sd, cov[:, a, b] / (sd[:, a] * sd[:, b])])


def weighted_sum(res: Estimates, rows: Rows, weights: Array) -> tuple[Array, Array]:
    """The weighted sum over `rows` of `of_cov`, and its gradient (k + pairs, P) in `params`."""
    fit, k = res._inference.cholesky, len(res.output_names)
    assert fit is not None
    factor, (later, earlier) = res._covariance_factor(), np.tril_indices(k, -1)
    blocks = [where for block, where in res._inference.blocks if block.component != "mean"]
    total = np.zeros(k + len(later))
    gradient = np.zeros((len(total), len(res.params)))
    for part in chunks(len(rows), k * k):
        some = rows.take(part)
        law = fit.moments(some, np.zeros((len(some), k)), res._trained.workers)
        root = np.broadcast_to(law.root * np.sqrt(factor), (k, k, len(some)))
        cov = np.einsum("amn,bmn->abn", root, root)
        values = of_cov(cov.transpose(2, 0, 1)).T
        sd, correlation = values[:k], values[k:]
        total += values @ weights[part]
        z, w = (d[:, kept] * weights[part, None] for d, kept in zip(fit.designs(some), fit.kept))
        # Each index moves Σ by u v' + v u'.
        moves = [(root[:, j], root[:, j] / 2, z) for j in range(k)]
        moves += [(root[:, j] / root[j, j], cov[:, m], w) for j, m in zip(later, earlier)]
        for where, (u, v, design) in zip(blocks, moves):
            u, v = u / sd, v / sd
            own = u * v
            shared = u[later] * v[earlier] + u[earlier] * v[later]
            change = np.vstack([own * sd, shared - correlation * (own[later] + own[earlier])])
            gradient[:, where] += change @ design
    if fit.df_estimated:
        gradient[:k, -1] = -total[:k] / (fit.df * (fit.df - 2))
    return total, gradient


def standard_errors(res: Estimates, gradient: Array) -> Array:
    """By the delta method. A parameter that has no standard error passes its NaN on."""
    cov = res._cov.to_numpy()
    variance = np.einsum("mp,mp->m", gradient @ np.nan_to_num(cov), gradient)
    unknown = gradient[:, np.isnan(np.diag(cov))].any(axis=1) | (variance < 0)
    return np.sqrt(np.where(unknown, np.nan, variance))
