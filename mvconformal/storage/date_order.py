"""A file without rows has no dates, so the order of its residuals tells a window which are old."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..conformal import Calibration
from ..estimation.digest import SavedView
from ..estimation.recalibration import UNORDERED, date_order
from ..estimation.state import FitState


def in_date_order(
    state: FitState, calibration: Calibration, views: tuple[SavedView, ...]
) -> tuple[Calibration, tuple[SavedView, ...]]:
    """The rows of both, from the earliest date on; or marked, where that order is not known."""
    if state.training.schema.time is None or calibration.cross_validated:
        return calibration, views
    if (order := date_order(state)) is None:
        caveats = (c if c.code != "time" else UNORDERED for c in calibration.caveats)
        return replace(calibration, caveats=tuple(caveats)), views
    ends = np.cumsum([len(batch) for batch in calibration.batches])
    within = [own - end + len(own) for own, end in zip(np.split(order, ends[:-1]), ends)]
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
