"""`append`: a fit that knows of later rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..exceptions import ArgumentError, within_memory
from ..frames.inputs import snapshot
from ..frames.stacking import stacked
from . import fitting
from .calibration import CalibrationBatch, extended
from .checks.odd_values import warn_of_odd_values
from .later import later_dates, with_rows
from .state import Appended, FitState, known_next


@within_memory
def append(state: FitState, frame: pd.DataFrame, refit: bool) -> FitState:
    """The fit with the later rows in `frame`; with `refit`, one made afresh from all rows."""
    schema, before = state.training.schema, state.appended
    later_dates(state, frame, "append")
    if not len(frame):
        return _refitted(state, before) if refit and before is not None else state
    warn_of_odd_values(schema, frame, schema.screen(frame))
    added = Appended(snapshot(frame), state.calibration)
    if before is not None:
        added = replace(before, frame=stacked([before.frame, frame], schema.time))
    return _refitted(state, added) if refit else with_appended(state, added)


def with_appended(state: FitState, added: Appended) -> FitState:
    """`state` with these appended rows, in place of any others.

    Rows that the next date could not know of, at the fit's horizon, wait for a later call.
    """
    training, calibration = state.training, added.before
    state = replace(state, appended=added, calibration=calibration).remembering()
    if calibration is None or not (ready := state.appended_rows()[0]).any():
        return state
    strata, model = state.options.strata, state.training.model
    batch = CalibrationBatch.of_frame(model, training.compared, strata, added.frame[ready])
    if calibration.fingerprints is None:
        # With these, all the rows that calibrate are known again if they come back as test rows.
        calibration = replace(
            calibration, fingerprints=training.compared.read(training.frame).take(state.held)
        )
    return replace(state, calibration=extended(calibration, batch, strata))


def _refitted(state: FitState, added: Appended) -> FitState:
    spec, options = state.training.spec, state.options
    if options.source == "frame":
        raise ArgumentError(
            "refit=True cannot go with separate calibration data, which would be older than the "
            'rows that train. Call update(data=all_rows, calibration="rolling") instead.'
        )
    time = spec.schema.screen(added.frame).time
    assert time is not None
    known = known_next(time, options.horizon)
    found = fitting.fit(with_rows(spec, [added.frame[known]]), options)
    if np.all(known):
        return found
    return with_appended(found, Appended(added.frame[~known], found.calibration))


def carried_over(old: FitState, new: FitState) -> FitState:
    """`new`, a refit of the rows of `old`, with the same rows appended."""
    if old.appended is None:
        return new
    return with_appended(new, replace(old.appended, before=new.calibration))
