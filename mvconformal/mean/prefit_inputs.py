"""The columns that a model fitted elsewhere asks for, and the form in which it takes them."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import ArgumentError, MeanModelWarning, warn
from ..frames.dtypes import decoded, frame_of, numpy_backed
from .wrappers import selects_columns

#: Where scikit-learn, LightGBM's two interfaces, XGBoost and CatBoost keep their names.
_NAMES = ("feature_names_in_", "feature_name_", "feature_name", "feature_names", "feature_names_")


def _statsmodel(predictor: Any) -> Any:
    """The model behind statsmodels' results; None for anything else."""
    model = getattr(predictor, "model", None)
    return model if hasattr(model, "exog_names") else None


def _exog(model: Any) -> tuple[list[str] | None, int | None]:
    """The names of a statsmodels model's columns, if it was given any, and its constant's place."""
    data = getattr(model, "data", None)
    given, place = getattr(data, "orig_exog", None), getattr(data, "const_idx", None)
    if isinstance(given, pd.DataFrame | pd.Series):
        # exog_names also lists other parameters, such as a dispersion.
        names = [str(name) for name in pd.DataFrame(given).columns]
    else:
        names = [str(name) for name in model.exog_names or ()]
    if place is None:
        place = next((j for j, name in enumerate(names) if name in ("const", "Intercept")), None)
    elif given is not None and not (np.asarray(given).reshape(len(given), -1)[:, place] == 1).all():
        place = None
    unnamed = given is not None and not isinstance(given, pd.DataFrame | pd.Series)
    unnamed = unnamed or names == [str(j) for j in range(len(names))]
    return None if unnamed else names, None if place is None else int(place)


def _formula_variables(model: Any) -> list[str] | None:
    """The columns that the right side of a statsmodels formula reads."""
    frame: Any = getattr(getattr(model, "data", None), "frame", None)
    if not isinstance(getattr(model, "formula", None), str) or not hasattr(frame, "keys"):
        return None
    right = model.formula.partition("~")[2]
    quoted = r"""Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|`([^`]*)`|"[^"]*"|'[^']*'"""
    bare = r"(?<![\w.])(\w+)\b(?!\s*(?:\(|=[^=]))"
    words = {word for found in re.findall(f"{quoted}|{bare}", right) for word in found}
    return [str(name) for name in frame if str(name) in words - {""}]


def _own_names(predictor: Any) -> list[str] | None:
    """The columns that it was fitted on, less a constant; None if it knows them only by place."""
    if (model := _statsmodel(predictor)) is not None:
        if hasattr(model, "formula"):
            return _formula_variables(model)
        names, constant = _exog(model)
        return names and [name for j, name in enumerate(names) if j != constant]
    for attribute in _NAMES:
        found = getattr(predictor, attribute, None)
        if found is not None and not isinstance(found, str):
            names = [str(name) for name in (found() if callable(found) else found)]
            # What LightGBM and CatBoost call the columns of an array.
            prefix = "" if attribute == "feature_names_" else "Column_"
            return None if names == [f"{prefix}{j}" for j in range(len(names))] else names
    return None


def _sanitised(name: str) -> str:
    return re.sub(r"\W", "_", name)


def _match(name: str, columns: Sequence[str]) -> str | None:
    """The column called `name`, or so called once its spaces and signs are underscores."""
    if name in columns:
        return name
    alike = [column for column in dict.fromkeys(columns) if _sanitised(column) == _sanitised(name)]
    if len(alike) > 1:
        raise ArgumentError(
            f"The Prefit mean was fitted on {name!r}, which could be any of the columns {alike}. "
            "Say which with Prefit(..., columns=[...])."
        )
    return alike[0] if alike else None


def _moved(names: Sequence[str], columns: Sequence[str]) -> bool:
    """Whether taking `columns` by position would put one under another's name."""
    return any(_match(name, columns) not in (None, column) for name, column in zip(names, columns))


def in_own_order(predictor: Any, columns: Sequence[str]) -> Sequence[str]:
    """The user's `columns`, in the predictor's order if they bear its names; else as they are."""
    names = _own_names(predictor)
    found = [_match(name, columns) for name in names or ()]
    if names and all(found) and not hasattr(_statsmodel(predictor), "formula"):
        return [name for name in found if name is not None]
    return columns


def columns_for(
    predictor: Any, variables: Sequence[str], available: Sequence[str] | None
) -> Sequence[str]:
    """The columns of the data that it is to be given; `variables` if it names none."""
    names = _own_names(predictor)
    if names is None:
        return variables
    columns = variables if available is None else available
    found = [name if name in columns else _match(name, variables) for name in names]
    found = [column or _match(name, columns) for name, column in zip(names, found)]
    absent = [name for name, column in zip(names, found) if column is None]
    if not absent or available is None:
        return [column or name for name, column in zip(names, found)]
    given = [name for name in variables if name != "const" or not _statsmodel(predictor)]
    by_place = len(given) == len(names) and not _moved(names, given)
    if not by_place or hasattr(predictor, "feature_names_in_") or len(absent) < len(names):
        raise ArgumentError(
            f"The Prefit mean was fitted on the column(s) {absent}, which the data lack. Add them, "
            f"or pass Prefit(..., columns=[...]) with the data's names for {names}, in that order."
        )
    warn(
        f"The Prefit mean was fitted on {names}, which the data lack, so it is given {given} in "
        "their place. If that is right, say so with Prefit(..., columns=[...]).",
        MeanModelWarning,
    )
    return given


def _each(change: Callable[[pd.Series], pd.Series], frame: pd.DataFrame) -> pd.DataFrame:
    return frame_of({name: change(column) for name, column in frame.items()}, frame.index)


def _for_statsmodels(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    # A formula matches plain values to its own levels, but refuses a category with other levels.
    frame = _each(decoded, frame)
    if hasattr(model, "formula"):
        return frame
    names, constant = _exog(model)
    width = np.shape(model.exog)[-1] if names is None else len(names)
    if constant is not None and frame.shape[1] == width - 1:
        frame.insert(constant, names[constant] if names else "const", 1.0, allow_duplicates=True)
    return frame.astype(float)


def _matches_levels(predictor: Any) -> bool:
    """Whether it is a booster that refuses text, but recodes a category to its own levels."""
    if hasattr(predictor, "get_booster"):
        predictor = predictor.get_booster()
    if hasattr(predictor, "get_categories"):  # XGBoost, from 3.1 on
        return "c" in (predictor.feature_types or ())
    return bool(getattr(getattr(predictor, "booster_", predictor), "pandas_categorical", None))


def _text_as_category(column: pd.Series) -> pd.Series:
    return column.astype("category") if column.dtype.kind in "OU" else column


def _with_some_level(predictor: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """XGBoost fails on a category without levels, as text that is all missing gives."""
    booster = predictor.get_booster() if hasattr(predictor, "get_booster") else predictor
    for j, dtype in enumerate(frame.dtypes if hasattr(booster, "save_raw") else ()):
        if isinstance(dtype, pd.CategoricalDtype) and not len(dtype.categories):
            trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]
            own = trees.get("gbtree", trees)["model"]["cats"]["enc"][j]
            if own.get("offsets"):
                level = bytes(value % 256 for value in own["values"][: own["offsets"][1]]).decode()
                frame.isetitem(j, pd.Categorical([None] * len(frame), [level]))
    return frame


def call(predictor: Any, raw: pd.DataFrame) -> Any:
    """Its answer for `raw`, whose columns are in its order."""
    # Only a ColumnTransformer can tell Int64 from int64, and much else fails on the former.
    frame = raw.copy() if selects_columns(predictor) else _each(numpy_backed, raw)
    names, model = _own_names(predictor), _statsmodel(predictor)
    if model is not None:
        frame = _for_statsmodels(model, frame)
    elif names and len(names) == frame.shape[1] and not _moved(names, list(frame.columns)):
        frame = frame.set_axis(names, axis=1)
    if _matches_levels(predictor):
        frame = _with_some_level(predictor, _each(_text_as_category, frame))
    # XGBoost's Booster.predict takes only its own kind of matrix.
    predict = getattr(predictor, "inplace_predict", getattr(predictor, "predict", predictor))
    unnamed = hasattr(predictor, "n_features_in_") and names is None
    if unnamed or (raw.attrs.get("from_array", False) and names is None):
        return predict(_each(decoded, frame).to_numpy(copy=True))
    try:
        return predict(frame)
    except TypeError:
        # pandas does no arithmetic on a category, nor on what map() makes of one.
        if not any(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes):
            raise
        return predict(_each(decoded, _each(numpy_backed, raw)))
