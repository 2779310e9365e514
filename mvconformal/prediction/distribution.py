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
from ..exceptions import ArgumentError, DataError, DataWarning, TooLargeError, warn
from ..formula.quantity import Quantity
from ..sets.ellipsoids import MAX_COV_NUMBERS
from ..sets.intervals import standardised
from ..sets.protocol import ViewedRows
from ..sets.quantities import innovations
from ..sets.units import Units
from .atoms import PILED, Atoms, uncensored, whole_columns
from .new_rows import NewRows
from .predictor import Predictor
from .views import Question

#: The most residuals behind a probability, and the complete rows that make partial ones needless.
_MOST, _ENOUGH = 20_000, 500
#: The share of a row's outcomes in which an event may be undefined without a warning.
_UNDEFINED = 0.01


@dataclass(frozen=True, eq=False)
class ResidualPool:
    """The calibration rows' residuals (m, p), with their masses and strata.

    They are whitened in `white`, and standardised axis by axis in `z`.
    """

    white: Array
    z: Array
    mass: Array
    strata: Array
    atoms: Atoms

    @classmethod
    def of(cls, predictor: Predictor, view: View) -> ResidualPool:
        """If complete rows are few, a missing residual is drawn from the same axis's others.

        A value on a bound is censored: its residual is drawn from those that lie further out.
        """
        sample, labels = predictor.held_out(view), predictor.calibration.labels
        rng = np.random.default_rng([predictor.model.workers.seed, 15])
        target = sample.gather(lambda rows, y: np.where(np.isinf(y), np.nan, y))
        center = sample.gather(lambda rows, y: rows.law.center)
        sd, mass = sample.gather(lambda rows, y: rows.sd()), sample.weights
        strata = np.zeros(len(target), int) if labels.strata is None else labels.strata
        atoms = Atoms.of(predictor.model.schema.outputs, view, whole_columns(predictor), target)
        low, high = sample.batches[0][0].units.limits
        beyond = np.array([target <= low, target >= high]) & np.isfinite(atoms.cuts)[:, None]
        z = standardised(np.select(list(beyond), list(atoms.cuts), target) - center, sd)
        # A file without rows has them in order of date, and must get the same draws.
        dated = predictor.order() if predictor.order else None
        dated = np.arange(len(target)) if dated is None else dated
        for end, j in zip(*np.nonzero(np.isfinite(atoms.cuts))):
            sign, censored = 2 * end - 1, beyond[end, :, j]
            codes = np.where(np.isnan(z[:, j]), -1, strata)[dated]
            for code, places in rows_by_code(codes).items():
                if code >= 0:
                    own = dated[places]
                    z[own, j] = sign * uncensored(sign * z[own, j], censored[own], mass[own], rng)
        ends = np.cumsum([len(rows) for rows, _ in sample.batches])[:-1]
        latent = np.split(np.where(atoms.piled, center + sd * z, target), ends)
        white = np.concatenate([innovations(b[0], y) for b, y in zip(sample.batches, latent)])
        white, z, mass, strata = white[dated], z[dated], mass[dated], strata[dated]
        observed = ~np.isnan(white)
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
        order = rng.permutation(np.flatnonzero(kept))
        return cls(white[order], z[order], mass[order], strata[order], atoms)

    def by_stratum(self, labels: Labels, n: int) -> Iterator[tuple[Array, Array, Array]]:
        """The new rows of each stratum, with the places of its residuals and their chances."""
        own = rows_by_code(self.strata)
        codes = np.zeros(n, int) if labels.strata is None else labels.strata
        for code, rows in rows_by_code(codes).items():
            if code in own:
                chosen = own[code][:_MOST]
                yield rows, chosen, self.mass[chosen] / self.mass[chosen].sum()

    def outcomes(self, rows: ViewedRows, chosen: Array) -> Array:
        """What the residuals at ``chosen (S,)`` or (n, S) give for each row: answers (n, S, p)."""
        points = rows.law.center[:, None] + self.white[chosen] @ rows.roots().swapaxes(1, 2)
        return self.atoms.values(points, rows.units)

    def quantiles(self, rows: ViewedRows, labels: Labels, q: float) -> Array:
        """(n, p) on the axes with many rows on a bound; NaN elsewhere, or if rows are too few."""
        z = np.full(rows.law.center.shape, np.nan)
        for members, chosen, chance in self.by_stratum(labels, len(rows)):
            for j in np.flatnonzero(self.atoms.piled):
                own = self.z[chosen, j]
                order = np.argsort(own)[: (~np.isnan(own)).sum()]
                if min(q, 1 - q) * (len(order) + 1) >= 1:
                    mass, level = np.cumsum(chance[order]), q if rows.units.increasing[j] else 1 - q
                    z[members, j] = own[order[np.searchsorted(mass, level * mass[-1])]]
        return self.atoms.values(rows.law.center + rows.sd() * z, rows.units)

    def tied_quantiles(
        self, quantity: Quantity, rows: ViewedRows, labels: Labels, levels: list[float]
    ) -> Array:
        """(levels, n, 1) of a quantity, in rows where many outcomes tie; NaN in the others."""
        found = np.full((len(levels), len(rows), 1), np.nan)
        for members, chosen, chance in self.by_stratum(labels, len(rows)):
            for part in chunks(len(members), len(chosen) * rows.law.k, size=1 << 20):
                some = rows.take(members[part])
                values = quantity(self.outcomes(some, chosen), some.revealed)
                order = np.argsort(values, axis=1)
                values = np.take_along_axis(values, order, axis=1)
                mass = np.cumsum(chance[order] * ~np.isnan(values), axis=1)
                tied = (values[:, 1:] == values[:, :-1]).sum(axis=1) > PILED * len(chosen)
                for own, q in zip(found, levels):
                    if min(q, 1 - q) * (len(chosen) + 1) >= 1:
                        place = (mass < q * mass[:, -1:]).sum(axis=1, keepdims=True)
                        own[members[part][tied]] = np.take_along_axis(values, place, axis=1)[tied]
        return found


def residual_pool(predictor: Predictor, view: View) -> ResidualPool:
    """That of a view, which is remembered."""
    key = "residuals", view.undone
    return predictor.remembered(view, key, lambda: ResidualPool.of(predictor, view))


def probabilities(predictor: Predictor, frame: pd.DataFrame, event: Question) -> pd.Series:
    """The share of the residuals with which each row meets the `event`."""
    view, quantity = event.view, event.quantity
    assert quantity is not None
    new, labels = NewRows.read(predictor.model, frame, view.given), predictor.labels(frame)[0]
    rows, found = predictor.viewer(view)(new.moments, new.y), np.full(len(frame), np.nan)
    pool, doubtful = residual_pool(predictor, view), 0
    for members, chosen, chance in pool.by_stratum(labels, len(frame)):
        for part in chunks(len(members), len(chosen) * len(view.names), size=1 << 20):
            some = rows.take(members[part])
            met = quantity(pool.outcomes(some, chosen), some.revealed)
            if (met * (1 - met) != 0)[~np.isnan(met)].any():
                raise ArgumentError(
                    f"The event {quantity.name!r} is a number, not true or false. Compare it with "
                    f'something, as in "{quantity.name} > 0".'
                )
            defined = ~np.isnan(met) @ chance
            found[members[part]] = (met == 1) @ chance / np.where(defined > 0, defined, np.nan)
            known = ~np.isnan(some.law.center).any(axis=1)
            doubtful += (known & (defined < 1 - _UNDEFINED)).sum()
    if doubtful:
        warn(
            f"The event {quantity.name!r} is undefined in more than {_UNDEFINED:.0%} of the "
            f"outcomes of {doubtful} row(s), and their chances are among the other outcomes. Write "
            "it without a log, root or division that can fail.",
            DataWarning,
        )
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
    pool = residual_pool(predictor, view)
    for members, own, chance in pool.by_stratum(labels, len(frame)):
        for part in chunks(len(members), p * max(nsim, p)):
            chosen = rng.choice(own, (len(members[part]), nsim), p=chance)
            draws[members[part]] = pool.outcomes(rows.take(members[part]), chosen).swapaxes(1, 2)
    return _draws_frame(draws, view, frame.index, predictor.guarantee(False, ["approximate"]))
