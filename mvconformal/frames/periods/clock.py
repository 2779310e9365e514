"""Dates in the many forms that a column holds them, as microseconds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.arrays import Array

SECOND = 1_000_000
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND

#: Whole numbers that are years, quarters, months or days, such as 20204 and 202012.
_NUMBERED = (
    r"[12]\d{3}",
    r"(19|20)\d\d[1-4]",
    r"(1[89]|20)\d\d(0[1-9]|1[0-2])",
    r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])",
)


def _values(times: pd.Series) -> pd.Index:
    """The times in a dtype of numpy or pandas, even from categories, Arrow or objects."""
    wrapped = isinstance(times.dtype, pd.CategoricalDtype | pd.ArrowDtype) or times.dtype == object
    return pd.Index(times.tolist() if wrapped else times.array)


def numbers_of(times: pd.Series) -> Array | None:
    """The times as numbers; None unless they are all finite numbers."""
    values = _values(times)
    if values.dtype.kind not in "iuf":
        return None
    numbers = values.to_numpy(float if values.dtype.kind == "f" else np.int64)
    return numbers if np.isfinite(numbers).all() else None


@dataclass(frozen=True, eq=False)
class Clock:
    """Microseconds since 1970, as the `local` clock shows them, and as they `elapsed`.

    The two differ where daylight saving has moved the clock since the first time.
    """

    local: Array
    elapsed: Array

    @classmethod
    def of(cls, times: pd.Series) -> Clock | None:
        """Of times that are not missing; None if they are not dates or durations."""
        values = _values(times)
        if isinstance(values, pd.DatetimeIndex):
            local = values.tz_localize(None).as_unit("us").asi8
            instants = values.as_unit("us").asi8
            return cls(local, instants + (local[0] - instants[0]))
        if isinstance(values, pd.PeriodIndex):
            local = values.asfreq("us", "start").asi8
        elif isinstance(values, pd.TimedeltaIndex):
            local = values.as_unit("us").asi8
        elif values.inferred_type in ("date", "datetime"):
            # Each shows its own local time, even where the offsets differ.
            text = values.astype(str).str.replace(r"[+-]\d\d:\d\d$", "", regex=True)
            local = _from_text(text)
        else:
            local = _from_text(_numbered(times) if values.dtype.kind in "iuf" else values)
        return None if local is None else cls(local, local)


def _numbered(times: pd.Series) -> pd.Index | None:
    numbers = numbers_of(times)
    if numbers is None or (numbers % 1).any() or not 1000 <= numbers.min() <= numbers.max() < 1e8:
        return None
    return pd.Index(numbers.astype(np.int64).astype(str))


def _from_text(text: pd.Index | None) -> Array | None:
    """Text that starts with the year: 2020, 2020Q4, 2020-W53, 202012, 2020-12-31 23:59."""
    if text is None or text.inferred_type != "string":
        return None
    if text[0].isdigit():
        if not any(pd.Series(text).str.fullmatch(form).all() for form in _NUMBERED):
            return None
        cut = {5: r"\1Q\2", 6: r"\1-\2\3", 8: r"\1-\2\3-\4"}.get(len(text[0]), r"\g<0>")
        text = text.str.replace(r"(\d{4})(\d)(\d?)(\d*)", cut, regex=True)
    elif not text[0][:4].isdigit():
        return None
    try:
        if "W" in text[0]:
            weeks = text.str.replace(r"(\d{4})\D+(\d+).*", r"\1 \2 1", regex=True)
            return pd.to_datetime(weeks, format="%G %V %u").as_unit("us").asi8
        parts = text.to_series().str.extract(r"^(\d{4})" + r"(?:\D+(\d+))?" * 4 + r"(?:\D(.+))?$")
        year, month, day, hour, minute, second = parts.astype(float).to_numpy().T
    except ValueError:
        return None
    month = np.nan_to_num(month, nan=1.0) - 1
    month = 3 * month if "Q" in text[0] else month
    if np.isnan(year).any() or not ((month >= 0) & (month < 12)).all():
        return None
    start = ((year - 1970) * 12 + month).astype(np.int64).astype("M8[M]").astype("M8[us]")
    within = np.nansum(
        [(day - 1) * DAY, hour * HOUR, minute * 60 * SECOND, second * SECOND], axis=0
    )
    return start.astype(np.int64) + np.round(within).astype(np.int64)
