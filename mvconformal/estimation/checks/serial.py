"""Rows that depend on each other, though the model was not told so."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...core.arrays import Array
from .precision import spaced

#: A correlation is reported from these sizes on (a negative one does less harm), and only if
#: chance gives it this rarely.
_STRONG, _STRONG_NEGATIVE, _FALSE_ALARM = 0.3, -0.4, 5e-5
_PAIRS, _OUTPUTS, _TERMS = 2000, 50, 100


def serial_correlation_note(
    y: Array,
    center: Array,
    groups: Array | None,
    outputs: Sequence[str],
    design: Array | None = None,
    *,
    demeaned: bool = False,
) -> str | None:
    """A sentence if the residuals ``y - center (n, k)`` follow each other strongly in row order.

    Neighbours within one of the `groups` are known to be dependent, and are passed over. A flexible
    mean can learn a series' path or a cluster's level, which leaves no trace in its residuals.
    Given its ``design (n, p)``, those of a linear fit are tested as well. Residuals that are
    `demeaned` within a few rows correlate negatively by construction.
    """
    later = np.arange(1, len(y)) if groups is None else np.flatnonzero(np.diff(groups)) + 1
    later, columns = later[spaced(len(later), _PAIRS)], spaced(len(outputs), _OUTPUTS)
    if len(later) < 10:
        return None
    rows, names = np.concatenate([later, later - 1]), outputs[columns]
    y, center = y[rows][:, columns], center[rows][:, columns]
    note = _note(y - center, names, "", negative=not demeaned)
    if note is None and design is not None:
        x = design[rows, : min(_TERMS, len(later) // 4)]
        linear = _linear_fit(x, np.where(np.isnan(y), center, y))
        # What is left of an exact fit is rounding, which has patterns of its own.
        exact = np.abs(y - linear) < 1e-9 * np.abs(linear).max(axis=0)
        note = _note(np.where(exact, 0, y - linear), names, " about a linear fit")
    return note


def _linear_fit(x: Array, y: Array) -> Array:
    """The fitted values of least squares with an intercept."""
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    x, mean = x - x.mean(axis=0), y.mean(axis=0)
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    return mean + x @ np.linalg.lstsq(x, y - mean, rcond=1e-10)[0]


def _note(
    residuals: Array, outputs: Sequence[str], about: str, negative: bool = True
) -> str | None:
    """`residuals` holds some rows, and below them the row before each."""
    first, second = np.split(residuals, 2)
    now, before = _ranks(first), _ranks(second)
    products, both = now * before, ~np.isnan(first + second)
    size = np.sqrt((now**2 * both).sum(axis=0) * (before**2 * both).sum(axis=0))
    correlation = products.sum(axis=0) / np.maximum(size, 1e-300)
    fisher = np.arctanh(np.clip(correlation, -0.999, 0.999)) * np.sqrt(both.sum(0).clip(3) - 3)
    clear = np.abs(fisher) > -special.ndtri(_FALSE_ALARM / 2 / len(fisher))
    # A few rare values side by side prove nothing, and a strict alternation is a table's layout.
    clear &= np.abs(products.sum(axis=0)) > 3 * np.linalg.norm(products, axis=0)
    clear &= (correlation >= _STRONG) | ((correlation <= _STRONG_NEGATIVE) & (correlation > -0.98))
    clear &= negative | (correlation > 0)
    worst = int(np.argmax(np.abs(correlation) * clear))
    if not clear[worst]:
        return None
    return (
        f"The residuals of '{outputs[worst]}'{about} follow each other in row order (serial "
        f"correlation {correlation[worst]:.2f}). If the rows are a time series or come in "
        "clusters, standard errors are wrong, and later rows or new groups may be covered far less "
        "often than promised: give the model time= or groups=. Rows that are merely sorted by an "
        "output or a predictor are harmless; shuffle them to silence this."
    )


def _ranks(values: Array) -> Array:
    """Each column's centred ranks, with 0 where it is missing."""
    ranks = np.zeros(values.shape)
    for j, column in enumerate(values.T):
        present = ~np.isnan(column)
        _, level, counts = np.unique(column[present], return_inverse=True, return_counts=True)
        ranks[present, j] = (np.cumsum(counts) - counts / 2)[level] - present.sum() / 2
    return ranks
