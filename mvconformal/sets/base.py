"""What all prediction sets share, and the shape that makes them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from ..conformal.calibrator import within
from ..core.arrays import Array
from ..core.types import Points, Subset
from ..exceptions import DataError
from .intervals import interval_frame
from .points import ON_AXES, PointReader, lined_up
from .protocol import Score, ViewedRows

Sets = TypeVar("Sets", bound="PredictionSets")


class Shape(Score):
    """A score of all axes together, with the class of the sets that a threshold on it gives."""

    sets: ClassVar[type[PredictionSets]]


@dataclass(frozen=True, eq=False, repr=False)
class PredictionSets(ABC):
    """For each row, the points whose score is at most the row's threshold."""

    alpha: float
    guarantee: str
    _index: pd.Index
    _rows: ViewedRows
    _shape: Shape
    _threshold: Array
    _points: PointReader

    @abstractmethod
    def _corners(self) -> tuple[Array, Array]:
        """The lower and the upper corner (n, p) of the bounding box."""

    @abstractmethod
    def _log_volumes(self) -> Array:
        """(n,), within the set's own subspace."""

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self: Sets, key: int | slice | Subset) -> Sets:
        if isinstance(key, pd.Series) and pd.api.types.is_bool_dtype(key):
            key = lined_up(key.to_frame(), self._index).iloc[:, 0].fillna(False).to_numpy(bool)
        rows = np.array([range(len(self))[key]]) if isinstance(key, int) else None
        rows = np.atleast_1d(np.arange(len(self))[cast(Array, key)]) if rows is None else rows
        taken = {"_rows": self._rows.take(rows), "_threshold": self._threshold[rows]}
        return replace(self, _index=self._index[rows], **taken)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self)} sets for ({', '.join(self._names)}) at "
            f"{100 * (1 - self.alpha):g}%, guarantee {self.guarantee!r}>"
        )

    @property
    def _names(self) -> tuple[str, ...]:
        return self._rows.view.names

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self._corners()

    @cached_property
    def _log_volume(self) -> Array:
        return self._log_volumes()

    def _frame(self, values: Array) -> pd.DataFrame:
        frame = pd.DataFrame(values, index=self._index, columns=list(self._names), copy=True)
        frame.attrs = {"guarantee": self.guarantee, ON_AXES: True}
        return frame

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @property
    def center(self) -> pd.DataFrame:
        """The centre of each set."""
        return self._frame(self._rows.law.center)

    @property
    def lower(self) -> pd.DataFrame:
        """The lower corner of the bounding box: bounds that hold for all axes at once."""
        return self._frame(self._bounds[0])

    @property
    def upper(self) -> pd.DataFrame:
        """The upper corner of the bounding box."""
        return self._frame(self._bounds[1])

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
        return self._series(np.exp(self._log_volume / self._rows.view.rank), "width")

    def contains(self, y: Points) -> pd.Series:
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

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> round(float(res.get_prediction(data[340:]).contains(data[340:]).mean()), 2)
        0.75
        """
        points = self._points.frame(y)
        frame = lined_up(points, self._index)
        target, inside = self._judge(frame)
        if len(frame) == len(points):
            self._points.warn_if_trained(frame, target)
        return pd.Series(
            inside, self._index if len(frame) == len(self) else frame.index, name="contains"
        )

    def _judge(self, frame: pd.DataFrame) -> tuple[Array, pd.arrays.BooleanArray]:
        """The points in `frame`, and whether each is inside its own set, or the only one."""
        places = np.zeros(len(frame), int) if len(self) == 1 else slice(len(frame))
        rows = self._rows.take(places)
        target = self._points.target(frame, rows.revealed)
        scores = self._shape.scores(rows, target)[:, 0]
        return target, pd.arrays.BooleanArray(
            within(scores, self._threshold[places]), np.isnan(scores)
        )

    def _to_draw(self, y: Points, most: int) -> tuple[int, Array | None, Array | None, str]:
        """How many sets to draw, the points of `y` and whether they are inside, and a title."""
        count, points, inside = min(len(self), most), None, None
        if not count:
            raise DataError("There are no sets to draw.")
        if y is not None:
            frame = lined_up(self._points.frame(y), self._index)
            points, verdict = self._judge(frame if len(self) == 1 else frame.iloc[:count])
            points, inside = points[:, :6], verdict.to_numpy(float, na_value=np.nan)
        title = f"{100 * (1 - self.alpha):g}% sets"
        title += f", first {count} of {len(self)}" if count < len(self) else ""
        title += f", first 6 of {len(self._names)} axes" if len(self._names) > 6 else ""
        return count, points, inside, title

    def _sizes(self) -> list[pd.Series]:
        """The last columns of `summary_frame`."""
        return [self.volume, self.width]

    def summary_frame(self) -> pd.DataFrame:
        """The centre and bounding box on each axis, then any radius, the volume and the width.

        Returns
        -------
        DataFrame
            With the columns ``(axis, "center" / "lower" / "upper")``, and then the sizes.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_prediction(data[340:342]).summary_frame()["ldl"].round(0)
             center  lower  upper
        340   112.0   56.0  168.0
        341   130.0   71.0  190.0
        """
        frame = interval_frame(self._names, self._index, self.center.to_numpy(), *self._bounds)
        for column in self._sizes():
            name = f"{column.name} of set" if column.name in self._names else column.name
            frame[name, ""] = column.to_numpy()
        frame.attrs = {"guarantee": self.guarantee}
        return frame
