"""From calibration scores to radii, membership and p-values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array, rows_by_code
from ..elliptical import Distances
from ..elliptical.family import distance_at, surprisal
from ..exceptions import CalibrationWarning, warn
from .laws import DistanceLaws
from .quantile import TIE, Scores, rows_needed


@dataclass(frozen=True, eq=False)
class Labels:
    """What, beyond their scores, decides the rows' radii. Each is (n,), or None if not in use.

    `strata` are codes into the calibration's strata, with -1 for one that it does not have.
    """

    weights: Array | None = None
    groups: Array | None = None
    strata: Array | None = None

    def take(self, index: Array | slice) -> Labels:
        """The labels of some rows."""
        return Labels(*(None if v is None else v[index] for v in vars(self).values()))

    def masses(self) -> Array | None:
        """Each row's mass: its weight, or else its share of its group."""
        if self.groups is None or self.weights is not None:
            return self.weights
        return shares_of_groups(self.groups)

    def at_infinity(self, own: Array) -> Array:
        """The mass of new rows whose weights are `own`, NaN where unknown.

        With groups it is the weight of a whole new group. The largest seen stands in for either.
        """
        assert self.weights is not None
        if self.groups is None:
            return np.where(np.isnan(own), self.weights.max(), own)
        return np.fmax(own, np.bincount(self.groups, self.weights).max())


def shares_of_groups(groups: Array) -> Array:
    """One over the size of each row's group."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return 1.0 / sizes[group]


@dataclass(frozen=True, eq=False)
class Calibrator:
    """The calibration scores under one view, a sample for each stratum.

    Where every scored row had the set's full dimension `rank`, they are the distances themselves:
    a round trip through χ² would lose ties. Otherwise they are surprisals.
    """

    samples: tuple[Scores, ...]
    strata: tuple[object, ...]
    rank: int
    on_distances: bool
    partial: bool
    unit: str
    laws: DistanceLaws | None = None

    @classmethod
    def of(
        cls,
        seen: Distances,
        rank: int,
        missed: Array,
        labels: Labels,
        strata: tuple[object, ...],
        by_row_df: bool = False,
        learn: Callable[[], DistanceLaws | None] | None = None,
    ) -> Calibrator:
        """From the distances of the calibration rows. A row with nothing to score is left out.

        With `by_row_df`, new rows may differ from these in their degrees of freedom. Where
        dimensions differ, `learn` may give laws to compare them by, in place of the family's.
        """
        scored = (seen.dim > 0) | missed
        full = (seen.dim == rank) | missed
        on_distances = bool(full[scored].all()) and not by_row_df
        laws = None if on_distances or learn is None else learn()
        values = np.sqrt(seen.d2) if on_distances else _surprisal(seen, laws)
        values = np.where(missed, np.inf, values)
        codes = np.zeros(len(values), int) if labels.strata is None else labels.strata
        found = rows_by_code(np.where(scored, codes, -1))
        members = (found.get(code, codes[:0]) for code in range(max(len(strata), 1)))
        samples = tuple(Scores.of(values[rows], labels.take(rows).masses()) for rows in members)
        unit = "rows" if labels.groups is None else "groups"
        return cls(samples, strata, rank, on_distances, not full.all(), unit, laws)

    def _by_stratum(self, labels: Labels, n: int) -> list[tuple[int, Array | slice, Array]]:
        """Each stratum among n rows, with its rows and their own weights."""
        own = np.ones(1) if labels.weights is None else labels.weights
        if labels.strata is None:
            return [(0, slice(None), own)]
        own = np.broadcast_to(own, n)
        return [(code, rows, own[rows]) for code, rows in rows_by_code(labels.strata).items()]

    def threshold(self, alpha: float, labels: Labels, n: int, *, quiet: bool = False) -> Array:
        """The largest score that is inside, for n new rows."""
        result, short = np.full(n, np.inf), []
        for code, rows, own in self._by_stratum(labels, n):
            result[rows] = limits = self.samples[code].quantile(alpha, own)
            if np.isposinf(limits).any():
                short.append(code)
        if short and not quiet:
            warn(self._why_unbounded(alpha, short, labels), CalibrationWarning)
        return result

    def _why_unbounded(self, alpha: float, short: list[int], labels: Labels) -> str:
        sample, needed = self.samples[short[0]], rows_needed(alpha)
        where = ""
        if self.strata:
            where = f" in the strata {', '.join(repr(self.strata[code]) for code in short[:10])}"
        start = f"At alpha={alpha:g} the set is the whole space{where}"
        count = len(sample) if sample.mass is None else round(sample.mass[-1])
        if labels.weights is not None and len(sample) >= needed:
            return (
                f"{start} for some rows: their own weight (with groups, the heaviest group's) is "
                "more than a share alpha of the calibration weight. Add calibration rows, or raise "
                "alpha."
            )
        if labels.weights is None and count >= needed:
            return (
                f"{start}: {np.isinf(sample.sorted).sum()} of {len(sample)} calibration rows have "
                "a level that training never saw, and count as misses. The notes of summary() name "
                "it, and the remedy."
            )
        count = count if labels.weights is None else len(sample)
        return (
            f"{start}: there are {count} calibration {self.unit} to score, and {needed} are "
            f"needed. Add {self.unit}, or raise alpha."
        )

    def radius(self, threshold: Array, df: float | Array) -> Array:
        """The radius of the set of full dimension."""
        if self.laws is not None:
            return self.laws.distance_at(threshold)
        return threshold if self.on_distances else distance_at(threshold, self.rank, df)

    def score(self, seen: Distances) -> Array:
        """New rows on the scale of the calibration scores."""
        if not self.on_distances:
            return _surprisal(seen, self.laws)
        scores = np.sqrt(seen.d2)
        rows = np.flatnonzero((seen.dim > 0) & (seen.dim < self.rank))
        if len(rows):
            df = seen.df[rows] if isinstance(seen.df, np.ndarray) else seen.df
            scores[rows] = distance_at(surprisal(seen.d2[rows], seen.dim[rows], df), self.rank, df)
        return scores

    def contains(self, seen: Distances, threshold: Array) -> Array:
        """Whether each row is inside."""
        return within(self.score(seen), threshold)

    def pvalues(self, seen: Distances, labels: Labels) -> Array:
        """Conformal p-values: a row is inside exactly when its p-value exceeds α."""
        scores, result = self.score(seen), np.ones(len(seen.d2))
        for code, rows, own in self._by_stratum(labels, len(scores)):
            result[rows] = self.samples[code].pvalue(scores[rows], own)
        return np.where(seen.dim > 0, result, np.nan)

    def own_pvalues(self, seen: Distances, labels: Labels) -> Array:
        """The p-values of the calibration rows, each against the rows outside its own group."""
        scores, result = self.score(seen), np.full(len(seen), np.nan)
        strata = np.zeros(len(seen), int) if labels.strata is None else labels.strata
        for code, rows in rows_by_code(np.where(seen.dim > 0, strata, -1)).items():
            own, sample = labels.take(rows), self.samples[code]
            total = len(sample) if sample.mass is None else sample.mass[-1]
            above, masses = sample.pvalue(scores[rows], 0.0) * total, own.masses()
            if own.groups is not None and masses is not None:
                # Its group stands at infinity, as a new row's does: its lower scores count too.
                table = pd.DataFrame({"group": own.groups, "score": scores[rows], "mass": masses})
                ties = table.groupby(["group", "score"])["mass"].sum()
                lower = ties.groupby(level="group").cumsum() - ties
                above += lower.reindex(pd.MultiIndex.from_frame(table.iloc[:, :2])).to_numpy()
            result[rows] = np.minimum(above / total, 1.0)
        return result


def within(scores: Array, threshold: Array) -> Array:
    """Whether scores are at most their thresholds. An infinite one is off the set's subspace."""
    return (scores <= threshold * (1 + TIE)) & (scores < np.inf)


def _surprisal(seen: Distances, laws: DistanceLaws | None) -> Array:
    if laws is not None:
        return laws.surprisal(seen)
    return surprisal(seen.d2, np.maximum(seen.dim, 1), seen.df)
