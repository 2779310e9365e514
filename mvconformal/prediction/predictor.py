"""Sets, intervals and p-values for new rows: each a view, then a score, then a radius."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..conformal import Calibration, Calibrator, Caveat, Labels, View, weakest
from ..core.arrays import Array
from ..core.rows import Rows
from ..covariance.blend.rescale import Rescaling
from ..elliptical import Moments
from ..estimation.calibration import strata_codes
from ..estimation.checks.reuse import warn_of_training_rows
from ..estimation.training import Training
from ..exceptions import CalibrationWarning, DataWarning, warn
from ..frames.inputs import column_of, has_column
from ..frames.reader import Batch
from ..sets.ellipsoids import Ellipsoids, half_widths, interval_frame
from .back_transform import Inverses
from .rescaling import RescaledView, ViewRescaler

PARTIAL = Caveat("partly observed")

#: Views whose calibration is remembered. A loop over portfolios must not fill the memory.
_REMEMBERED = 32


@dataclass(frozen=True, eq=False)
class NewRows:
    """The laws of new rows, with the outputs (n, k) that were read and the rows' labels."""

    index: pd.Index
    rows: Rows
    moments: Moments
    y: Array
    labels: Labels
    caveats: tuple[str, ...]


@dataclass(eq=False)
class CalibratedView:
    """A view's rescaling and the scores made under it, which are kept, dropped and sent as one."""

    rescaling: Rescaling | None
    of_set: Calibrator | None = None
    of_axes: list[Calibrator] | None = None


class Predictor:
    """A fit with its calibration. `caveats` hold for all sets."""

    def __init__(
        self,
        trained: Training,
        calibration: Calibration,
        strata: str | None,
        caveats: Iterable[Caveat],
    ) -> None:
        self.trained, self.calibration, self.strata = trained, calibration, strata
        self.caveats = (*calibration.caveats, *caveats)
        self._views: dict[object, CalibratedView] = {}
        self._cells: list[Calibrator] = []
        # Under "cv" the training residuals calibrate, so nothing more may be learned from them.
        learns = trained.fit.covariance.rescales_views and not calibration.cross_validated
        self._evening = ViewRescaler(trained) if learns else None

    def _calibrated(self, view: View) -> CalibratedView:
        """Views that share a key may differ in their names and offsets, and in nothing learned."""
        found = self._views.get(view.key)
        if found is None:
            found = CalibratedView(self._evening.lens(view).rescaling if self._evening else None)
            self._views = dict([*list(self._views.items())[1 - _REMEMBERED :], (view.key, found)])
        return found

    def lens(self, view: View) -> RescaledView:
        """From the laws of all outputs to those on the view's axes."""
        return RescaledView(view, self._calibrated(view).rescaling)

    def calibrator(self, view: View) -> Calibrator:
        """The calibration scores of a view's set."""
        found, lens = self._calibrated(view), self.lens(view)
        if found.of_set is None:
            learn = None if self._evening is None else partial(self._evening.laws, lens)
            found.of_set = self.calibration.of_set(view, lens, learn)
        return found.of_set

    def radii(self, alpha: float, *, quiet: bool = True) -> Array:
        """The least and the greatest radius of the full set, over strata and weights."""
        calibrator = self.calibrator(View.of_outputs(self.trained.schema.outputs.names))
        labels = self.calibration.labels
        weights = None if labels.weights is None else labels.at_infinity(labels.weights)
        own = Labels(weights, None, labels.strata)
        limits = calibrator.threshold(alpha, own, len(self.calibration), quiet=quiet)
        limits = limits if own.strata is None else limits[own.strata >= 0]
        ends = np.array([limits.min(), limits.max()])
        return calibrator.radius(ends, self.trained.fit.covariance.df)

    def portable(self, view: View) -> Predictor:
        """For another machine: what was calibrated for `view`, without the rows behind it."""
        twin = copy.copy(self)
        twin.trained, twin._evening = self.trained.portable(), None
        twin._views = {view.key: replace(self._calibrated(view))}
        twin.calibration = replace(
            self.calibration, batches=(), fingerprints=None, y=self.calibration.y[:0].copy()
        )
        return twin

    def guarantee(self, calibrators: Iterable[Calibrator], more: Iterable[str] = ()) -> str:
        """What sets from these scores promise."""
        partly = [PARTIAL.guarantee for calibrator in calibrators if calibrator.partial]
        return weakest([*(caveat.guarantee for caveat in self.caveats), *partly, *more])

    def read(self, frame: pd.DataFrame, given: Sequence[int], judged: Sequence[int]) -> NewRows:
        """The laws of the rows of `frame`, with the outputs that are `given` or to be `judged`."""
        trained, schema = self.trained, self.trained.schema
        batch, y = _read(trained, frame, given, judged)
        moments = trained.moments(batch)
        weights = self.calibration.labels.weights
        caveats: tuple[str, ...] = ()
        if weights is not None:
            assert schema.weights is not None
            known = has_column(frame, schema.weights)
            own = schema.read_weights(frame) if known else np.full(len(frame), np.nan)
            assert own is not None
            caveats = ("approximate",) if np.isnan(own).any() else ()
            weights = self.calibration.labels.at_infinity(own)
        labels = Labels(weights, None, self._strata(frame))
        return NewRows(frame.index, batch.rows, moments, y, labels, caveats)

    def _strata(self, frame: pd.DataFrame) -> Array | None:
        if self.strata is None:
            return None
        column = column_of(frame, self.strata, "strata")
        codes = strata_codes(column, self.calibration.strata)
        if (codes < 0).any():
            absent = column[codes < 0].unique()[:10].tolist()
            warn(
                f"No calibration row has '{self.strata}' in {absent}, "
                f"so the set is the whole space for {(codes < 0).sum()} row(s). Calibrate on rows "
                "from those strata.",
                CalibrationWarning,
            )
        return codes

    def sets(self, new: NewRows, alpha: float, view: View) -> Ellipsoids:
        """The ellipsoid of each new row."""
        calibrator = self.calibrator(view)
        return Ellipsoids(
            alpha,
            self.guarantee([calibrator], new.caveats),
            new.index,
            self.lens(view)(new.moments, new.y),
            view,
            calibrator,
            calibrator.threshold(alpha, new.labels, len(new.index)),
            self.trained.schema.outputs,
            new.y[:, list(view.given)],
            self.trained.training_rows,
        )

    def intervals(
        self, frame: pd.DataFrame, alpha: float, view: View, inverses: Inverses = None
    ) -> pd.DataFrame:
        """An interval for each axis of the view, calibrated by itself."""
        new, lens = self.read(frame, view.given, ()), self.lens(view)
        found = self._calibrated(view)
        calibrators = found.of_axes = found.of_axes or self.calibration.of_axes(view, lens)
        law = lens(new.moments, new.y)
        radii = [c.radius(c.threshold(alpha, new.labels, len(law)), law.df) for c in calibrators]
        half = half_widths(np.column_stack(radii), law.variances(), law.center)
        guarantee = self.guarantee(calibrators, new.caveats)
        return _intervals(view.names, new.index, law.center, half, guarantee, inverses)

    def imputations(self, frame: pd.DataFrame, alpha: float, inverses: Inverses) -> pd.DataFrame:
        """An interval for each missing cell, given the rest of its row."""
        new = self.read(frame, range(len(self.trained.schema.outputs.names)), ())
        calibrators = self._cells = self._cells or self.calibration.of_cells()
        law, missing = new.moments.condition(new.y), np.isnan(new.y)
        radii = np.zeros(missing.shape)
        for j in np.flatnonzero(missing.any(axis=0)):
            radii[:, j] = calibrators[j].radius(
                calibrators[j].threshold(alpha, new.labels, len(law)), law.df
            )
        half = np.where(missing, half_widths(radii, law.variances(), law.center), 0.0)
        center, names = np.where(missing, law.center, new.y), self.trained.schema.outputs.names
        return _intervals(
            names, new.index, center, half, self.guarantee([], ["approximate"]), inverses
        )

    def pvalues(self, frame: pd.DataFrame, view: View) -> pd.Series:
        """The conformal p-value of each row."""
        new = self.read(frame, view.given, view.outputs_used())
        seen = view.score(self.lens(view)(new.moments, new.y), view.target(new.y))
        calibrator = self.calibrator(view)
        result = pd.Series(calibrator.pvalues(seen, new.labels), new.index, name="pvalue")
        reused = self.trained.training_rows.among(frame)
        warn_of_training_rows(reused, len(frame))
        guarantee = "none" if reused else self.guarantee([calibrator], new.caveats)
        result.attrs = {"guarantee": guarantee}
        return result

    def own_pvalues(self, view: View) -> Array:
        """The p-value of each calibration row, against the others."""
        seen = self.calibration.distances(view, self.lens(view))
        return self.calibrator(view).own_pvalues(seen, self.calibration.labels)


def _read(
    trained: Training, frame: pd.DataFrame, given: Sequence[int], judged: Sequence[int]
) -> tuple[Batch, Array]:
    """The rows, and their outputs (n, k), of which those that were not asked for are NaN.

    A value that the left side cannot take, such as 0 under a log, is infinite if it is to be
    judged, and so outside every set. If it is given, its row has no answer.
    """
    batch, outputs, given = trained.read(frame), trained.schema.outputs, list(given)
    if not given and not judged:
        return batch, np.broadcast_to(np.nan, (len(frame), len(outputs.names)))
    y = outputs.evaluate(frame, [*given, *judged], strict=False)
    undefined = np.isinf(y[:, given])
    if undefined.any():
        names = ", ".join(repr(outputs.names[j]) for j in np.array(given)[undefined.any(axis=0)])
        rows = undefined.any(axis=1)
        warn(
            f"{names} cannot be computed in {rows.sum()} row(s), so nothing can be predicted from "
            "it, and their answers are NaN. Mend those values, or set them to missing.",
            DataWarning,
        )
        y[:, given] = np.where(undefined, np.nan, y[:, given])
        batch = replace(batch, usable=batch.usable & ~rows)
    return batch, y


def means(trained: Training, frame: pd.DataFrame, view: View) -> pd.DataFrame:
    """The mean of the view's outputs, given those that it reveals."""
    batch, y = _read(trained, frame, view.given, ())
    center = view.law(trained.moments(batch), y).center if view.given else trained.predict(batch)
    return pd.DataFrame(center, index=frame.index, columns=list(view.names))


def _intervals(
    names: tuple[str, ...],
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
    frame = interval_frame(names, index, *bounds)
    frame.attrs = {"guarantee": guarantee}
    return frame
