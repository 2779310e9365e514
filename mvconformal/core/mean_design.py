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

    def fixed_values(self) -> Array:
        """The value (k, p) of each coefficient that they fix, and NaN for the others."""
        rows = self.matrix.reshape(len(self.values), -1)
        span, units = restricted_span(rows)
        values = np.linalg.lstsq(rows / units, self.values, rcond=None)[0] / units
        fixed = (span**2).sum(axis=1) > 1 - 1e-12
        return np.where(fixed, values, np.nan).reshape(self.matrix.shape[1:])


def restricted_span(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis (P, q) for the rows of ``matrix (q, P) / units``, and those units (P,).

    In them each coefficient's largest weight is one, so its own units do not matter.
    """
    peaks = np.abs(matrix).max(axis=0, initial=0.0)
    units = np.where(peaks > 0, peaks, 1.0)
    return np.linalg.qr((matrix / units).T)[0], units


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
