"""Scorers of prediction sets, for ``scoring=``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from ..core.types import Data
from ..exceptions import (
    ArgumentTypeError,
    DataError,
)
from .regressor import ConformalRegressor


def _unwrapped(estimator: Any, X: Any) -> tuple[ConformalRegressor, Any]:
    """The regressor at the end of any pipelines and searches, and what it is given for `X`."""
    while not isinstance(estimator, ConformalRegressor):
        if isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ArgumentTypeError(
                "This scorer takes a fitted ConformalRegressor, or a pipeline or a search that "
                f"ends in one; got {type(estimator).__name__}."
            )
    return estimator, X


def width_scorer(estimator: BaseEstimator, X: Data, y: ArrayLike | None = None) -> float:
    """Minus the mean width of the sets, for ``scoring=``: the smallest sets score highest.

    Parameters
    ----------
    estimator : ConformalRegressor
        Or a pipeline or a search that ends in one. It must be fitted.
    X, y : array_like or DataFrame
        Rows that the fit did not see. The width does not depend on `y`.

    Returns
    -------
    float
        Minus the mean of volume^(1/k).

    Examples
    --------
    >>> import mvconformal as mvc
    >>> from mvconformal.sklearn import ConformalRegressor, width_scorer
    >>> data = mvc.datasets.diabetes()
    >>> X, y = data[["age", "bmi"]], data[["glucose", "ldl"]]
    >>> width_scorer(ConformalRegressor().fit(X[:340], y[:340]), X[340:], y[340:]) < 0
    True
    """
    model, X = _unwrapped(estimator, X)
    return -float(model.predict_set(X).width.mean())


def coverage_scorer(estimator: BaseEstimator, X: Data, y: ArrayLike) -> float:
    """Minus the distance of the sets' coverage from their level, for ``scoring=``.

    Every model covers at the level on average, so this is a check, and no way to choose one.

    Parameters
    ----------
    estimator : ConformalRegressor
        Or a pipeline or a search that ends in one. It must be fitted.
    X, y : array_like or DataFrame
        Rows that the fit did not see. Each is judged on the outputs that it has.

    Returns
    -------
    float

    Examples
    --------
    >>> import mvconformal as mvc
    >>> from mvconformal.sklearn import ConformalRegressor, coverage_scorer
    >>> data = mvc.datasets.diabetes().sample(frac=1, random_state=0)
    >>> X, y = data[["age", "bmi"]], data[["glucose", "ldl"]]
    >>> coverage_scorer(ConformalRegressor().fit(X[:340], y[:340]), X[340:], y[340:]) > -0.1
    True
    """
    model, given = _unwrapped(estimator, X)
    sets = model.predict_set(given)
    values = model._outputs(X, y)  # noqa: SLF001 (as `score` reads them)
    if np.isnan(values).all():
        raise DataError(
            f"Every output is missing in these {len(values)} rows, so they have no coverage. "
            "Score rows that have outputs."
        )
    return -abs(float(sets.contains(values).mean()) - (1 - model.alpha))
