"""What a shape is asked to do: score rows, and turn a threshold back into sets.

It knows nothing of groups, strata, weights or time, which enter through the threshold alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..conformal import View
from ..core.arrays import Array
from ..elliptical import Moments


@dataclass(frozen=True, eq=False)
class ViewedRows:
    """n rows under a `view`: their moments on its p axes, and the ``revealed (n, g)`` outputs."""

    view: View
    law: Moments
    revealed: Array

    def __len__(self) -> int:
        return len(self.law)

    def take(self, index: Array | slice) -> ViewedRows:
        """Some of the rows."""
        return replace(self, law=self.law.take(index), revealed=self.revealed[index])


class Score(ABC):
    """A fixed function of a row and its outputs. Larger is less ordinary; any sign will do."""

    @abstractmethod
    def scores(self, rows: ViewedRows, target: Array) -> Array:
        """``target (n, p) -> (n, c)``, NaN where there is nothing to score.

        Each of the c columns is calibrated by itself. A set of all axes has one.
        """

    def observed(self, view: View, known: Array) -> Array:
        """From the axes that are ``known (n, p)``, the share (n, c) of each score's own that is."""
        return np.asarray(view.dimensions(known) / view.rank)[:, None]
