"""Time as whole periods, in which `lag` and HAC standard errors count their lags."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import ArgumentError, DataError, DataWarning, warn
from ..inputs import time_codes
from .clock import Clock, numbers_of
from .frequency import Frequency, plain_frequency
from .steps import suggested_frequency, uneven_dates, uneven_numbers

__all__ = ["count_periods", "plain_frequency"]

#: A time may miss its period by this share of one, as the rounded 2020.08 misses February.
_ROUNDING = 0.1


def count_periods(times: pd.Series, groups: Array, freq: Any, spelling: str) -> Array:
    """Each row's period, from 0 up; -1 where its time is missing.

    Without `freq` a period is one step among the distinct times, with a warning if those steps are
    plainly uneven. `groups` are codes of a panel's units, -1 where missing. `spelling` shows how
    the caller takes a frequency, with ``{}`` in its place.
    """
    freq, codes = plain_frequency(freq), time_codes(times)
    known = np.flatnonzero(codes >= 0)
    if not len(known):
        return codes
    one_each = np.empty(codes.max() + 1, int)
    one_each[codes[known]] = known
    distinct, place = times.iloc[one_each], codes[known]
    if freq is None:
        _warn_if_uneven(distinct, *_successive(place, groups[known]), spelling)
        return codes
    if isinstance(freq, str):
        clock = Clock.of(distinct)
        if clock is None:
            raise ArgumentError(
                f"freq={freq!r} needs dates, but {_name(times)} holds values such as "
                f"{distinct.iloc[0]}. Convert them with pandas.to_datetime, or give numbers their "
                f"step, as in {spelling.format(1)}."
            )
        periods = Frequency.of(freq).periods(clock)[place]
    else:
        periods = _whole_steps(distinct, place, groups[known], freq, spelling)
    periods = periods - periods.min()
    earlier, later = _successive(periods, groups[known])
    if len(later) and (later - earlier).min() > 1:
        warn(
            f"No two times in {_name(times)} are one period of {spelling.format(repr(freq))} "
            f"apart: the nearest are {(later - earlier).min()} apart. Is the period too short?",
            DataWarning,
        )
    result = np.full(len(codes), -1, np.int64)
    result[known] = periods
    return result


def _name(times: pd.Series) -> str:
    return "time" if times.name is None else f"'{times.name}'"


def _successive(periods: Array, groups: Array) -> tuple[Array, Array]:
    """The earlier and the later period of each step that a group takes."""
    order = np.lexsort([periods, groups])
    periods, groups = periods[order], groups[order]
    steps = (np.diff(groups) == 0) & (groups[1:] >= 0) & (np.diff(periods) > 0)
    return periods[:-1][steps], periods[1:][steps]


def _whole_steps(
    distinct: pd.Series, place: Array, groups: Array, step: float, spelling: str
) -> Array:
    """How many steps each row's number lies after the first of its group."""
    numbers = numbers_of(distinct)
    if numbers is None:
        raise ArgumentError(
            f"freq={step:g} needs finite numbers, but {_name(distinct)} holds values such as "
            f"{str(distinct.iloc[0])!r}. For dates, name a period, as in "
            f"{spelling.format(repr('M'))}."
        )
    values = pd.Series(numbers[place])
    steps = ((values - values.groupby(groups).transform("min")) / step).to_numpy(float)
    between = (np.abs(steps - np.round(steps)) > _ROUNDING) & (groups >= 0)
    if between.any():
        raise DataError(
            f"The time {distinct.iloc[place[between.argmax()]]} in {_name(distinct)} is not a "
            f"whole number of steps of freq={step:g} after the first. Pass a step that fits all."
        )
    return np.round(steps).astype(np.int64)


def _warn_if_uneven(distinct: pd.Series, earlier: Array, later: Array, spelling: str) -> None:
    """`earlier` and `later` are the places, among the `distinct` times, of the groups' steps."""
    clock, numbers = Clock.of(distinct), numbers_of(distinct)
    if not len(later):
        return
    if clock is not None and not (numbers is not None and numbers.max() < 10_000):
        odd = uneven_dates(clock)
        suggestion = repr(suggested_frequency(clock, earlier, later))
    elif numbers is not None:
        steps = np.abs(numbers[later] - numbers[earlier])
        odd = uneven_numbers(numbers)
        suggestion = f"{np.quantile(steps, 0.25, method='lower'):.10g}"
    else:
        return
    if odd.any():
        first, second = distinct.iloc[odd.argmax() : odd.argmax() + 2]
        problem = f"{odd.sum()} step(s) are unlike the rest, such as that from {first} to {second}"
    elif np.mean(later - earlier > 1) > 0.75:
        problem = "the groups do not share their times, so most rows have no neighbour"
    else:
        return
    warn(
        f"The times in {_name(distinct)} are unevenly spaced: {problem}. Each step among the "
        f"distinct times counts as one lag. Say what a period is, as in "
        f"{spelling.format(suggestion)}; or, if steps are meant, number the times in order.",
        DataWarning,
    )
