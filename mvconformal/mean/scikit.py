"""A scikit-learn regressor as the mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ..arrays import Array
from ..exceptions import ArgumentTypeError, FormulaError, MeanModelWarning, warn
from ..parallel import Workers
from ..rows import Rows
from .crossfit import cross_fit
from .protocol import FittedMean, Mean


def _parts(value: Any) -> Iterator[Any]:
    """An estimator and everything nested in its arguments, the grids of a search included."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)


def is_fitted(estimator: Any) -> bool:
    """Whether scikit-learn takes an estimator to be fitted."""
    try:
        check_is_fitted(estimator)
    except (NotFittedError, TypeError, AttributeError):
        return False
    return True


def _inputs(rows: Rows) -> Any:
    return np.ascontiguousarray(rows.predictors()) if rows.frame is None else rows.frame


def _predict(estimator: Any, rows: Rows) -> Array:
    return np.asarray(estimator.predict(_inputs(rows)), float).reshape(len(rows), -1)


@dataclass(frozen=True, eq=False)
class ScikitMean(Mean):
    """Clones of `estimator`: one for all outputs if it takes several, else one for each."""

    estimator: Any

    @classmethod
    def of(cls, estimator: Any) -> ScikitMean:
        """Check what the user passed, and keep a copy that later changes do not reach."""
        name = type(estimator).__name__
        if hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
            raise ArgumentTypeError(f"mean={name} is a classifier. Pass a regressor.")
        if is_fitted(estimator):
            warn(
                f"The {name} given as mean= is already fitted, but a fresh copy will be trained. "
                "To use it as it is, pass mean=mvc.Prefit(estimator).",
                MeanModelWarning,
            )
        return cls(clone(estimator))

    def _frame_columns(self, variables: Sequence[str]) -> Sequence[str] | None:
        by_name = any(isinstance(part, ColumnTransformer) for part in _parts(self.estimator))
        return variables if by_name else None

    def _takes_several(self) -> bool:
        try:
            return bool(get_tags(self.estimator).target_tags.multi_output)
        except AttributeError:
            return False

    def _weight_argument(self) -> str | None:
        final, prefix = self.estimator, ""
        while isinstance(final, Pipeline):
            prefix, final = f"{prefix}{final.steps[-1][0]}__", final.steps[-1][1]
        return f"{prefix}sample_weight" if has_fit_parameter(final, "sample_weight") else None

    def _fit_one(self, seed: int, rows: Rows, batch: Sequence[int]) -> Any:
        estimator = clone(self.estimator)
        for part in _parts(estimator):
            if getattr(part, "random_state", 0) is None:
                part.random_state = seed
        argument = None if rows.weights is None else self._weight_argument()
        extra = {} if argument is None else {argument: rows.unit_weights()}
        several = len(batch) > 1 or type(estimator).__name__.startswith(
            ("MultiOutput", "MultiTask")
        )
        estimator.fit(_inputs(rows), rows.y[:, batch] if several else rows.y[:, batch[0]], **extra)
        return estimator

    def _fit(self, rows: Rows, workers: Workers) -> tuple[FittedScikit, Array]:
        name, k = type(self.estimator).__name__, rows.y.shape[1]
        if not _inputs(rows.take(slice(1))).shape[1]:
            raise FormulaError(f'The formula gives {name} no predictors. Use mean="linear".')
        if rows.weights is not None and self._weight_argument() is None:
            warn(
                f"{name} takes no sample_weight, so the mean is fitted without the sampling "
                "weights. The covariance and the calibration still use them.",
                MeanModelWarning,
            )
        fit = partial(self._fit_one, workers.seed)
        if k > 1 and self._takes_several() and not np.isnan(rows.y).any():
            try:
                models, center = cross_fit(rows, [list(range(k))], fit, _predict, workers)
                return FittedScikit(tuple(models)), center
            except ValueError:
                # A pipeline has its last step's tags, but an earlier step may want one output.
                # Any other fault is met again below.
                pass
        models, center = cross_fit(rows, [[j] for j in range(k)], fit, _predict, workers)
        return FittedScikit(tuple(models)), center


@dataclass(frozen=True, eq=False)
class FittedScikit(FittedMean):
    """One fitted estimator for all outputs, or one for each."""

    models: tuple[Any, ...]

    def predict(self, rows: Rows, workers: Workers) -> Array:
        return np.hstack([_predict(model, rows) for model in self.models])

    def describe(self) -> tuple[str, list[str]]:
        final = self.models[0]
        while isinstance(final, Pipeline):
            final = final.steps[-1][1]
        return type(final).__name__, []

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        return {name: self.models[j % len(self.models)] for j, name in enumerate(outputs)}
