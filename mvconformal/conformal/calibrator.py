"""From calibration scores to thresholds and p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array, rows_by_code
from ..exceptions import CalibrationWarning, warn
from .quantile import Scores, rows_needed, with_ties


@dataclass(frozen=True, eq=False)
class Labels:
    """What, beyond their scores, decides the rows' thresholds. Each is (n,), or None if not in use.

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
    """A sample of calibration scores for each stratum. Scores are plain numbers, of any sign."""

    samples: tuple[Scores, ...]
    strata: tuple[object, ...]
    unit: str

    @classmethod
    def of(cls, scores: Array, labels: Labels, strata: tuple[object, ...]) -> Calibrator:
        """From the calibration rows' ``scores (n,)``. A row whose score is NaN is left out."""
        found = _scored_by_stratum(scores, labels)
        members = (found.get(code, np.zeros(0, int)) for code in range(max(len(strata), 1)))
        samples = tuple(Scores.of(scores[rows], labels.take(rows).masses()) for rows in members)
        return cls(samples, strata, "rows" if labels.groups is None else "groups")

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
                "a level that training never saw, or a value outside the domain of boxcox(), and "
                "count as misses. Train on such rows too; the notes of summary() name any level."
            )
        count = count if labels.weights is None else len(sample)
        return (
            f"{start}: there are {count} calibration {self.unit} to score, and {needed} are "
            f"needed. Add {self.unit}, or raise alpha."
        )

    def pvalues(self, scores: Array, labels: Labels) -> Array:
        """Conformal p-values: a row is inside exactly when its p-value exceeds α."""
        result = np.ones(len(scores))
        for code, rows, own in self._by_stratum(labels, len(scores)):
            result[rows] = self.samples[code].pvalue(scores[rows], own)
        return np.where(np.isnan(scores), np.nan, result)

    def own_pvalues(self, scores: Array, labels: Labels) -> Array:
        """The p-values of the calibration rows, each against the rows outside its own group."""
        result = np.full(len(scores), np.nan)
        for code, rows in _scored_by_stratum(scores, labels).items():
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


def _scored_by_stratum(scores: Array, labels: Labels) -> dict[int, Array]:
    return rows_by_code(
        np.where(np.isnan(scores), -1, 0 if labels.strata is None else labels.strata)
    )


def within(scores: Array, threshold: Array) -> Array:
    """Whether scores are at most their thresholds. An infinite score is outside every set."""
    return (scores <= with_ties(threshold)) & (scores < np.inf)
