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
    """A view's laws, with the rescaling that evens out its coverage."""

    view: View
    rescaling: Rescaling | None

    def __call__(self, moments: Moments, y: Array) -> Moments:
        law = self.view.law(moments, y)
        if self.rescaling is None:
            return law
        return law.scaled(self.rescaling.factor(_features(self.view, moments, law, y)))


class ViewRescaler:
    """The training rows from which each view learns. No calibration row is among them."""

    def __init__(self, trained: Training) -> None:
        self.trained = trained

    @cached_property
    def _sample(self) -> tuple[Moments, Rows]:
        trained = self.trained
        some = trained.rows.sample(MAX_ROWS, trained.workers.seed)
        rows, center = trained.rows.take(some), take_rows(trained.fit.center, some)
        moments = trained.fit.covariance.training_moments(rows, center, trained.workers)
        return moments, rows

    def lens(self, view: View) -> RescaledView:
        """The set of all outputs was evened out by the fit itself."""
        if not view.given and view.rank == view.k:
            return RescaledView(view, None)
        moments, sample = self._sample
        y = sample.y
        law = view.law(moments, y)
        seen = view.score(law, view.target(y))
        rows = np.flatnonzero((seen.dim > 0) & np.isfinite(seen.d2))
        features, units = _features(view, moments, law, y)[rows], sample.take(rows).units()
        scores, weights = comparable(seen.d2[rows], seen.dim[rows]), sample.unit_weights()[rows]
        rescaling, _ = learn_rescaling(features, scores, weights, units, self.trained.workers)
        return RescaledView(view, rescaling)

    def laws(self, lens: RescaledView) -> DistanceLaws | None:
        """In place of χ², which heavy tails make a poor guide from one dimension to another."""
        moments, y = self._sample[0], self._sample[1].y
        if not is_gaussian(moments.df):
            return None
        view, seed = lens.view, self.trained.workers.seed
        some = np.random.default_rng(seed).permutation(len(y))[:_LAW_ROWS]
        law = lens(moments.take(some), y[some])
        return DistanceLaws.learn(
            lambda target: view.score(law, target), view.target(y[some]), view.rank, seed
        )
