"""``back_transform=True``: from the left side's scale to the units of its source columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..conformal import View
from ..exceptions import ArgumentError
from ..formula import Outputs

#: An increasing function for each axis, or None to leave them all as they are.
Inverses = Sequence[Callable[[Array], Array]] | None


def _square(values: Array) -> Array:
    return np.maximum(values, 0.0) ** 2


_INVERSES: dict[str, Callable[[Array], Array]] = {"log": np.exp, "log1p": np.expm1, "sqrt": _square}


def inverses(outputs: Outputs, view: View) -> Inverses:
    """The inverse for each axis. An increasing map keeps an interval's coverage."""
    axes: Sequence[int] | None = view.axes
    if axes is None:
        assert view.matrix is not None and view.offset is not None
        axes = view.matrix.argmax(axis=1).tolist()
        if view.offset.any() or (view.matrix != np.eye(view.k)[axes]).any():
            raise ArgumentError(
                "back_transform cannot go with a transform that mixes or rescales outputs: such an "
                "axis has no original units. Pass output names as transform, or leave it out."
            )
    for j in axes:
        calls = re.findall(r"[\w.]+(?=\s*\()", re.sub(r"`[^`]*`", "", outputs.expressions[j]))
        if outputs.links[j] is None and set(calls) - {"I", "Q"}:
            raise ArgumentError(
                f"back_transform undoes log, log1p or sqrt applied last, but not "
                f"{outputs.expressions[j]!r}. Map the bounds yourself, or leave that output out "
                "with transform=."
            )
    return [_INVERSES.get(outputs.links[j] or "", np.positive) for j in axes]
