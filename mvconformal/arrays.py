"""The array type, and the chunks in which large inputs are processed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

#: Numbers in a chunk. Element-wise work is several times faster while it stays in the cache.
CHUNK = 1 << 17


def chunks(n: int, per_row: int, *, size: int = CHUNK) -> Iterator[slice]:
    """Slices of ``range(n)`` that hold about `size` numbers, at `per_row` numbers a row."""
    step = max(size // max(per_row, 1), 64)
    for start in range(0, n, step):
        yield slice(start, min(start + step, n))


def take_rows(matrix: Array, index: Array | slice) -> Array:
    """``matrix[index]``, with each column kept contiguous: the work here is column by column."""
    if isinstance(index, slice) or matrix.ndim == 1:
        return matrix[index]
    if index.dtype == bool:
        index = np.flatnonzero(index)
    return np.take(matrix.T, index, axis=1).T


def cross(left: Array, weights: Array, right: Array) -> Array:
    """``left (n, a), weights (n,), right (n, b) -> left' diag(weights) right (a, b)``."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for part in chunks(len(left), min(left.shape[1], 128)):
        total += (left[part].T * weights[part]) @ right[part]
    return total


def observed(y: Array) -> Array:
    """``y (n, k) -> (n,)``: whether a row has no NaN."""
    return ~np.asarray(np.isnan(y).any(axis=1))
