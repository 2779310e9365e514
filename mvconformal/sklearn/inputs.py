"""Predictors and outputs as scikit-learn passes them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd
from sklearn.utils import check_array

from ..core.arrays import Array


def has_names(data: Any) -> bool:
    """Whether this is a frame whose columns scikit-learn takes to be named."""
    return hasattr(data, "columns") and all(isinstance(name, str) for name in data.columns)


def numbered(prefix: str, count: int, taken: Collection[str]) -> list[str]:
    """Names for columns that have none. One that the user has `taken` gains an underscore."""
    names = [f"{prefix}{j + 1}" for j in range(count)]
    while any(name in taken for name in names):
        names = [f"{name}_" if name in taken else name for name in names]
    return names


def output_values(y: Any) -> Array:
    """(n,) or (n, k), with NaN where an output is missing."""
    return check_array(
        y, dtype=float, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y"
    )


def output_names(y: Any) -> list[str] | None:
    """The names that the user gave the outputs, if any."""
    if isinstance(y, pd.Series):
        return [y.name] if isinstance(y.name, str) else None
    return list(y.columns) if has_names(y) else None


def in_order(y: Any, names: list[str]) -> Array:
    """(n, k). A frame that has the outputs' names is read by them."""
    values = output_values(y[names] if has_names(y) and set(names) <= set(y.columns) else y)
    return values.reshape(len(values), -1)
