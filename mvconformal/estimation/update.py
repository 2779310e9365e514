"""What `update` changes of a fit, and what it keeps: the split and the variance terms."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..conformal.quantile import check_alpha
from ..core.arrays import Array
from ..core.rows import MEAN_TERMS
from ..covariance import Covariance
from ..exceptions import ArgumentError, ArgumentTypeError
from ..formula import parse_formula, update_formula
from ..formula.sides import formula_text
from ..frames.inputs import subset_of, with_label_columns
from ..frames.reader import FRAME, Screen
from .appending import carried_over
from .fitting import fit
from .options import FitOptions
from .specification import Specification
from .state import FitState

_LABELS = ("groups", "time", "sampling_weights", "weights")
_FIT = tuple(field.name for field in fields(FitOptions))
#: Changing one of these makes the old split meaningless.
_RESPLITS = ("data", "subset", "groups", "time", "calibration", "random_state")


def update(
    state: FitState,
    formula: str | Sequence[str] | None,
    changes: Mapping[str, Any],
    namespace: Mapping[str, object],
) -> FitState:
    """Refit with `formula` and `changes` applied."""
    known = ("data", "subset", *state.training.spec.options(), *_FIT)
    if unknown := [name for name in changes if name not in known]:
        raise ArgumentTypeError(
            f"update() has no argument {unknown[0]!r}. It takes {', '.join(known)}."
        )
    options = _changed_options(state.options, changes)
    spec = _changed_spec(state.training.spec, formula, changes, namespace)
    if not len(state.held) or any(name in changes for name in _RESPLITS):
        found = fit(spec, options)
    else:
        found = fit(spec, options, _same_split(spec.screen, state))
    other_rows = any(name in changes for name in ("data", "time"))
    return found if other_rows else carried_over(state, found)


def refit(state: FitState, covariance: Covariance) -> FitState:
    """An uncalibrated fit of the same rows and terms, under another `covariance`."""
    spec, positions = state.training.spec, state.training.seen
    spec = replace(spec, procedure=replace(spec.procedure, covariance=covariance))
    held = ~np.isin(np.arange(len(spec.frame)), positions)
    return fit(spec, replace(state.options, calibration=None, strata=None), held)


def _changed_spec(
    spec: Specification,
    formula: str | Sequence[str] | None,
    changes: Mapping[str, Any],
    namespace: Mapping[str, object],
) -> Specification:
    schema = spec.schema
    frame = schema.frame(changes["data"]) if "data" in changes else spec.frame
    frame = subset_of(frame, changes.get("subset"))
    options = {name: changes.get(name, value) for name, value in spec.options().items()}
    frame, names = with_label_columns(frame, {name: options[name] for name in _LABELS})
    sides, text = (schema.outputs, schema.terms["mean"]), spec.formula
    if formula is not None:
        written = update_formula(*sides, formula)
        remembered = {**sides[0].scope.values, **sides[1].scope.values}
        scope = ChainMap(remembered, namespace)  # type: ignore[arg-type]
        sides = parse_formula(written, frame, scope, list(filter(None, names.values())))
        text = formula_text(written)
    if "bounds" not in changes:
        sources = {name for columns in sides[0].sources for name in columns}
        options["bounds"] = {n: ends for n, ends in options["bounds"].items() if n in sources}
    kept = {}
    if "covariance" not in changes:
        kept = {role: terms for role, terms in schema.terms.items() if role not in ("mean", FRAME)}
        if sides[1] != schema.terms["mean"] and options["covariance"].follows_mean():
            kept.setdefault(MEAN_TERMS, schema.terms["mean"].bare())
        if sides[0].names != schema.outputs.names:
            # Formulas for each output are matched to the new outputs by name.
            by_name = options["covariance"].formulas().items()
            kept = {r: t for r, t in kept.items() if not isinstance(dict(by_name).get(r), dict)}
    return Specification.of(frame, text, sides, namespace, schema.layout, options | names, kept)


def _changed_options(options: FitOptions, changes: Mapping[str, Any]) -> FitOptions:
    asked = {name: changes[name] for name in _FIT if name in changes}
    ways = (options.cov_kwds or {}).get("groups") or []
    if asked.get("cov_type", options.cov_type) != options.cov_type:
        asked.setdefault("cov_kwds", None)
    if "data" in changes and "cov_kwds" not in asked and not all(isinstance(w, str) for w in ways):
        raise ArgumentError(
            "The clusters were given as values for the old rows, so they cannot go with data=. "
            'Pass cov_kwds={"groups": ...} again, best as a column name.'
        )
    if asked.get("calibration", "") is None:
        asked.setdefault("strata", None)
    if "alpha" in asked:
        asked["alpha"] = check_alpha(asked["alpha"])
    return replace(options, **asked)


def _same_split(screen: Screen, state: FitState) -> Array:
    """A mask of the calibration rows, in which every row that had a side keeps it.

    A row that only now is usable follows its date or its group, or else is drawn at random.
    """
    trained, held, side = state.training.seen, state.held, np.full(len(screen.y), np.nan)
    side[trained], side[held] = 0.0, 1.0
    if screen.time is not None:
        return screen.time > screen.time[trained].max()
    unit = np.arange(len(side)) if screen.groups is None else screen.groups + 1
    drawn = np.random.default_rng([state.options.random_state, 5]).random(unit.max() + 1)
    known = pd.Series(side).groupby(unit).transform("max").to_numpy()
    share = len(held) / (len(held) + len(trained))
    return np.where(np.isnan(known), drawn[unit] < share, known == 1)
