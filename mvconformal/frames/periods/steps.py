"""Which steps between sorted distinct times are plainly uneven. Each answer is a mask (n - 1,)."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from .clock import DAY, HOUR, SECOND, Clock

#: The longest step, in days, over a holiday: where weekends are closed too, and where they are not.
#: Markets close for up to eleven days at the lunar New Year.
_HOLIDAY, _SHORT_HOLIDAY = 11, 4
#: Holidays interrupt at most this share of the steps, or this many.
_HOLIDAY_SHARE, _HOLIDAY_COUNT = 0.1, 4


def _median(steps: Array) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _irregular(steps: Array) -> Array:
    """Months, and weeks that end early for a holiday, differ by less than this."""
    typical = _median(steps)
    return (steps >= 1.5 * typical) | (steps < 0.6 * typical)


def _open_weekdays(days: Array) -> Array:
    """A mask (7,), from Monday, of the weekdays that usually have a row."""
    counts = np.bincount((days + 3) % 7, minlength=7)
    return counts > 0.2 * counts.max()


def _missing_days(days: Array) -> Array:
    """Among distinct days, the steps that neither closed weekdays nor holidays explain."""
    steps, week = np.diff(days), _open_weekdays(days)
    dates = days.astype("M8[D]")
    skips = np.busday_count(dates[:-1], dates[1:], weekmask=week.tolist()) > 1
    if skips.mean() > 0.5:
        return _irregular(steps)
    if skips.sum() > max(_HOLIDAY_SHARE * len(steps), _HOLIDAY_COUNT):
        return skips
    return steps > (_SHORT_HOLIDAY if week.all() else _HOLIDAY)


def uneven_numbers(numbers: Array) -> Array:
    """Numbers are uneven wherever a step differs, unless they count days and skip weekends."""
    steps = np.abs(np.diff(numbers))
    if len(steps) >= 15 and _median(steps) == 1 and not (numbers % 1).any():
        days = np.sort(numbers).astype(np.int64)
        if not _open_weekdays(days).all():
            return _missing_days(days)
    return _irregular(steps)


def uneven_dates(clock: Clock) -> Array:
    """Weekends, holidays, nights without trading and daylight saving are not uneven."""
    steps, days = np.diff(clock.elapsed), clock.local // DAY
    odd, typical = _irregular(steps), _median(steps)
    if not odd.any() or typical >= 5 * DAY:
        return odd
    if typical >= 20 * HOUR:
        return _missing_days(days) | (steps < 12 * HOUR)
    odd &= _irregular(np.diff(clock.local)) & ~_clocks_go_forward(clock.local, typical)
    # A session opens at a time of day at which many others do. In a few days, so does the first.
    opening, new_day = clock.local % DAY, np.diff(days) > 0
    distinct = days[np.append(True, new_day)]
    openings = np.append(opening[1:][odd], opening[:1] if len(distinct) < 4 else opening[:0])
    times, counts = np.unique(openings, return_counts=True)
    odd &= ~np.isin(opening[1:], times[counts >= max(2, len(distinct) / 10)])
    if new_day.any():
        odd[new_day] |= _missing_days(distinct)
    return odd


def _clocks_go_forward(local: Array, typical: float) -> Array:
    """In times without a zone: an hour skipped early on a Sunday, in either hemisphere's spring."""
    after = local[1:]
    month = after.astype("M8[us]").astype("M8[M]").astype(np.int64) % 12 + 1
    early_sunday = ((after // DAY + 3) % 7 == 6) & (after % DAY <= 4 * HOUR)
    return (np.diff(local) == typical + HOUR) & early_sunday & np.isin(month, (3, 4, 9, 10))


def suggested_frequency(clock: Clock, earlier: Array, later: Array) -> str:
    """The period that fits the steps from the times at `earlier` to those at `later`."""
    step = np.quantile(clock.elapsed[later] - clock.elapsed[earlier], 0.25, method="lower")
    if 20 * HOUR <= step < 1.5 * DAY and np.is_busday((clock.local // DAY).astype("M8[D]")).all():
        return "B"
    lengths = {"Y": 365 * DAY, "Q": 91 * DAY, "M": 30 * DAY, "W": 7 * DAY, "D": DAY, "h": HOUR}
    for name, length in (lengths | {"min": 60 * SECOND, "s": SECOND}).items():
        count = round(step / length)
        if count and abs(step / length - count) < 0.15:
            return name if count == 1 else f"{count}{name}"
    return f"{max(step, 1)}us"
