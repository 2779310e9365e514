"""The frame for an estimator whose arguments name columns, as ``categorical_features`` does.

It is the design matrix with its names, in which a category is one column instead of dummies.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.rows import Rows
from ..frames.dtypes import cast, frame_of, numpy_backed
from .wrappers import parts, search_grid

#: A column's name, its place in the design if it is taken from there, and any categories.
Feature = tuple[str, int | None, pd.Index | None]
Features = tuple[Feature, ...]

_ABOUT_COLUMNS = re.compile("feature|col|variable|constraint|cst")
#: Boosters refuse these in a name.
_RESERVED = re.compile(r'[\[\]{}<>":,]')


def _holds_names(value: Any) -> bool:
    if isinstance(value, dict | list | tuple | set | pd.Index | np.ndarray):
        return any(isinstance(item, str) or _holds_names(item) for item in value)
    return False


def names_columns(estimator: Any, variables: Sequence[str]) -> bool:
    """Whether an argument, at any depth, refers to columns by name or asks for categories."""

    def is_named(key: str, value: Any) -> bool:
        if key.endswith("enable_categorical"):
            return value is True
        if not _ABOUT_COLUMNS.search(key.rpartition("__")[2]) or key.endswith("feature_types"):
            return False
        if isinstance(value, str):
            return value in variables or value.startswith("name:")
        return _holds_names(value)

    for part in parts(estimator):
        if hasattr(part, "get_params") and not isinstance(part, type):
            arguments = list(part.get_params(deep=False).items())
            grids = search_grid(part)
            for grid in [grids] if isinstance(grids, dict) else grids:
                listed = (item for item in grid.items() if isinstance(item[1], list | tuple))
                arguments += [(key, value) for key, values in listed for value in values]
            if any(is_named(key, value) for key, value in arguments):
                return True
    return False


def _category_behind(column: str, variables: Sequence[str]) -> str | None:
    """The variable of which a design column is a dummy or a contrast, if it is a main effect."""
    for name in (name for name in variables if name in column):
        own = rf"`?{re.escape(name)}`?"
        term = rf"{own}|(C|factor|as\.factor|relevel)\({own}(,[^:]*)?\)"
        if re.fullmatch(rf"({term})\[((?!\]:).)*\]", column):
            return name
    return None


def learn_features(rows: Rows) -> Features:
    """What `model_frame` is to hold, from the training rows."""
    raw, features = rows.frame, dict[str, Feature]()
    for place, column in enumerate(rows.names("mean")):
        if column in raw.columns:
            # A date is a number of days.
            own = raw[column].dtype.kind in "biuf"
            features[column] = column, None if own else place, None
        elif (name := _category_behind(column, list(raw.columns))) is None:
            if column != "Intercept":
                label = _RESERVED.sub("_", column)
                label = f"{label}_{place}" if label in features or label in raw.columns else label
                features[label] = label, place, None
        elif name not in features:
            levels = None if raw[name].dtype.kind == "b" else pd.Categorical(raw[name]).categories
            features[name] = name, None, levels
    return tuple(features.values())


def model_frame(features: Features, rows: Rows) -> pd.DataFrame:
    """The estimator's input for `rows`."""
    columns = {}
    for name, place, levels in features:
        if place is not None:
            columns[name] = pd.Series(rows.design("mean")[:, place])
        elif levels is None or isinstance(rows.frame[name].dtype, pd.CategoricalDtype):
            columns[name] = numpy_backed(rows.frame[name])
        else:
            columns[name] = cast(rows.frame[name], pd.CategoricalDtype(levels))
    return frame_of(columns, rows.frame.index)
