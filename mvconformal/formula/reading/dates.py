"""Dates as days since 1970, and the time zones in which they are read.

A zoned time is an instant, counted in UTC. A naive one is what a clock shows, and is counted as
it stands. A zone is held by its name, which can be saved.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

#: The zone of times that have none.
NAIVE = ""
DAY = np.timedelta64(1, "D")
DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d")

_MICROSECONDS_A_DAY = 86_400_000_000
_OFFSET = r"(?<=\d)([T ]\d\d[\d:.]*)\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"


def zone_name(tz: Any) -> str:
    """A name that pandas reads as this zone, such as "Asia/Tokyo" or "+05:30"."""
    if tz is None:
        return NAIVE
    if isinstance(tz, str) or str(tz) in ("UTC", "tzlocal()"):
        return str(tz)
    if name := getattr(tz, "key", None) or getattr(tz, "zone", None):
        return str(name)
    if name := re.search(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(tz)):  # dateutil's
        return f"dateutil/{name[1]}" if name[1].startswith("/") else name[1]
    offset = pd.Timestamp("2000-01-01", tz=tz).strftime("%z")
    return f"{offset[:3]}:{offset[3:5]}"


def as_days(times: pd.Series) -> np.ndarray:
    """Times in a numpy or zoned dtype -> days (n,), with NaN where missing."""
    if times.dt.tz is not None:
        times = times.dt.tz_convert(None)
    # One unit for all, so that a moment is the same float whichever unit it came in.
    return times.to_numpy().astype("M8[us]").view("m8[us]") / DAY


def as_times(days: np.ndarray, zone: Any = None, dtype: str = "M8[us]") -> pd.Series:
    """The inverse of `as_days`. With the dtype "m8[us]", the days are durations."""
    part, whole = np.modf(np.nan_to_num(days))
    ticks = whole.astype(np.int64) * _MICROSECONDS_A_DAY
    ticks += np.rint(part * _MICROSECONDS_A_DAY).astype(np.int64)
    times = pd.Series(ticks.view(dtype)).mask(np.isnan(days))
    return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times


def to_clock(days: np.ndarray, zone: str) -> np.ndarray:
    """What a clock in `zone` shows at these instants."""
    return as_days(as_times(days.ravel(), zone).dt.tz_localize(None)).reshape(days.shape)


def from_clock(days: np.ndarray, zone: str) -> np.ndarray:
    """The first instants at which a clock in `zone` has reached these times."""
    times = as_times(days.ravel()).dt.tz_localize(
        zone, ambiguous=np.ones(days.size, dtype=bool), nonexistent="shift_forward"
    )
    return as_days(times).reshape(days.shape)


def parse_dates(text: np.ndarray) -> np.ndarray:
    """ISO 8601 text as days. A time with an offset is counted in UTC."""
    dates = pd.to_datetime(pd.Series(text.ravel()), format="ISO8601", utc=True)
    return as_days(dates).reshape(text.shape)


def without_offsets(text: np.ndarray) -> np.ndarray:
    """ISO 8601 text less any final "Z" or "+02:00"."""
    bare = pd.Series(text.ravel(), dtype=object).astype(str).str.replace(_OFFSET, r"\1", regex=True)
    return bare.to_numpy(dtype=object).reshape(text.shape)
