"""`Ellipsoids`: the points within a Mahalanobis distance of each row's centre."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .. import plots
from ..conformal.laws import DistanceLaws
from ..core.arrays import Array
from ..core.types import Axes, Figure, Points
from ..elliptical import DenseMoments, Moments
from ..elliptical.family import distance_at, log_ball, surprisal
from ..exceptions import ArgumentError, DataError, TooLargeError, within_memory
from ..formula import numeric_column
from ..frames.inputs import on_columns
from .base import PredictionSets, Shape
from .intervals import half_widths
from .points import lined_up
from .protocol import ViewedRows

#: The most numbers that an (n, k, k) answer may hold.
MAX_COV_NUMBERS = 1_000_000_000


@within_memory
def dense_cov(law: Moments) -> Array:
    """Σ as an (n, k, k) array, NaN for the rows that have no law."""
    if len(law) * law.k**2 > MAX_COV_NUMBERS:
        raise TooLargeError(
            f"{len(law):,} matrices of {law.k} × {law.k} are more than the limit of "
            f"{MAX_COV_NUMBERS:,} numbers. Ask for fewer rows at a time."
        )
    cov = law.cov()
    cov[np.isnan(law.center[:, 0])] = np.nan
    return cov


@dataclass(frozen=True, eq=False, repr=False)
class Ellipsoids(PredictionSets):
    """The sets ``{y : (y - center)' cov⁻¹ (y - center) ≤ radius²}``, one for each row.

    They come from `ConformalResults.get_prediction`. A row with a missing predictor has NaN
    throughout. ``len(sets)`` counts the rows, and ``sets[i]`` picks some by position.

    Attributes
    ----------
    alpha : float
        The miss rate.
    guarantee : str
        What is promised: ``"finite-sample"``, ``"observed outputs only"``, ``"long-run"``,
        ``"approximate"`` or ``"none"``.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes()
    >>> res = mvc.mvreg("cbind(glucose, cholesterol) ~ age + bmi", data[:400]).fit()
    >>> sets = res.get_prediction(data[400:])
    >>> len(sets), sets.guarantee, bool(sets.contains(data[400:]).mean() > 0.8)
    (42, 'finite-sample', True)
    """

    _shape: EllipsoidShape

    @cached_property
    def _radius(self) -> Array:
        radius = self._shape.radius(self._threshold, self._rows.law.df)
        return np.where(np.isnan(self._rows.law.center[:, 0]), np.nan, radius)

    def _corners(self) -> tuple[Array, Array]:
        law = self._rows.law
        half = half_widths(self._radius[:, None], law.variances(), law.center)
        return law.center - half, law.center + half

    def _log_volumes(self) -> Array:
        view = self._rows.view
        with np.errstate(divide="ignore"):
            log_radius = np.log(np.maximum(self._radius, 0.0))
        return log_ball(view.rank) + view.rank * log_radius + view.logdet(self._rows.law) / 2

    def _sizes(self) -> list[pd.Series]:
        return [self.radius, *super()._sizes()]

    @cached_property
    def cov(self) -> Array:
        """The shape matrices, (n, p, p). Under Student's t, the scatter."""
        return dense_cov(self._rows.law)

    @property
    def radius(self) -> pd.Series:
        """The calibrated Mahalanobis radius; infinite where the set is the whole space."""
        return self._series(self._radius, "radius")

    def support(self, w: Points) -> pd.Series:
        """The largest ``w'y`` in each set.

        Parameters
        ----------
        w : array_like, dict or Series
            Weights for the axes: (p,), (n, p), or by name, where an omitted axis has weight 0.

        Returns
        -------
        Series

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_prediction(data[340:342]).support({"glucose": 1, "ldl": 1}).round().tolist()
        [265.0, 295.0]
        """
        names = self._names
        if isinstance(w, dict | pd.Series) and set(map(str, w.keys())) & set(names):
            w = {str(key): value for key, value in w.items()}
            if unknown := sorted(set(w) - set(names)):
                raise ArgumentError(f"w names {unknown[0]!r}, but the axes are {list(names)}.")
            w = {name: w.get(name, 0.0) for name in names}
        frame = lined_up(on_columns(w, names, "w"), self._index)
        direction = np.array([numeric_column(frame, name) for name in names]).T
        if len(direction) != len(self):
            raise DataError(f"There are {len(self)} sets, but {len(direction)} rows in w.")
        middle = (direction * self._rows.law.center).sum(axis=1)
        reach = half_widths(self._radius, self._rows.law.spread(direction), middle)
        return self._series(middle + reach, "support")

    def plot(self, y: Points | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the sets: intervals for one axis, ellipses for two, and beyond that a grid of pairs.

        A pair shows each set's shadow, so a point can be inside every shadow and yet outside the
        set. At most 200 intervals or 30 ellipses are drawn, on at most 6 axes; the title says so.

        Parameters
        ----------
        y : DataFrame or array_like, optional
            The observed points, as for `contains`.
        ax : Axes or array of Axes, optional
            One, or for a grid of p axes, (p - 1) × (p - 1).

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_prediction(data[340:345]).plot(data[340:345]).axes[0].get_xlabel()
        'glucose'
        """
        module, p = plots.load("sets"), len(self._names)
        count, points, inside, title = self._to_draw(y, 200 if p == 1 else 30)
        law, axes = self._rows.law.take(slice(count)), np.arange(6)
        if p > 6:
            law = law.embed(np.eye(p)[axes]) if isinstance(law, DenseMoments) else law.select(axes)
        index, radius = self._index[:count], self._radius[:count]
        drawn = module.Drawn(self._names[:6], index, law.center, law.cov(), radius)
        return module.sets(drawn, points, inside, title, ax)


@dataclass(frozen=True, eq=False)
class EllipsoidShape(Shape):
    """The Mahalanobis distance, in a set of dimension `rank`.

    Where every calibration row that was scored had that dimension, scores are `on_distances`: a
    round trip through χ² would lose ties. Otherwise they are surprisals, by the learned `laws` if
    there are any, and else by the family's.
    """

    rank: int
    on_distances: bool
    laws: DistanceLaws | None = None

    sets = Ellipsoids

    def scores(self, rows: ViewedRows, target: Array) -> Array:
        found = rows.view.distances(rows.law, target)
        if self.on_distances:
            scores = np.sqrt(found.d2)
            part = np.flatnonzero((found.dim > 0) & (found.dim < self.rank))
            df = found.df[part] if isinstance(found.df, np.ndarray) else found.df
            if len(part):
                scores[part] = distance_at(
                    surprisal(found.d2[part], found.dim[part], df), self.rank, df
                )
        elif self.laws is not None:
            scores = self.laws.surprisal(found)
        else:
            scores = surprisal(found.d2, np.maximum(found.dim, 1), found.df)
        return np.where(found.dim > 0, scores, np.nan)[:, None]

    def radius(self, threshold: Array, df: float | Array) -> Array:
        """The radius of the set of full dimension."""
        if self.laws is not None:
            return self.laws.distance_at(threshold)
        return threshold if self.on_distances else distance_at(threshold, self.rank, df)
