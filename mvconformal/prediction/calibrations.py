"""For each view of a fit, the scores that have been learned and calibrated, made once and kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..conformal import Calibration, View
from ..conformal.laws import DistanceLaws
from ..core.arguments import one_of
from ..core.arrays import Array
from ..covariance.blend.rescale import MAX_ROWS, Rescaling
from ..estimation.digest import Digest, SavedView
from ..estimation.fitted_model import FittedModel
from ..sets.boxes import BoxShape
from ..sets.density import DensityShape
from ..sets.ellipsoids import EllipsoidShape
from ..sets.protocol import Score, ShapeSample
from ..sets.regions import MappedEllipsoid
from ..sets.units import Units
from .calibrated import Calibrated
from .rescaling import RescaledView, ViewRescaler
from .samples import ScoreLearner, TrainingSample, cross_fitted, not_saved

S = TypeVar("S", bound=Score)
T = TypeVar("T")

SHAPES = ("ellipsoid", "box", "density")

#: Views whose calibration is remembered. A loop over portfolios must not fill the memory.
_REMEMBERED = 32
#: The most training rows that a density is learned from.
_DENSITY_ROWS = 40_000
_BOX = ScoreLearner("box", 'shape="box" for this view', BoxShape.learn)
_DENSITY = ScoreLearner("density", 'shape="density"', DensityShape.learn, True, True)


@dataclass(frozen=True, eq=False)
class CalibratedView:
    """A view's rescaling and the scores made under it, which are kept, dropped and sent as one."""

    view: View
    rescaling: Rescaling | None
    scores: dict[object, Any] = field(default_factory=dict)
    #: The learners that were used, each with a view in the units that it was used in.
    used: dict[tuple[str, bool], tuple[ScoreLearner[Any], View]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Calibrations:
    """Those of a fitted model, on its calibration rows.

    Shapes learn from the `sample`, and a density also needs the calibration rows' `predictors`.
    A fit without its rows has what they taught it in its `digest`.
    """

    model: FittedModel
    calibration: Calibration
    rescaler: ViewRescaler | None
    sample: TrainingSample | None
    predictors: Callable[[], Array] | None
    digest: Digest | None
    views: dict[object, CalibratedView] = field(default_factory=dict, kw_only=True)

    def _view(self, view: View) -> CalibratedView:
        """Views that share a key may differ in their names and units, and in nothing learned."""
        found = self.views.get(view.key)
        if found is None:
            _make_room(self.views)
            if (saved := self._saved(view)) is not None:
                rescaling = saved.rescaling
            else:
                rescaling = None if self.rescaler is None else self.rescaler.learn(view)
            found = self.views[view.key] = CalibratedView(view, rescaling)
        return found

    def _saved(self, view: View) -> SavedView | None:
        return None if self.digest is None else self.digest.view(view)

    def viewer(self, view: View) -> RescaledView:
        """From the moments of all outputs to those on the view's axes."""
        units = Units.of(self.model.schema.outputs, view)
        return RescaledView(view, units, self._view(view).rescaling)

    def remembered(self, view: View, key: object, make: Callable[[], T]) -> T:
        """What was made for this view under `key`, or else is made now."""
        kept = self._view(view).scores
        if (found := kept.get(key)) is None:
            _make_room(kept)
            found = kept[key] = make()
        return found

    def held_out(self, view: View, with_predictors: bool = False) -> ShapeSample:
        """The calibration rows under a view."""
        calibration, viewer, batches, start = self.calibration, self.viewer(view), [], 0
        old, saved, own = calibration.anonymous, self._saved(view), None
        if with_predictors and self.predictors and old < len(calibration):
            own = np.pad(self.predictors(), ((old, 0), (0, 0)))
        for moments, y in calibration.by_batch():
            part, start = slice(start, start + len(y)), start + len(y)
            factors = None
            if saved is not None and saved.factors is not None and start <= old:
                factors = saved.factors[-old:][part]
            rows = viewer(moments, y, None if own is None else own[part], factors)
            batches.append((rows, view.target(y)))
        masses, n = calibration.labels.masses(), len(calibration)
        clusters = (
            calibration.labels.groups if calibration.latest is None else np.arange(n) * 20 // n
        )
        weights = np.ones(n) if masses is None else masses
        return ShapeSample(tuple(batches), weights, clusters, self.model.workers)

    def calibrated(self, view: View, key: object, make: Callable[[], S]) -> Calibrated[S]:
        """The calibration of a score that learns nothing."""

        def calibrate() -> Calibrated[S]:
            score = make()
            values = self.held_out(view).gather(score.scores)
            return Calibrated.of(score, values, view, self.calibration)

        return self.remembered(view, key, calibrate)

    def learned(self, view: View, learner: ScoreLearner[S]) -> Calibrated[S]:
        """The calibration of a score that is learned, and never from the rows that it scores."""
        key = self._score_key(view, learner)

        def calibrate() -> Calibrated[S]:
            found = Calibrated.of(*self._scored(view, learner), view, self.calibration)
            used = self._view(view).used
            _make_room(used)
            used[key] = learner, view
            return found

        return self.remembered(view, key, calibrate)

    def _score_key(self, view: View, learner: ScoreLearner[S]) -> tuple[str, bool]:
        """What is learned is the same in any units, but a density's scores are not."""
        return learner.name, learner.center and self.viewer(view).units.curved

    def _scored(self, view: View, learner: ScoreLearner[S]) -> tuple[S, Array]:
        """The learned score, and its values on the calibration rows."""
        calibration, saved = self.calibration, self._saved(view) or SavedView(view)
        old = calibration.anonymous if learner.center else 0
        own, key = calibration.cross_validated and not old, self._score_key(view, learner)
        from_file = self.digest is not None and not own
        if from_file and (learner.name not in saved.shapes or (old and key not in saved.scores)):
            raise not_saved(learner.what)
        held = self.held_out(view, learner.predictors)

        def learn() -> S:
            return learner.learn(held if own else self._trained(view, learner.predictors))

        name = learner.name
        score = saved.shapes[name] if from_file else self.remembered(view, name, learn)
        if own:
            return score, cross_fitted(learner.learn, held, calibration)
        if not old:
            return score, held.gather(score.scores)
        later = held.take(np.arange(len(calibration)) >= old)
        new = [score.scores(*batch) for batch in later.batches if len(batch[1])]
        return score, np.concatenate([saved.scores[key][-old:], *new])

    def _trained(self, view: View, with_predictors: bool) -> ShapeSample:
        assert self.sample is not None
        moments, rows = self.sample.of_size(_DENSITY_ROWS if with_predictors else MAX_ROWS)
        viewed = self.viewer(view)(moments, rows.y, rows.predictors() if with_predictors else None)
        batches = ((viewed, view.target(rows.y)),)
        return ShapeSample(batches, rows.unit_weights(), rows.units(), self.model.workers)

    def shape(self, view: View, name: str) -> Calibrated[Any]:
        """The calibration of one of `SHAPES`."""
        if one_of(name, "shape", SHAPES) == "box":
            return self.learned(view, _BOX)
        units = Units.of(self.model.schema.outputs, view)
        if name == "density":
            found = self.learned(view, _DENSITY)
            if units.curved or not found.score.density.elliptical:
                return found
        plain: Calibrated[Any] = self.ellipsoid(view)
        if name == "ellipsoid" and not (view.undone or units.bounded):
            return plain
        return replace(plain, score=MappedEllipsoid(plain.score))

    def ellipsoid(self, view: View) -> Calibrated[EllipsoidShape]:
        """The calibration scores of a view's ellipsoid."""

        def make() -> EllipsoidShape:
            calibration = self.calibration
            dimensions = view.dimensions(view.known(calibration.y))[~calibration.unseen]
            if ((dimensions == 0) | (dimensions == view.rank)).all():
                return EllipsoidShape(view.rank, True)
            return EllipsoidShape(view.rank, False, self._laws(view))

        return self.calibrated(view, "ellipsoid", make)

    def _laws(self, view: View) -> DistanceLaws | None:
        if (saved := self._saved(view)) is not None:
            return saved.laws
        return None if self.rescaler is None else self.rescaler.distance_laws(self.viewer(view))

    def saved_views(self) -> tuple[SavedView, ...]:
        """All that has been learned, and the box of all outputs, for a file without the rows."""
        kept = dict(self.views)  # Each view that is looked up may push another out.
        self.learned(self.full_view, _BOX)
        kept[self.full_view.key] = self._view(self.full_view)
        for saved in self.digest.views if self.digest else ():
            for name in saved.shapes:
                # A quantity is looked up by its name, and is not learned again.
                learner: ScoreLearner[Any] = replace(_BOX, name=name, center=name != "box")
                learner = _DENSITY if name == "density" else learner
                for undone in [units for own, units in saved.scores if own == name] or [False]:
                    self.learned(replace(saved.view, undone=undone or name not in SHAPES), learner)
            if saved.shapes or self.rescaler is not None:
                kept[saved.view.key] = self._view(saved.view)
        return tuple(self._to_save(one) for one in kept.values())

    def _to_save(self, found: CalibratedView) -> SavedView:
        view, calibration, factors, shapes, scores = found.view, self.calibration, None, {}, {}
        if found.rescaling is not None:
            viewer = self.viewer(view)
            factors = np.concatenate([viewer.factors(*batch) for batch in calibration.by_batch()])
            if (old := calibration.anonymous) and (saved := self._saved(view)):
                factors[:old] = np.asarray(saved.factors)[-old:]
        for key, (learner, own) in list(found.used.items()):
            shapes[learner.name], values = self._scored(own, learner)
            if learner.center:
                scores[key] = values
        return SavedView(view, found.rescaling, factors, self._laws(view), shapes, scores)

    @property
    def full_view(self) -> View:
        """That of all outputs."""
        return View.of_outputs(self.model.schema.outputs.names)


def _make_room(kept: dict[Any, Any]) -> None:
    for key in list(kept)[: 1 - _REMEMBERED]:
        kept.pop(key, None)
