"""The mean as a covariance's likelihood sees it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False)
class MeanDesign:
    """``offset (n, k) + values (n, p) @ coef``, where `terms` names the p columns.

    If it is `joint`, the likelihood estimates ``coef``. Otherwise there are no columns.
    """

    offset: Array
    values: Array
    terms: tuple[str, ...]
    joint: bool = True

    @classmethod
    def fixed(cls, center: Array) -> MeanDesign:
        """A mean that is known to be ``center (n, k)``."""
        return cls(center, np.empty((len(center), 0)), (), joint=False)
