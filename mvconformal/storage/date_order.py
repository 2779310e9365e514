"""A file without rows has no dates, so the order of its residuals tells a window which are old."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..conformal import Calibration
from ..core.arrays import Array
from ..estimation.digest import SavedView
from ..estimation.recalibration import UNORDERED
from ..estimation.state import FitState
from ..frames.inputs import column_of, time_codes
from ..frames.stacking import joined_dates


def in_date_order(
    state: FitState, calibration: Calibration, views: tuple[SavedView, ...]
) -> tuple[Calibration, tuple[SavedView, ...]]:
    """The rows of both, from the earliest date on; or marked, where that order is not known."""
    if state.training.schema.time is None or calibration.cross_validated:
        return calibration, views
    ends = np.cumsum([len(batch) for batch in calibration.batches])
    dates = _dates(state, calibration, state.training.schema.time)
    if dates is not None:
        within = [np.argsort(own, kind="stable") for own in np.split(dates, ends[:-1])]
        order = np.concatenate([own + end - len(own) for own, end in zip(within, ends)])
    if dates is None or (np.diff(dates[order]) < 0).any():
        caveats = (c if c.code != "time" else UNORDERED for c in calibration.caveats)
        return replace(calibration, caveats=tuple(caveats)), views
    ordered = replace(
        calibration,
        batches=tuple(batch.take(own) for batch, own in zip(calibration.batches, within)),
        y=calibration.y[order],
        unseen=calibration.unseen[order],
        labels=calibration.labels.take(order),
    )
    return ordered, tuple(
        replace(
            view,
            factors=None if view.factors is None else view.factors[order],
            scores={key: values[order] for key, values in view.scores.items()},
        )
        for view in views
    )


def _dates(state: FitState, calibration: Calibration, time: str) -> Array | None:
    """Codes (n,) for the rows' dates, if known. Rows from an earlier file share its last date."""
    frame, old, digest = state.calibration_frame(), calibration.anonymous, state.training.digest
    dates = [] if frame is None else [column_of(frame, time, "time")]
    if old + sum(map(len, dates)) != len(calibration):
        return None
    if not old:
        return time_codes(dates[0])
    assert digest is not None and digest.residuals is not None
    if UNORDERED in digest.residuals.caveats:
        return None
    last = pd.Series([digest.residuals.latest] * old)
    return np.roll(time_codes(joined_dates([*dates, last])), old)
