"""How often the checks on the data warn of nothing, and what they cost.

python examples/benchmarks/checks.py [REPEATS]
"""

import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd

import mvconformal as mvc

ALARMS = ("training rows, so", "copies of", "trained this fit", "in row order", "a code", "totals")
FORMULAS = ["a ~ 1", "a ~ g", "a ~ x", "a + b ~ 1", "a + b ~ g", "a + b ~ x + z", "a + b ~ x + g"]
KINDS = ["continuous", "rounded", "counts", "mostly zeros"]
KINDS += ["proportions", "rates", "means of items", "log counts", "prices"]


def on_a_grid(kind: str, latent: np.ndarray, size: np.ndarray, rng: np.random.Generator):
    """Discrete outputs whose steps are not their last digit, and may depend on a row's `size`."""
    level = np.exp(np.clip(latent, -8, 8) / 2)
    if kind == "proportions":
        return rng.binomial(size, level / (1 + level)) / size
    if kind == "rates":
        return rng.poisson(size * level) / size
    if kind == "means of items":
        return 1 + rng.binomial(4 * size, level / (1 + level)) / size
    if kind == "log counts":
        return np.log((1 + rng.poisson(5 * level)) / size)
    return np.ceil(3 * level) * size - 0.01


def exchangeable(kind: str, n: int, rng: np.random.Generator, like: int) -> pd.DataFrame:
    """n independent rows. `like` seeds the law, so that several frames can share it."""
    law = np.random.default_rng(like)
    x, z, e, f = rng.normal(size=(4, n))
    x, g = np.exp(x) if law.random() < 0.3 else x, rng.integers(3, size=n)
    signal = law.choice([0.0, 0.5, 2.0]) * (np.tanh(x) + g - 1)
    a, b = signal + e, signal + 0.7 * e + f
    if law.random() < 0.3:
        a, b = a / np.sqrt(rng.chisquare(3, n) / 3), np.exp(b / 2)
    if kind == "counts":
        size = law.choice([0.3, 2.0, 30.0])
        a, b = (rng.poisson(size * np.exp(np.clip(v, -8, 8) / 2)) for v in (a, b))
    elif kind == "mostly zeros":
        zero, whole = rng.random((2, n)) < law.choice([0.6, 0.85]), law.random() < 0.5
        a, b = np.where(zero, 0, np.ceil(np.abs([a, b]) * 3) if whole else np.abs([a, b]))
    elif kind in KINDS[4:]:
        size = rng.integers(1, law.choice([4, 10, 50]), n)
        a, b = np.round(on_a_grid(kind, np.array([a, b]), size, rng), law.choice([3, 15]))
        x, z = size, (z > 0).astype(int)
    frame = pd.DataFrame({"x": x, "z": z, "a": a, "b": b})
    if kind == "rounded":
        frame = frame.round({name: int(law.integers(4)) for name in frame})
    elif kind != "continuous" and law.random() < 0.5:
        frame = frame.round({"x": int(law.integers(2)), "z": 0})
    return frame.assign(g=np.array(list("uvw"))[g])


def false_alarms(kind: str, seed: int) -> set[str]:
    """Those of a fit, a calibration on fresh rows, and p-values for more of them."""
    rng = np.random.default_rng([seed, 1])
    n, formula = rng.choice([20, 50, 200, 1000, 5000]), rng.choice(FORMULAS)
    train, held, test = (exchangeable(kind, size, rng, seed) for size in (n, n // 2, n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = mvc.mvreg(str(formula), train, covariance="constant").fit()
            res.calibrate(held).conformal_pvalues(test)
        except mvc.exceptions.DataError:
            pass  # a tiny sample of zeros may be constant, or lack a level
    return {alarm for alarm in ALARMS for w in caught if alarm in str(w.message)}


def cost(frame: pd.DataFrame, formula: str) -> float:
    """The time of a default fit, over that of one with the checks taken out."""
    off = {
        "mvconformal.estimation.fitting.warn_of_odd_values": lambda *_: None,
        "mvconformal.estimation.fitting.own_caveats": lambda *_: [],
        "mvconformal.estimation.state.serial_correlation_note": lambda *_, **__: None,
    }
    seconds: dict[bool, list[float]] = {True: [], False: []}
    for checked in [True, False] * 4:
        with ExitStack() as stack:
            for name, stub in () if checked else off.items():
                stack.enter_context(mock.patch(name, stub))
            start = time.process_time()
            mvc.mvreg(formula, frame).fit()
            seconds[checked].append(time.process_time() - start)
    return min(seconds[True]) / min(seconds[False])


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print("| data | with any false alarm | time with checks / without |\n| --- | --- | --- |")
    for kind in KINDS:
        found = [false_alarms(kind, seed) for seed in range(repeats)]
        large = (exchangeable(kind, 100_000, np.random.default_rng(0), like) for like in range(3))
        ratios = [cost(frame, "a + b ~ x + z + g") for frame in large]
        which = Counter(alarm for alarms in found for alarm in alarms)
        print(
            f"| {kind} | {np.mean([bool(alarms) for alarms in found]):.1%} {dict(which) or ''} | "
            f"{min(ratios):.2f} to {max(ratios):.2f} |"
        )
