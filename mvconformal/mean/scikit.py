"""A scikit-learn regressor as the mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array
from ..core.parallel import Workers
from ..core.rows import Rows
from ..exceptions import ArgumentTypeError, FormulaError, MeanModelWarning, warn
from . import wrappers
from .crossfit import cross_fit, explained
from .features import Features, learn_features, model_frame, names_columns
from .gaps import explaining_gaps, with_gaps
from .protocol import Columns, FittedMean, Mean

#: Outputs whose standard deviations differ by more than this are not to share one squared error.
_UNLIKE_SCALE = 5.0


def is_fitted(estimator: Any) -> bool:
    """Whether scikit-learn takes an estimator to be fitted."""
    try:
        check_is_fitted(estimator)
    except (NotFittedError, TypeError, AttributeError):
        return False
    return True


def _inputs(features: Features | None, rows: Rows) -> Any:
    if features is not None:
        return model_frame(features, rows)
    return np.ascontiguousarray(rows.predictors()) if rows.frame is None else rows.frame


def _predict(features: Features | None, estimator: Any, rows: Rows) -> Array:
    return np.asarray(estimator.predict(_inputs(features, rows)), float).reshape(len(rows), -1)


def _what_was_given(inputs: Any, rows: Rows) -> str:
    if hasattr(inputs, "columns"):
        dtypes = [f"{name} ({dtype})" for name, dtype in inputs.dtypes.items()]
        return f"It was given a frame of {', '.join(dtypes[:20])}. Name or encode those columns."
    names = [name for name in rows.names("mean") if name != "Intercept"]
    return (
        f"It was given the design matrix as an array, with the columns {', '.join(names[:20])}. "
        "If it needs a frame of the formula's variables, begin it with a ColumnTransformer."
    )


def _warn_of_pooling(fitted: Any, rows: Rows) -> None:
    pooled = wrappers.pooled_outputs(fitted, rows.y)
    if pooled is None:
        return
    name, spread = pooled[0], pooled[1].std(axis=0)
    if spread.max() > _UNLIKE_SCALE * spread.min() > 0:
        warn(
            f"{name} minimises one squared error over all outputs, and the standard deviation of "
            f"'{rows.outputs[spread.argmax()]}' is {spread.max() / spread.min():,.0f} times that "
            f"of '{rows.outputs[spread.argmin()]}'. The smaller output is neglected, and its "
            "interval can be much too wide. Pass mean=MultiOutputRegressor(estimator), or "
            "mean=TransformedTargetRegressor(estimator, transformer=StandardScaler()).",
            MeanModelWarning,
        )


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

    def frame_columns(self, variables: Columns, available: Columns | None = None) -> Columns | None:
        by_name = wrappers.selects_columns(self.estimator)
        return variables if by_name or names_columns(self.estimator, variables) else None

    def map_estimator(self, change: Callable[[Any], Any]) -> ScikitMean:
        return ScikitMean(change(self.estimator))

    def _fit_one(
        self, seed: int, features: Features | None, rows: Rows, batch: Sequence[int]
    ) -> Any:
        estimator = clone(self.estimator)
        wrappers.seed_unseeded(estimator, seed)
        extra: dict[str, Array] = {}
        if rows.weights is not None and (argument := wrappers.weight_argument(estimator)):
            extra[argument] = rows.unit_weights()
        if rows.groups is not None and wrappers.splits_by_group(estimator):
            extra["groups"] = rows.groups
        several = len(batch) > 1 or wrappers.needs_matrix(estimator)
        y = rows.y[:, batch if several else batch[0]]
        # The arguments are addressed by step, which metadata routing would refuse.
        with config_context(enable_metadata_routing=False if extra else None):
            estimator.fit(_inputs(features, rows), y, **extra)
        return estimator

    def estimate(self, rows: Rows, workers: Workers) -> tuple[FittedScikit, Array]:
        name, features = type(self.estimator).__name__, None
        explanation, rows = explaining_gaps(name, rows), with_gaps(rows)
        if rows.frame is not None and not wrappers.selects_columns(self.estimator):
            features = learn_features(rows)
        first = _inputs(features, rows.take(slice(1)))
        if not first.shape[1]:
            raise FormulaError(f'The formula gives {name} no predictors. Use mean="linear".')
        if rows.weights is not None and wrappers.weight_argument(self.estimator) is None:
            warn(
                f"{name} takes no sample_weight, so the mean is fitted without the rows' "
                "weights. The covariance and the calibration still use them.",
                MeanModelWarning,
            )
        with explained(name, _what_was_given(first, rows)), explanation:
            models, center = self._cross_fit(features, rows, workers)
        if len(models) < rows.y.shape[1]:
            _warn_of_pooling(models[0], rows)
        if rows.frame is not None and (lost := wrappers.unselected(models[0], rows.frame)):
            warn(
                f"A column selector in {name} matches no column, and {', '.join(lost)} is dropped. "
                "The columns arrive in their own dtypes: select them by those, or by name.",
                MeanModelWarning,
            )
        return FittedScikit(tuple(models), features), center

    def _cross_fit(
        self, features: Features | None, rows: Rows, workers: Workers
    ) -> tuple[list[Any], Array]:
        fit, predict = partial(self._fit_one, workers.seed, features), partial(_predict, features)
        k = rows.y.shape[1]
        if k > 1 and wrappers.takes_several(self.estimator) and not np.isnan(rows.y).any():
            # A pipeline has its last step's tags, but an earlier step may want one output.
            # Any other fault is met again below.
            with suppress(ValueError):
                return cross_fit(rows, [list(range(k))], fit, predict, workers)
        return cross_fit(rows, [[j] for j in range(k)], fit, predict, workers)


@dataclass(frozen=True, eq=False)
class FittedScikit(FittedMean):
    """One fitted estimator for all outputs, or one for each.

    They are given the frame that `features` describes; else the raw columns, or else the design.
    """

    models: tuple[Any, ...]
    features: Features | None = None

    @property
    def foreign(self) -> bool:
        return True

    def predict(self, rows: Rows, workers: Workers) -> Array:
        with explaining_gaps(self.describe()[0], rows):
            given = with_gaps(rows)
            return np.hstack([_predict(self.features, model, given) for model in self.models])

    def describe(self) -> tuple[str, list[str]]:
        final = self.models[0]
        while isinstance(final, Pipeline):
            final = final.steps[-1][1]
        return type(final).__name__, []

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        return {name: self.models[j % len(self.models)] for j, name in enumerate(outputs)}
