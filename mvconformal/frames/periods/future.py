"""The frequency that dates have, and the dates that come next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .clock import DAY, Clock, numbers_of
from .frequency import Frequency
from .steps import suggested_frequency

#: How text and whole numbers spell dates. ``{q}`` stands for the quarter.
_SPELLINGS = (
    *(f"%Y{gap}{rest}" for gap in (*"-/ ", "") for rest in ("%m", "Q{q}", "M%m", f"%m{gap}%d")),
    *(f"%Y-%m-%d{gap}%H:%M{seconds}" for gap in " T" for seconds in ("", ":%S")),
    "%Y{q}", "%Y", "%G-W%V", "%GW%V",
)  # fmt: skip


def _clock(dates: pd.Series) -> Clock | None:
    """None for plain numbers, as years are."""
    numbers = numbers_of(dates)
    return None if numbers is not None and numbers.max() < 10_000 else Clock.of(dates)


def frequency_of(dates: pd.Series) -> str | float | None:
    """The period between each of the sorted distinct `dates` and the next, if there is one."""
    clock, numbers, places = _clock(dates), numbers_of(dates), np.arange(len(dates))
    if len(dates) < 2:
        return None
    if clock is not None:
        freq = suggested_frequency(clock, places[:-1], places[1:])
        if (np.diff(Frequency.of(freq).periods(clock)) == 1).all():
            return freq
    if numbers is None:
        return None
    step = float(numbers[-1] - numbers[0]) / (len(numbers) - 1)
    return step if (np.abs(numbers - numbers[0] - step * places) < 0.1 * step).all() else None


def next_dates(dates: pd.Series, freq: str | float, count: int) -> pd.Index:
    """So many dates after the sorted distinct `dates`, of the same kind if they can be."""
    last, ahead = dates.iloc[-1], np.arange(1, count + 1)
    if not isinstance(freq, str):
        whole = isinstance(last, int | np.integer) and not freq % 1
        return pd.Index(last + ahead * (int(freq) if whole else freq), name=dates.name)
    clock, period = Clock.of(dates.iloc[-12:]), Frequency.of(freq)
    assert clock is not None
    if isinstance(last, pd.Timedelta):
        return pd.Index(last + pd.to_timedelta(ahead * period.length, "us"), name=dates.name)
    known = pd.DatetimeIndex(clock.local.astype("M8[us]"))
    found = pd.DatetimeIndex([known[-1] + _offset(period, known, n) for n in ahead.tolist()])
    if isinstance(last, pd.Period):
        found = found.to_period(last.freq)
    elif isinstance(last, pd.Timestamp):
        if period.unit == "time" and period.length < DAY:
            found = last + pd.to_timedelta(ahead * period.length, "us")
        else:
            found = found.tz_localize(last.tz, ambiguous=True, nonexistent="shift_forward")
        found = found.as_unit(last.unit)
    elif hasattr(last, "toordinal"):
        found = pd.Index(found.to_pydatetime() if hasattr(last, "hour") else found.date)
    else:
        written = dates.iloc[-12:].astype(str).tolist()
        if form := next((f for f in _SPELLINGS if _spelled(known, f) == written), None):
            found = pd.Index(_spelled(found, form)).astype(str if isinstance(last, str) else int)
    return found.rename(dates.name)


def _offset(period: Frequency, known: pd.DatetimeIndex, count: int) -> object:
    length = count * period.length
    if period.unit == "month":
        if known.is_month_end.all():
            return pd.offsets.MonthEnd(length)
        return pd.DateOffset(months=length)
    return pd.offsets.BDay(length) if period.unit == "business day" else pd.Timedelta(length, "us")


def _spelled(dates: pd.DatetimeIndex, form: str) -> list[str]:
    return [date.strftime(form).replace("{q}", str(date.quarter)) for date in dates]
