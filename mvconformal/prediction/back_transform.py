"""``back_transform=True``: from the left side's scale to the units of its source columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..conformal import View
from ..core.arrays import Array
from ..exceptions import ArgumentError
from ..formula import Outputs
from ..formula.expressions.inversion import Chain

#: For each axis, a map of its centre, lower and upper bound (3, n); or None to leave them all.
Inverses = Sequence[Callable[[Array], Array]] | None


def _undone(chain: Chain, bounds: Array) -> Array:
    return chain.invert(bounds if chain.increasing else bounds[[0, 2, 1]])


def inverses_of(outputs: Outputs, view: View) -> Inverses:
    """The inverse for each axis. A monotone map keeps an interval's coverage."""
    axes: Sequence[int] | None = view.axes
    if axes is None:
        assert view.matrix is not None and view.offset is not None
        axes = view.matrix.argmax(axis=1).tolist()
        if view.offset.any() or (view.matrix != np.eye(view.k)[axes]).any():
            raise ArgumentError(
                "back_transform cannot go with a transform that mixes or rescales outputs: such an "
                "axis has no original units. Pass output names as transform, or leave it out."
            )
    return [partial(_undone, _chain(outputs, j)) for j in axes]


def _chain(outputs: Outputs, position: int) -> Chain:
    chain = outputs.chain(position)
    if chain is None:
        raise ArgumentError(
            "back_transform undoes logs, roots, shifts, scalings and other steps that are monotone "
            f"for every value of a column, but not {outputs.expressions[position]!r}. Map the "
            "bounds yourself, or leave that output out with transform=."
        )
    return chain
