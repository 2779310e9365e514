"""What ``covariance="auto"`` learns for each view, from out-of-fold training residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..conformal import View
from ..conformal.laws import DistanceLaws
from ..core.arrays import Array, take_rows
from ..core.rows import Rows
from ..covariance.blend.rescale import MAX_ROWS, Rescaling, comparable, learn_rescaling
from ..elliptical import Moments
from ..elliptical.family import is_gaussian
from ..estimation.training import Training
from ..sets.protocol import ViewedRows

#: Rows on which the law of the distance is learned.
_LAW_ROWS = 10_000


def _features(view: View, moments: Moments, law: Moments, y: Array) -> Array:
    """What a view's spread may depend on: the local moments, and what is revealed."""
    sd = np.sqrt(moments.variances())
    columns = [moments.center, np.log(sd), view.logdet(law)]
    if view.given:
        given = list(view.given)
        surprise = (y[:, given] - moments.center[:, given]) / sd[:, given]
        columns += [y[:, given], surprise, law.center, np.log1p((surprise**2).sum(axis=1))]
    return np.column_stack(columns)


@dataclass(frozen=True, eq=False)
class RescaledView:
    """Puts rows under a view, with the rescaling that evens out its coverage."""

    view: View
    rescaling: Rescaling | None

    def __call__(self, moments: Moments, y: Array) -> ViewedRows:
        law = self.view.law(moments, y)
        if self.rescaling is not None:
            law = law.scaled(self.rescaling.factor(_features(self.view, moments, law, y)))
        return ViewedRows(self.view, law, y[:, list(self.view.given)])


class ViewRescaler:
    """The training rows from which each view learns. No calibration row is among them."""

    def __init__(self, training: Training) -> None:
        self.training = training

    @cached_property
    def _sample(self) -> tuple[Moments, Rows]:
        training = self.training
        some = training.rows.sample(MAX_ROWS, training.workers.seed)
        rows, center = training.rows.take(some), take_rows(training.fit.center, some)
        moments = training.fit.covariance.training_moments(rows, center, training.workers)
        return moments, rows

    def learn(self, view: View) -> Rescaling | None:
        """The set of all outputs was evened out by the fit itself."""
        if not view.given and view.rank == view.k:
            return None
        moments, sample = self._sample
        y = sample.y
        law = view.law(moments, y)
        found = view.distances(law, view.target(y))
        rows = np.flatnonzero((found.dim > 0) & np.isfinite(found.d2))
        features, units = _features(view, moments, law, y)[rows], sample.take(rows).units()
        scores, weights = comparable(found.d2[rows], found.dim[rows]), sample.unit_weights()[rows]
        rescaling, _ = learn_rescaling(features, scores, weights, units, self.training.workers)
        return rescaling

    def distance_laws(self, viewer: RescaledView) -> DistanceLaws | None:
        """In place of χ², which heavy tails make a poor guide from one dimension to another."""
        moments, y = self._sample[0], self._sample[1].y
        if not is_gaussian(moments.df):
            return None
        view, seed = viewer.view, self.training.workers.seed
        some = np.random.default_rng(seed).permutation(len(y))[:_LAW_ROWS]
        law = viewer(moments.take(some), y[some]).law
        return DistanceLaws.learn(
            lambda target: view.distances(law, target), view.target(y[some]), view.rank, seed
        )
