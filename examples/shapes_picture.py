"""Draw the manual's picture: four 90% sets on the same skewed data.

    python examples/shapes_picture.py [FOLDER]

FOLDER is `output` by default; the manual's copy is in `docs/images`. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import mvconformal as mvc

rng = np.random.default_rng(0)


def draw(x: np.ndarray) -> pd.DataFrame:
    shared, first, second = rng.normal(size=(3, len(x)))
    logs = {"food": 0.5 * first + 0.4 * shared, "travel": 0.6 * second + 0.4 * shared}
    return pd.DataFrame({"x": x, **{name: 100 * np.exp(0.1 * x + v) for name, v in logs.items()}})


train, cloud = draw(rng.normal(size=3000)), draw(np.zeros(1500))
raw = mvc.mvreg("cbind(food, travel) ~ x", train).fit()
logs = mvc.mvreg("cbind(log(food), log(travel)) ~ x", train).fit()
panels = {
    "Ellipsoid, raw outputs": (raw, "ellipsoid"),
    "Ellipsoid, in logs": (logs, "ellipsoid"),
    "Box, in logs": (logs, "box"),
    "Density, in logs": (logs, "density"),
}
figure, axes = pyplot.subplots(
    1, 4, figsize=(11, 3.5), sharex=True, sharey=True, layout="constrained"
)
for ax, (title, (res, shape)) in zip(axes, panels.items()):
    one = res.get_prediction({"x": 0.0}, shape=shape, type="response")
    ax.scatter(cloud["food"], cloud["travel"], 2, "#555555", alpha=0.5, lw=0)
    one.plot(ax=ax)
    ax.get_legend().remove()
    caption = f"{one.contains(cloud).mean():.0%} inside, width {one.width[0]:.0f}"
    ax.set(title=f"{title}\n{caption}", xlim=(-100, 500), ylim=(-120, 600))
    ax.label_outer()

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)
figure.savefig(out / "shapes.png", dpi=100)
