"""The linear mean. Its coefficients come from the covariance's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..core.arrays import Array
from ..core.mean_design import MeanDesign
from ..core.parallel import Workers
from ..core.rows import Rows
from .protocol import FittedMean, Mean


@dataclass(frozen=True)
class LinearMean(Mean):
    """The specification behind ``mean="linear"``: every output on all terms of the right side."""

    linear: ClassVar[bool] = True

    def estimate(self, rows: Rows, workers: Workers) -> tuple[FittedLinear, Array]:
        """The mean at zero coefficients, from which the likelihood starts."""
        p, k = len(rows.names("mean")), len(rows.outputs)
        return FittedLinear(np.zeros((p, k)), np.arange(p)), np.broadcast_to(0.0, rows.y.shape)


@dataclass(frozen=True, eq=False)
class FittedLinear(FittedMean):
    """``coef (p, k)``, which is zero but for the unaliased columns `kept`."""

    coef: Array
    kept: Array

    linear: ClassVar[bool] = True

    @property
    def aliased(self) -> list[int]:
        return np.delete(np.arange(len(self.coef)), self.kept).tolist()

    def predict(self, rows: Rows, workers: Workers) -> Array:
        return (self.coef.T @ rows.design("mean").T).T

    def describe(self) -> tuple[str, list[str]]:
        return "linear", []

    def design(self, rows: Rows, center: Array) -> MeanDesign:
        offset = np.broadcast_to(0.0, center.shape)
        return MeanDesign(offset, rows.design("mean"), rows.names("mean"))

    def with_coefficients(self, coef: Array, kept: Array) -> FittedLinear:
        return FittedLinear(coef, kept)

    def equation(self, j: int) -> tuple[Array, Array]:
        return self.kept, self.coef[self.kept, j]
