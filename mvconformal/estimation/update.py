"""What `update` changes of a model, and what it keeps: the split and the variance terms."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..conformal.quantile import check_alpha
from ..core.arrays import Array
from ..core.rows import MEAN_TERMS
from ..exceptions import ArgumentError, ArgumentTypeError
from ..formula import Outputs, Terms, parse_formula, update_formula
from ..frames.inputs import with_label_columns
from ..frames.reader import FRAME, Schema, Screen
from .options import FitOptions

_OPTIONS = ("mean", "covariance", "family", "missing")
_LABELS = ("groups", "time", "sampling_weights")
_FIT = tuple(field.name for field in fields(FitOptions))
#: Changing one of these makes the old split meaningless.
RESPLITS = ("data", "subset", "groups", "time", "calibration", "random_state")


@dataclass(frozen=True, eq=False)
class Revision:
    """The makings of the updated model. `kept` are the covariance's terms, by role."""

    frame: pd.DataFrame
    sides: tuple[Outputs, Terms]
    formula: str | None
    options: dict[str, Any]
    kept: dict[str, Terms]
    request: FitOptions


def revise(
    frame: pd.DataFrame,
    schema: Schema,
    options: Mapping[str, Any],
    request: FitOptions,
    formula: str | None,
    changes: Mapping[str, Any],
    namespace: Mapping[str, object],
) -> Revision:
    """Apply `formula` and `changes` to a model's parts."""
    known = ("data", "subset", *_OPTIONS, *_LABELS, *_FIT)
    for name in set(changes) - set(known):
        raise ArgumentTypeError(f"update() has no argument {name!r}. It takes {', '.join(known)}.")
    options = {name: changes.get(name, options[name]) for name in _OPTIONS + _LABELS}
    frame, names = with_label_columns(frame, {name: options[name] for name in _LABELS})
    sides, text = (schema.outputs, schema.terms["mean"]), None
    if formula is not None:
        text = update_formula(*sides, formula)
        remembered = {**sides[0].scope.values, **sides[1].scope.values}
        scope = ChainMap(remembered, namespace)  # type: ignore[arg-type]
        sides = parse_formula(text, frame, scope, list(filter(None, names.values())))
    kept = {}
    if "covariance" not in changes:
        kept = {role: terms for role, terms in schema.terms.items() if role not in ("mean", FRAME)}
        if sides[1] != schema.terms["mean"] and options["covariance"]._follows_mean():
            kept.setdefault(MEAN_TERMS, schema.terms["mean"])
    asked = {name: changes[name] for name in _FIT if name in changes}
    ways = (request.cov_kwds or {}).get("groups") or []
    if asked.get("cov_type", request.cov_type) != request.cov_type:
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
    return Revision(frame, sides, text, options | names, kept, replace(request, **asked))


def same_split(screen: Screen, trained: Array, held: Array, request: FitOptions) -> Array:
    """A mask of the calibration rows, in which every row that had a side keeps it.

    A row that only now is usable follows its date or its group, or else is drawn at random.
    """
    side = np.full(len(screen.y), np.nan)
    side[trained], side[held] = 0.0, 1.0
    if screen.time is not None:
        return screen.time > screen.time[trained].max()
    unit = np.arange(len(side)) if screen.groups is None else screen.groups + 1
    drawn = np.random.default_rng([request.random_state, 5]).random(unit.max() + 1)
    known = pd.Series(side).groupby(unit).transform("max").to_numpy()
    share = len(held) / (len(held) + len(trained))
    return np.where(np.isnan(known), drawn[unit] < share, known == 1)
