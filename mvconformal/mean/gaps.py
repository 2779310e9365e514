"""Missing predictors and the user's own model: who takes them, and what it is then given."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import get_tags

from ..core.rows import Rows
from ..frames.gaps import WITH_GAPS
from . import wrappers
from .crossfit import explained

_BOOSTERS = ("lightgbm", "xgboost", "catboost")
_REMEDY = (
    'Under missing="pass" it is given NaN. If it cannot take that, put an imputer before it, or '
    'use missing="impute".'
)


def takes_gaps(model: Any) -> bool | None:
    """Whether it has a way of its own with missing values; None if it does not say."""
    if any("Imputer" in type(part).__name__ for part in wrappers.parts(model)):
        return True
    final = wrappers.innermost(model)
    if type(final).__module__.startswith(_BOOSTERS):
        return True
    if type(final).__module__.startswith("statsmodels"):
        return False
    try:
        return bool(get_tags(final).input_tags.allow_nan)
    except AttributeError:
        return None


def explaining_gaps(name: str, rows: Rows) -> AbstractContextManager[None]:
    """Around a call of the user's model: if it fails on rows with gaps, the error says so."""
    if rows.frame is not None:
        holed = WITH_GAPS in rows.designs and rows.frame.isna().to_numpy().any()
    else:
        holed = WITH_GAPS in rows.designs and np.isnan(rows.designs[WITH_GAPS]).any()
    return explained(name, _REMEDY) if holed else nullcontext()


def with_gaps(rows: Rows) -> Rows:
    """Under ``missing="pass"``, `rows` with NaN in the mean's design in place of imputed values."""
    if WITH_GAPS not in rows.designs:
        return rows
    places = {name: j for j, name in enumerate(rows.names(WITH_GAPS))}
    names = tuple(name for name in rows.names("mean") if name in places)
    matrix = np.asfortranarray(rows.designs[WITH_GAPS][:, [places[name] for name in names]])
    return replace(rows, designs={"mean": matrix}, columns={"mean": names})
