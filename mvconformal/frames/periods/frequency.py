"""Periods as pandas spells them. They are read here, since pandas 2 and 3 refuse each other's."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import ArgumentError, DataError
from .clock import DAY, HOUR, SECOND, Clock

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS_IN = {"Y": 12, "A": 12, "Q": 3, "M": 1}
_LENGTHS = {"D": DAY, "H": HOUR, "MIN": 60 * SECOND, "T": 60 * SECOND, "S": SECOND, "L": 1000}
_LENGTHS |= {"U": 1, "US": 1}


def _unknown(freq: Any) -> ArgumentError:
    return ArgumentError(
        'freq must be a positive number, or a period such as "Y", "Q", "M", "W", "B", "D", "h" or '
        f'"15min"; got {freq!r}.'
    )


def plain_frequency(freq: Any) -> str | float | None:
    """`freq` as text or a number, which a file can hold. It may be an offset or a duration."""
    if isinstance(freq, timedelta | np.timedelta64):
        length = pd.Timedelta(freq) // pd.Timedelta(microseconds=1)
        freq = f"{length}us" if length % DAY else f"{length // DAY}D"
    elif isinstance(freq, pd.offsets.BaseOffset):
        freq = freq.freqstr
    if isinstance(freq, str):
        Frequency.of(freq)
    elif isinstance(freq, Real) and not isinstance(freq, bool) and 0 < float(freq) < math.inf:
        return float(freq)
    elif freq is not None:
        raise _unknown(freq)
    return freq


@dataclass(frozen=True)
class Frequency:
    """A period of `length` months, business days or microseconds. One begins at `start`."""

    unit: str
    length: int
    start: int = 0

    @classmethod
    def of(cls, text: str) -> Frequency:
        """From text such as ``"M"``, ``"QE-NOV"``, ``"2W-FRI"`` or ``"15T"``."""
        found = re.fullmatch(r"([1-9]\d{0,14})?\s*([A-Za-z]+)(?:-([A-Za-z]{3}))?", text.strip())
        if found is None:
            raise _unknown(text)
        count, anchor = int(found[1] or 1), (found[3] or "").upper()
        name = "L" if found[2] == "ms" else found[2].upper()
        calendar = re.fullmatch("B?([YAQM])([SE]?)", name)
        if calendar and anchor in ("", *_MONTHS):
            # An anchor names the period's last month, or for "YS" and "QS" its first.
            start = _MONTHS.index(anchor) + (calendar[2] != "S") if anchor else 0
            return cls("month", count * _MONTHS_IN[calendar[1]], start)
        if name == "W" and anchor in ("", *_WEEKDAYS):
            # The anchor is the week's last day, and 1970 began on a Thursday.
            return cls("time", count * 7 * DAY, (_WEEKDAYS.index(anchor or "SUN") - 2) * DAY)
        if name == "B" and not anchor:
            return cls("business day", count)
        if name in _LENGTHS and not anchor:
            return cls("time", count * _LENGTHS[name])
        raise _unknown(text)

    def periods(self, clock: Clock) -> Array:
        """The number of the period that holds each time."""
        dates = clock.local.astype("M8[us]")
        if self.unit == "month":
            units = dates.astype("M8[M]").astype(np.int64)
        elif self.unit == "business day":
            days = dates.astype("M8[D]")
            if not np.is_busday(days).all():
                raise DataError(
                    f'freq="B" counts Monday to Friday, but {days[np.is_busday(days).argmin()]} is '
                    'on a weekend. Use "D", or drop those rows.'
                )
            units = np.busday_count(days.min(), days)
        else:
            # Hours go by elapsed time. Longer periods follow the local clock, unless the times
            # plainly ignore daylight saving.
            steady = self.length <= HOUR or not (np.diff(clock.elapsed) % self.length).any()
            units = clock.elapsed if steady else clock.local
        return (units - self.start) // self.length
