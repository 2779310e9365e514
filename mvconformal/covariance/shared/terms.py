"""The terms of a covariance's linear predictor, as `LogCholesky` and `LowRank` prepare them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.basis import Basis, named_basis
from ...core.rows import INTERCEPT, MEAN_TERMS, Rows
from ...exceptions import FormulaError, IdentificationWarning, warn
from .long_tails import Transform, basis_on, choose_transform, transformed
from .pilot import Pilot


def role_of(argument: str, formula: str | None) -> str:
    """The design that a covariance's formula stands for."""
    if formula is None:
        return MEAN_TERMS
    return INTERCEPT if formula.replace(" ", "") in ("~1", "1") else argument


@dataclass(frozen=True, eq=False)
class PredictorTerms:
    """The columns ``design (n, q)`` called `names`, after `transform`, with their `basis`."""

    names: tuple[str, ...]
    design: Array
    basis: Basis
    transform: Transform = ()

    @classmethod
    def of(cls, rows: Rows, role: str, pilot: Pilot) -> PredictorTerms:
        """The terms of a role. The basis is the mean's own if the design is."""
        names, design = rows.names(role), rows.design(role)
        shared = role == MEAN_TERMS and design is pilot.mean.values
        basis = pilot.x if shared else named_basis(design, names, role)
        if role == "scale" and not basis.size:
            raise FormulaError("The formula in scale= has no terms. Use '~ 1' for a constant.")
        return cls(names, design, basis)

    def choose_transform(self, x: Basis, errors: Array, weights: Array) -> Transform:
        """The transform that suits the standardised ``errors (n, k)`` of least squares on `x`."""
        return choose_transform(self.design, self.basis.kept, self.names, x.values, errors, weights)

    def under(self, transform: Transform) -> PredictorTerms:
        """These terms with their long tails transformed."""
        if not transform:
            return self
        design = transformed(self.design, transform)
        basis = basis_on(design, self.basis.kept)
        return replace(self, design=design, basis=basis, transform=transform)

    def tie_unit_leverage_rows(self) -> Array:
        """The penalty that keeps one row from deciding its own variance, with a warning.

        It ties the linear predictor of such a row, as the only one of a level, to the average.
        """
        basis = self.basis
        rows = np.flatnonzero(basis.leverages() > 1 - 1e-8) if basis.size > 1 else np.zeros(0, int)
        # With as many terms as rows every row has unit leverage, and only the ridge can help.
        if not 0 < len(rows) < len(self.design):
            return np.zeros((basis.size,) * 2)
        effect = np.abs(basis.to_design @ basis.values[rows].T) * np.ptp(self.design, 0)[:, None]
        terms = np.array(self.names, object)[(effect > 1e-6 * effect.max(axis=0)).any(axis=1)]
        warn(
            f"{len(rows)} training row(s) alone would decide their own covariance, through "
            f"{', '.join(terms[:8])} (a level with one row?). It is tied to the average instead. "
            "Merge rare levels, or leave the term out of the covariance's formulas.",
            IdentificationWarning,
        )
        offsets = basis.values[rows] - basis.constant()
        return 2.0 * offsets.T @ offsets
