"""Sets from samples of the mixture: highest density (hpd), and unions of balls (pcp, c-pcp)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Array, chunks
from ..elliptical.family import log_ball
from .mixture import Local, Mixture, pick
from .protocol import Baseline, TrainingResiduals, Volumes, in_ball

#: Draws that rank a score, that centre the balls, and that estimate one volume.
_RANKING, _BALLS, _DRAWS = 300, 50, 600


def _noise(training: TrainingResiduals, purpose: int, count: int) -> tuple[Array, Array]:
    """Every row uses the same random numbers, so that a row's score is a function of it alone."""
    rng = training.rng(purpose)
    uniform = (np.arange(count) + rng.random(count)) / count
    return uniform, rng.standard_normal((count, training.resid.shape[1]))


def _rank(values: Array, sample: Array) -> Array:
    """Where each value (n,) stands in its sorted ``sample (n, S)``: from 0, and 1 at its top.

    It is interpolated, so that scores are not tied, and goes on rising beyond the top.
    """
    count = sample.shape[1] - 1
    below = np.clip((sample <= values[:, None]).sum(axis=1) - 1, 0, count - 1)
    low, high = (np.take_along_axis(sample, below[:, None] + s, axis=1)[:, 0] for s in (0, 1))
    inside = (below + np.clip((values - low) / np.maximum(high - low, 1e-300), 0, 1)) / count
    return inside + np.maximum(values - sample[:, -1], 0) / _spread(sample)


def _value_at(rank: Array, sample: Array) -> Array:
    """The inverse of `_rank`."""
    place = np.minimum(rank, 1) * (sample.shape[1] - 1)
    below = np.minimum(place.astype(int), sample.shape[1] - 2)
    low, high = (np.take_along_axis(sample, below[:, None] + s, axis=1)[:, 0] for s in (0, 1))
    return low + (place - below) * (high - low) + np.maximum(rank - 1, 0) * _spread(sample)


def _spread(sample: Array) -> Array:
    return np.maximum(sample[:, -1] - sample[:, 0], 1e-300)


def _parts(mixture: Mixture, z: Array) -> Iterator[tuple[slice, Local]]:
    return ((part, mixture.at(z[part])) for part in chunks(len(z), 1, size=64))


@dataclass(frozen=True, eq=False)
class HighestDensity(Baseline):
    """The score is the chance of a higher density (Izbicki, Shimizu and Stern, 2022)."""

    mixture: Mixture
    noise: tuple[Array, Array]

    uses_mixture: ClassVar[bool] = True
    volume_rows: ClassVar[int] = 1000

    @classmethod
    def fit(cls, training: TrainingResiduals) -> HighestDensity:
        return cls(training.mixture, _noise(training, 1, _RANKING))

    def _sample(self, local: Local) -> Array:
        return np.sort(-local.log_density(local.draw(*self.noise)), axis=1)

    def score(self, resid: Array, z: Array) -> Array:
        parts = [
            _rank(-local.log_density(resid[part, None])[:, 0], self._sample(local))
            for part, local in _parts(self.mixture, z)
        ]
        return np.concatenate(parts)[:, None]

    def volume(self, z: Array, threshold: Array, rng: np.random.Generator) -> Volumes:
        parts = _parts(self.mixture, z)
        return Volumes.sampled(
            self._weights(local, threshold[part, 0], rng) for part, local in parts
        )

    def _weights(self, local: Local, rank: Array, rng: np.random.Generator) -> Array:
        """Uniform draws from ellipsoids that cover the set: where a component gives 1/M of it."""
        (n, size, p), floor = local.sd.shape, -_value_at(rank, self._sample(local))[:, None]
        share = floor - np.log(size)
        radius = np.sqrt(np.maximum(2 * (local.peaks() - share), 1e-300))
        volumes = log_ball(p) + p * np.log(radius) + np.log(local.sd).sum(axis=2)
        total = special.logsumexp(volumes, axis=1, keepdims=True)
        component = pick(volumes - total, rng.random((n, _DRAWS)))
        errors = in_ball(rng, (n, _DRAWS, p)) * np.take_along_axis(radius, component, 1)[..., None]
        joint = local.joint(local.place(component, errors))
        overlap = np.maximum((joint >= share[:, :, None]).sum(axis=1), 1)
        return np.where(
            np.logaddexp.reduce(joint, axis=1) >= floor, total - np.log(overlap), -np.inf
        )


def _squared_distances(points: Array, centres: Array) -> Array:
    """``points (n, S, p), centres (n, L, p) -> (n, S, L)``."""
    points, centres = points - centres[:, :1], centres - centres[:, :1]
    squares = (points**2).sum(axis=2)[:, :, None] + (centres**2).sum(axis=2)[:, None]
    return np.maximum(squares - 2 * points @ centres.transpose(0, 2, 1), 0.0)


def _nearest(points: Array, centres: Array) -> Array:
    return np.sqrt(_squared_distances(points, centres).min(axis=2))


@dataclass(frozen=True, eq=False)
class Balls(Baseline):
    """The score is the distance to the nearest of some draws (Wang and others, 2023)."""

    mixture: Mixture
    noise: tuple[Array, Array]
    ranking: tuple[Array, Array]

    uses_mixture: ClassVar[bool] = True
    volume_rows: ClassVar[int] = 1000

    @classmethod
    def fit(cls, training: TrainingResiduals) -> Balls:
        return cls(training.mixture, _noise(training, 2, _BALLS), _noise(training, 3, _RANKING))

    def _score(self, local: Local, centres: Array, distance: Array) -> Array:
        return distance

    def _radius(self, local: Local, centres: Array, threshold: Array) -> Array:
        return threshold

    def score(self, resid: Array, z: Array) -> Array:
        scores = np.empty((len(resid), 1))
        for part, local in _parts(self.mixture, z):
            centres = local.draw(*self.noise)
            scores[part, 0] = self._score(
                local, centres, _nearest(resid[part, None], centres)[:, 0]
            )
        return scores

    def volume(self, z: Array, threshold: Array, rng: np.random.Generator) -> Volumes:
        parts = _parts(self.mixture, z)
        return Volumes.sampled(
            self._weights(local, threshold[part, 0], rng) for part, local in parts
        )

    def _weights(self, local: Local, threshold: Array, rng: np.random.Generator) -> Array:
        """Uniform draws from the balls, each counted once over all the balls that hold it."""
        centres = local.draw(*self.noise)
        (n, count, p), radius = (
            centres.shape,
            self._radius(local, centres, threshold)[:, None, None],
        )
        own = np.take_along_axis(centres, rng.integers(count, size=(n, _DRAWS, 1)), axis=1)
        points = own + radius * in_ball(rng, (n, _DRAWS, p))
        overlap = np.maximum((_squared_distances(points, centres) <= radius**2).sum(axis=2), 1)
        return log_ball(p) + p * np.log(radius[:, 0]) + np.log(count / overlap)


class ConditionalBalls(Balls):
    """That distance's rank among the distances of further draws (Dheur and others, 2025)."""

    def _sample(self, local: Local, centres: Array) -> Array:
        return np.sort(_nearest(local.draw(*self.ranking), centres), axis=1)

    def _score(self, local: Local, centres: Array, distance: Array) -> Array:
        return _rank(distance, self._sample(local, centres))

    def _radius(self, local: Local, centres: Array, threshold: Array) -> Array:
        return _value_at(threshold, self._sample(local, centres))
