"""``calibration="rolling"``: every row trains, and later rows are scored by fits to their past."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..conformal import Calibration, Caveat
from ..core.arrays import Array
from ..exceptions import DataError, quietly
from .calibration import CalibrationBatch, assemble, own_caveats
from .recursive import can_update, updated
from .training import Training

#: The later half of the rows is scored; or up to three quarters, to reach so many scores.
_SCORES = 200
#: The number of refits. Fewer are needed if the mean is updated at every date between them.
_REFITS, _REFITS_IF_UPDATED = 10, 4


def roll(training: Training, strata: str | None) -> Calibration:
    """Refit the formulas, the mean and the covariance as the dates pass, and keep the moments."""
    time, workers, procedure = training.rows.time, training.workers, training.spec.procedure
    assert time is not None
    dates = np.unique(time[time >= _first_scored(training)])
    count = _REFITS_IF_UPDATED if can_update(training) else _REFITS
    blocks = np.array_split(dates, min(count, len(dates)))
    tasks = [partial(_score_block, training, block[0], block[-1], strata) for block in blocks]
    spread = procedure.threadsafe and len(time) > 2000
    found = (workers if spread else replace(workers, n_jobs=1)).run(tasks, "Walking forward")
    # An early refit may have too few rows, but the last stands for the fit itself.
    if isinstance(found[-1], DataError):
        raise DataError(
            f'Under calibration="rolling", even the last of the refits failed. {found[-1]}'
        ) from found[-1]
    scored = [block for block in found if not isinstance(block, DataError) and len(block[0])]
    if not scored:
        raise DataError(
            'Under calibration="rolling", each row that could be scored has a level that no '
            "earlier date has. Replace effects of the dates by a trend or a season."
        )
    own = own_caveats(training, training.positions[:0], training.fit.center[:0])
    calibration = assemble([batch for _, batch in scored], strata, [Caveat("rolling"), *own])
    positions = np.concatenate([positions for positions, _ in scored])
    return replace(calibration, cross_validated=True, positions=positions)


def _first_scored(training: Training) -> int:
    """The date from which rows are scored. The fit before it should not be all noise."""
    rows, wait = training.rows, training.spec.procedure.wait
    assert rows.time is not None
    time, n = np.sort(rows.time), len(rows)
    if time[0] + wait > time[-1]:
        raise DataError(
            f'calibration="rolling" needs dates at least {wait} apart, as the horizon is, but the '
            f"rows span {time[-1] - time[0] + 1} date(s). Add earlier rows."
        )
    terms = len(rows.names("mean")) if training.fit.mean.linear else 1
    size = max(n // 4, min(n // 2, n - _SCORES), min(2 * terms + 6, 3 * n // 4))
    return int(min(time[max(size - 1, 0)] + wait, time[-1]))


def _score_block(
    training: Training, first: int, last: int, strata: str | None
) -> tuple[Array, CalibrationBatch] | DataError:
    """The positions of the rows dated `first` to `last`, in order of time, and their moments."""
    frame, screen, time = training.frame, training.screen, training.rows.time
    assert time is not None and screen.time is not None
    known = time <= first - training.spec.procedure.wait
    order = np.argsort(time, kind="stable")
    later = training.positions[order[~known[order] & (time[order] <= last)]]
    with quietly():
        try:
            refit = training.refit(training.spec, training.positions[known])
        except DataError as error:
            return error
        # A fit gives no set to a level that it has not met, so such a row is no miss.
        later = later[~refit.model.read(frame.iloc[later], "flag").unseen]
        scored = later[screen.time[later] >= first]
        batch = CalibrationBatch.at(refit.model, frame, screen, scored, strata)
        if len(scored) and can_update(refit):
            batch = replace(batch, moments=updated(refit, later, batch.moments))
    return scored, batch
