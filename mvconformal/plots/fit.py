"""A fit's distances, and its covariance along a predictor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import date2num

from ..core.arrays import Array
from .style import BLUE, COLOURS, DASHES, GREY, ORANGE, categories, legend, panels, positions, text


def residuals(quantiles: tuple[Array, Array, str], located: tuple[Any, Array, str], ax: Any) -> Any:
    """The Q-Q plot from (expected, found, law), and scale-location from (x, distance, label)."""
    figure, axes = panels(ax, 1, 2, (4.6, 4.0))
    expected, found, law = quantiles
    axes[0].axline((0, 0), slope=1, color=GREY, ls="--", lw=1)
    axes[0].scatter(expected, found, 10, BLUE, lw=0)
    axes[0].set(xlabel=f"Quantile of {law}", ylabel="Squared distance", title="Q-Q plot")
    for one in axes[1:2]:
        x, distance, label = located
        dated = isinstance(x, pd.Index)
        if dated:
            place, distinct = pd.factorize(x)
            x = positions(one, distinct)[place]
            x = date2num(x) if x.dtype.kind == "M" else x
        one.scatter(x, distance, 10, BLUE, alpha=float(np.clip(300 / len(x), 0.15, 0.7)), lw=0)
        bins = np.array_split(np.argsort(x), int(np.clip(len(x) // 40, 2, 12)))
        means = np.array([(x[rows].mean(), distance[rows].mean()) for rows in bins])
        one.plot(*means.T, "o-", color=ORANGE, ms=4)
        one.set(xlabel=text(label), ylabel="Distance", title="Scale-location, with binned means")
        if not dated:
            one.locator_params(axis="x", nbins=5)
    return figure


def covariance(
    curves: pd.DataFrame, errors: pd.DataFrame | None, predictor: str, line: bool, ax: Any
) -> Any:
    """`curves` has the columns ("sd", output) and ("corr", pair), and `errors` the same."""
    parts = list(curves.columns.get_level_values(0).unique())
    figure, axes = panels(ax, 1, len(parts), (5.2, 4.4))
    for one, part in zip(axes, parts):
        table = curves[part]
        x = positions(one, curves.index) if line else categories(one, list(curves.index))
        for i, (name, values) in enumerate(table.items()):
            colour, label = COLOURS[i % len(COLOURS)], text(name, 26)
            low = high = values
            if errors is not None:
                # The band is drawn on the log or Fisher scale, which keeps it in range.
                half = 1.96 * errors[part, name]
                if part == "sd":
                    low, high = (values * np.exp(s * half / values) for s in (-1, 1))
                else:
                    low, high = (
                        np.tanh(np.arctanh(values) + s * half / (1 - values**2)) for s in (-1, 1)
                    )
            if line:
                one.plot(x, values, DASHES[i // len(COLOURS)], color=colour, label=label)
                one.fill_between(x, low, high, color=colour, alpha=0.15, lw=0)
            else:
                dodged = x + 0.5 * ((i + 0.5) / table.shape[1] - 0.5)
                one.plot(dodged, values, "osv"[i // len(COLOURS)], color=colour, label=label)
                one.vlines(dodged, low, high, colour)
        if part == "corr":
            one.axhline(0, color=GREY, lw=0.6)
            one.set(ylim=(-1, 1), ylabel="Correlation")
        else:
            logarithmic = table.to_numpy().max() > 30 * table.to_numpy().min()
            one.set(
                ylabel="Standard deviation",
                **({"yscale": "log"} if logarithmic else {"ylim": (0, None)}),
            )
        one.set_xlabel(text(predictor))
        legend(one, 3 if max(map(len, table.columns)) < 16 else 2)
    return figure
