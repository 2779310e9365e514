"""Categorical values, as codes into levels that do not depend on the dtype."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

Level = str | int | float | bool

MISSING_LEVEL = "(missing)"


def as_level(value: Any) -> Level:
    """A plain value that does not depend on the dtype: 1, 1.0 and `np.int8(1)` all give 1."""
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if type(value) in (str, int, bool) else str(value)


@dataclass(frozen=True, eq=False)
class Categories:
    """Codes (n,) into `levels`, -1 where missing. `labels` rename the levels for display."""

    codes: np.ndarray
    levels: tuple[Level, ...]
    labels: tuple[Level, ...] | None = None
    contrast: Any = None

    @classmethod
    def of(cls, values: Any) -> Categories:
        """Encode a column. Levels are sorted, unless a pandas categorical declares an order."""
        if isinstance(values, Categories):
            return values
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            declared = pd.Categorical(values)
            return cls.merging(declared.codes, map(as_level, declared.categories), sort=False)
        if not isinstance(values, pd.Series):
            values = np.atleast_1d(values)
        if values.ndim != 1:
            raise ValueError("a category needs one value a row")
        codes, found = pd.factorize(values)
        return cls.merging(codes, map(as_level, found.tolist()), sort=True)

    @classmethod
    def merging(cls, codes: np.ndarray, found: Iterable[Level], *, sort: bool) -> Categories:
        """Encode with levels that may repeat."""
        found = tuple(found)
        levels = list(dict.fromkeys(found))
        if sort:
            levels.sort(key=lambda level: (isinstance(level, str), level))
        return cls(cls(codes, found).codes_in(levels), tuple(levels))

    def take(self, rows: np.ndarray) -> Categories:
        return replace(self, codes=self.codes[rows])

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def values(self) -> np.ndarray:
        """The level of each row, as objects, with NaN where missing."""
        return np.array([*self.levels, np.nan], dtype=object)[self.codes]

    def codes_in(self, levels: Sequence[Level]) -> np.ndarray:
        """Each row's position in `levels`, or -1."""
        position = {level: code for code, level in enumerate(levels)}
        # A CSV reader gives 1 or "1" according to what else is in the column.
        by_text = {str(level): code for level, code in position.items()}
        codes = [position.get(level, by_text.get(str(level), -1)) for level in self.levels]
        return np.array([*codes, -1], dtype=np.intp)[self.codes]

    def levels_at(self, rows: np.ndarray) -> list[Level]:
        """The distinct levels that some rows hold."""
        return [self.levels[code] for code in np.unique(self.codes[rows]) if code >= 0]

    def reordered(self, order: Sequence[int]) -> Categories:
        """Keep the levels at these positions, in this order."""
        codes = np.full(len(self.levels) + 1, -1, dtype=np.intp)
        codes[list(order)] = np.arange(len(order))
        labels = None if self.labels is None else tuple(self.labels[i] for i in order)
        levels = tuple(self.levels[i] for i in order)
        return Categories(codes[self.codes], levels, labels, self.contrast)

    def observed(self) -> Categories:
        """Drop the levels that no row holds."""
        return self.reordered(np.flatnonzero(self.counts()).tolist())

    def filled(self, rows: np.ndarray, level: Level) -> Categories:
        """Give `level` to some rows."""
        levels = self.levels if level in self.levels else (*self.levels, level)
        return Categories(np.where(rows, levels.index(level), self.codes), levels)
