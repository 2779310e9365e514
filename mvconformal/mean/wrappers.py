"""What a regressor takes and does, when it sits inside pipelines, searches and other wrappers."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn import ensemble
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_selector
from sklearn.feature_selection import RFECV
from sklearn.linear_model import MultiTaskElasticNet, MultiTaskElasticNetCV, MultiTaskLassoCV
from sklearn.model_selection import KFold
from sklearn.multioutput import MultiOutputRegressor, RegressorChain
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ..core.arrays import Array

_MULTI_TASK = MultiTaskElasticNet, MultiTaskElasticNetCV, MultiTaskLassoCV
_FORESTS = ensemble.RandomForestRegressor, ensemble.ExtraTreesRegressor
_ONE_BY_ONE = MultiOutputRegressor, RegressorChain
#: Those whose splits, weights or choice of predictors serve the sum of the outputs' squared errors.
_POOLING = DecisionTreeRegressor, MLPRegressor, *_FORESTS, *_MULTI_TASK


def parts(value: Any) -> Iterator[Any]:
    """An estimator and everything nested in its arguments, the grids of a search included."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from parts(item)


def seed_unseeded(estimator: Any, seed: int) -> None:
    """Give `seed` to every part that would otherwise draw from numpy's global generator."""
    for part in parts(estimator):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
        elif _shuffles_without_seed(part):
            part.cv = KFold(part.cv, shuffle=True, random_state=seed)


def _shuffles_without_seed(part: Any) -> bool:
    """From scikit-learn 1.9 on, a `TargetEncoder` takes a seed only through its splitter."""
    return (
        isinstance(part, TargetEncoder)
        and isinstance(part.cv, Integral)
        and getattr(part, "random_state", "deprecated") == "deprecated"
        and bool(getattr(part, "shuffle", True))
    )


def _wrapped(estimator: Any) -> Any:
    """The regressor to which a wrapper hands its work, fitted if there is one; else None."""
    if isinstance(estimator, Pipeline):
        return estimator.steps[-1][1]
    names = ("best_estimator_", "regressor_", "regressor", "estimator", "base_estimator")
    return next((v for name in names if hasattr(v := getattr(estimator, name, None), "fit")), None)


def _layers(estimator: Any) -> Iterator[Any]:
    while estimator is not None:
        yield estimator
        estimator = _wrapped(estimator)


def innermost(estimator: Any) -> Any:
    """The regressor inside any pipelines, searches and other wrappers."""
    return list(_layers(estimator))[-1]


def search_grid(search: Any) -> Any:
    """The grid or grids of a search; none for any other estimator."""
    return getattr(search, "param_grid", getattr(search, "param_distributions", []))


def selects_columns(estimator: Any) -> bool:
    """Whether a ``ColumnTransformer`` is anywhere inside."""
    return any(isinstance(part, ColumnTransformer) for part in parts(estimator))


def unselected(fitted: Any, frame: pd.DataFrame) -> list[str]:
    """The columns that a first ``ColumnTransformer`` drops while a selector in it finds none."""
    for layer in _layers(fitted):
        first = layer.steps[0][1] if isinstance(layer, Pipeline) else None
        if isinstance(first, ColumnTransformer) and first.remainder == "drop":
            selectors = [c for *_, c in first.transformers if isinstance(c, make_column_selector)]
            name, _, rest = first.transformers_[-1]
            if name == "remainder" and not all(select(frame.iloc[:1]) for select in selectors):
                names = [c if isinstance(c, str) else frame.columns[c] for c in list(rest)]
                return [f"{name!r} ({frame[name].dtype})" for name in names]
    return []


def weight_argument(estimator: Any) -> str | None:
    """The keyword under which ``fit`` gets sample weights to the regressor, if there is one."""
    inner = _wrapped(estimator)
    if isinstance(estimator, Pipeline):
        argument = weight_argument(inner)
        return argument and f"{estimator.steps[-1][0]}__{argument}"
    if isinstance(estimator, ensemble.VotingRegressor | ensemble.StackingRegressor):
        members = [member for _, member in estimator.estimators if member != "drop"]
        members += [m for m in [getattr(estimator, "final_estimator", None)] if m is not None]
        direct = all(weight_argument(member) == "sample_weight" for member in members)
        return "sample_weight" if direct else None
    if isinstance(estimator, TransformedTargetRegressor) and inner is None:
        return "sample_weight"
    if not hasattr(estimator, "fit") or isinstance(estimator, RFECV):
        return None
    if has_fit_parameter(estimator, "sample_weight") and not isinstance(estimator, _ONE_BY_ONE):
        return "sample_weight"
    signature = inspect.signature(estimator.fit).parameters.values()
    hands_on = inner is not None and any(p.kind is p.VAR_KEYWORD for p in signature)
    # A search's grid may put other regressors in place of its own.
    others = (part for part in parts(search_grid(estimator)) if hasattr(part, "predict"))
    return weight_argument(inner) if hands_on and all(map(weight_argument, others)) else None


def splits_by_group(estimator: Any) -> bool:
    """Whether this is a search whose folds need the rows' groups, as ``GroupKFold`` does."""
    splitter = type(getattr(estimator, "cv", None))
    return _wrapped(estimator) is not None and "Group" in splitter.__name__


def _target_tag(estimator: Any, name: str) -> bool | None:
    try:
        return bool(getattr(get_tags(estimator).target_tags, name))
    except AttributeError:
        return None


def needs_matrix(estimator: Any) -> bool:
    """Whether ``y`` must have two dimensions, even for one output."""
    return any(
        isinstance(layer, _ONE_BY_ONE + _MULTI_TASK)
        or type(layer).__name__.startswith(("MultiOutput", "MultiTask"))
        or _target_tag(layer, "single_output") is False
        for layer in _layers(estimator)
    )


def takes_several(estimator: Any) -> bool:
    """Whether one fit is to serve all outputs. A search is otherwise tuned for each output."""
    return bool(_target_tag(estimator, "multi_output")) or needs_matrix(estimator)


def pooled_outputs(fitted: Any, y: Array) -> tuple[str, Array] | None:
    """The regressor that sums its error over the outputs, if any, and ``y (n, k)`` as it saw it."""
    for layer in _layers(fitted):
        if isinstance(layer, _ONE_BY_ONE):
            break
        if isinstance(layer, TransformedTargetRegressor):
            y = np.asarray(layer.transformer_.transform(y))
        one_tree = getattr(layer, "multi_strategy", None) == "multi_output_tree"
        if isinstance(layer, _POOLING) or one_tree:
            return type(layer).__name__, y
    return None
