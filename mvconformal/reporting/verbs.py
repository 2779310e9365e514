"""R's verbs: coef, tidy, glance, augment and simulate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..conformal import weakest
from ..conformal.quantile import TIE
from ..core.arguments import counted
from ..core.arrays import Array
from ..exceptions import DataError, NotAvailableError, TooLargeError
from ..frames.inputs import has_column
from ..mean import FittedLinear
from ..mean.scikit import ScikitMean
from ..mean.statsmodel import StatsmodelsMean
from ..sets.ellipsoids import MAX_COV_NUMBERS

if TYPE_CHECKING:
    from ..results.estimates import Estimates
    from ..results.results import ConformalResults


def no_coefficients(res: Estimates, wanted: str) -> NotAvailableError:
    """The error for asking a black-box mean for what only coefficients can give."""
    available = ["its out-of-fold error in summary()", "predict()", "diagnose()", "mvc.compare()"]
    if isinstance(res._trained.spec.procedure.mean, ScikitMean | StatsmodelsMean):
        available.append("the fitted objects in mean_estimators")
    if len(res.params):
        available.append("tests of the covariance's parameters in params")
    return NotAvailableError(
        f"The mean is a black box ({res._trained.fit.mean.describe()[0]}) with no coefficients "
        f'here, so there is no {wanted}. Use mean="linear" for that. Available: '
        f"{', '.join(available)}."
    )


def coef(res: Estimates) -> pd.DataFrame:
    """Terms × outputs."""
    mean, names = res._trained.fit.mean, res.output_names
    terms = list(res._trained.reader.designs["mean"].columns)
    if isinstance(mean, FittedLinear):
        values = np.where(np.isin(np.arange(len(terms)), mean.kept)[:, None], mean.coef, np.nan)
        return pd.DataFrame(values, index=terms, columns=names)
    own = [table["coef"] for table in mean.tables(names, 0.05).values() if "coef" in table]
    if not own:
        raise no_coefficients(res, "coef()")
    return pd.DataFrame(dict(zip(names, own))).reindex(terms)


def with_inference(
    labels: pd.DataFrame, estimate: Array, error: Array, df: float, alpha: float | None
) -> pd.DataFrame:
    """`labels` with broom's columns. An effect that is zero by construction has no statistic."""
    statistic = estimate / np.where(error > 0, error, np.nan)
    columns = {
        "estimate": estimate,
        "std.error": error,
        "statistic": statistic,
        "p.value": 2 * stats.t.sf(np.abs(statistic), df),
    }
    if alpha is not None:
        half = error * stats.t.isf(alpha / 2, df)
        columns |= {"conf.low": estimate - half, "conf.high": estimate + half}
    return labels.assign(**columns)


def tidy(res: Estimates, alpha: float | None) -> pd.DataFrame:
    """A row for each parameter."""
    if not len(res.params):
        raise no_coefficients(res, "tidy()")
    rows = []
    for block, _ in res._inference.blocks:
        response = block.label[4:-1] if block.component == "dependence" else block.response
        rows += [(response, block.component, term) for term in block.terms]
    labels = pd.DataFrame(rows, columns=["response", "component", "term"])
    values = res.params.to_numpy(), res.bse.to_numpy()
    return with_inference(labels, *values, res._df_inference, alpha)


def glance(res: ConformalResults) -> pd.DataFrame:
    """One row. What a fit does not have is NaN."""
    calibration, weighted = res._state.calibration, res._trained.schema.weights is not None
    low, high = (np.nan, np.nan) if calibration is None else res._predictor.radii(res.alpha)
    row = {
        "nobs": res.nobs,
        "n.calibration": 0 if calibration is None else len(calibration),
        "logLik": res.llf,
        "AIC": np.nan if weighted else res.aic,
        "BIC": np.nan if weighted else res.bic,
        "df": res._inference.edf,
        "df.residual": res.df_resid,
        "cov.type": res.cov_type,
        "converged": res.converged,
        "alpha": res.alpha,
        "radius": low if low == high else np.nan,
        "guarantee": "not calibrated" if calibration is None else res.guarantee,
    }
    return pd.DataFrame([row])


def augment(res: ConformalResults, data: Any, alpha: float | None) -> pd.DataFrame:
    """The frame, with a fit's answers."""
    trained, outputs = res._trained, res._trained.schema.outputs
    frame = trained.frame if data is None else res._frame(data)
    present = [j for j, s in enumerate(outputs.sources) if all(has_column(frame, n) for n in s)]
    y, added, attrs = outputs.evaluate(frame, present, strict=False), {}, {}
    if data is None:
        fitted = np.full(y.shape, np.nan)
        fitted[trained.positions], added[".split"] = trained.fit.center, res.split.to_numpy()
        fitted[res._state.held] = trained.model.predict(
            trained.model.read(frame.iloc[res._state.held], "flag")
        )
    else:
        fitted = res.predict(frame).to_numpy()
    sets = data is not None and res._state.calibration is not None
    intervals = res.get_intervals(frame, alpha=alpha) if sets else None
    for j, name in enumerate(outputs.names):
        added[f".fitted_{name}"] = fitted[:, j]
        if j in present:
            added[f".resid_{name}"] = y[:, j] - fitted[:, j]
        if intervals is not None:
            added |= {
                f".{end}_{name}": intervals[name, end].to_numpy() for end in ("lower", "upper")
            }
            attrs = dict(intervals.attrs)
    if sets and len(present) == len(outputs.names):
        pvalues = res.conformal_pvalues(frame)
        added[".p.value"] = pvalues.to_numpy()
        added[".inside"] = res.get_prediction(frame, alpha=alpha)._judge(frame)[1]
        attrs["guarantee"] = weakest([attrs["guarantee"], pvalues.attrs["guarantee"]])
    elif data is None and res._state.options.source in ("split", "cv"):
        own = added[".p.value"] = np.full(len(frame), np.nan)
        own[res._state.calibration_positions()] = res._predictor.own_pvalues()
        added[".inside"] = pd.arrays.BooleanArray(
            own > res._level(alpha) * (1 + TIE), np.isnan(own)
        )
        attrs = {"guarantee": res.guarantee}
    for name in (name for name in added if name in frame.columns):
        raise DataError(f"The data already have a column {name!r}. Drop or rename it.")
    result = pd.concat([frame, pd.DataFrame(added).set_axis(frame.index)], axis=1)
    result.attrs = attrs
    return result


def simulate(res: Estimates, frame: pd.DataFrame, nsim: Any, seed: int) -> pd.DataFrame:
    """Draws, in the columns (output, draw)."""
    n, k, nsim = len(frame), len(res.output_names), counted(nsim, "nsim")
    if n * k * nsim > MAX_COV_NUMBERS:
        raise TooLargeError(
            f"{n * k * nsim:,} draws are more than the limit of {MAX_COV_NUMBERS:,}. Ask for fewer "
            "rows, or a smaller nsim."
        )
    moments, rng = (
        res._trained.model.moments(res._trained.model.read(frame)),
        np.random.default_rng(seed),
    )
    draws, step = np.empty((n, k, nsim)), max(100_000 // max(n * k, 1), 1)
    for start in range(0, nsim, step):
        count = min(step, nsim - start)
        sample = moments.take(np.repeat(np.arange(n), count)).sample(rng)
        draws[:, :, start : start + count] = sample.reshape(n, count, k).transpose(0, 2, 1)
    columns = pd.MultiIndex.from_product([res.output_names, [f"sim_{i + 1}" for i in range(nsim)]])
    return pd.DataFrame(draws.reshape(n, k * nsim), frame.index, columns, copy=False)
