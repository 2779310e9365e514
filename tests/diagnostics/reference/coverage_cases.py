"""Rows whose chance of being covered is known. Run as a script, this writes covmetrics.csv."""

from pathlib import Path

import numpy as np

CASES = {
    "even": lambda x: np.full(len(x), 0.9),
    "trend": lambda x: 0.9 + 0.09 * np.tanh(2 * x[:, 0]),
    "slab": lambda x: np.where(x[:, 1] > 1, 0.6, 0.9566),
    "ring": lambda x: np.where(np.hypot(x[:, 0], x[:, 1]) > 1.1774, 0.82, 0.98),
}


def outcomes(case):
    """The predictors, each row's chance, and whether it was covered."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 4))
    return x, CASES[case](x), rng.random(4000) < CASES[case](x)


if __name__ == "__main__":
    from covmetrics import ERT

    lines = ["case,ert"]
    for case in CASES:
        x, _, inside = outcomes(case)
        lines.append(f"{case},{ERT().evaluate(x, inside.astype(int), 0.1):.5f}")
    Path(__file__).with_name("covmetrics.csv").write_text("\n".join(lines) + "\n")
