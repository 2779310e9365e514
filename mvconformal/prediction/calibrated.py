"""A score with its values on the calibration rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..conformal import Calibration, Calibrator, Labels, View
from ..core.arrays import Array
from ..elliptical import Moments
from ..sets.protocol import Score, ViewedRows

S = TypeVar("S", bound=Score)

#: From rows' moments and their outputs (n, k) to those rows under a view.
Viewer = Callable[[Moments, Array], ViewedRows]


def calibration_scores(score: Score, viewer: Viewer, calibration: Calibration) -> Array:
    """Of the calibration rows, (n, c)."""
    parts = ((viewer(moments, y), y) for moments, y in calibration.by_batch())
    return np.concatenate([score.scores(rows, rows.view.target(y)) for rows, y in parts])


@dataclass(frozen=True, eq=False)
class Calibrated(Generic[S]):
    """A calibrator for each of the `score`'s columns. It is `partial` if rows lacked outputs."""

    score: S
    calibrators: tuple[Calibrator, ...]
    partial: bool

    @classmethod
    def of(cls, score: S, view: View, viewer: Viewer, calibration: Calibration) -> Calibrated[S]:
        """A row with a level that training never saw has no moments, and counts as a miss."""
        observed = score.observed(view, view.known(calibration.y))
        missed = calibration.unseen[:, None] & (observed > 0)
        values = np.where(missed, np.inf, calibration_scores(score, viewer, calibration))
        columns = (Calibrator.of(v, calibration.labels, calibration.strata) for v in values.T)
        return cls(score, tuple(columns), not ((observed == 1) | missed).all())

    def thresholds(self, alpha: float, labels: Labels, n: int, *, quiet: bool = False) -> Array:
        """The largest scores that are inside, (n, c)."""
        return np.column_stack(
            [c.threshold(alpha, labels, n, quiet=quiet) for c in self.calibrators]
        )
