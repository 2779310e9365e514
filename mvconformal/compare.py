"""`compare`: several fits, and the paper's competitors, on the same test rows."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .exceptions import ArgumentError, ArgumentTypeError
from .results import ConformalResults, Diagnostics

COLUMNS = ["coverage", "width", "width_se", "ert", "wsc", "seconds", "note"]


def compare(
    results: ConformalResults | Mapping[str, ConformalResults],
    test: Any,
    *,
    baselines: Any = None,
    alpha: float | None = None,
    given: Any = None,
    transform: Any = None,
) -> pd.DataFrame:
    """Coverage, size and evenness of several kinds of set, side by side.

    Parameters
    ----------
    results : ConformalResults or dict of them
        Fits with the same left side. A single fit is named ``"mahalanobis"``.
    test : DataFrame
        Rows with their outputs, which neither trained nor calibrated.
    baselines : list of str or "all", optional
        Competitors, built on the mean, training residuals and calibration rows of the first fit:
        ``"ecm"``, ``"box"``, ``"ot"``, ``"mvcs"``, ``"hpd"``, ``"pcp"``, ``"c-pcp"``, ``"l-cp"``.
    alpha, given, transform
        As in `ConformalResults.get_prediction`.

    Returns
    -------
    DataFrame
        A row for each fit and baseline. ``coverage``, ``width``, ``ert`` and ``wsc`` are those of
        `Diagnostics`. ``width_se`` is the Monte Carlo error of a width that had to be sampled, and
        0 for an exact one. ``seconds`` is the time to fit, calibrate and predict; a baseline's
        leaves out the mean. ``note`` gives the reason for a NaN, or a weakened guarantee.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data, formula = mvc.datasets.diabetes(), "cbind(glucose, cholesterol) ~ age + bmi"
    >>> names = ["constant", "kernel"]
    >>> fits = {name: mvc.mvreg(formula, data[:300], covariance=name).fit() for name in names}
    >>> list(mvc.compare(fits, data[300:]).index)
    ['constant', 'kernel']
    """
    fits = _named(results)
    levels = {res.alpha for res in fits.values()}
    if alpha is None and len(levels) > 1:
        raise ArgumentError(f"The fits have different levels ({sorted(levels)}). Pass alpha=.")
    rows, checks = {}, {}
    for name, res in fits.items():
        start = time.perf_counter()
        checks[name] = res.diagnose(test, alpha=alpha, given=given, transform=transform)
        rows[name] = _row(checks[name], 0.0, res._seconds + time.perf_counter() - start, "")
    most = max(check.nobs for check in checks.values())
    for name, check in checks.items():
        if check.nobs < most:
            rows[name][-1] = f"Judged on {check.nobs} of {most} rows. {rows[name][-1]}".strip()
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


def _row(check: Diagnostics, width_se: float, seconds: float, note: str) -> list[Any]:
    notes = [note]
    if check._reused:
        notes.append(f"{check._reused} test rows trained or calibrated it.")
    if check.guarantee != "finite-sample":
        notes.append(f"Guarantee: {check.guarantee}.")
    if np.isnan(check.wsc):
        notes.append(f"Too few test rows for {'ert and ' * bool(np.isnan(check.ert))}wsc.")
    text = " ".join(filter(None, notes))
    return [check.coverage, check.width, width_se, check.ert, check.wsc, seconds, text]


def _left_side(res: ConformalResults) -> list[tuple[str, str]]:
    return [(part.name, part.code) for part in res._trained.schema.outputs.parts]


def _named(results: Any) -> dict[str, ConformalResults]:
    fits = dict(results) if isinstance(results, Mapping) else {"mahalanobis": results}
    if not fits or not all(isinstance(res, ConformalResults) for res in fits.values()):
        raise ArgumentTypeError(
            'compare takes the results of fit(), or a dict of them such as {"small": res}.'
        )
    (first_name, first), *others = fits.items()
    for name, res in others:
        if _left_side(res) != _left_side(first):
            raise ArgumentError(
                f"The left sides of {first_name!r} ({first._trained.schema.outputs.text}) and "
                f"{name!r} ({res._trained.schema.outputs.text}) differ, so their sets are not on "
                "one scale. Fit both with the same left side."
            )
    return fits
