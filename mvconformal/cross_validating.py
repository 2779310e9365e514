"""``calibration="cv"``: every row trains, and is scored by a refit of everything without it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .arrays import Array
from .calibrating import assemble, warn_of_unseen
from .conformal import Calibration
from .elliptical import Moments
from .exceptions import DataError, quietly
from .fitting import Procedure
from .training import Trained

#: Up to this many rows, a parametric model leaves out one at a time.
_LEAVE_ONE_OUT = 100


def cross_validate(trained: Trained, procedure: Procedure, strata: str | None) -> Calibration:
    """Refit the formulas, the mean and the covariance without each fold, and keep its laws."""
    n, workers = len(trained.positions), trained.workers
    quick = procedure.mean is None and procedure.covariance.parametric
    count = n if quick and n <= _LEAVE_ONE_OUT else 20 if quick and n <= 2000 else 10
    folds = trained.rows.folds(count, workers.seed)
    held_out = [folds == fold for fold in np.unique(folds)]
    if len(held_out) < 2:
        raise DataError('calibration="cv" needs at least 2 groups or dates, and there is 1.')
    tasks = [partial(_score_fold, trained, procedure, held) for held in held_out]
    # Small fits are all Python, and statsmodels is not safe in threads.
    spread = procedure.threadsafe and n > 2000
    scored = (workers if spread else replace(workers, n_jobs=1)).run(tasks, "Cross-validating")
    unseen = np.concatenate([flags for _, flags, _ in scored])
    warn_of_unseen(int(unseen.sum()), {k: v for _, _, levels in scored for k, v in levels.items()})
    reason = (
        f"Scores from {len(held_out)} refits, each without some rows, stand in for those of the "
        "fit on all rows."
    )
    positions = np.concatenate([trained.positions[held] for held in held_out])
    laws = tuple(law for law, _, _ in scored), unseen, trained.fingerprints[:, :0]
    caveats = [("approximate", reason)]
    calibration = assemble(trained, trained.frame, trained.screen, positions, laws, strata, caveats)
    return replace(calibration, cross_validated=True)


def _score_fold(
    trained: Trained, procedure: Procedure, held: Array
) -> tuple[Moments, Array, dict[str, list[object]]]:
    frame, workers = trained.frame, trained.workers.serial()
    with quietly():
        try:
            refit = Trained.on(
                frame, trained.positions[~held], trained.screen, trained.schema, procedure, workers
            )
        except DataError as error:
            raise DataError(
                f'Under calibration="cv", a refit without one fold failed. {error}'
            ) from error
        batch = refit.reader.read(frame.iloc[trained.positions[held]], unseen="flag")
        return refit.moments(batch), batch.unseen, dict(batch.unseen_levels)
