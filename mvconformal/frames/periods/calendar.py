"""Dates from several frames on one count, in which a stretch that no frame has is not lost."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ..inputs import time_codes
from .clock import Clock, numbers_of


def count_dates(dates: pd.Series, own: Array) -> Array:
    """Each row's date as a count from 0 up; -1 where it is missing.

    A step between distinct dates counts as one, unless it is far longer than any between the
    dates at the positions `own`. It then counts as many as would fit into it.
    """
    codes = time_codes(dates)
    known = np.flatnonzero(codes >= 0)
    one_each = np.empty(codes.max(initial=-1) + 1, int)
    one_each[codes[known]] = known
    distinct, usual = dates.iloc[one_each], np.unique(codes[own][codes[own] >= 0])
    if len(usual) < 2:
        return codes
    clock = Clock.of(distinct)
    values = numbers_of(distinct) if clock is None else clock.elapsed
    if values is None:
        return codes
    steps, seen = np.diff(values), np.diff(values[usual])
    # Where the steps differ, as over weekends, a later holiday may be the longest yet.
    longest = (1.5 if seen.max() < 1.5 * seen.min() else 3.0) * seen.max()
    counts = np.where(steps > longest, np.round(steps / seen.mean()), 1).astype(np.int64)
    return np.append(np.concatenate([[0], np.cumsum(counts)]), -1)[codes]
