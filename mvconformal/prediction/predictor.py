"""Sets, intervals and p-values for new rows: each a view, then a score, then a threshold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..conformal import Calibration, Calibrator, Caveat, Labels, View, weakest
from ..core.arrays import Array
from ..covariance.blend.rescale import Rescaling
from ..estimation.calibration import strata_codes
from ..estimation.checks.reuse import TrainingRows, warn_of_training_rows
from ..estimation.fitted_model import FittedModel
from ..estimation.state import FitState
from ..exceptions import CalibrationWarning, NotCalibratedError, warn
from ..frames.inputs import column_of, has_column
from ..sets.base import PredictionSets, Shape
from ..sets.ellipsoids import EllipsoidShape
from ..sets.intervals import AxisScore, CellScore, half_widths, interval_frame
from ..sets.points import PointReader
from ..sets.protocol import Score, ViewedRows
from .back_transform import Inverses
from .calibrated import Calibrated, calibration_scores
from .new_rows import NewRows
from .rescaling import RescaledView, ViewRescaler

PARTIAL = Caveat("partly observed")

#: Views whose calibration is remembered. A loop over portfolios must not fill the memory.
_REMEMBERED = 32


@dataclass(frozen=True, eq=False)
class CalibratedView:
    """A view's rescaling and the scores made under it, which are kept, dropped and sent as one."""

    rescaling: Rescaling | None
    scores: dict[object, Calibrated[Any]] = field(default_factory=dict)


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
        return self.shape.sets(alpha, self.guarantee, *parts)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model with its calibration. `caveats` hold for all sets."""

    model: FittedModel
    calibration: Calibration
    strata: str | None
    caveats: tuple[Caveat, ...]
    known_rows: Callable[[], TrainingRows]
    rescaler: ViewRescaler | None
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
        return cls(
            training.model,
            calibration,
            state.options.strata,
            (*calibration.caveats, *state.dependence_caveats()),
            partial(getattr, training, "known_rows"),
            ViewRescaler(training) if learns else None,
        )

    def portable(self, view: View) -> Predictor:
        """For another machine: what was calibrated for `view`, without the rows behind it."""
        found, y = self._view(view), self.calibration.y[:0].copy()
        return replace(
            self,
            model=self.model.serial(),
            calibration=replace(self.calibration, batches=(), fingerprints=None, y=y),
            known_rows=self.known_rows().sample().sample,
            rescaler=None,
            views={view.key: replace(found, scores=dict(found.scores))},
        )

    # What is calibrated, and remembered

    def _view(self, view: View) -> CalibratedView:
        """Views that share a key may differ in their names and offsets, and in nothing learned."""
        found = self.views.get(view.key)
        if found is None:
            for key in list(self.views)[: 1 - _REMEMBERED]:
                self.views.pop(key, None)
            rescaling = None if self.rescaler is None else self.rescaler.learn(view)
            found = self.views[view.key] = CalibratedView(rescaling)
        return found

    def viewer(self, view: View) -> RescaledView:
        """From the moments of all outputs to those on the view's axes."""
        return RescaledView(view, self._view(view).rescaling)

    def _calibrated(self, view: View, key: object, make: Callable[[], Score]) -> Calibrated[Any]:
        scores = self._view(view).scores
        if key not in scores:
            scores[key] = Calibrated.of(make(), view, self.viewer(view), self.calibration)
        return scores[key]

    def ellipsoid(self, view: View) -> Calibrated[EllipsoidShape]:
        """The calibration scores of a view's ellipsoid."""

        def make() -> EllipsoidShape:
            calibration = self.calibration
            dimensions = view.dimensions(view.known(calibration.y))[~calibration.unseen]
            if ((dimensions == 0) | (dimensions == view.rank)).all():
                return EllipsoidShape(view.rank, True)
            laws = None if self.rescaler is None else self.rescaler.distance_laws(self.viewer(view))
            return EllipsoidShape(view.rank, False, laws)

        return self._calibrated(view, "ellipsoid", make)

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
        calibrated, viewer = self.ellipsoid(self.full_view), self.viewer(self.full_view)
        scores = calibration_scores(calibrated.score, viewer, self.calibration)[:, 0]
        return calibrated.calibrators[0].own_pvalues(scores, self.calibration.labels)

    # New rows

    def _labels(self, frame: pd.DataFrame) -> tuple[Labels, list[str]]:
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

    def predict(self, frame: pd.DataFrame, view: View, *, judge: bool = False) -> Prediction:
        """The rows of `frame`, whose outputs are read too if they are to be judged."""
        new = NewRows.read(self.model, frame, view.given, view.outputs_used() if judge else ())
        (labels, weaker), found = self._labels(frame), self.ellipsoid(view)
        return Prediction(
            new,
            self.viewer(view)(new.moments, new.y),
            labels,
            found.score,
            found.calibrators[0],
            found.partial,
            self.guarantee(found.partial, weaker),
            PointReader(self.model.schema.outputs, view, self.known_rows()),
        )

    def pvalues(self, frame: pd.DataFrame, view: View) -> pd.Series:
        """The conformal p-value of each row."""
        found, reused = self.predict(frame, view, judge=True), self.known_rows().among(frame)
        warn_of_training_rows(reused, len(frame))
        pvalues = found.calibrator.pvalues(found.scores(), found.labels)
        result = pd.Series(pvalues, frame.index, name="pvalue")
        result.attrs = {"guarantee": "none" if reused else found.guarantee}
        return result

    def intervals(
        self, frame: pd.DataFrame, alpha: float, view: View, inverses: Inverses = None
    ) -> pd.DataFrame:
        """An interval for each axis of the view, calibrated by itself."""
        new, (labels, weaker) = NewRows.read(self.model, frame, view.given), self._labels(frame)
        found = self._calibrated(view, "axes", AxisScore)
        law = self.viewer(view)(new.moments, new.y).law
        half = half_widths(found.thresholds(alpha, labels, len(law)), law.variances(), law.center)
        guarantee = self.guarantee(found.partial, weaker)
        return _intervals(view.names, new.index, law.center, half, guarantee, inverses)

    def imputations(self, frame: pd.DataFrame, alpha: float, inverses: Inverses) -> pd.DataFrame:
        """An interval for each missing cell, given the rest of its row."""
        view, labels = self.full_view, self._labels(frame)[0]
        new = NewRows.read(self.model, frame, range(view.k))
        found = self._calibrated(view, "cells", CellScore)
        law, missing = new.moments.condition(new.y), np.isnan(new.y)
        radii = np.zeros(missing.shape)
        for j in np.flatnonzero(missing.any(axis=0)):
            threshold = found.calibrators[j].threshold(alpha, labels, len(law))
            radii[:, j] = found.score.radius(threshold, law.df)
        half = np.where(missing, half_widths(radii, law.variances(), law.center), 0.0)
        center, guarantee = (
            np.where(missing, law.center, new.y),
            self.guarantee(False, ["approximate"]),
        )
        return _intervals(view.names, new.index, center, half, guarantee, inverses)


def _intervals(
    names: Sequence[str],
    index: pd.Index,
    center: Array,
    half: Array,
    guarantee: str,
    inverses: Inverses,
) -> pd.DataFrame:
    bounds = np.stack([center, center - half, center + half])
    with np.errstate(over="ignore"):
        for j, inverse in enumerate(inverses or ()):
            bounds[:, :, j] = inverse(bounds[:, :, j])
    frame = interval_frame(tuple(names), index, *bounds)
    frame.attrs = {"guarantee": guarantee}
    return frame
