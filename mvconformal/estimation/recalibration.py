"""``calibrate(append=True, window=)``: new rows join the calibration, and the oldest leave."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..conformal import Calibration, Caveat
from ..core import partitions
from ..core.arrays import Array
from ..exceptions import ArgumentError, DataError
from ..frames.inputs import column_of, date_text, has_column, time_codes
from ..frames.stacking import joined_dates, stacked
from . import fitting
from .state import FitState

#: It takes the place of the caveat on time in a file whose residuals are not in order of date.
UNORDERED = Caveat("time", {"ordered": False})


def recalibrate(
    state: FitState, data: Any, strata: str | None, append: bool, window: int | None
) -> FitState:
    """The same fit, calibrated on the latest `window` of `data` and, with `append`, its own."""
    schema, old = state.training.schema, state.calibration if append else None
    if old is None and window is None:
        return fitting.calibrate(state, data, strata)
    if partitions.is_dask(data):
        raise ArgumentError("append= and window= need the rows in order. Pass data.compute().")
    frame = schema.frame(data)
    usable = schema.screen(frame).usable  # it also refuses new rows that lack a column
    if old is None and not usable.any():
        return fitting.calibrate(state, frame, strata)
    if old is not None:
        if strata is not None:
            column_of(frame, strata, "strata")  # or stacking would leave the new rows without one
        frame = stacked([*_earlier_rows(state, old, strata), frame], schema.time)
    earlier = np.arange(len(frame)) < len(frame) - len(usable)
    if window is not None:
        if schema.time is not None:
            dates = time_codes(column_of(frame, schema.time, "time"))
            order = np.argsort(dates, kind="stable")
            frame, earlier = frame.iloc[order], earlier[order]
        places = np.flatnonzero(schema.screen(frame).usable)
        if len(places) > window:
            frame, earlier = frame.iloc[places[-window] :], earlier[places[-window] :]
    found = fitting.calibrate(state, frame, strata)
    if old is None or found.calibration is None:
        return found
    new = found.calibration
    # What was said of the split stays true of its rows.
    carried = [
        c for c in (*old.caveats, *state.dependence_caveats()) if c.code == "dependent errors"
    ]
    new = replace(new, caveats=(*new.caveats, *carried[:1]))
    if earlier.any() and all(c.code != "no output" for c in new.caveats):
        # Earlier rows without an output are not stacked, but those that stay were picked from them.
        left_out = (c for c in old.caveats if c.code == "no output")
        new = replace(new, caveats=(*new.caveats, *left_out))
    count = old.anonymous if window is None else min(old.anonymous, window - len(new))
    if not old.anonymous:
        return replace(found, calibration=new)
    assert state.training.digest is not None and state.training.digest.residuals is not None
    saved, latest = state.training.digest.residuals, new.latest
    if schema.time is not None:
        if 0 < count < old.anonymous and UNORDERED in saved.caveats:
            raise DataError(
                "window= keeps the latest dates, but this fit was saved with data=False, and the "
                "order of its rows is not known: they came from a Dask frame, or earlier dates "
                "were appended to later ones. Leave window out, or calibrate without append."
            )
        every = joined_dates([column_of(frame, schema.time, "time"), pd.Series([saved.latest])])
        codes = time_codes(every)
        if count < old.anonymous and ((codes >= 0) & (codes < codes[-1])).any():
            raise DataError(
                "window= keeps the latest dates, but this fit was saved with data=False, and of "
                f"its rows' dates knows only the last, {date_text(saved.latest)}. Pass no earlier "
                "rows, or leave window out."
            )
        latest = every.iloc[codes.argmax()]
    if count > 0:
        new = replace(_joined(saved, count, new), latest=latest)
    return replace(found, calibration=new)


def _earlier_rows(state: FitState, old: Calibration, strata: str | None) -> list[pd.DataFrame]:
    """The calibration rows that are still known as rows."""
    if state.training.fit.covariance.dynamic:
        raise ArgumentError(
            "This covariance follows the past, so later rows join it with res.append(data)."
        )
    if old.cross_validated:
        dated = state.training.schema.time and not old.anonymous
        other = "res.append(data)" if dated else "it without append"
        raise ArgumentError(
            'append=True cannot add to the scores of refits, which "cv" and "rolling" calibrate '
            f"on. Call {other}."
        )
    if old.anonymous and strata != state.options.strata:
        raise ArgumentError(
            "This fit was saved with data=False, so its calibration rows cannot be put in other "
            "strata. Leave strata out, or call calibrate without append."
        )
    frame = state.calibration_frame()
    if frame is None and old.anonymous < len(old):
        raise ArgumentError(
            "append=True needs the earlier calibration rows, which were in a Dask frame. Pass all "
            "the rows to calibrate at once."
        )
    if frame is not None and strata is not None and not has_column(frame, strata):
        raise DataError(f"The earlier calibration rows have no column {strata!r} for the strata.")
    return [] if frame is None else [frame]


def _joined(residuals: Calibration, count: int, new: Calibration) -> Calibration:
    """The last `count` of the saved `residuals`, then the `new` rows, whose groups are others."""
    start, ends = len(residuals) - count, np.cumsum([len(batch) for batch in residuals.batches])
    batches = tuple(
        batch.take(slice(max(start - end + len(batch), 0), None))
        for batch, end in zip(residuals.batches, ends)
        if end > start
    )
    kept = replace(
        residuals,
        batches=batches,
        y=residuals.y[start:],
        unseen=residuals.unseen[start:],
        labels=residuals.labels.take(slice(start, None)),
    )
    had = {caveat.code for caveat in new.caveats}
    return replace(
        kept.followed_by(new),
        fingerprints=new.fingerprints,
        dropped=new.dropped,
        caveats=(*new.caveats, *(c for c in residuals.caveats if c.code not in had)),
        anonymous=count,
    )


def date_order(state: FitState) -> Array | None:
    """The calibration rows' places (n,) by date, if sorting each batch is known to give that."""
    calibration, time = state.calibration, state.training.schema.time
    if calibration is None or time is None or calibration.cross_validated:
        return None
    if (dates := _dates(state, calibration, time)) is None:
        return None
    sizes = [len(batch) for batch in calibration.batches]
    order = np.lexsort((dates, np.repeat(np.arange(len(sizes)), sizes)))
    return None if (np.diff(dates[order]) < 0).any() else order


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
