"""The linear mean. Its coefficients come from the covariance's likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.arrays import Array
from ..core.parallel import Workers
from ..core.rows import Rows
from .protocol import FittedMean


@dataclass(frozen=True, eq=False)
class FittedLinear(FittedMean):
    """``coef (p, k)``, which is zero but for the unaliased columns `kept`."""

    coef: Array
    kept: Array

    def predict(self, rows: Rows, workers: Workers) -> Array:
        return (self.coef.T @ rows.design("mean").T).T

    def describe(self) -> tuple[str, list[str]]:
        return "linear", []
