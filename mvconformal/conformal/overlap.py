"""Whether calibration rows were trained on, told apart from rows that are equal by chance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from ..arrays import Array
from ..rows import Rows

#: How rarely fresh rows may be taken for training rows.
_FALSE_ALARM = 1e-6


def hash_rows(*matrices: Array) -> Array:
    """A hash (n,) of each row of the matrices, side by side."""
    values = np.zeros(len(matrices[0]), np.uint64)
    for column in (column for matrix in matrices for column in matrix.T):
        values = values * np.uint64(1_000_003) ^ pd.util.hash_array(np.nan_to_num(column) + 0.0)
    return values


def fingerprints(rows: Rows, index: pd.Index) -> Array:
    """Hashes (2, n) of each row's outputs and predictors, and of its label in `index`."""
    values = hash_rows(rows.y, rows.designs["mean"])
    return np.stack([values, pd.util.hash_pandas_object(index).to_numpy()])


def reused_rows(known: Array, candidates: Array) -> int:
    """How many `candidates` are among the `known` rows; zero if chance explains the matches.

    Both are `fingerprints`. Counts and categories repeat by chance, at a rate that the repeats
    among the known rows reveal.
    """
    (train, train_labels), (other, other_labels) = known, candidates
    n, m = len(train), len(other)
    values, counts = np.unique(train, return_counts=True)
    same_label = int(
        np.isin(other * np.uint64(31) + other_labels, train * np.uint64(31) + train_labels).sum()
    )
    collision = float(counts @ (counts - 1)) / max(n * (n - 1), 1)
    holders = pd.Series(train_labels).value_counts().reindex(other_labels, fill_value=0)
    if same_label and stats.poisson.sf(same_label - 1, collision * holders.sum()) < _FALSE_ALARM:
        return same_label
    # Without labels: a fresh row equals a row seen once as often as a training row has one twin.
    singles = int(np.isin(np.unique(other), values[counts == 1]).sum())
    twins = int((counts == 2).sum())
    chance = stats.nbinom.sf(singles - 1, twins + 1, n / (n + 2 * m))
    everything = m >= n and np.array_equal(np.sort(other), np.sort(train)) and n > 20
    return int(np.isin(other, values).sum()) if chance < _FALSE_ALARM or everything else 0
