"""The calibration rows, which every view scores afresh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..elliptical import Distances, Moments
from ..elliptical.family import is_gaussian
from .calibrator import Calibrator, Labels
from .caveats import Caveat
from .laws import DistanceLaws
from .views import View

#: From the laws of all outputs, and the outputs, to the laws on a view's axes.
Lens = Callable[[Moments, Array], Moments]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The calibration rows' outputs ``y (n, k)``, and their laws in one or more batches.

    A row that is `unseen` has a level that training never saw, and so no law: it counts as a miss.
    `caveats` are those that hold whatever the view. `dropped`
    counts the rows of a separate frame that could not be used. `cross_validated` rows are the
    training rows themselves, each under the fit that left it out. `latest` is their last date.
    `fingerprints` is what the rows of a separate frame are known again by.
    """

    batches: tuple[Moments, ...]
    y: Array
    unseen: Array
    fingerprints: Any
    labels: Labels
    strata: tuple[object, ...] = ()
    caveats: tuple[Caveat, ...] = ()
    dropped: int = 0
    cross_validated: bool = False
    latest: object = None

    def __len__(self) -> int:
        return len(self.y)

    def _pairs(self) -> Iterator[tuple[Moments, Array]]:
        ends = np.cumsum([len(batch) for batch in self.batches])
        return zip(self.batches, np.split(self.y, ends[:-1]))

    def _scored(
        self, parts: list[Distances], rank: int, scorable: Array, by_row_df: bool = False
    ) -> Calibrator:
        seen, missed = Distances.concatenate(parts), self.unseen & scorable
        return Calibrator.of(seen, rank, missed, self.labels, self.strata, by_row_df)

    def _scorable(self, view: View) -> Array:
        """(n, p): whether an axis of a row can be scored."""
        revealed = ~np.isnan(self.y[:, list(view.given)]).any(axis=1, keepdims=True)
        return ~np.isnan(view.target(self.y)) & revealed

    def distances(self, view: View, lens: Lens) -> Distances:
        """Of each calibration row from the centre of its set."""
        parts = [view.score(lens(laws, y), view.target(y)) for laws, y in self._pairs()]
        return Distances.concatenate(parts)

    def of_set(
        self, view: View, lens: Lens, learn: Callable[[], DistanceLaws | None] | None = None
    ) -> Calibrator:
        """For the set of a view. `learn` is that of `Calibrator.of`."""
        missed, seen = self.unseen & self._scorable(view).any(axis=1), self.distances(view, lens)
        return Calibrator.of(seen, view.rank, missed, self.labels, self.strata, learn=learn)

    def of_axes(self, view: View, lens: Lens) -> list[Calibrator]:
        """For each axis of a view by itself."""
        parts = []
        for laws, y in self._pairs():
            law = lens(laws, y)
            df = law.df[:, None] if isinstance(law.df, np.ndarray) else law.df
            parts.append(_by_axis(view.target(y) - law.center, law.variances(), df))
        scorable = self._scorable(view).T
        return [self._scored(list(axis), 1, rows) for axis, rows in zip(zip(*parts), scorable)]

    def of_cells(self) -> list[Calibrator]:
        """For each output, given the rest of its own row."""
        parts = []
        for laws, y in self._pairs():
            center, variance, df = laws.each_given_rest(y)
            parts.append(_by_axis(y - center, variance, df))
        scorable, student = ~np.isnan(self.y).T, not is_gaussian(self.batches[0].df)
        return [self._scored(list(a), 1, rows, student) for a, rows in zip(zip(*parts), scorable)]


def _by_axis(resid: Array, variance: Array, df: float | Array) -> list[Distances]:
    """The one-dimensional distances along each column of ``resid (n, p)``."""
    known, d2 = ~np.isnan(resid), np.zeros(resid.shape)
    np.divide(resid**2, variance, out=d2, where=known & (variance > 0))
    dfs = np.broadcast_to(df, resid.shape).T if np.ndim(df) else [df] * resid.shape[1]
    unused = np.zeros(len(resid))
    return [Distances(d2[:, j], known[:, j].astype(int), unused, nu) for j, nu in enumerate(dfs)]
