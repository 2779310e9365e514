"""Sets, intervals and p-values for new rows: each a view, then a score, then a radius."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..calibrating import strata_codes
from ..conformal import Calibration, Calibrator, Caveat, Labels, View, weakest
from ..elliptical import Moments
from ..evening import Evening, EvenLens
from ..exceptions import CalibrationWarning, warn
from ..inputs import column_of, has_column
from ..rows import Rows
from ..training import Trained
from .ellipsoids import Ellipsoids, half_widths, interval_frame
from .links import Inverses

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


class Predictor:
    """A fit with its calibration. `caveats` hold for all sets."""

    def __init__(
        self,
        trained: Trained,
        calibration: Calibration,
        strata: str | None,
        caveats: Iterable[Caveat],
    ) -> None:
        self.trained, self.calibration, self.strata = trained, calibration, strata
        self.caveats = (*calibration.caveats, *caveats)
        self._memory: dict[object, Any] = {}
        # Under "cv" the training residuals calibrate, so nothing more may be learned from them.
        learns = trained.fit.covariance.evens_views and not calibration.cross_validated
        self._evening = Evening(trained) if learns else None

    def _remember(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            if len(self._memory) >= _REMEMBERED:
                self._memory = dict(list(self._memory.items())[-4:])
            self._memory[key] = compute()
        return self._memory[key]

    def lens(self, view: View) -> EvenLens:
        """From the laws of all outputs to those on the view's axes."""
        evening = self._evening
        if evening is None:
            return EvenLens(view, None)
        # Views that share a key may differ in their names and offsets, and in nothing learned.
        learned = self._remember(("lens", view.key), lambda: evening.lens(view))
        return EvenLens(view, learned.rescaling)

    def calibrator(self, view: View) -> Calibrator:
        """The calibration scores of a view's set."""
        lens = self.lens(view)
        learn = None if self._evening is None else partial(self._evening.laws, lens)
        return self._remember(("set", view.key), lambda: self.calibration.of_set(view, lens, learn))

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

    def portable(self) -> Predictor:
        """For another machine: the views asked for so far, without the rows behind them."""
        twin = copy.copy(self)
        twin.trained, twin._memory = self.trained.portable(), dict(self._memory)
        twin.calibration = replace(self.calibration, batches=(), y=self.calibration.y[:0].copy())
        twin._evening = self._evening and Evening(twin.trained)
        return twin

    def guarantee(self, calibrators: Iterable[Calibrator], more: Iterable[str] = ()) -> str:
        """What sets from these scores promise."""
        partly = [PARTIAL.guarantee for calibrator in calibrators if calibrator.partial]
        return weakest([*(caveat.guarantee for caveat in self.caveats), *partly, *more])

    def read(self, frame: pd.DataFrame, outputs: Iterable[int] | None) -> NewRows:
        """The laws of the rows of `frame`. Only the listed `outputs` are read; None is all."""
        trained, schema = self.trained, self.trained.schema
        batch = trained.reader.read(frame)
        moments = trained.moments(batch)
        which = None if outputs is None else list(outputs)
        y = np.broadcast_to(np.nan, moments.center.shape)
        if which != []:
            y = schema.outputs.evaluate(frame, which)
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
        )

    def intervals(
        self, frame: pd.DataFrame, alpha: float, view: View, inverses: Inverses = None
    ) -> pd.DataFrame:
        """An interval for each axis of the view, calibrated by itself."""
        new, lens = self.read(frame, view.given), self.lens(view)
        calibrators = self._remember(
            ("axes", view.key), lambda: self.calibration.of_axes(view, lens)
        )
        law = lens(new.moments, new.y)
        radii = [c.radius(c.threshold(alpha, new.labels, len(law)), law.df) for c in calibrators]
        half = half_widths(np.column_stack(radii), law.variances())
        guarantee = self.guarantee(calibrators, new.caveats)
        return _intervals(view.names, new.index, law.center, half, guarantee, inverses)

    def imputations(self, frame: pd.DataFrame, alpha: float, inverses: Inverses) -> pd.DataFrame:
        """An interval for each missing cell, given the rest of its row."""
        new, calibrators = (
            self.read(frame, None),
            self._remember("cells", self.calibration.of_cells),
        )
        law, missing = new.moments.condition(new.y), np.isnan(new.y)
        radii = np.zeros(missing.shape)
        for j in np.flatnonzero(missing.any(axis=0)):
            radii[:, j] = calibrators[j].radius(
                calibrators[j].threshold(alpha, new.labels, len(law)), law.df
            )
        half = np.where(missing, half_widths(radii, law.variances()), 0.0)
        center, names = np.where(missing, law.center, new.y), self.trained.schema.outputs.names
        return _intervals(
            names, new.index, center, half, self.guarantee([], ["approximate"]), inverses
        )

    def pvalues(self, frame: pd.DataFrame, view: View) -> pd.Series:
        """The conformal p-value of each row."""
        new = self.read(frame, None)
        seen = view.score(self.lens(view)(new.moments, new.y), view.target(new.y))
        calibrator = self.calibrator(view)
        result = pd.Series(calibrator.pvalues(seen, new.labels), new.index, name="pvalue")
        result.attrs = {"guarantee": self.guarantee([calibrator], new.caveats)}
        return result


def means(trained: Trained, frame: pd.DataFrame, view: View) -> pd.DataFrame:
    """The mean of the view's outputs, given those that it reveals."""
    batch = trained.reader.read(frame)
    if view.given:
        y = trained.schema.outputs.evaluate(frame, view.given)
        center = view.law(trained.moments(batch), y).center
    else:
        center = trained.predict(batch)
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
