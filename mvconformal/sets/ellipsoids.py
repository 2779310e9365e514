"""`Ellipsoids`: a prediction set for each row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..conformal import Calibrator, View
from ..conformal.quantile import TIE
from ..core.arrays import Array
from ..elliptical import DenseMoments, Moments
from ..elliptical.family import log_ball
from ..estimation.checks.reuse import TrainingRows, warn_of_training_rows
from ..exceptions import ArgumentError, DataError, DataWarning, TooLargeError, warn, within_memory
from ..formula import Outputs, numeric_column
from ..frames.inputs import has_column, on_columns

#: The most numbers that an (n, k, k) answer may hold.
MAX_COV_NUMBERS = 1_000_000_000

_ON_AXES = "on_axes"
_ROUNDING = 4 * np.finfo(float).eps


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


def half_widths(radius: Array, variance: Array, center: Array) -> Array:
    """``radius * sqrt(variance)``: zero along an axis with no variance, NaN for an empty set.

    It is widened in its last digits, so that a value tied with the threshold lies within the
    bounds, also after a back-transform, just as it lies in the set.
    """
    radius = np.where(radius < 0, np.nan, radius)
    half = np.where(variance > 0, radius, np.minimum(radius, 0.0)) * np.sqrt(variance)
    return half * (1 + TIE) + _ROUNDING * np.abs(center) * (variance > 0)


def interval_frame(
    names: tuple[str, ...], index: pd.Index, center: Array, lower: Array, upper: Array
) -> pd.DataFrame:
    """A frame with the columns (axis, "center" / "lower" / "upper")."""
    columns = pd.MultiIndex.from_product([names, ["center", "lower", "upper"]])
    values = np.stack([center, lower, upper], axis=2).reshape(len(index), len(columns))
    return pd.DataFrame(values, index=index, columns=columns)


@dataclass(frozen=True, eq=False, repr=False)
class Ellipsoids:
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

    alpha: float
    guarantee: str
    _index: pd.Index
    _law: Moments
    _view: View
    _calibrator: Calibrator
    _threshold: Array
    _outputs: Outputs
    _revealed: Array
    _training: TrainingRows | None

    def __getstate__(self) -> dict[str, Any]:
        # Sets that are handed on must not carry the training rows.
        return vars(self) | {"_training": None}

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, key: Any) -> Ellipsoids:
        if isinstance(key, pd.Series) and pd.api.types.is_bool_dtype(key):
            key = self._lined_up(key.to_frame()).iloc[:, 0].fillna(False).to_numpy(bool)
        rows = np.array([range(len(self))[key]]) if isinstance(key, int) else None
        rows = np.atleast_1d(np.arange(len(self))[key]) if rows is None else rows
        return replace(
            self,
            _index=self._index[rows],
            _law=self._law.take(rows),
            _threshold=self._threshold[rows],
            _revealed=self._revealed[rows],
        )

    def __repr__(self) -> str:
        return (
            f"<Ellipsoids: {len(self)} sets for ({', '.join(self._view.names)}) at "
            f"{100 * (1 - self.alpha):g}%, guarantee {self.guarantee!r}>"
        )

    def _frame(self, values: Array) -> pd.DataFrame:
        frame = pd.DataFrame(values, index=self._index, columns=list(self._view.names), copy=True)
        frame.attrs = {"guarantee": self.guarantee, _ON_AXES: True}
        return frame

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @cached_property
    def _radius(self) -> Array:
        radius = self._calibrator.radius(self._threshold, self._law.df)
        return np.where(np.isnan(self._law.center[:, 0]), np.nan, radius)

    @cached_property
    def _half_widths(self) -> Array:
        return half_widths(self._radius[:, None], self._law.variances(), self._law.center)

    @cached_property
    def _log_volume(self) -> Array:
        p = self._view.rank
        with np.errstate(divide="ignore"):
            log_radius = np.log(np.maximum(self._radius, 0.0))
        return log_ball(p) + p * log_radius + self._view.logdet(self._law) / 2

    @property
    def center(self) -> pd.DataFrame:
        """The centre of each set."""
        return self._frame(self._law.center)

    @property
    def lower(self) -> pd.DataFrame:
        """The lower corner of the bounding box: bounds that hold for all axes at once."""
        return self._frame(self._law.center - self._half_widths)

    @property
    def upper(self) -> pd.DataFrame:
        """The upper corner of the bounding box."""
        return self._frame(self._law.center + self._half_widths)

    @cached_property
    def cov(self) -> Array:
        """The shape matrices, (n, p, p). Under Student's t, the scatter."""
        return dense_cov(self._law)

    @property
    def radius(self) -> pd.Series:
        """The calibrated Mahalanobis radius; infinite where the set is the whole space."""
        return self._series(self._radius, "radius")

    @property
    def log_volume(self) -> pd.Series:
        """The log of `volume`, which stays finite in many dimensions."""
        return self._series(self._log_volume, "log_volume")

    @property
    def volume(self) -> pd.Series:
        """The volume, within the set's own subspace if its axes are linearly dependent."""
        with np.errstate(over="ignore"):
            return self._series(np.exp(self._log_volume), "volume")

    @property
    def width(self) -> pd.Series:
        """``volume ** (1 / p)``, the paper's measure of size."""
        return self._series(np.exp(self._log_volume / self._view.rank), "width")

    def contains(self, y: Any) -> pd.Series:
        """Whether each row's outputs lie in its set.

        Parameters
        ----------
        y : DataFrame or array_like
            A frame with the outputs' source columns, or a frame or (n, p) array on the set's own
            axes. One point is tried in every set, and one set is tried on every point.

        Returns
        -------
        Series
            Nullable booleans. A row with some outputs missing is judged on the rest, and is
            ``<NA>`` where there is nothing to judge. Rows that trained get a warning.
        """
        points = self._points(y)
        frame = self._lined_up(points)
        sets = self[np.zeros(len(frame), int)] if len(self) == 1 != len(frame) else self
        target = sets._target(frame)
        if self._training is not None and len(frame) == len(points):
            if self._on_axes(frame):
                reused = self._training.among_points(self._view, target, frame.index)
            else:
                reused = self._training.among(frame)
            warn_of_training_rows(reused, len(frame))
        verdict = sets._inside(target)
        return pd.Series(verdict, self._index if sets is self else frame.index, name="contains")

    def _inside(self, target: Array) -> pd.arrays.BooleanArray:
        seen = self._view.score(self._law, target)
        return pd.arrays.BooleanArray(
            self._calibrator.contains(seen, self._threshold), seen.dim == 0
        )

    def _lined_up(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame`, row for row with the sets."""
        ours, theirs, n = self._index, frame.index, len(self)
        if n == 1 or ours.equals(theirs):
            return frame
        if len(frame) == 1:
            return frame.iloc[np.zeros(n, int)]
        if len(frame) != n:
            raise DataError(f"There are {n} sets, but {len(frame)} rows. Pass a row for each set.")
        default = ours.equals(pd.RangeIndex(n)) or theirs.equals(pd.RangeIndex(n))
        if frame.attrs.get("from_array"):
            return frame
        if ours.is_unique and theirs.is_unique and ours.isin(theirs).all():
            if default:
                warn(
                    "The rows are in another order than the sets, and were matched by their index. "
                    "To match by position, give them the sets' index, or pass an array.",
                    DataWarning,
                )
            return frame.loc[ours]
        if not default:
            raise DataError(
                "The rows' index differs from the sets'. Pass the same rows, or an array to match "
                "by position."
            )
        return frame

    def _on_axes(self, frame: pd.DataFrame) -> bool:
        """Whether `frame` holds points on the set's axes, and not the outputs' source columns."""
        view, used = self._view, self._view.outputs_used()
        sources = {name for j in used for name in self._outputs.sources[j]}
        on_axes = all(has_column(frame, name) for name in view.names)
        if on_axes and all(has_column(frame, name) for name in sources):
            on_axes = bool(frame.attrs.get(_ON_AXES) or frame.attrs.get("from_array"))
            plain = view.axes is not None and all(
                self._outputs.links[j] == "identity" and self._outputs.sources[j] == (name,)
                for j, name in zip(view.axes, view.names)
            )
            if not (on_axes or plain) and frame.shape[1] == len(view.names):
                raise ArgumentError(
                    f"The columns {list(view.names)} could be the raw data or the set's own axes. "
                    "Pass the whole data frame, or an array on the set's axes."
                )
        return on_axes

    def _target(self, frame: pd.DataFrame) -> Array:
        """The points (n, p) that `frame` stands for."""
        view, used = self._view, self._view.outputs_used()
        if self._on_axes(frame):
            target = np.array([numeric_column(frame, name) for name in view.names]).T
            if np.isinf(target).any():
                raise DataError(f"y is infinite in {np.isinf(target).any(1).sum()} row(s).")
            return target
        values = self._outputs.evaluate(frame, used, strict=False)
        if view.given:
            values[:, view.given] = self._revealed
        return view.target(values)

    def support(self, w: Any) -> pd.Series:
        """The largest ``w'y`` in each set.

        Parameters
        ----------
        w : array_like, dict or Series
            Weights for the axes: (p,), (n, p), or by name, where an omitted axis has weight 0.
        """
        names = self._view.names
        if isinstance(w, dict | pd.Series) and set(map(str, w.keys())) & set(names):
            w = {str(key): value for key, value in w.items()}
            for key in set(w) - set(names):
                raise ArgumentError(f"w names {key!r}, but the axes are {list(names)}.")
            w = {name: w.get(name, 0.0) for name in names}
        frame = self._lined_up(on_columns(w, names, "w"))
        direction = np.array([numeric_column(frame, name) for name in names]).T
        if len(direction) != len(self):
            raise DataError(f"There are {len(self)} sets, but {len(direction)} rows in w.")
        middle = (direction * self._law.center).sum(axis=1)
        reach = half_widths(self._radius, self._law.spread(direction), middle)
        return self._series(middle + reach, "support")

    def plot(self, y: Any = None, *, ax: Any = None) -> Any:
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
        """
        module, p = plots.load("sets"), len(self._view.names)
        count, axes = min(len(self), 200 if p == 1 else 30), np.arange(min(p, 6))
        if not count:
            raise DataError("There are no sets to draw.")
        sets, points, inside = self[:count], None, None
        if y is not None:
            frame = self._lined_up(self._points(y))
            frame = frame if len(self) == 1 else frame.iloc[:count]
            judges = sets[np.zeros(len(frame), int)] if len(self) == 1 else sets
            target = judges._target(frame)
            points, inside = (
                target[:, axes],
                judges._inside(target).to_numpy(float, na_value=np.nan),
            )
        law = sets._law
        if p > len(axes):
            law = law.embed(np.eye(p)[axes]) if isinstance(law, DenseMoments) else law.select(axes)
        title = f"{100 * (1 - self.alpha):g}% sets" + f", first {count} of {len(self)}" * (
            count < len(self)
        )
        title += f", first 6 of {p} axes" * (p > 6)
        drawn = module.Drawn(self._view.names[:6], sets._index, law.center, law.cov(), sets._radius)
        return module.sets(drawn, points, inside, title, ax)

    def _points(self, y: Any) -> pd.DataFrame:
        sources = {name for names in self._outputs.sources for name in names}
        return on_columns(y, self._view.names, "y", sources)

    def summary_frame(self) -> pd.DataFrame:
        """The centre and bounding box on each axis, then the radius, volume and width."""
        center, half = self._law.center, self._half_widths
        frame = interval_frame(self._view.names, self._index, center, center - half, center + half)
        for column in (self.radius, self.volume, self.width):
            name = f"{column.name} of set" if column.name in self._view.names else column.name
            frame[name, ""] = column.to_numpy()
        frame.attrs = {"guarantee": self.guarantee}
        return frame
