"""Which rows train and which calibrate."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, random_ranks
from ..exceptions import DataError


def hold_out(n: int, share: float, seed: int, groups: Array | None, time: Array | None) -> Array:
    """A mask of the calibration rows: the latest dates, else whole groups, else random rows."""
    if time is not None:
        _, unit, sizes = np.unique(time, return_inverse=True, return_counts=True)
        return unit > last_training_date(sizes, share)
    rank = random_ranks(n, groups, seed)
    count = int(rank.max(initial=-1)) + 1
    return rank < held_count(count, share, "usable rows" if groups is None else "groups")


def last_training_date(sizes: Array, share: float) -> int:
    """Among dates with so many rows each, the one after which about `share` of them come."""
    _require_two(len(sizes), "distinct times")
    later = sizes.sum() - np.cumsum(sizes)[:-1]
    return int(np.argmin(np.abs(later - share * sizes.sum())))


def held_count(count: int, share: float, what: str) -> int:
    """How many of `count` rows or groups are held out."""
    _require_two(count, what)
    return min(max(int(share * count + 0.5), 1), count - 1)


def _require_two(count: int, what: str) -> None:
    if count < 2:
        raise DataError(
            f"There are {count} {what}, and a split needs at least 2. Add data, or calibrate on "
            "a separate frame."
        )
