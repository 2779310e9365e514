"""What is left of a fit where there can be no sets."""

from __future__ import annotations

import dataclasses
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from ..core.arrays import Array
from ..exceptions import (
    CalibrationWarning,
    DataError,
    warn,
)
from ..mean.wrappers import selects_columns


@dataclasses.dataclass(frozen=True, eq=False)
class PlainFit:
    """The mean alone, where the data leave no errors to model: a regressor must still predict."""

    estimator: Any
    reason: str

    @classmethod
    def of(cls, mean: Any, predictors: pd.DataFrame, y: Array, error: DataError) -> PlainFit:
        """With a warning. Data that a plain regressor refuses too are at fault: `error` stands."""
        if not selects_columns(mean) and any(dtype == "category" for dtype in predictors.dtypes):
            raise error  # A plain regressor would take numbered categories for numbers.
        try:
            estimator = (LinearRegression() if mean == "linear" else clone(mean)).fit(predictors, y)
        except (ValueError, TypeError):
            raise error from None
        warn(f"Only the mean is fitted, so there are no sets. {error}", CalibrationWarning)
        return cls(estimator, str(error))
