"""Values that many rows share, a bound or whole numbers, which shifted residuals would smear."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conformal import View
from ..core.arrays import Array
from ..formula import Outputs
from ..sets.units import Units
from .predictor import Predictor

#: The least share of the calibration rows that makes a value an atom.
PILED = 0.01


def whole_columns(predictor: Predictor) -> tuple[str, ...]:
    """The source columns that hold a whole number in every calibration row."""
    outputs, calibration, found = predictor.model.schema.outputs, predictor.calibration, []
    old, broken = calibration.anonymous, set()
    for j, (y, sources) in enumerate(zip(calibration.y[old:].T, outputs.sources)):
        if len(sources) == 1 and (chain := outputs.chain(j)) and np.isfinite(y).any():
            values = chain.invert(y[np.isfinite(y)])
            if np.abs(values - np.round(values)).max() <= min(1e-12 * np.abs(values).max(), 1e-6):
                found.append(sources[0])
            else:
                broken.add(sources[0])
    if old and predictor.digest is not None:
        return tuple(name for name in predictor.digest.whole if name not in broken)
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Atoms:
    """A point beyond ``cuts (2, p)`` is on that bound. The ``whole (p,)`` axes are rounded.

    A cut is at its bound, or for whole numbers half a unit inside. It is infinite if few rows are
    on the bound.
    """

    cuts: Array
    whole: Array

    @classmethod
    def of(cls, outputs: Outputs, view: View, whole: tuple[str, ...], target: Array) -> Atoms:
        """From the `whole` source columns, and the calibration rows' ``target (m, p)``."""
        cuts, rounded = Units.of(outputs, view).limits, np.zeros(len(view.names), bool)
        piled = np.array([target <= cuts[0], target >= cuts[1]]).sum(axis=1) > PILED * len(target)
        if (axes := view.picked) is not None:
            inner = {
                name: (np.floor(low) + 0.5, np.ceil(high) - 0.5)
                for name, (low, high) in outputs.bounds.items()
                if name in whole
            }
            cuts = replace(outputs, bounds=outputs.bounds | inner).limits()[:, axes]
            for place, part in enumerate(outputs.parts[j] for j in axes):
                plain = part.column is not None and part.name not in outputs.powers
                rounded[place] = part.columns[0] in whole and (view.undone or plain)
        return cls(np.where(piled, cuts, [[-np.inf], [np.inf]]), rounded)

    @property
    def piled(self) -> Array:
        """(p,): whether many rows lie on a bound."""
        return np.asarray(np.isfinite(self.cuts).any(axis=0))

    def values(self, points: Array, units: Units) -> Array:
        """The answers at ``points (..., p)``."""
        if self.piled.any():
            points = np.where(points < self.cuts[0], units.limits[0], points)
            points = np.where(points > self.cuts[1], units.limits[1], points)
        found = units.values(points)
        if self.whole.any():
            rounded = np.clip(np.round(found) + 0.0, *np.sort(units.ends, axis=0))
            found = np.where(self.whole, rounded, found)
        return found


def uncensored(z: Array, censored: Array, mass: Array, rng: np.random.Generator) -> Array:
    """``z (m,)``, with a draw from beyond each value that is `censored` on the right.

    The draws follow Kaplan and Meier's estimate. What that leaves over goes beyond all values.
    """
    order = np.lexsort((censored, z))
    ranked, open_ended, mass = z[order], censored[order], mass[order]
    survival = np.cumprod(1 - np.where(open_ended, 0.0, mass / np.cumsum(mass[::-1])[::-1]))
    drawn = np.searchsorted(-survival, -survival * rng.random(len(z)), side="right")
    found = np.empty(len(z))
    found[order] = np.where(open_ended, np.append(ranked, ranked[-1] + 1)[drawn], ranked)
    return found
