"""The calibration rows, which every view scores afresh."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..elliptical import Moments
from .calibrator import Labels
from .caveats import Caveat


@dataclass(frozen=True, eq=False)
class Calibration:
    """The calibration rows' outputs ``y (n, k)``, and their moments in one or more batches.

    A row that is `unseen` has a level that training never saw, and no moments: it is a miss.
    `caveats` are those that hold whatever the view. `dropped`
    counts the rows of a separate frame that could not be used. `cross_validated` rows are the
    training rows themselves, each under the fit that left it out. `latest` is their last date.
    `fingerprints` is what the rows of a separate frame are known again by. `positions` say where
    the rows stand among the model's, if only some of the training rows are scored. The first
    `anonymous` rows come from a file without data: their residuals are true, and their outputs not.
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
    positions: Array | None = None
    anonymous: int = 0

    def __len__(self) -> int:
        return len(self.y)

    def by_batch(self) -> Iterator[tuple[Moments, Array]]:
        """Each batch's moments, with its outputs."""
        ends = np.cumsum([len(batch) for batch in self.batches])
        return zip(self.batches, np.split(self.y, ends[:-1]))

    def followed_by(self, later: Calibration) -> Calibration:
        """With the rows of `later` too, whose groups are others. All else stays as it is here."""
        old, new = self.labels, later.labels
        levels = tuple(dict.fromkeys(self.strata + later.strata))
        weights = groups = codes = None
        if old.weights is not None and new.weights is not None:
            weights = np.concatenate([old.weights, new.weights])
        if old.groups is not None and new.groups is not None:
            groups = np.concatenate([old.groups, new.groups + old.groups.max() + 1])
        if old.strata is not None and new.strata is not None:
            moved = np.array([*map(levels.index, later.strata), -1])
            codes = np.concatenate([old.strata, moved[new.strata]])
        return replace(
            self,
            batches=self.batches + later.batches,
            y=np.concatenate([self.y, later.y]),
            unseen=np.concatenate([self.unseen, later.unseen]),
            labels=Labels(weights, groups, codes),
            strata=levels,
        )

    def centers(self) -> Array:
        """The rows' predicted means, (n, k)."""
        return np.concatenate([batch.center for batch in self.batches])
