"""Expected shortfall: the mean of each axis beyond its one-sided bound."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..conformal import View
from ..conformal.quantile import Scores
from ..core.arrays import Array, chunks, rows_by_code
from ..exceptions import CalibrationWarning, warn
from ..sets.protocol import ViewedRows
from .atoms import Atoms
from .intervals import axis_score
from .new_rows import NewRows
from .predictor import Predictor
from .views import Question

#: A mean of fewer residuals beyond the bound gets a warning.
_BEYOND = 3


def shortfalls(
    predictor: Predictor, frame: pd.DataFrame, alpha: float, view: View, side: str
) -> pd.DataFrame:
    """From the calibration residuals beyond each row's threshold, at the row's own scale."""
    new, labels = NewRows.read(predictor.model, frame, view.given), predictor.labels(frame)[0]
    rows, n = predictor.viewer(view)(new.moments, new.y), len(frame)
    strata = rows_by_code(np.zeros(n, int) if labels.strata is None else labels.strata)
    found = np.full((n, len(view.names)), -np.inf if side == "lower" else np.inf)
    few, target = np.inf, view.target(predictor.calibration.y)
    piled = np.isfinite(Atoms.of(predictor.model.schema.outputs, view, (), target).cuts)
    for j, rising in enumerate(rows.units.increasing):
        # Under a decreasing map, the lower tail gives the upper bound.
        tail = "lower" if rising == (side == "lower") else "upper"
        if piled[int(tail == "upper"), j]:
            warn(
                f"Many calibration rows have {view.names[j]!r} on its bound, which cuts their "
                "residuals short. The expected shortfall on that side can be much too mild. "
                "Compare it with that of a fit without bounds=.",
                CalibrationWarning,
            )
        calibrator = axis_score(predictor, Question(view), tail).calibrators[j]
        threshold, sign = calibrator.threshold(alpha, labels, n), -1 if tail == "lower" else 1
        for code, members in strata.items():
            some = members[threshold[members] < np.inf]
            if len(some):
                sample = calibrator.samples[code]
                few = min(few, len(sample))
                found[some, j] = _beyond(rows.take(some), j, sign, threshold[some], sample, alpha)
    if few < (needed := math.ceil((_BEYOND + 1) / alpha - 1 - 1e-9)):
        warn(
            f"At alpha={alpha:g}, under {_BEYOND} of {few} calibration residuals lie beyond the "
            f"bound, so the expected shortfall is little more than the bound itself. Calibrate on "
            f"{needed} rows at least, or raise alpha.",
            CalibrationWarning,
        )
    found[np.isnan(rows.law.center)] = np.nan
    result = pd.DataFrame(found, index=new.index, columns=list(view.names))
    result.attrs = {"guarantee": predictor.guarantee(False, ["approximate"])}
    return result


def _beyond(
    rows: ViewedRows, axis: int, sign: int, threshold: Array, sample: Scores, alpha: float
) -> Array:
    """The bound, plus the mean excess over it divided by α, which also suits tied scores."""
    mass = np.ones(len(sample)) if sample.mass is None else np.diff(sample.mass)
    known = sample.sorted < np.inf
    tail = known & (sample.sorted > threshold.min())
    scores = np.concatenate([[-np.inf], sample.sorted[tail]])
    shares, sd = mass[tail] / mass[known].sum() / alpha, rows.sd()[:, axis]
    found = np.empty(len(rows))
    for part in chunks(len(rows), len(scores) * rows.law.k):
        points = np.repeat(rows.law.center[None, part], len(scores), axis=0)
        points[:, :, axis] += sign * sd[part] * np.maximum(scores[:, None], threshold[part])
        values = rows.units.values(points)[:, :, axis]
        found[part] = values[0] + shares @ (values[1:] - values[0])
    return found
