"""The inverse of an information matrix that may be singular, or hold under restrictions."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..core.arrays import Array
from ..core.basis import free_directions


def restricted_inverse(matrix: Array, restriction: Array | None) -> tuple[Array, Array]:
    """The inverse among the moves that keep `restriction`, and the flat directions (P, m)."""
    if restriction is None:
        return _inverse(matrix)
    padded = np.pad(restriction, ((0, 0), (0, len(matrix) - restriction.shape[1])))
    free = free_directions(padded, _balancing(matrix))
    inverse, flat = _inverse(free.T @ matrix @ free)
    return free @ inverse @ free.T, free @ flat


def _balancing(matrix: Array) -> Array:
    scale = np.abs(np.diag(matrix))
    return np.where(scale > 0, scale, 1.0) ** -0.5


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of an information matrix, and the directions in which it is flat."""
    scale = _balancing(matrix)
    balanced = matrix * scale * scale[:, None]
    factor, failed = linalg.lapack.dpotrf(balanced, lower=True)
    if not failed and np.diag(factor).min() > 1e-4:
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0])
        inverse += np.tril(inverse, -1).T
        return inverse * scale * scale[:, None], np.zeros((len(scale), 0))
    values, vectors = np.linalg.eigh(balanced)
    vectors, known = vectors * scale[:, None], values > 1e-12
    return (vectors[:, known] / values[known]) @ vectors[:, known].T, vectors[:, ~known]
