"""Time zones and period frequencies by name. The names differ between versions and machines."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
import zoneinfo
from typing import Any

import pandas as pd

from ..exceptions import FileFormatError
from ..formula.reading.dates import zone_name

#: pandas 2.1 and pandas 3 each refuse some of the other's names, but all take these objects.
_UNITS = {
    **dict.fromkeys(("H", "h"), pd.offsets.Hour),
    **dict.fromkeys(("T", "min"), pd.offsets.Minute),
    **dict.fromkeys(("S", "s"), pd.offsets.Second),
    **dict.fromkeys(("L", "ms"), pd.offsets.Milli),
    **dict.fromkeys(("U", "us"), pd.offsets.Micro),
    **dict.fromkeys(("N", "ns"), pd.offsets.Nano),
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

#: Common zones with two names. Some systems lack the older one, and old databases the newer.
_SYNONYMS = {
    "US/Eastern": "America/New_York",
    "US/Central": "America/Chicago",
    "US/Mountain": "America/Denver",
    "US/Pacific": "America/Los_Angeles",
    "Asia/Calcutta": "Asia/Kolkata",
    "Asia/Katmandu": "Asia/Kathmandu",
    "Asia/Rangoon": "Asia/Yangon",
    "Asia/Saigon": "Asia/Ho_Chi_Minh",
    "America/Buenos_Aires": "America/Argentina/Buenos_Aires",
    "Europe/Kiev": "Europe/Kyiv",
    "Europe/Kyiv": "Europe/Kiev",
}


def frequency(name: str) -> Any:
    """A period's frequency, from what any version of pandas calls it or its dtype."""
    name = name.removeprefix("period[").removesuffix("]")
    count, unit, month = re.split(r"([A-Za-z]+)-?", name, maxsplit=1)
    if unit in ("A", "Y"):
        return pd.offsets.YearEnd(int(count or 1), month=_MONTHS.index(month or "DEC") + 1)
    return _UNITS[unit](int(count or 1)) if unit in _UNITS else name


def stored_zone(tz: Any) -> str | float | None:
    """A time zone's name if other machines can look it up, or else its offset in seconds."""
    if tz is None:
        return None
    name = zone_name(tz)
    if re.fullmatch(r"(?!dateutil//)\w[\w/+-]*", name) and not isinstance(tz, dt.timezone):
        return name
    return pd.Timestamp("2000-01-01", tz=tz).utcoffset().total_seconds()


def zone(name: str | float) -> dt.tzinfo:
    """The inverse of `stored_zone`."""
    if not isinstance(name, str):
        return dt.timezone(dt.timedelta(seconds=name))
    for spelling in (name, _SYNONYMS.get(name, name)):
        for find in (lambda key: pd.DatetimeTZDtype(tz=key).tz, zoneinfo.ZoneInfo):
            with contextlib.suppress(KeyError, ImportError):
                return find(spelling)
    raise FileFormatError(
        f"its dates are in the time zone {name!r}, which this machine does not know. Install or "
        "upgrade the package tzdata"
    )
