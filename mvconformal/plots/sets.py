"""Prediction sets, with the points that were observed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker

from ..core.arrays import Array
from ..exceptions import ArgumentError
from .style import BLUE, GREY, ORANGE, legend, panels, positions, text

#: How a point is drawn, by whether it is inside.
_MARKS = {1.0: ("inside", "o", "black"), 0.0: ("outside", "X", ORANGE)}


@dataclass(frozen=True, eq=False)
class Drawn:
    """``center (n, p)``, ``cov (n, p, p)`` and ``radius (n,)``."""

    names: tuple[str, ...]
    index: pd.Index
    center: Array
    cov: Array
    radius: Array


def sets(drawn: Drawn, points: Array | None, inside: Array | None, title: str, ax: Any) -> Any:
    """Intervals, ellipses, or a grid of the ellipsoids' shadows."""
    p, hidden = len(drawn.names), int((~np.isfinite(drawn.radius)).sum())
    title += f" ({hidden} unbounded, empty or missing)" * bool(hidden)
    side = max(p - 1, 1)
    figure, axes = panels(ax, side, side, (6.4, 4.6) if side == 1 else (2.9, 2.5))
    if len(axes) != side**2:
        raise ArgumentError(
            f"Sets on {p} axes need a {side} × {side} array as ax. For one panel, ask for two "
            "axes with get_prediction(transform=[...])."
        )
    if p == 1:
        _intervals(axes[0], drawn, points, inside)
    for place, one in enumerate(axes if p > 1 else []):
        row, column = divmod(place, side)
        if column > row:
            one.set_axis_off()
            continue
        _ellipses(one, drawn, [column, row + 1], points, inside)
        one.set_xlabel(text(drawn.names[column]) if row == side - 1 else "")
        one.set_ylabel(text(drawn.names[row + 1], 26) if column == 0 else "")
    if side == 1:
        legend(axes[0], 4, title=title, alignment="left")
    else:
        handles = axes[0].get_legend_handles_labels()
        title = "Shadows of the\n" + title.replace(", ", ",\n").replace(" (", "\n(")
        axes[side - 1].legend(
            *handles, loc="upper left", frameon=False, title=title, alignment="left"
        )
    return figure


def _points(ax: Any, x: Array, y: Array, inside: Array) -> None:
    for flag, (label, marker, colour) in _MARKS.items():
        rows = inside == flag
        if rows.any():
            size = 14 if flag else 40
            ax.scatter(x[rows], y[rows], size, colour, marker=marker, label=label, zorder=3, lw=0)


def _intervals(ax: Any, drawn: Drawn, points: Array | None, inside: Array | None) -> None:
    x, center = positions(ax, drawn.index), drawn.center[:, 0]
    half = np.where(np.isfinite(drawn.radius), drawn.radius, np.nan) * np.sqrt(drawn.cov[:, 0, 0])
    ax.vlines(x, center - half, center + half, BLUE, alpha=0.5, lw=2, label="set")
    ax.plot(x, center, "_", color=BLUE, label="centre")
    if points is not None and inside is not None:
        _points(ax, np.broadcast_to(x, len(points)), points[:, 0], inside)
    ax.set(xlabel=text(drawn.index.name or "row"), ylabel=text(drawn.names[0]))


def _ellipses(
    ax: Any, drawn: Drawn, pair: list[int], points: Array | None, inside: Array | None
) -> None:
    angle = np.linspace(0, 2 * np.pi, 181)
    circle, center = np.array([np.cos(angle), np.sin(angle)]), drawn.center[:, pair]
    rows = np.flatnonzero(np.isfinite(drawn.radius))
    fill = colors.to_rgba(BLUE, min(0.15, 0.6 / max(len(rows), 1)))
    for i in rows:
        cov = drawn.cov[i][np.ix_(pair, pair)]
        sd = np.sqrt(np.diag(cov))
        rho = np.clip(cov[0, 1] / (sd.prod() or 1.0), -1, 1)
        root = sd[:, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])
        outline = center[i, :, None] + drawn.radius[i] * root @ circle
        ax.fill(*outline, fc=fill, ec=BLUE, lw=1, label="set" if i == rows[0] else None)
    ax.plot(*center.T, "+", color=BLUE, label="centre")
    if points is not None and inside is not None:
        if len(center) > 1:
            # A line ties each point to its own set.
            ends = np.stack([center, points[:, pair]])
            ax.plot(ends[:, :, 0], ends[:, :, 1], color=GREY, lw=0.5, alpha=0.6)
        _points(ax, points[:, pair[0]], points[:, pair[1]], inside)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
