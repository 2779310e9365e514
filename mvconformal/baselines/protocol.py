"""What a competitor is asked to do: fit, score, and give a volume."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..core.arrays import Array
from .mixture import Mixture, choose_mixture


@dataclass(frozen=True, eq=False)
class TrainingResiduals:
    """Out-of-fold ``resid (n, p)`` in units of their spread, and a design ``z (n, q)``.

    The rows are in random order, and the first column of `z` is ones. `components` fixes the size
    of the mixture, which is otherwise chosen on held-out rows.
    """

    resid: Array
    z: Array
    weights: Array
    alpha: float
    seed: int
    components: int | None = None

    @cached_property
    def mixture(self) -> Mixture:
        """The conditional density that four of the baselines share."""
        return choose_mixture(self.resid, self.z, self.weights, self.seed, self.components)

    def rng(self, purpose: int) -> np.random.Generator:
        """A stream of random numbers for one purpose."""
        return np.random.default_rng([self.seed, 7, purpose])


@dataclass(frozen=True, eq=False)
class Volumes:
    """Log volumes (n,), with their Monte Carlo errors and effective numbers of draws.

    Errors are `shared` when every row's volume comes from the same draws.
    """

    log: Array
    error: Array
    draws: Array
    shared: bool = False

    @classmethod
    def exact(cls, log: Array) -> Volumes:
        """From a closed form."""
        return cls(log, np.zeros(len(log)), np.full(len(log), np.inf))

    @classmethod
    def sampled(cls, parts: Iterator[Array]) -> Volumes:
        """From chunks of log importance weights (rows, draws); -inf for a draw outside the set."""
        logs = np.concatenate(list(parts))
        top = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - np.where(np.isfinite(top), top, 0.0))
        mean = np.maximum(weights.mean(axis=1), 1e-300)
        error = weights.std(axis=1, ddof=1) / mean / math.sqrt(logs.shape[1])
        draws = weights.sum(axis=1) ** 2 / np.maximum((weights**2).sum(axis=1), 1e-300)
        return cls(np.log(mean) + top[:, 0], error, draws)


class Baseline(ABC):
    """A kind of set. Its score is a fixed function of a row, random draws included."""

    #: Whether the paper extends it to a projection of the outputs.
    projects: ClassVar[bool] = False
    #: Whether it rests on `TrainingResiduals.mixture`, whose time it then shares.
    uses_mixture: ClassVar[bool] = False
    #: The most test rows whose volume is worked out; None for all.
    volume_rows: ClassVar[int | None] = None

    @classmethod
    @abstractmethod
    def fit(cls, training: TrainingResiduals) -> Baseline:
        """Learn from training rows alone."""

    @abstractmethod
    def score(self, resid: Array, z: Array) -> Array:
        """Scores (n, c) from 0 up. Each column is calibrated at α/c, and all must be inside."""

    @abstractmethod
    def volume(self, z: Array, threshold: Array, rng: np.random.Generator) -> Volumes:
        """Of the sets whose scores are at most the finite ``threshold (n, c)``."""


def in_ball(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Uniform draws from the unit ball, whose dimension is the last of `shape`."""
    points = rng.standard_normal(shape)
    radius = rng.random((*shape[:-1], 1)) ** (1 / shape[-1])
    return points * radius / np.linalg.norm(points, axis=-1, keepdims=True)
