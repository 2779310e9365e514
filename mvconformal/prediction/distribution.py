"""The predictive distribution: the calibration residuals, on each new row's mean and covariance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..conformal import Labels, View
from ..core.arguments import counted
from ..core.arrays import Array, chunks, rows_by_code
from ..estimation.fitted_model import FittedModel
from ..exceptions import ArgumentError, DataError, TooLargeError
from ..sets.ellipsoids import MAX_COV_NUMBERS
from ..sets.quantities import innovations, outcomes
from ..sets.units import Units
from .new_rows import NewRows
from .predictor import Predictor
from .views import Question

#: The most residuals behind a probability, and the complete rows that make partial ones needless.
_MOST, _ENOUGH = 20_000, 500


@dataclass(frozen=True, eq=False)
class ResidualPool:
    """The calibration rows' whitened residuals (m, p), with their masses and strata."""

    white: Array
    mass: Array
    strata: Array

    @classmethod
    def of(cls, predictor: Predictor, view: View) -> ResidualPool:
        """If complete rows are few, a missing residual is drawn from the same axis's others."""
        white, labels = predictor.held_out(view).gather(innovations), predictor.calibration.labels
        observed, rng = ~np.isnan(white), np.random.default_rng([predictor.model.workers.seed, 15])
        if not observed.any(axis=0).all():
            name = view.names[observed.any(axis=0).argmin()]
            raise DataError(
                f"No calibration row has a residual of {name!r}. Calibrate on more rows."
            )
        kept = observed.all(axis=1)
        if kept.sum() < min(_ENOUGH, 0.9 * len(white)):
            kept = observed.any(axis=1)
            for column, known in zip(white.T, observed.T):
                column[~known] = rng.choice(column[known], (~known).sum())
        mass = labels.masses()
        mass = np.ones(len(white)) if mass is None else mass
        strata = np.zeros(len(white), int) if labels.strata is None else labels.strata
        order = rng.permutation(np.flatnonzero(kept))
        return cls(white[order], mass[order], strata[order])

    def by_stratum(self, labels: Labels, n: int) -> Iterator[tuple[Array, Array, Array]]:
        """The new rows of each stratum, with its residuals and their chances."""
        own = rows_by_code(self.strata)
        codes = np.zeros(n, int) if labels.strata is None else labels.strata
        for code, rows in rows_by_code(codes).items():
            if code in own:
                chosen = own[code][:_MOST]
                yield rows, self.white[chosen], self.mass[chosen] / self.mass[chosen].sum()


def residual_pool(predictor: Predictor, view: View) -> ResidualPool:
    """That of a view, which is remembered."""
    return predictor.remembered(view, "residuals", lambda: ResidualPool.of(predictor, view))


def probabilities(predictor: Predictor, frame: pd.DataFrame, event: Question) -> pd.Series:
    """The share of the residuals with which each row meets the `event`."""
    view, quantity = event.view, event.quantity
    assert quantity is not None
    new, labels = NewRows.read(predictor.model, frame, view.given), predictor.labels(frame)[0]
    rows, found = predictor.viewer(view)(new.moments, new.y), np.full(len(frame), np.nan)
    for members, white, chance in residual_pool(predictor, view).by_stratum(labels, len(frame)):
        for part in chunks(len(members), white.size, size=1 << 20):
            some = rows.take(members[part])
            met = quantity(outcomes(some, white), some.revealed)
            if (met * (1 - met) != 0)[~np.isnan(met)].any():
                raise ArgumentError(
                    f"The event {quantity.name!r} is a number, not true or false. Compare it with "
                    f'something, as in "{quantity.name} > 0".'
                )
            defined = ~np.isnan(met) @ chance
            found[members[part]] = (met == 1) @ chance / np.where(defined > 0, defined, np.nan)
    result = pd.Series(found, new.index, name="probability")
    result.attrs = {"guarantee": predictor.guarantee(False, ["approximate"])}
    return result


def _empty_draws(n: int, view: View, nsim: int) -> Array:
    count = n * len(view.names) * counted(nsim, "nsim")
    if count > MAX_COV_NUMBERS:
        raise TooLargeError(
            f"{count:,} draws are more than the limit of {MAX_COV_NUMBERS:,}. Ask for fewer rows, "
            "or a smaller nsim."
        )
    return np.full((n, len(view.names), int(nsim)), np.nan)


def _draws_frame(draws: Array, view: View, index: pd.Index, guarantee: str) -> pd.DataFrame:
    names = [f"sim_{i + 1}" for i in range(draws.shape[2])]
    columns = pd.MultiIndex.from_product([view.names, names])
    result = pd.DataFrame(draws.reshape(len(index), len(columns)), index, columns, copy=False)
    result.attrs = {"guarantee": guarantee}
    return result


def family_draws(
    model: FittedModel, frame: pd.DataFrame, view: View, nsim: int, seed: int
) -> pd.DataFrame:
    """Draws from the fitted family, in the columns (output, draw)."""
    draws, rng = _empty_draws(len(frame), view, nsim), np.random.default_rng(seed)
    new, units = NewRows.read(model, frame, view.given), Units.of(model.schema.outputs, view)
    law, (n, p, nsim) = view.law(new.moments, new.y), draws.shape
    step = max(100_000 // max(n * p, 1), 1)
    for start in range(0, nsim, step):
        count = min(step, nsim - start)
        sample = units.values(law.take(np.repeat(np.arange(n), count)).sample(rng))
        draws[:, :, start : start + count] = sample.reshape(n, count, p).transpose(0, 2, 1)
    return _draws_frame(draws, view, frame.index, "none")


def residual_draws(
    predictor: Predictor, frame: pd.DataFrame, view: View, nsim: int, seed: int
) -> pd.DataFrame:
    """Draws that resample the calibration residuals."""
    draws, rng = _empty_draws(len(frame), view, nsim), np.random.default_rng(seed)
    new, labels = NewRows.read(predictor.model, frame, view.given), predictor.labels(frame)[0]
    rows, (_, p, nsim) = predictor.viewer(view)(new.moments, new.y), draws.shape
    for members, white, chance in residual_pool(predictor, view).by_stratum(labels, len(frame)):
        for part in chunks(len(members), p * max(nsim, p)):
            chosen = rng.choice(len(white), (len(members[part]), nsim), p=chance)
            draws[members[part]] = outcomes(rows.take(members[part]), white[chosen]).swapaxes(1, 2)
    return _draws_frame(draws, view, frame.index, predictor.guarantee(False, ["approximate"]))
