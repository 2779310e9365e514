"""What a mean model is asked to do. The protocol is internal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ..core.arrays import Array
from ..core.parallel import Workers
from ..core.rows import Rows


class FittedMean(ABC):
    """f(x), learned. Implementations are frozen dataclasses."""

    @abstractmethod
    def predict(self, rows: Rows, workers: Workers) -> Array:
        """(n, k)."""

    @abstractmethod
    def describe(self) -> tuple[str, list[str]]:
        """A short name for the summary's header, and sentences for its notes."""

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        """The fitted object behind each output, where the user supplied its kind."""
        return {}

    def tables(
        self, outputs: Sequence[str], alpha: float
    ) -> dict[str, dict[str, dict[str, float]]]:
        """What the summary shows of this mean, as ``{title: {column: {row: value}}}``."""
        return {}


class Mean(ABC):
    """A specification of a mean that is fitted apart from the covariance."""

    def _frame_columns(
        self, variables: Sequence[str], available: Sequence[str] | None = None
    ) -> Sequence[str] | None:
        """The raw columns that it wants in ``Rows.frame``.

        `variables` are those of the right side, and `available` all the columns of the data.
        """
        return None

    @abstractmethod
    def _fit(self, rows: Rows, workers: Workers) -> tuple[FittedMean, Array]:
        """The fitted mean, and for each row a prediction (n, k) made without that row."""
