"""Simulated time series that the tests share."""

import numpy as np
import pandas as pd

#: The parameters behind `dcc`, named as in the results.
DCC = pd.Series({
    "a:Intercept": 0.5, "b:Intercept": 0.0,
    "garch(a):omega": 0.05, "garch(a):alpha": 0.1, "garch(a):beta": 0.85,
    "garch(b):omega": 0.4, "garch(b):alpha": 0.2, "garch(b):beta": 0.7,
    "corr:a,b": 0.5, "dcc:alpha": 0.06, "dcc:beta": 0.9,
})  # fmt: skip


def dcc(n, seed=0, df=None, groups=1):
    """Two returns from a DCC model, for each of so many groups. `x` has no effect."""
    rng = np.random.default_rng(seed)
    omega, alpha, beta = DCC.iloc[2:8].to_numpy().reshape(2, 3).T
    long_run, (a, b) = np.array([[1, 0.5], [0.5, 1]]), DCC.iloc[-2:]
    noise = rng.normal(size=(n, groups, 2))
    if df is not None:
        noise *= np.sqrt((df - 2) / rng.chisquare(df, (n, groups, 1)))
    h, q = np.tile(omega / (1 - alpha - beta), (groups, 1)), np.tile(long_run, (groups, 1, 1))
    y = np.empty((n, groups, 2))
    for t, (first, second) in enumerate(noise.transpose(0, 2, 1)):
        rho = q[:, 0, 1] / np.sqrt(q[:, 0, 0] * q[:, 1, 1])
        z = np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * second])
        y[t] = z * np.sqrt(h)
        h = omega + alpha * y[t] ** 2 + beta * h
        q = (1 - a - b) * long_run + a * z[:, :, None] * z[:, None] + b * q
    frame = pd.DataFrame(y.reshape(-1, 2) + [0.5, 0], columns=["a", "b"])
    return frame.assign(
        x=rng.normal(size=len(frame)), t=frame.index // groups, unit=frame.index % groups
    )


def var(n, seed=0, k=2, memory=0.6):
    """A Gaussian VAR(1) with correlated errors, by month. Its outputs are a, b, ..."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, k)) + 0.7 * rng.normal(size=(n, 1))
    for t in range(1, n):
        y[t] += memory * y[t - 1] + 0.2 * np.roll(y[t - 1], 1) * (k > 1)
    frame = pd.DataFrame(y, columns=list("abcdefghij"[:k]))
    return frame.assign(x=rng.normal(size=n), date=pd.date_range("1900", periods=n, freq="MS"))


def changed(frame, rows, columns=("a", "b")):
    """A copy with other outcomes in some rows."""
    other = frame.copy()
    other.loc[rows, list(columns)] = 9 - 5 * other.loc[rows, list(columns)]
    return other
