"""An interval for each axis by itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..conformal import View
from ..conformal.quantile import TIE
from ..core.arrays import Array
from ..elliptical.family import distance_at, is_gaussian, surprisal
from .protocol import Score, ViewedRows

_ROUNDING = 4 * np.finfo(float).eps


def half_widths(radius: Array, variance: Array, center: Array) -> Array:
    """``radius * sqrt(variance)``: zero along an axis with no variance, NaN for an empty set.

    It is widened in its last digits, so that a value tied with the threshold lies within the
    bounds, also after a back-transform, just as it lies in the set.
    """
    radius = np.where(radius < 0, np.nan, radius)
    half = np.where(variance > 0, radius, np.minimum(radius, 0.0)) * np.sqrt(variance)
    return half * (1 + TIE) + _ROUNDING * np.abs(center) * (variance > 0)


def interval_frame(
    names: tuple[str, ...], index: pd.Index, center: Array, lower: Array, upper: Array
) -> pd.DataFrame:
    """A frame with the columns (axis, "center" / "lower" / "upper")."""
    columns = pd.MultiIndex.from_product([names, ["center", "lower", "upper"]])
    values = np.stack([center, lower, upper], axis=2).reshape(len(index), len(columns))
    return pd.DataFrame(values, index=index, columns=columns)


def _squares(resid: Array, variance: Array) -> Array:
    """``resid² / variance``: zero along an axis with no variance, and NaN where it is missing."""
    return np.divide(
        resid**2, variance, out=np.where(np.isnan(resid), np.nan, 0.0), where=variance > 0
    )


@dataclass(frozen=True)
class AxisScore(Score):
    """The size of each axis's standardised residual."""

    def scores(self, rows: ViewedRows, target: Array) -> Array:
        return np.sqrt(_squares(target - rows.law.center, rows.law.variances()))

    def observed(self, view: View, known: Array) -> Array:
        return known


@dataclass(frozen=True)
class CellScore(AxisScore):
    """That of each output given the rest of its own row.

    Under Student's t, rows differ in their degrees of freedom, and are compared by tail area.
    """

    def scores(self, rows: ViewedRows, target: Array) -> Array:
        center, variance, df = rows.law.each_given_rest(target)
        squares = _squares(target - center, variance)
        if is_gaussian(df):
            return np.sqrt(squares)
        return np.column_stack(
            [surprisal(d2, 1, nu) for d2, nu in zip(squares.T, np.transpose(df))]
        )

    def radius(self, threshold: Array, df: float | Array) -> Array:
        """From a threshold (n,) to so many standard deviations."""
        return threshold if is_gaussian(df) else distance_at(threshold, 1, df)
