"""Out-of-fold predictions. In-sample residuals of a flexible mean say little about its errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array, complete_rows
from ..core.parallel import Workers
from ..core.rows import Rows
from ..exceptions import ArgumentError, DataError, MvconformalError

FOLDS = 5


@contextmanager
def explained(name: str, remedy: str) -> Iterator[None]:
    """Turn another package's complaint about its input into an error that says what to do."""
    try:
        yield
    except MvconformalError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ArgumentError(
            f"The mean {name} failed ({type(error).__name__}: {str(error).strip()}). {remedy}"
        ) from error


def cross_fit(
    rows: Rows,
    batches: Sequence[Sequence[int]],
    fit: Callable[[Rows, Sequence[int]], Any],
    predict: Callable[[Any, Rows], Array],
    workers: Workers,
) -> tuple[list[Any], Array]:
    """For each batch of outputs a model fitted on all rows, and out-of-fold predictions (n, k).

    A batch trains on the rows where its outputs are observed.
    """
    folds = rows.folds(FOLDS, workers.seed)
    held_out = [folds == fold for fold in np.unique(folds)]

    def task(batch: Sequence[int], held: Array | None) -> Any:
        used = complete_rows(rows.y[:, batch])
        if held is None:
            return fit(rows.take(used), batch)
        if not (used & ~held).any():
            raise DataError(
                f"The output '{rows.outputs[batch[0]]}' is observed in {used.sum()} training "
                "rows, all in one fold: too few rows, groups or dates for out-of-fold "
                'residuals. Use mean="linear".'
            )
        return predict(fit(rows.take(used & ~held), batch), rows.take(held))

    jobs = [(batch, held) for held in (None, *held_out) for batch in batches]
    results = workers.run([partial(task, *job) for job in jobs], "Fitting the mean")
    out_of_fold = np.empty(rows.y.shape, order="F")
    for (batch, held), predicted in zip(jobs, results):
        if held is not None:
            out_of_fold[np.ix_(held, batch)] = np.reshape(predicted, (-1, len(batch)))
    return results[: len(batches)], out_of_fold
