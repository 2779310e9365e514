"""The law of the distance in each dimension, learned where the family's own would be wrong."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..arrays import Array
from ..elliptical import Distances
from ..elliptical.family import best_scale_and_df, distance_at, surprisal

#: The quantile at which each law is pinned to its sample, and the rows that a sample needs.
_LEVEL, _FEWEST = 0.9, 100


@dataclass(frozen=True, eq=False)
class DistanceLaws:
    """``d² / (p size[p]) ~ F(p, df[p])`` in dimension p."""

    size: Array
    df: Array

    @classmethod
    def learn(
        cls, measure: Callable[[Array], Distances], target: Array, rank: int, seed: int
    ) -> DistanceLaws | None:
        """From out-of-fold rows, by hiding axes of ``target (n, p)`` at random.

        A dimension that too few rows reach takes the law of the nearest one that enough do.
        """
        draws = np.random.default_rng([seed, 4]).random(target.shape) + np.isnan(target)
        turn, found = draws.argsort(axis=1).argsort(axis=1), []
        for dim in np.unique(np.geomspace(1, rank, 12).round().astype(int)):
            seen = measure(np.where((turn < dim) | (dim == rank), target, np.nan))
            d2 = seen.d2[(seen.dim == dim) & np.isfinite(seen.d2)]
            if len(d2) >= _FEWEST and np.median(d2) > 0:
                df = best_scale_and_df(d2, np.full(len(d2), dim), np.ones(len(d2)))[1]
                size = np.quantile(d2, _LEVEL) / (dim * stats.f.ppf(_LEVEL, dim, df))
                found.append((dim, size, 1 / df))
        if not found:
            return None
        dims, sizes, tails = zip(*found)
        grid = np.arange(rank + 1)
        return cls(np.interp(grid, dims, sizes), 1 / np.interp(grid, dims, tails))

    def surprisal(self, seen: Distances) -> Array:
        """``-log P(D² > d²)`` for each row."""
        dim = np.maximum(seen.dim, 1)
        return surprisal(seen.d2 / self.size[dim], dim, self.df[dim])

    def distance_at(self, level: Array) -> Array:
        """The distance in the full dimension whose `surprisal` is `level`."""
        return distance_at(level, len(self.df) - 1, self.df[-1]) * np.sqrt(self.size[-1])
