"""`lag`: earlier values as columns, by date and not by position."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .exceptions import DataError
from .formula import as_frame
from .inputs import column_of, time_codes
from .request import counted


def lag(
    data: Any,
    columns: str | Sequence[str],
    n: int | Sequence[int] = 1,
    *,
    time: Any,
    groups: Any = None,
) -> pd.DataFrame:
    """A copy of `data` with the columns ``x_lag1``, ``x_lag2``, ... added.

    A period is one step among the sorted distinct times of the whole frame. Where a group has no
    row in the earlier period, the lag is NaN. The rows keep their order.

    Parameters
    ----------
    data : DataFrame
        The rows, in any order.
    columns : str or list of str
        The columns to lag. One that already has a lag's name is replaced.
    n : int or list of int
        Lags 1 to n, or just those listed.
    time : str
        The column of dates or period numbers.
    groups : str, optional
        The column that tells a panel's units apart.

    Examples
    --------
    >>> frame = pd.DataFrame({"firm": list("aabb"), "year": [1, 2, 1, 3], "x": [5, 6, 7, 8]})
    >>> lag(frame, "x", time="year", groups="firm")["x_lag1"].tolist()
    [nan, 5.0, nan, nan]
    """
    frame = as_frame(data)
    listed = isinstance(n, Sequence | np.ndarray)
    steps = [counted(step, "Each lag in n") for step in np.ravel(n).tolist()]
    steps = steps if listed else list(range(1, steps[0] + 1))
    dates = column_of(frame, time, "time")
    period, unit = time_codes(dates), np.zeros(len(frame), int)
    if groups is not None:
        unit = pd.factorize(column_of(frame, groups, "groups"))[0]
    known = np.flatnonzero((period >= 0) & (unit >= 0))
    stamp = unit * (period.max(initial=0) + 1) + period
    lookup = pd.Index(stamp[known])
    if lookup.has_duplicates:
        row = known[lookup.duplicated().argmax()]
        remedy = "Pass groups= for a panel." if groups is None else "Aggregate or drop them."
        within = "" if groups is None else f" in the group {column_of(frame, groups, '').iloc[row]}"
        raise DataError(
            f"The time {dates.iloc[row]} is repeated{within}, so its lag is not defined: "
            f"{lookup.duplicated().sum()} row(s) are duplicates. {remedy}"
        )
    sources = {}
    for step in steps:
        found = lookup.get_indexer(np.where((period >= step) & (unit >= 0), stamp - step, -1))
        sources[step] = np.append(known, -1)[found]
    lagged = {}
    for name in [columns] if isinstance(columns, str) else columns:
        values = column_of(frame, name, "columns")
        values = values.astype("boolean") if values.dtype == bool else values
        for step, source in sources.items():
            lagged[f"{name}_lag{step}"] = values.array.take(source, allow_fill=True)
    added = pd.DataFrame(lagged).set_axis(frame.index)
    return pd.concat([frame.drop(columns=list(lagged), errors="ignore"), added], axis=1)
