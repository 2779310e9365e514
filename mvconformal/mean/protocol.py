"""What a mean model is asked to do. The protocol is internal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from ..core.arrays import Array, Tables
from ..core.mean_design import MeanDesign
from ..core.parallel import Workers
from ..core.rows import Rows

#: Names of the data's columns.
Columns = Sequence[str]


class FittedMean(ABC):
    """f(x), learned. Implementations are frozen dataclasses."""

    #: Whether its coefficients are parameters of the covariance's likelihood.
    linear: ClassVar[bool] = False
    #: Whether it was fitted elsewhere, so that the training rows' predictions are its own.
    prefit: ClassVar[bool] = False

    @property
    def foreign(self) -> bool:
        """Whether it needs another library's object, or the user's, to predict."""
        return False

    @property
    def aliased(self) -> list[int]:
        """The columns of a `linear` mean's design that are left out as collinear."""
        return []

    @abstractmethod
    def predict(self, rows: Rows, workers: Workers) -> Array:
        """(n, k)."""

    @abstractmethod
    def describe(self) -> tuple[str, list[str]]:
        """A short name for the summary's header, and sentences for its notes."""

    def design(self, rows: Rows, center: Array) -> MeanDesign:
        """What a likelihood sees of it, on training rows whose predictions are `center`."""
        return MeanDesign.fixed(center)

    def with_coefficients(self, coef: Array, kept: Array) -> FittedMean:
        """A `linear` mean with the likelihood's ``coef (p, k)`` and unaliased columns `kept`."""
        raise NotImplementedError

    def equation(self, j: int) -> tuple[Array, Array]:
        """The columns of a `linear` mean's design that output j uses, and their coefficients."""
        raise NotImplementedError

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        """The fitted object behind each output, where the user supplied its kind."""
        return {}

    def tables(self, outputs: Sequence[str], alpha: float) -> Tables:
        """What the summary shows of this mean."""
        return {}


class Mean(ABC):
    """A specification of f(x)."""

    linear: ClassVar[bool] = False
    #: Whether several fits may run in threads side by side.
    threadsafe: ClassVar[bool] = True

    def frame_columns(self, variables: Columns, available: Columns | None = None) -> Columns | None:
        """The raw columns that it wants in ``Rows.frame``.

        `variables` are those of the right side, and `available` all the columns of the data.
        """
        return None

    def map_estimator(self, change: Callable[[Any], Any]) -> Mean:
        """This specification, after `change` to the scikit-learn estimator that it refits."""
        return self

    @abstractmethod
    def estimate(self, rows: Rows, workers: Workers) -> tuple[FittedMean, Array]:
        """What is learned without the covariance, and each row's out-of-fold prediction (n, k).

        That is all of it, unless the mean is `linear`.
        """
