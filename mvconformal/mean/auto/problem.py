"""What the stack's learners are given, and what they hand back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...core.arrays import Array


class Model(Protocol):
    """A fitted learner."""

    def predict(self, features: Array) -> Array:
        """(n, outputs of its batch)."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised ``x (n, d)`` and ``y (n, k)``, with a fold and a random rank for each row.

    ``linear (n, k)`` is the linear learner's held-out prediction, once there is one.
    Where rows are `dependent` (groups or dates), leaving one row out is no honest test.
    """

    x: Array
    y: Array
    linear: Array
    weights: Array
    folds: Array
    rank: Array
    dependent: bool
    seed: int

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array) -> Problem:
        """Some of the rows."""
        parts: dict[str, Any] = {
            name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **parts)

    def sample(self, count: int, among: Array | None = None) -> Array:
        """At most `count` rows in random order, from the mask `among`."""
        rows = np.arange(len(self)) if among is None else np.flatnonzero(among)
        return rows[np.argsort(self.rank[rows])[:count]]

    def observed_rows(self, batch: Sequence[int]) -> Array:
        """The rows on which a batch of outputs trains."""
        return ~np.isnan(self.y[:, batch[0]])

    def batches(self, outputs: Sequence[int]) -> list[list[int]]:
        """`outputs`, grouped so that each batch is observed in the same rows."""
        groups: dict[bytes, list[int]] = {}
        for j in outputs:
            groups.setdefault(np.packbits(np.isnan(self.y[:, j])).tobytes(), []).append(int(j))
        return list(groups.values())


@dataclass(frozen=True, eq=False)
class Piece:
    """A model of the outputs `batch`, and its ``predicted (rows, batch)`` for rows it left out.

    A model that is `on_linear` predicts only what is to be added to the linear learner's.
    """

    batch: tuple[int, ...]
    model: Model
    rows: Array
    predicted: Array
    on_linear: bool = False


Job = Callable[[], list[Piece]]


class Learner(Protocol):
    """A learner with its settings chosen."""

    def jobs(self, problem: Problem, outputs: Sequence[int], weight: float) -> list[Job]:
        """Independent fits that between them leave each row out, equally often, for each output.

        `weight` is about what it will have in the stack, and says how much effort it repays.
        """


#: From a pilot problem, its held-out rows and some outputs: a learner, and its predictions there.
Trial = Callable[[Problem, Array, Sequence[int]], tuple[Learner, Array]]
