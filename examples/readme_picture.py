"""Draw the README's picture: sets that turn and grow with the predictor, beside constant ones.

    python examples/readme_picture.py [FOLDER]

FOLDER is `output` by default; the README's copy is in `docs/images`. It needs the `plot` extra.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import mvconformal as mvc

rng = np.random.default_rng(0)


def draw(x: np.ndarray) -> pd.DataFrame:
    first = np.exp(0.7 * x) * rng.normal(size=len(x))
    second = 0.9 * x * first + np.exp(0.4 * x - 0.5) * rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y1": 8 * x + first, "y2": second})


train, places = draw(rng.uniform(-1, 1, 4000)), [-0.9, 0.0, 0.9]
figure, axes = pyplot.subplots(
    1, 2, figsize=(10, 3.4), sharex=True, sharey=True, layout="constrained"
)
models = {
    "One covariance for all rows": "constant",
    "A local covariance": mvc.LogCholesky("~ x", "~ x"),
}
clouds = [draw(np.full(400, x)) for x in places]
for ax, (title, covariance) in zip(axes, models.items()):
    res = mvc.mvreg("cbind(y1, y2) ~ x", train, covariance=covariance).fit()
    for x, cloud in zip(places, clouds):
        ax.scatter(cloud["y1"], cloud["y2"], 3, "#555555", alpha=0.5, lw=0)
        covered = res.get_prediction(cloud).contains(cloud).mean()
        ax.annotate(f"x = {x:g}\n{covered:.0%} inside", (8 * x, -7.8), ha="center", size="small")
    res.get_prediction({"x": places}).plot(ax=ax)
    ax.get_legend().remove()
    ax.set(title=f"{title}: 90% sets", ylim=(-8.2, 6.5))

out = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
out.mkdir(parents=True, exist_ok=True)
figure.savefig(out / "sets.png", dpi=110)
