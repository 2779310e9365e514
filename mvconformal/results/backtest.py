"""`Backtest`: adaptive conformal inference (Gibbs and Candès, 2021), one update a date."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from .. import plots
from ..conformal import View, weakest
from ..conformal.calibrator import within
from ..core.arguments import counted
from ..core.arrays import members_of
from ..core.types import Axes, Figure
from ..estimation.training import Training
from ..exceptions import ArgumentError, DataError, NotAvailableError
from ..frames.inputs import column_of, time_codes
from ..prediction.predictor import Predictor
from ..reporting.tables import Summary, number
from ..sets.base import PredictionSets


def _dates(training: Training, predictor: Predictor, frame: pd.DataFrame) -> pd.Series:
    """The rows' dates, which must all come after those that the fit has seen."""
    name = training.schema.time
    if name is None:
        raise NotAvailableError('backtest() needs dates. Give the model time="column".')
    dates = column_of(frame, name, "time")
    if dates.isna().any():
        raise DataError(f"'{name}' is missing in {dates.isna().sum()} row(s). Drop those rows.")
    assert training.screen.time is not None
    last = training.positions[training.screen.time[training.positions].argmax()]
    for latest in (predictor.calibration.latest, column_of(training.frame, name, "").iloc[last]):
        ordered = isinstance(dates.dtype, pd.CategoricalDtype) and dates.cat.ordered
        try:
            if ordered and latest not in dates.cat.categories:
                continue
            early = (
                (dates if ordered or dates.dtype != "category" else dates.astype(object)) <= latest
            ).sum()
        except (TypeError, ValueError):
            raise DataError(
                f"The dates in '{name}' cannot be compared with the model's, such as {latest!r}. "
                "Give them the same type."
            ) from None
        if early:
            raise DataError(
                f"{early} row(s) are dated {latest} or before, which the fit has already seen, so "
                f"a backtest would look ahead. Pass only rows with a later '{name}'."
            )
    return dates


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Sets that were adapted date by date. It comes from `ConformalResults.backtest`.

    Attributes
    ----------
    sets : Ellipsoids
        The set that each row was given, in the order of the data. The radius is ``inf`` where it
        was the whole space, and ``-inf`` where it was empty.
    by_date : DataFrame
        For each date: the running miss rate ``alpha``, the rows judged (``nobs``), their
        ``coverage``, the ``fixed`` radius's coverage, and the median ``width``.
    coverage : float
        The share of rows inside their sets.
    fixed_coverage : float
        The share that the fixed radius would have covered.
    gamma, horizon
        As they were given.
    n_infinite, n_empty : int
        How many sets were the whole space, and how many were empty.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.macro()
    >>> res = mvc.mvreg("cbind(growth, infl) ~ unemp", data[:140], time="date").fit()
    >>> res.backtest(data[140:]).guarantee
    'long-run'
    """

    sets: PredictionSets
    by_date: pd.DataFrame
    coverage: float
    fixed_coverage: float
    gamma: float
    horizon: int
    n_infinite: int
    n_empty: int
    _partial: bool

    def __repr__(self) -> str:
        return f"<Backtest: coverage {self.coverage:.3f} over {len(self.by_date)} dates>"

    @property
    def alpha(self) -> float:
        """The miss rate aimed at."""
        return self.sets.alpha

    @property
    def guarantee(self) -> str:
        """``"long-run"``, unless something weakens it."""
        return self.sets.guarantee

    @property
    def bound(self) -> float:
        """However the data behave, the mean over dates of coverage is this close to the level."""
        steps = self.gamma * int(self.by_date["coverage"].count())
        return (
            (max(self.alpha, 1 - self.alpha) + self.horizon * self.gamma) / steps
            if steps
            else math.inf
        )

    def summary(self) -> Summary:
        """The figures as a statsmodels ``Summary``.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.macro()
        >>> res = mvc.mvreg("cbind(growth, infl) ~ unemp", data[:140], time="date").fit()
        >>> res.backtest(data[140:]).summary().tables[0].title
        'Backtest'
        """
        table, width = self.by_date, self.sets.width
        left = {
            "Level": f"{100 * (1 - self.alpha):g}%",
            "Coverage": f"{self.coverage:.1%}",
            "Mean over dates": f"{table['coverage'].mean():.1%}",
            "With a fixed radius": f"{self.fixed_coverage:.1%}",
            "Long-run bound": f"±{100 * self.bound:.1f} points" if self.gamma else "none",
            "Guarantee": self.guarantee,
        }
        right = {
            "Dates judged": str(table["coverage"].count()),
            "Rows judged": str(table["nobs"].sum()),
            "Infinite sets": str(self.n_infinite),
            "Empty sets": str(self.n_empty),
            "Median width": number(width.quantile(0.5, interpolation="lower")),
            "Step, horizon": f"{self.gamma:g}, {self.horizon}",
        }
        ends = table.index[[0, -1]].astype(str)
        notes = [f"{table.index.name} runs from {ends[0]} to {ends[1]}."]
        if self.gamma:
            notes.append(
                "However the data behave, the mean over dates lies within the bound of the level. "
                "Nothing is promised for any one date."
            )
            if self.bound > self.alpha:
                notes[-1] += " With so few dates the bound says little; a larger gamma tightens it."
        if self.n_infinite:
            notes.append("An infinite set covers, but says nothing. If there are many, refit.")
        if self._partial:
            notes.append("A row with missing outputs is judged on those that are observed.")
        return Summary([Summary.header("Backtest", left, right)], notes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Rolling coverage, with and without adaptation, and the sets' width.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            A single one gets coverage alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.macro()
        >>> res = mvc.mvreg("cbind(growth, infl) ~ unemp", data[:140], time="date").fit()
        >>> len(res.backtest(data[140:]).plot().axes)
        2
        """
        return plots.load("coverage").backtest(self.by_date, 1 - self.alpha, ax)


def walk_forward(
    training: Training,
    predictor: Predictor,
    frame: pd.DataFrame,
    alpha: float,
    gamma: float,
    horizon: int,
    view: View,
) -> Backtest:
    """The work of `ConformalResults.backtest`."""
    if not isinstance(gamma, Real) or not 0 <= gamma < math.inf:
        raise ArgumentError(f"gamma must be a number from 0 up, such as 0.01; got {gamma!r}.")
    dates, horizon = _dates(training, predictor, frame), counted(horizon, "horizon")
    found = predictor.predict(frame, view, judge=True)
    scores, fixed, labels = found.scores(), found.threshold(alpha), found.labels
    weights = ~np.isnan(scores) * (1.0 if labels.weights is None else labels.weights)
    if not weights.any():
        raise DataError(f"Of the {len(frame)} rows, 0 have their predictors and an output.")
    period = time_codes(dates)
    members = members_of(period)
    levels, shares = np.empty(len(members)), np.full(len(members), np.nan)
    threshold, inside, level = np.empty(len(frame)), np.empty(len(frame), bool), alpha
    for date, rows in enumerate(members):
        if date >= horizon and not np.isnan(shares[date - horizon]):
            level += gamma * (alpha - (1 - shares[date - horizon]))
        levels[date] = level
        threshold[rows] = found.calibrator.threshold(
            level, labels.take(rows), len(rows), quiet=True
        )
        inside[rows] = within(scores[rows], threshold[rows])
        if weights[rows].any():
            shares[date] = np.average(inside[rows], weights=weights[rows])

    others = [caveat.guarantee for caveat in predictor.caveats if caveat.code != "time"]
    guarantee = weakest([*others, "long-run"]) if gamma else found.guarantee
    sets = replace(found, guarantee=guarantee).sets(alpha, threshold)
    plain, mass = within(scores, fixed), np.bincount(period, weights)
    by_date = pd.DataFrame(
        {
            "alpha": levels,
            "nobs": np.bincount(period, weights > 0).astype(int),
            "coverage": shares,
            "fixed": np.bincount(period, weights * plain) / np.where(mass > 0, mass, np.nan),
            "width": sets.width.groupby(period).quantile(0.5, interpolation="lower").to_numpy(),
        },
        index=pd.Index(dates.iloc[[rows[0] for rows in members]]),
    )
    coverage, plain_coverage = (float(np.average(v, weights=weights)) for v in (inside, plain))
    infinite, empty = (int((threshold[sets.width.notna()] == v).sum()) for v in (np.inf, -np.inf))
    return Backtest(
        sets,
        by_date,
        coverage,
        plain_coverage,
        float(gamma),
        horizon,
        infinite,
        empty,
        found.partial,
    )
