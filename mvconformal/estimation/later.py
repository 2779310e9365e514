"""Rows dated after a fit's own: their checks, and the model's rows with them added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..exceptions import DataError, NotAvailableError
from ..frames.inputs import column_of, time_codes
from ..frames.stacking import joined_dates, stacked
from .specification import Specification
from .state import FitState


def later_dates(state: FitState, frame: pd.DataFrame, call: str) -> pd.Series:
    """The rows' dates, which must all come after those that the fit has seen."""
    training, name = state.training, state.training.schema.time
    if name is None:
        raise NotAvailableError(f'{call}() needs dates. Give the model time="column".')
    dates = column_of(frame, name, "time")
    if dates.isna().any():
        raise DataError(f"'{name}' is missing in {dates.isna().sum()} row(s). Drop those rows.")
    own = column_of(training.frame, name, "time")
    seen = [own.iloc[training.positions]]
    if state.calibration is not None:
        seen.append(pd.Series([state.calibration.latest]))
    if state.appended is not None:
        known = training.schema.screen(state.appended.frame).usable
        seen.append(column_of(state.appended.frame, name, "time")[known])
    every = joined_dates([*seen, dates])
    before, after = np.split(time_codes(every), [len(every) - len(dates)])
    if early := int((after <= before.max()).sum()):
        harm = "a backtest would look ahead" if call == "backtest" else "they would count twice"
        raise DataError(
            f"{early} row(s) are dated {every.iloc[before.argmax()]} or before, which the fit has "
            f"already seen, so {harm}. Pass only rows with a later '{name}'."
        )
    return dates


def with_rows(spec: Specification, frames: Sequence[pd.DataFrame]) -> Specification:
    """The same model of more rows."""
    for frame in frames:
        spec.schema.screen(frame)  # names a column that is absent
    frame = stacked([spec.frame, *frames], spec.schema.time)
    return replace(spec, frame=frame, screen=spec.schema.screen(frame))
