"""`margins`: average effects of the predictors on means, standard deviations and correlations."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.rows import INTERCEPT
from ..exceptions import DataError, DataWarning, MeanModelWarning, warn
from ..formula import numeric_column
from ..formula.designs.design import Factor
from ..frames.inputs import column_of, with_column
from ..frames.reader import FRAME, Reader
from . import delta_method
from .parameters import Parameters
from .standard_errors import Inference

#: A term's name, the variable's values after and before the change, and the change's size.
Change = tuple[str, Any, Any, Array]
#: Numbers that a formula tests for equality are codes of a category, if they are this few.
_MOST_CODES = 30


def _changes(name: str, frame: pd.DataFrame, reader: Reader) -> Iterator[Change]:
    """A category goes from its first level to each other one; a number moves a little."""
    column, designs = column_of(frame, name, ""), reader.designs.values()
    factors = [f for design in designs for f in design.factors if name in f.expression.columns]
    stepped = [factor for factor in factors if factor.levels is not None]
    distinct = column.dropna().drop_duplicates()
    # A comparison's levels are True and False, and say nothing of the column's own.
    own = next((f.levels for f in stepped if len(f.levels or ()) >= len(distinct)), None)
    kind = pd.api.types.infer_dtype(
        distinct.astype(object) if distinct.dtype == "category" else distinct
    )
    if own or kind in ("string", "boolean") or (stepped and distinct.dtype == "category"):
        yield from _contrasts(name, distinct, own or (), len(frame))
        return
    if stepped:
        term, change = stepped[0].expression.name, None
    elif column.dtype.kind in "mM":
        hour = pd.Timedelta(hours=1)
        term, change = "", (column + hour, column - hour, np.where(column.isna(), np.nan, 1 / 12))
    else:
        x = numeric_column(column.to_frame(name), name)
        # Near zero the step shrinks, so that a logarithm or a root stays defined.
        spread = np.nanstd(x) or 1.0
        near = np.where(x == 0, spread, np.clip(np.abs(x), 1e-8 * spread, spread))
        step = np.maximum(1e-4 * near, 1e-13 * np.abs(x))
        term = _step_function(name, frame, reader, x, step)
        change = x + step, x - step, (x + step) - (x - step)
    if change is not None and not term:
        yield name, *change
    elif len(distinct) <= (_MOST_CODES if re.search("==|!=|%in%|isin", term) else 2):
        yield from _contrasts(name, distinct, (), len(frame))
    else:
        raise DataError(f"{term} is a step function of it")


def _contrasts(
    name: str, distinct: pd.Series, ordered: tuple[Any, ...], n: int
) -> Iterator[Change]:
    """From the first of the `distinct` values to each other one, as they are `ordered` or sort."""
    order = {str(level): i for i, level in enumerate(ordered)}
    levels = pd.factorize(distinct, sort=True)[1]
    texts = [f"{v:.15g}" if isinstance(v, float) else str(v) for v in levels]
    first, *others = sorted(range(len(levels)), key=lambda i: order.get(texts[i], i))
    for i in others:
        after, before = (levels[np.full(n, place)] for place in (i, first))
        yield f"{name}[{texts[i]} - {texts[first]}]", after, before, np.ones(n)


def _step_function(name: str, frame: pd.DataFrame, reader: Reader, x: Array, step: Array) -> str:
    """A numeric term that is flat, or jumps at a row, and so has no slope to average; if any."""
    roles = {
        role: [b for b in d.blocks if any(_computed(d.factors[c.factor], name) for c in b.codings)]
        for role, d in reader.designs.items()
        if role != FRAME
    }
    if not any(roles.values()):
        return ""
    moved = [
        reader.read(with_column(frame, name, x + share * step)).rows.designs
        for share in (0, 1, -1, 0.5, -0.5)
    ]
    for role, block in ((role, block) for role, blocks in roles.items() for block in blocks):
        at, *around = (
            designs[role][:, block.start : block.start + block.width] for designs in moved
        )
        high, low, upper, lower = (abs(values - at) for values in around)
        wide, narrow, spread = high + low, upper + lower, at.std(axis=0)
        # Halving the step halves a slope's change, and leaves a jump as it is.
        if ((wide > 0.01 * spread) & (narrow > 0.9 * wide)).any() or (
            spread.any() and not wide.any()
        ):
            return block.term
    return ""


def _computed(factor: Factor, name: str) -> bool:
    return name in factor.expression.columns and factor.expression.column is None


def _all_ones(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool((column == 1).all())


def _effects(
    parameters: Parameters, frame: pd.DataFrame, name: str, change: Change, spread: bool | None
) -> tuple[Array, Array]:
    """The effects of one change, and their gradient. With `spread` False, Σ does not move."""
    reader, k, size = parameters.training.reader, len(parameters.rows.outputs), change[3]
    weights = parameters.rows.unit_weights() * ~np.isnan(size)
    weights = weights / weights.sum() / np.nan_to_num(size, nan=1.0)
    after, before = (reader.read(with_column(frame, name, v)).rows for v in change[1:3])
    values, gradients = [], []
    if parameters.linear:
        moved = weights @ (after.design("mean") - before.design("mean"))
        shift, gradient = moved[parameters.mean_columns], np.zeros((k, len(parameters)))
        for j, block in enumerate(parameters.blocks_of("mean")):
            gradient[j, block.where] = shift[block.columns]
        aliased = moved.any() and not shift.any()
        values.append(np.full(k, np.nan) if aliased else gradient @ parameters.values.to_numpy())
        gradients.append(gradient)
    if spread:
        high, low = (
            delta_method.weighted_sum(parameters, rows, weights) for rows in (after, before)
        )
        # What cancels down to rounding does not depend on the predictor at all.
        size = np.where(np.arange(len(high[0])) < k, high[0], weights.sum())
        moves = np.abs(high[0] - low[0]) > 1e-13 * size
        values.append((high[0] - low[0]) * moves)
        gradients.append((high[1] - low[1]) * moves[:, None])
    elif spread is False:
        values.append(np.zeros(k * (k + 1) // 2))
        gradients.append(np.zeros((k * (k + 1) // 2, len(parameters))))
    return np.concatenate(values), np.vstack(gradients)


def margins(inference: Inference, alpha: float) -> pd.DataFrame:
    """A row for each predictor and quantity."""
    training, parameters, outputs = (
        inference.training,
        inference.parameters,
        inference.state.outputs,
    )
    fit, designs = parameters.cholesky, training.reader.designs
    if fit is None and not parameters.linear:
        raise parameters.no_coefficients("margins()")
    if not parameters.linear:
        reason = parameters.no_coefficients("effect on it")
        warn(f"Only the covariance has margins. {reason}", MeanModelWarning)
    elif fit is None:
        warn(
            "Only the mean has margins: this covariance has no coefficients with standard errors. "
            "plot_covariance() shows how it moves.",
            DataWarning,
        )
    quantities = [("mean", name) for name in outputs] if parameters.linear else []
    quantities += [] if fit is None else delta_method.labels(outputs)
    roles = [role for role in (fit.roles if fit else ()) if role != INTERCEPT]
    moving = {v for role in roles for v in designs.get(role, designs["mean"]).terms.variables}
    named = (terms.variables for role, terms in training.schema.terms.items() if role != FRAME)
    frame = training.frame.iloc[training.positions]
    labels, values, errors = [], [np.zeros(0)], [np.zeros(0)]
    for name in dict.fromkeys(v for variables in named for v in variables):
        if training.schema.layout is not None and _all_ones(column_of(frame, name, "")):
            continue
        spread = None if fit is None else name in moving
        try:
            found = [
                (change[0], *_effects(parameters, frame, name, change, spread))
                for change in _changes(name, frame, training.reader)
            ]
        except DataError as error:
            warn(f"'{name}' has no derivative, so its margins are NaN: {error}", DataWarning)
            count = len(quantities)
            found = [(name, np.full(count, np.nan), np.zeros((count, len(parameters))))]
        for term, effects, gradient in found:
            labels += [(response, component, term) for component, response in quantities]
            values.append(effects)
            errors.append(inference.standard_errors(gradient) + 0 * effects)
    table = pd.DataFrame(labels, columns=["response", "component", "term"])
    table = table.join(inference.table(np.concatenate(values), np.concatenate(errors), alpha))
    if fit is not None and fit.penalised:
        table["note"] = np.where(table["component"] == "mean", "", "penalised: shrunk toward 0")
    order = np.argsort(np.arange(len(table)) % len(quantities), kind="stable")
    return table.iloc[order].reset_index(drop=True)
