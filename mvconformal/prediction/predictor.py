"""Sets and p-values for new rows: each a view, then a score, then a threshold."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..conformal import Calibration, Calibrator, Caveat, Labels, View, weakest
from ..conformal.laws import DistanceLaws
from ..core.arguments import one_of
from ..core.arrays import Array
from ..covariance.blend.rescale import MAX_ROWS, Rescaling
from ..estimation.calibration import strata_codes
from ..estimation.checks.reuse import TrainingRows, warn_of_training_rows
from ..estimation.digest import Digest, SavedView
from ..estimation.fitted_model import FittedModel
from ..estimation.state import FitState
from ..exceptions import CalibrationWarning, NotCalibratedError, warn
from ..frames.inputs import column_of, has_column
from ..sets.base import PredictionSets, Shape
from ..sets.boxes import BoxShape
from ..sets.density import DensityShape
from ..sets.ellipsoids import EllipsoidShape
from ..sets.points import PointReader
from ..sets.protocol import Score, ShapeSample, ViewedRows
from ..sets.regions import MappedEllipsoid
from ..sets.units import Units
from .calibrated import Calibrated
from .new_rows import NewRows
from .rescaling import RescaledView, ViewRescaler
from .samples import ScoreLearner, TrainingSample, calibration_predictors, cross_fitted, not_saved

S = TypeVar("S", bound=Score)
T = TypeVar("T")

SHAPES = ("ellipsoid", "box", "density")
PARTIAL = Caveat("partly observed")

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
class Prediction:
    """New rows under a view and a shape, before a level is chosen."""

    new: NewRows
    rows: ViewedRows
    labels: Labels
    shape: Shape
    calibrator: Calibrator
    partial: bool
    guarantee: str
    points: PointReader

    def scores(self) -> Array:
        """Of the rows' own outputs, (n,); NaN where there is nothing to judge."""
        return self.shape.scores(self.rows, self.rows.view.target(self.new.y))[:, 0]

    def threshold(self, alpha: float) -> Array:
        """The largest score that is inside, (n,)."""
        return self.calibrator.threshold(alpha, self.labels, len(self.rows))

    def sets(self, alpha: float, threshold: Array | None = None) -> PredictionSets:
        """At the level, or at a `threshold` that aims at it."""
        threshold = self.threshold(alpha) if threshold is None else threshold
        parts = self.new.index, self.rows, self.shape, threshold, self.points
        sets = self.shape.sets(alpha, self.guarantee, *parts)
        if self.rows.units.curved and not isinstance(self.shape, DensityShape):
            sets.upper  # noqa: B018 (it warns of a bound that a power makes infinite)
        return sets


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model with its calibration. `caveats` hold for all sets.

    Shapes learn from the `sample`, and a density also needs the calibration rows' `predictors`.
    A fit without its rows has what they taught it in its `digest`.
    """

    model: FittedModel
    calibration: Calibration
    strata: str | None
    caveats: tuple[Caveat, ...]
    known_rows: Callable[[], TrainingRows]
    rescaler: ViewRescaler | None
    sample: TrainingSample | None
    predictors: Callable[[], Array] | None
    digest: Digest | None
    views: dict[object, CalibratedView] = field(default_factory=dict)

    @classmethod
    def of(cls, state: FitState) -> Predictor:
        """That of a fit, which must be calibrated."""
        training, calibration = state.training, state.calibration
        if calibration is None:
            raise NotCalibratedError(
                "These results are not calibrated, because fit had calibration=None. Call "
                "res = res.calibrate(data) with rows that did not train, or fit with a share."
            )
        # Under "cv" the training residuals calibrate, so nothing more may be learned from them.
        learns = training.fit.covariance.rescales_views and not calibration.cross_validated
        sample = TrainingSample(training)
        return cls(
            training.model,
            calibration,
            state.options.strata,
            (*calibration.caveats, *state.dependence_caveats()),
            partial(getattr, training, "known_rows"),
            ViewRescaler(sample) if learns else None,
            sample,
            partial(calibration_predictors, state),
            None if len(training.rows) else training.digest,
        )

    def portable(self, *views: View) -> Predictor:
        """For another machine: what was calibrated for `views`, without the rows behind it."""
        found, y = {view.key: self._view(view) for view in views}, self.calibration.y[:0].copy()
        return replace(
            self,
            model=self.model.serial(),
            calibration=replace(self.calibration, batches=(), fingerprints=None, y=y),
            known_rows=self.known_rows().sample().sample,
            rescaler=None,
            sample=None,
            predictors=None,
            digest=None,
            views={
                key: replace(one, scores=dict(one.scores), used={}) for key, one in found.items()
            },
        )

    # What is calibrated, and remembered

    def _view(self, view: View) -> CalibratedView:
        """Views that share a key may differ in their names and offsets, and in nothing learned."""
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
        if (
            self.digest
            and not own
            and (learner.name not in saved.shapes or (old and key not in saved.scores))
        ):
            raise not_saved(learner.what)
        held = self.held_out(view, learner.predictors)

        def learn() -> S:
            if self.digest and not own:
                return saved.shapes[learner.name]  # type: ignore[no-any-return]
            return learner.learn(held if own else self._trained(view, learner.predictors))

        score = self.remembered(view, learner.name, learn)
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
        self.learned(self.full_view, _BOX)
        for saved in self.digest.views if self.digest else ():
            for name in saved.shapes:
                # A quantity is looked up by its name, and is not learned again.
                learner: ScoreLearner[Any] = replace(_BOX, name=name, center=name != "box")
                learner = _DENSITY if name == "density" else learner
                for undone in [units for own, units in saved.scores if own == name] or [False]:
                    self.learned(replace(saved.view, undone=undone or name not in SHAPES), learner)
            self._view(saved.view)
        return tuple(self._to_save(one) for one in list(self.views.values()))

    def _to_save(self, found: CalibratedView) -> SavedView:
        view, calibration, factors, shapes, scores = found.view, self.calibration, None, {}, {}
        if found.rescaling is not None:
            factors = np.concatenate(
                [self.viewer(view).factors(*b) for b in calibration.by_batch()]
            )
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

    def radii(self, alpha: float, *, quiet: bool = True) -> Array:
        """The least and the greatest radius of the full set, over strata and weights."""
        calibrated, labels = self.ellipsoid(self.full_view), self.calibration.labels
        weights = None if labels.weights is None else labels.at_infinity(labels.weights)
        own = Labels(weights, None, labels.strata)
        limits = calibrated.thresholds(alpha, own, len(self.calibration), quiet=quiet)
        limits = limits if own.strata is None else limits[own.strata >= 0]
        ends = np.array([limits.min(), limits.max()])
        return calibrated.score.radius(ends, self.model.covariance.df)

    def all_caveats(self) -> list[Caveat]:
        """Those of the set of all outputs."""
        return [*self.caveats, *([PARTIAL] if self.ellipsoid(self.full_view).partial else [])]

    def guarantee(self, partial: bool | None = None, more: Iterable[str] = ()) -> str:
        """What sets promise whose calibration was `partial`; by default, the set of all outputs."""
        partial = self.ellipsoid(self.full_view).partial if partial is None else partial
        caveats = [*self.caveats, *([PARTIAL] if partial else [])]
        return weakest([*(caveat.guarantee for caveat in caveats), *more])

    def own_pvalues(self) -> Array:
        """The p-value of each calibration row, against the others."""
        calibrated = self.ellipsoid(self.full_view)
        scores = self.held_out(self.full_view).gather(calibrated.score.scores)[:, 0]
        return calibrated.calibrators[0].own_pvalues(scores, self.calibration.labels)

    # New rows

    def labels(self, frame: pd.DataFrame) -> tuple[Labels, list[str]]:
        """The rows' weights and strata, and the guarantee that is left if a weight is unknown."""
        schema, known = self.model.schema, self.calibration.labels
        weights, weaker, codes = None, [], None
        if schema.weights is not None:
            own = schema.read_weights(frame) if has_column(frame, schema.weights) else None
            own = np.full(len(frame), np.nan) if own is None else own
            weights, weaker = known.at_infinity(own), ["approximate"] if np.isnan(own).any() else []
        if self.strata is not None:
            column = column_of(frame, self.strata, "strata")
            codes = strata_codes(column, self.calibration.strata)
            if (codes < 0).any():
                warn(
                    f"No calibration row has '{self.strata}' in "
                    f"{column[codes < 0].unique()[:10].tolist()}, so the set is the whole space "
                    f"for {(codes < 0).sum()} row(s). Calibrate on rows from those strata.",
                    CalibrationWarning,
                )
        return Labels(weights, None, codes), weaker

    def predict(
        self, frame: pd.DataFrame, view: View, shape: str = "ellipsoid", *, judge: bool = False
    ) -> Prediction:
        """The rows of `frame`, whose outputs are read too if they are to be judged."""
        new = NewRows.read(self.model, frame, view.given, view.outputs_used() if judge else ())
        return self.prediction(new, frame, view, shape)

    def prediction(self, new: NewRows, frame: pd.DataFrame, view: View, shape: str) -> Prediction:
        """The rows of `frame`, which have been read as `new`."""
        (labels, weaker), found = self.labels(frame), self.shape(view, shape)
        own = new.rows.predictors() if isinstance(found.score, DensityShape) else None
        rows = self.viewer(view)(new.moments, new.y, own)
        return Prediction(
            new,
            rows,
            labels,
            found.score,
            found.calibrators[0],
            found.partial,
            self.guarantee(found.partial, weaker),
            PointReader(self.model.schema.outputs, view, rows.units, self.known_rows()),
        )

    def pvalues(self, frame: pd.DataFrame, view: View, shape: str = "ellipsoid") -> pd.Series:
        """The conformal p-value of each row."""
        found, reused = self.predict(frame, view, shape, judge=True), self.known_rows().among(frame)
        warn_of_training_rows(reused, len(frame))
        pvalues = found.calibrator.pvalues(found.scores(), found.labels)
        result = pd.Series(pvalues, frame.index, name="pvalue")
        result.attrs = {"guarantee": "none" if reused else found.guarantee}
        return result


def _make_room(kept: dict[Any, Any]) -> None:
    for key in list(kept)[: 1 - _REMEMBERED]:
        kept.pop(key, None)
