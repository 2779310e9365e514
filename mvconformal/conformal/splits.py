"""Which rows train and which calibrate."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, random_ranks
from ..exceptions import DataError


def hold_out(n: int, share: float, seed: int, groups: Array | None, time: Array | None) -> Array:
    """A mask of the calibration rows: the latest dates, else whole groups, else random rows."""
    if time is not None:
        _, unit, sizes = np.unique(time, return_inverse=True, return_counts=True)
        _require_two(len(sizes), "distinct times")
        later = n - np.cumsum(sizes)[:-1]
        return unit > np.argmin(np.abs(later - share * n))
    rank = random_ranks(n, groups, seed)
    count = int(rank.max(initial=-1)) + 1
    _require_two(count, "usable rows" if groups is None else "groups")
    held = min(max(int(share * count + 0.5), 1), count - 1)
    return rank < held


def _require_two(count: int, what: str) -> None:
    if count < 2:
        raise DataError(
            f"There are {count} {what}, and a split needs at least 2. Add data, or calibrate on "
            "a separate frame."
        )
