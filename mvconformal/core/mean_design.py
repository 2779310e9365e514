"""The mean as a covariance's likelihood sees it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .levels import Levels
from .structure import Structure


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``Σ matrix (q, k, p) * coef.T = values (q,)``, whose q rows are independent."""

    matrix: Array
    values: Array

    def free_shares(self) -> Array:
        """How much of a parameter each coefficient (k, p) is: a half each, where two are equal."""
        rows = np.linalg.qr(self.matrix.reshape(len(self.values), -1).T)[0]
        return (1 - (rows**2).sum(axis=1)).round(10).reshape(self.matrix.shape[1:])


@dataclass(frozen=True, eq=False)
class MeanDesign:
    """``offset (n, k) + values (n, p) @ coef``, plus an effect for each of the `levels`.

    `terms` names the p columns, and `structure` says which output has which. If the mean is
    `joint`, the likelihood estimates ``coef``. Otherwise there are no columns. After a fit,
    ``smoothing (k, p)`` is the penalty on each squared coefficient.
    """

    offset: Array
    values: Array
    terms: tuple[str, ...]
    joint: bool = True
    structure: Structure = Structure()
    restrictions: Restrictions | None = None
    levels: Levels | None = None
    smoothing: Array | None = None

    @classmethod
    def fixed(cls, center: Array) -> MeanDesign:
        """A mean that is known to be ``center (n, k)``."""
        return cls(center, np.empty((len(center), 0)), (), joint=False)

    @property
    def shared(self) -> bool:
        """Whether all outputs have the same columns, with free and unpenalised coefficients."""
        structure = self.structure
        return structure.equations is None and not structure.wiggly and self.restrictions is None

    @property
    def plain(self) -> bool:
        """Whether it is `shared`, and absorbs nothing."""
        return self.shared and self.levels is None


@dataclass(frozen=True, eq=False)
class MeanEstimate:
    """``coef (p, k)`` on a `MeanDesign`, and the unaliased columns that each output has `kept`.

    ``effects (k, L)`` are those of its levels, and `smoothing` is as there.
    """

    coef: Array
    kept: tuple[Array, ...]
    effects: Array | None = None
    smoothing: Array | None = None
