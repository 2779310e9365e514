"""What keeps the variance of an exact fit above zero, as the likelihood in memory does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, cross
from ..core.blocks import Blocks
from ..covariance.cholesky.information import Derivatives

#: Where the floor is a smaller share of every variance, its derivatives are left out.
_FELT = 1e-9


@dataclass(frozen=True, eq=False)
class FloorTerm:
    """What a floor on the squared errors adds to a log-likelihood and to its derivatives."""

    value: float
    score: Array | float = 0.0
    information: Array | float = 0.0

    @classmethod
    def of(
        cls, floor: Array, eta: Array, derivatives: Derivatives, blocks: tuple[Blocks, ...]
    ) -> FloorTerm:
        """For a ``floor (k,)``, at the log-variances ``eta (k, n or 1)`` without any offset."""
        shares = floor[:, None] * np.exp(-eta)
        halves = 0.5 * derivatives.weights * shares
        if not shares.max() > _FELT:
            return cls(-float(halves.sum()))
        size = sum(int(own.used.sum()) for own in blocks) + derivatives.df_estimated
        score, information = np.zeros(size), np.zeros((size, size))
        start, designs = int(blocks[0].used.sum()), derivatives.designs[1]
        for j, half in enumerate(halves):
            z = designs[j] if isinstance(designs, list) else designs
            own, start = slice(start, start + z.shape[1]), start + z.shape[1]
            score[own], information[own, own] = half @ z, cross(z, half, z)
        return cls(-float(halves.sum()), score, information)

    def __add__(self, other: FloorTerm) -> FloorTerm:
        return FloorTerm(
            self.value + other.value, self.score + other.score, self.information + other.information
        )
