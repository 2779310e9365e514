"""Rows of totals, as spreadsheets and published tables have them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import DataWarning, warn
from .precision import last_place

#: Published totals are sums of figures that were rounded afterwards.
_EXACT, _CLOSE = 1e-6, 1e-3
#: How often some cell of a frame with both signs may equal its column's sum by chance.
_CHANCE = 1e-3
#: Subtotals are followed through so many rows and blocks.
_ROWS, _BLOCKS = 3000, 12


def warn_of_totals(
    columns: Mapping[str, Array], used: Array, index: pd.Index, labels: Sequence[Array]
) -> None:
    """Name a row, among those `used`, that is the sum of the others, or of a block beside it.

    Each of `labels` has codes (n,), -1 where missing, that may be a panel's units or its dates.
    """
    panels = [_Levels(codes) for codes in labels]
    found: dict[str, dict[int, int]] = {}
    for name, values in columns.items():
        if np.isnan(values.sum()):
            values = np.nan_to_num(values)
        # Where signs differ, a sum is an ordinary value, which some row equals by chance.
        one_sign = values.min(initial=0) == 0 or values.max(initial=0) == 0
        tolerance = _CLOSE if one_sign else _EXACT
        rows = _grand_total(values, tolerance)
        for levels in panels:
            rows |= levels.total_level(values, tolerance) | levels.total_in_each(values, tolerance)
        if one_sign:
            rows |= dict.fromkeys(_subtotals(values[:_ROWS]), 0.0)
            rows |= {len(values) - 1 - row: 0.0 for row in _subtotals(values[: -_ROWS - 1 : -1])}
        # One column suffices if the sum is exact to many digits. Otherwise two must agree.
        digits = 100 if one_sign else 1e6
        exact = _EXACT if one_sign else min(_EXACT, _CHANCE / max(len(values) * len(columns), 1))
        found[name] = {
            row: 1 + (error <= exact and abs(values[row]) >= digits * last_place(values[[row]])[0])
            for row, error in rows.items()
            # Among a few small whole numbers, one is often the sum of the rest.
            if abs(values[row]) >= 10 or values[row] % 1 or one_sign
        }
    votes = sum(map(Counter, found.values()), Counter())
    totals = sorted(row for row, count in votes.items() if count >= 2 and used[row])
    if not totals:
        return
    row = totals[0]
    listed = [f"'{name}' ({columns[name][row]:.10g})" for name in found if row in found[name]]
    more = ", and more rows are like it" if totals[1:] else ""
    warn(
        f"The row {index[row : row + 1].tolist()[0]!r} looks like a row of totals: it is the sum "
        f"of other rows in {', '.join(listed[:5])}{more}. It was used as an observation, and may "
        "decide the estimates. Drop such rows before the fit.",
        DataWarning,
    )


class _Levels:
    """The rows of a frame by a label, in any order."""

    def __init__(self, codes: Array) -> None:
        self.codes = codes.astype(np.intp) + 1
        self.sizes = np.bincount(self.codes, minlength=1)
        some = np.flatnonzero((self.sizes >= 4) & (self.sizes <= _ROWS))[:_BLOCKS]
        self.count, self.rows = len(some), np.flatnonzero(np.isin(self.codes, some))

    def total_level(self, values: Array, tolerance: float) -> dict[int, float]:
        """The first rows of a unit, such as "World", that is the sum of the other units."""
        found = _grand_total(np.bincount(self.codes, values, minlength=1), tolerance)
        return {
            int(row): error
            for level, error in found.items()
            # A level with half of the rows has half of every sum.
            if self.sizes[level] <= len(values) / 4
            for row in np.flatnonzero(self.codes == level)[:_BLOCKS]
        }

    def total_in_each(self, values: Array, tolerance: float) -> dict[int, float]:
        """Rows that are the sum of the others of their date, if most dates have one."""
        values, codes = values[self.rows], self.codes[self.rows]
        half, filled = np.bincount(codes, values)[codes] / 2, np.bincount(codes, values != 0)[codes]
        with np.errstate(all="ignore"):
            errors = np.abs(values / half - 1)
        found = np.flatnonzero((errors <= tolerance) & (filled >= 4))
        if len(set(codes[found])) <= self.count / 2 or len(set(values[found])) < 2:
            return {}
        return dict(zip(self.rows[found].tolist(), errors[found]))


def _grand_total(values: Array, tolerance: float) -> dict[int, float]:
    """The row that holds half of the column's sum, with its relative error."""
    half = values.sum() / 2
    if not half or not np.isfinite(half) or abs(half) > 2 * max(values.max(), -values.min()):
        return {}
    row = int(np.abs(values - half).argmin())
    error = abs(values[row] / half - 1)
    return {row: error} if error <= tolerance and np.count_nonzero(values) >= 6 else {}


def _subtotals(values: Array) -> list[int]:
    """Rows that each sum the block before them, if such blocks make up the whole column."""
    rows: list[int] = []
    start = 0
    while len(rows) < _BLOCKS and start < len(values) - 2:
        block = values[start:]
        before = np.cumsum(block) - block
        equal = (np.abs(before - block) <= _EXACT * np.abs(block)) & (np.cumsum(block != 0) > 2)
        equal &= block != 0
        if not equal.any():
            return []
        rows.append(start + int(equal.argmax()))
        start = rows[-1] + 1
    # A column of 1, 2, 3, 1, 2, 3 adds up too, but always to the same.
    return rows if len(set(values[rows])) > 1 and start >= 8 else []
