"""Which paths a forecast's fit sees, and the path that starts at its last date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import ArgumentError, DataError, DataWarning, quietly, warn
from ..frames.inputs import column_of, date_text, has_column, time_codes, with_column
from ..frames.paths import Panel, PathData, PathLayout
from ..frames.periods import count_periods, plain_frequency
from ..frames.periods.calendar import count_dates
from ..frames.periods.future import next_dates
from ..frames.stacking import joined_dates, stacked


def distinct_dates(dates: pd.Series) -> pd.Series:
    """In order, without any that is missing."""
    codes, first = np.unique(time_codes(dates), return_index=True)
    return dates.iloc[first[codes >= 0]]


def periods_after(layout: PathLayout, start: pd.Series, dates: pd.Series) -> Array:
    """How many periods each of `dates` lies after the first of `start`; negative if it is missing.

    Without a frequency, each distinct date of the two is a period.
    """
    every = joined_dates([start, dates])
    with quietly():
        period = count_periods(every, np.zeros(len(every), int), layout.freq, "freq={}")
    return np.asarray(period[len(start) :] - period[0])


def split_at_origin(layout: PathLayout, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows up to the last date that has an outcome, and any that come after it."""
    time = time_codes(column_of(frame, layout.time, "time"))
    known = time <= time[layout.has_outcome(frame)].max(initial=-1)
    return frame[known], frame[~known]


def with_later(data: PathData, later: pd.DataFrame, call: str) -> PathData:
    """`data` with rows that come after its last outcome, in place of any that it has there."""
    layout, past = data.layout, split_at_origin(data.layout, data.frame)[0]
    for name in (*layout.sources, *layout.design.terms.variables, *filter(None, [layout.groups])):
        column_of(later, name, f"{call}() needs the model's columns, but name")
    frame = stacked([past, later], layout.time)
    dates = column_of(frame, layout.time, "time")
    before, after = np.split(time_codes(dates), [len(past)])
    if early := int(((after <= before.max()) & (after >= 0)).sum()):
        raise DataError(
            f"{early} row(s) are dated {date_text(dates.iloc[before.argmax()])} or before, which "
            f"the fit has already seen. Pass {call}() only rows with a later '{layout.time}'."
        )
    _warn_of_long_step(layout, dates, len(past))
    return replace(data, frame=frame, fitted=min(data.fitted, len(past)))


def _warn_of_long_step(layout: PathLayout, dates: pd.Series, known: int) -> None:
    """With no frequency each date is a step, even one far further than any of the first `known`."""
    if layout.freq is not None:
        return
    counts, first = np.unique(count_dates(dates, np.arange(known)), return_index=True)
    if len(long := np.flatnonzero(np.diff(counts) > 1)):
        start, end = map(date_text, dates.iloc[first[long[0] : long[0] + 2]])
        warn(
            f"From {start} to {end} counts as one step, since the dates have no frequency, but it "
            "is far longer than any step that the fit has seen. Append the rows between first, or "
            "pass freq= to mvforecast().",
            DataWarning,
        )


def _dated_by_period(layout: PathLayout, panel: Panel) -> pd.DataFrame:
    """The panel's paths, with one date for all those that start in a period.

    The regression counts its horizon in distinct dates, so groups that report on different days
    would shorten it. The period's first date serves, since later rows cannot change it.
    """
    paths, dates = layout.paths(panel), column_of(panel.frame, layout.time, "time")
    codes = time_codes(dates)
    first = pd.Series(codes).groupby(panel.period).transform("idxmin").to_numpy()
    if np.array_equal(codes[first], codes):
        return paths
    return with_column(paths, layout.time, dates.iloc[first])


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths that have an outcome, in order, with the `period` of each one's origin."""

    frame: pd.DataFrame
    period: Array

    @classmethod
    def of(cls, layout: PathLayout, frame: pd.DataFrame, known: int) -> Paths:
        """Periods are 0 at the last outcome in the first `known` rows.

        The first origins of a series, whose lags reach back before it, are left out.
        """
        panel = layout.panel(frame)
        paths, origin = _dated_by_period(layout, panel), last_period(layout, panel, known)
        start = pd.Series(panel.period).groupby(panel.unit).transform("min").to_numpy()
        kept = panel.period - start >= max(layout.lags + layout.exog_lags, default=0) - 1
        kept &= layout.has_outcome(paths, range(1, layout.steps + 1))
        order = np.flatnonzero(kept)[np.lexsort([panel.unit[kept], panel.period[kept]])]
        return cls(paths.iloc[order], panel.period[order] - origin)


def last_period(layout: PathLayout, panel: Panel, rows: int) -> int:
    """That of the last outcome in the first `rows`."""
    known = layout.has_outcome(panel.frame)[:rows]
    if not known.any():
        raise DataError(f"None of the {rows} rows has an output.")
    return int(panel.period[:rows][known].max())


@dataclass(frozen=True, eq=False)
class Origin:
    """The `paths` that start at the last date, a row for each group, and the `dates` of the steps.

    Of the outputs they hold only what was revealed. `history` has the rows up to that date.
    """

    paths: pd.DataFrame
    dates: pd.Index
    history: pd.DataFrame

    @classmethod
    def of(
        cls, data: PathData, future: pd.DataFrame | None, given: Sequence[int], freq: object
    ) -> Origin:
        """`future` may have dates, terms and the outputs at `given`; by default, the data's own."""
        layout, (past, ahead) = data.layout, split_at_origin(data.layout, data.frame)
        future = ahead if future is None else future
        panel = layout.panel(past)
        last = panel.period == panel.period.max()
        dates = _future_dates(layout, past, future, freq)
        sources = [name for j in given for name in layout.outputs.sources[j]]
        rows = _future_rows(layout, panel, past[last], dates, future, sources)
        frame = stacked([past, rows], layout.time)
        steps = np.tile(np.arange(1, layout.steps + 1), last.sum()) + panel.period.max()
        unit = np.repeat(panel.unit[last], layout.steps)
        whole = Panel(frame, np.r_[panel.unit, unit], np.r_[panel.period, steps])
        lacking = np.isnan(layout.terms(whole)[len(past) :, : len(layout.moving)]).any(axis=1)
        if lacking.any():
            raise DataError(
                f"The right side has terms, so forecast(future) needs "
                f"{[name for name in layout.design.terms.variables if name != layout.time]} at "
                f"each of the next {layout.steps} date(s), but they are missing at "
                f"{date_text(dates[lacking.argmax() % layout.steps])}."
            )
        _refuse_changed_statics(layout, whole, len(past), np.flatnonzero(last))
        order = np.argsort(panel.unit[last], kind="stable")
        return cls(_dated_by_period(layout, whole).iloc[np.flatnonzero(last)[order]], dates, past)

    def warn_of_missing_lags(self, layout: PathLayout) -> None:
        """A path whose predictors are not all known gets no forecast."""
        steps = range(1, layout.steps + 1)
        gaps = self.paths[list({n: 0 for s in steps for n in layout.regressors(s)})].isna()
        if gaps.any(axis=None):
            warn(
                f"{', '.join(gaps.columns[gaps.any()][:8])} is missing at the last date, so "
                f"{gaps.any(axis=1).sum()} forecast(s) are NaN. If only some outputs are in for "
                "that date, leave it out of the data and pass it as forecast(future, given=...). "
                'Or fit with missing="impute".',
                DataWarning,
            )


def _refuse_changed_statics(layout: PathLayout, whole: Panel, start: int, origins: Array) -> None:
    """Such columns are read at the `origins`, so other values from `start` on would be ignored."""
    static = layout.terms(whole)[:, len(layout.moving) :]
    own, ahead = np.repeat(static[origins], layout.steps, axis=0), static[start:]
    changed = (~np.isclose(ahead, own, 1e-6, 0) & ~np.isnan(ahead + own)).any(axis=0)
    if changed.any():
        raise DataError(
            f"future changes {layout.static[changed.argmax()]}, which never varied within a "
            f"'{layout.groups}', so the fit knows nothing of such a change. Leave it out of future."
        )


def _future_dates(
    layout: PathLayout, past: pd.DataFrame, future: pd.DataFrame, freq: object
) -> pd.Index:
    """The user's own where `future` has them, and else those that the frequency gives."""
    known, steps = distinct_dates(column_of(past, layout.time, "time")), layout.steps
    freq, own = layout.freq or plain_frequency(freq), known[:0]
    if has_column(future, layout.time) and len(future):
        own = distinct_dates(
            joined_dates([known, column_of(future, layout.time, "")])[len(known) :]
        )
        if time_codes(joined_dates([known[-1:], own]))[0] or own.iloc[0] == known.iloc[-1]:
            raise DataError(
                f"future has dates up to {date_text(known.iloc[-1])}, which the fit has seen. Pass "
                "only later rows."
            )
        _warn_of_long_step(layout, joined_dates([known, own[:steps]]), len(known))
    if freq is None:
        if len(own) < steps:
            raise ArgumentError(
                f"The dates in '{layout.time}' have no regular frequency, so the next {steps} are "
                'not known. Pass freq= to mvforecast() or to forecast(), such as "B" for working '
                "days or 1 for numbers; or pass forecast(future) with those dates."
            )
        return pd.Index(own.iloc[:steps], name=layout.time)
    dates = next_dates(known, freq, steps).rename(layout.time)
    if not len(own):
        return dates
    step = periods_after(layout, known[-1:], own)
    if not step[0]:
        raise DataError(
            f"future has {date_text(own.iloc[0])}, in the same period as the last outcome, "
            f"{date_text(known.iloc[-1])}. Append that period's rows, and pass only later ones."
        )
    if not (step <= steps).any():
        raise DataError(
            f"future starts at {date_text(own.iloc[0])}, but the steps run from "
            f"{date_text(dates[0])} to {date_text(dates[-1])}. Append the rows between first."
        )
    labels = pd.Series(dates)
    if layout.freq is None and len(own) < steps:
        labels[len(own) :] = next_dates(joined_dates([known, own]), freq, steps - len(own))
    labels.iloc[step[step <= steps] - 1] = own.array[step <= steps]
    return pd.Index(labels, name=layout.time)


def _future_rows(
    layout: PathLayout,
    panel: Panel,
    origins: pd.DataFrame,
    dates: pd.Index,
    future: pd.DataFrame,
    sources: list[str],
) -> pd.DataFrame:
    """A row for each of the `origins` and `dates`, with the predictors and the given `sources`.

    A predictor that never varied within a group need not be in `future`.
    """
    steps, groups = layout.steps, layout.groups
    own, step = np.divmod(np.arange(len(origins) * steps), steps)
    unit = np.zeros(len(future), int)
    if groups is not None and has_column(future, groups):
        unit = pd.Index(column_of(origins, groups, "")).get_indexer(column_of(future, groups, ""))
        if (unit < 0).any():
            warn(
                f"{(unit < 0).sum()} row(s) of future are not used, since their '{groups}', such "
                f"as {column_of(future, groups, '').tolist()[unit.argmin()]!r}, has no row at the "
                "last date. Check the labels and their type.",
                DataWarning,
            )
    if dated := has_column(future, layout.time) and len(future) > 0:
        every = joined_dates([pd.Series(dates), column_of(future, layout.time, "")])
        codes = periods_after(layout, every[:1], every)
        place = pd.Index(codes[:steps]).get_indexer(codes[steps:])
    else:
        place = pd.Series(unit).groupby(unit).cumcount().to_numpy()
    used = np.flatnonzero((unit >= 0) & (place >= 0) & (place < steps))
    keys = pd.Index((unit * steps + place)[used])
    if keys.has_duplicates:
        remedy = "" if groups is None else f" for each '{groups}'"
        raise DataError(f"future repeats a date. Give it one row a period{remedy}.")
    # Without the groups' column, the same future serves them all.
    shared = groups is not None and not has_column(future, groups)
    source = np.append(used, -1)[keys.get_indexer(step if shared else own * steps + step)]
    rows = {layout.time: dates[step]}
    if dated:  # a trend is read at each row's own date
        rows[layout.time] = every.array[np.where(source < 0, step, steps + source)]
    for name in dict.fromkeys([*filter(None, [groups]), *layout.design.terms.variables, *sources]):
        if name in rows:
            continue
        if name != groups and has_column(future, name):
            column = column_of(future, name, "")
            column = column.astype("boolean") if column.dtype == bool else column
            rows[name] = column.array.take(source, allow_fill=True)
        elif name in sources:
            raise DataError(
                f"given needs the column '{name}' in future. Pass forecast(future, ...)."
            )
        elif column_of(panel.frame, name, "").groupby(panel.unit).nunique().max() <= 1:
            rows[name] = column_of(origins, name, "").array[own]
    return pd.DataFrame(rows)
