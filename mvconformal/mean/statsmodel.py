"""A statsmodels model class as the mean, fitted output by output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..basis import Basis, named_basis
from ..exceptions import MeanModelWarning, warn
from ..parallel import Workers
from ..rows import Rows
from .crossfit import cross_fit
from .protocol import FittedMean, Mean


def is_model_class(value: object) -> bool:
    """Whether `value` is a statsmodels model class, or a partial of one."""
    from statsmodels.base.model import Model

    inner = value.func if isinstance(value, partial) else value
    return isinstance(inner, type) and issubclass(inner, Model)


def _predict(fitted: tuple[Any, Array], rows: Rows) -> Array:
    results, kept = fitted
    return np.asarray(results.predict(rows.design("mean")[:, kept]), float)


@dataclass(frozen=True, eq=False)
class StatsmodelsMean(Mean):
    """``factory(endog, exog).fit()`` for each output, on the design with its intercept."""

    factory: Any

    def _fit_one(self, rows: Rows, batch: Sequence[int]) -> tuple[Any, Array]:
        from statsmodels.discrete.discrete_model import DiscreteModel

        design = rows.design("mean")
        kept = Basis.of(design).kept
        model = self.factory(rows.y[:, batch[0]], design[:, kept])
        return model.fit(**({"disp": 0} if isinstance(model, DiscreteModel) else {})), kept

    def _fit(self, rows: Rows, workers: Workers) -> tuple[FittedStatsmodels, Array]:
        named_basis(rows, "mean")
        if rows.weights is not None:
            warn(
                "A statsmodels mean is fitted without the sampling weights. The covariance and "
                'the calibration still use them; mean="linear" uses them throughout.',
                MeanModelWarning,
            )
        batches = [[j] for j in range(rows.y.shape[1])]
        # statsmodels changes the warning filters as it works, which is not safe in threads.
        models, center = cross_fit(rows, batches, self._fit_one, _predict, workers.serial())
        return FittedStatsmodels(tuple(models), rows.names("mean")), center


@dataclass(frozen=True, eq=False)
class FittedStatsmodels(FittedMean):
    """For each output, statsmodels' results and the design columns that they use."""

    models: tuple[tuple[Any, Array], ...]
    terms: tuple[str, ...]

    def predict(self, rows: Rows, workers: Workers) -> Array:
        return np.column_stack([_predict(model, rows) for model in self.models])

    def describe(self) -> tuple[str, list[str]]:
        name = type(self.models[0][0].model).__name__
        return name, [f"The mean's coefficients and standard errors are {name}'s own."]

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        return {name: results for name, (results, _) in zip(outputs, self.models)}

    def tables(
        self, outputs: Sequence[str], alpha: float
    ) -> dict[str, dict[str, dict[str, float]]]:
        tables = {}
        for name, (results, kept) in zip(outputs, self.models):
            terms, bounds = [self.terms[i] for i in kept], results.conf_int(alpha)
            letter = "t" if results.use_t else "z"
            columns = {
                "coef": results.params,
                "std err": results.bse,
                letter: results.tvalues,
                f"P>|{letter}|": results.pvalues,
                f"[{alpha / 2:g}": bounds[:, 0],
                f"{1 - alpha / 2:g}]": bounds[:, 1],
            }
            tables[f"Mean of {name}"] = {key: dict(zip(terms, v)) for key, v in columns.items()}
        return tables
