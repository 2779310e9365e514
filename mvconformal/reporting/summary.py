"""What ``summary()`` says of a fit."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.rows import MEAN_TERMS
from ..covariance.protocol import ParameterBlock
from ..elliptical.family import DF_RANGE, is_gaussian
from ..frames.inputs import column_of
from ..mean import Prefit
from .tables import Summary, Table

if TYPE_CHECKING:
    from ..results.estimates import Estimates
    from ..results.results import ConformalResults

#: With more parameters, a summary leaves out its coefficient tables and what needs their errors.
MAX_SHOWN = 3000


def summarise(res: ConformalResults, alpha: float) -> Summary:
    """The header, a block for each linear predictor, and the notes."""
    trained = res._trained
    outputs, shown = trained.schema.outputs.names, len(res.params) <= MAX_SHOWN
    tables = [_header(res, shown)]
    if not res._inference.linear:
        tables.append(_mean_error(res))
    tables += [Table.of_numbers(*item) for item in trained.fit.mean.tables(outputs, alpha).items()]
    if shown and len(res.params):
        tables += coefficient_tables(res, res._inference.blocks, alpha)
    extra = trained.fit.covariance.tables(trained.rows)
    tables += [Table.of_numbers(*item) for item in extra.items()]
    notes = _estimation_notes(res) + _row_notes(res) + _guarantee_notes(res)
    if not shown:
        notes.append(f"The {len(res.params):,} coefficients are too many to show: see .params.")
    return Summary(tables, notes)


def _short(text: str) -> str:
    return text if len(text) <= 30 else text[:27] + "..."


def _header(res: ConformalResults, shown: bool) -> Table:
    fit, counts = res._trained.fit, res.split.value_counts()
    df, calibration = fit.covariance.df, res._state.calibration
    left = {
        "Outputs": _short(", ".join(res.output_names)),
        "Mean": _short(fit.mean.describe()[0]),
        "Covariance": fit.covariance.describe()[0],
        "Family": "Gaussian" if is_gaussian(df) else f"Student's t, df {df:.3g}",
    }
    if len(res.params):
        left["Std. errors"] = res.cov_type
    weighted = res._trained.schema.weights is not None
    left["Pseudo-log-lik." if weighted else "Log-likelihood"] = f"{res.llf:.2f}"
    if not weighted and shown and np.isfinite(res.aic):
        left.update({"AIC": f"{res.aic:.2f}", "BIC": f"{res.bic:.2f}"})
    right = {
        "Rows trained": str(res.nobs),
        "Rows calibrated": str(0 if calibration is None else len(calibration)),
        "Rows dropped": str(counts.get("dropped", 0) + (calibration.dropped if calibration else 0)),
        "Level": f"{100 * (1 - res.alpha):g}%",
        "Radius": _radius(res),
        "Guarantee": "not calibrated" if calibration is None else res.guarantee,
    }
    if shown and np.isfinite(res._inference.edf):
        label = "Effective df" if res._inference.penalised else "Parameters"
        right[label] = f"{round(res._inference.edf, 1):g}"
    if fit.history:
        by_em = np.isnan(res._trained.rows.y).any() or not is_gaussian(df)
        state = "" if res.converged else ", NOT converged"
        right["EM iterations" if by_em else "Iterations"] = f"{len(fit.history) - 1}{state}"
    return Summary.header("Multivariate Conformal Regression", left, right)


def _radius(res: ConformalResults) -> str:
    """The radius of the full set, or its range over strata and weights."""
    if res._state.calibration is None:
        return "none yet"
    radii = res._predictor.radii(res.alpha)
    return " to ".join(dict.fromkeys(f"{radius:.4f}" for radius in radii))


def _mean_error(res: ConformalResults) -> Table:
    rows = res._trained.rows
    weights = rows.unit_weights()[:, None] * ~np.isnan(rows.y)
    weights /= weights.sum(axis=0)
    resid, y = np.nan_to_num(rows.y - res._trained.fit.center), np.nan_to_num(rows.y)
    error = (weights * resid**2).sum(axis=0)
    variance = (weights * (y - (weights * y).sum(axis=0)) ** 2).sum(axis=0)
    columns = {
        "RMSE": np.sqrt(error),
        "MAE": (weights * np.abs(resid)).sum(axis=0),
        "R-squared": 1 - error / variance,
    }
    kind = (
        "error on the training rows"
        if isinstance(res._trained.fit.mean, Prefit)
        else "out-of-fold error"
    )
    return Table.of_numbers(
        f"Mean: {kind}", {k: dict(zip(rows.outputs, v)) for k, v in columns.items()}
    )


def _title(block: ParameterBlock, first: str) -> str:
    if block.component == "mean":
        return f"Mean of {block.response}"
    if block.component == "logvar":
        conditional = "" if block.response == first else ", conditional on earlier outputs"
        return f"Log-variance of {block.response}{conditional}"
    if block.component == "dependence":
        return "Dependence: slope of each residual on an earlier one"
    return "Student's t"


def coefficient_tables(
    res: Estimates, blocks: list[tuple[ParameterBlock, slice]], alpha: float
) -> list[Table]:
    """One table for each mean and log-variance, and one for all of the dependence."""
    letter, bounds = "t" if res.use_t else "z", res.conf_int(alpha)
    frame = pd.DataFrame({
        "coef": res.params,
        "std err": res.bse,
        letter: res.tvalues,
        f"P>|{letter}|": res.pvalues,
        f"[{alpha / 2:g}": bounds[0],
        f"{1 - alpha / 2:g}]": bounds[1],
    })  # fmt: skip
    parts: dict[str, list[pd.DataFrame]] = {}
    for block, where in blocks:
        if block.terms:
            labels = block.names() if block.component == "dependence" else list(block.terms)
            title = _title(block, res.output_names[0])
            parts.setdefault(title, []).append(frame.iloc[where].set_axis(labels))
    return [Table.of_numbers(title, pd.concat(part).to_dict()) for title, part in parts.items()]


def _estimation_notes(res: ConformalResults) -> list[str]:
    fit, inference, rows = res._trained.fit, res._inference, res._trained.rows
    notes = []
    if res.model.formula is not None:
        notes.append(f"Formula: {textwrap.shorten(res.model.formula, 400, placeholder=' ...')}")
    if MEAN_TERMS in res._trained.schema.terms:
        kept = textwrap.shorten(res._trained.schema.terms[MEAN_TERMS].text, 400, placeholder=" ...")
        notes.append(f"The variance terms were kept from before update(): {kept}")
    if not inference.linear:
        source = "" if isinstance(fit.mean, Prefit) else "out-of-fold "
        estimator = f"The covariance is fitted to the mean's {source}residuals."
        estimator += " Its standard errors take the mean as given." * bool(len(res.params))
    elif inference.inflation is not None:
        estimator = "Estimator: least squares for each output, as in R's lm."
    elif inference.joint:
        kind = "penalised " * inference.penalised + "weighted " * (rows.weights is not None)
        estimator = f"Estimator: joint {kind}maximum likelihood for the mean and the covariance."
    else:
        estimator = "Estimator of the mean: maximum likelihood under a constant covariance."
    notes += [estimator, *fit.mean.describe()[1], *fit.covariance.describe()[1]]
    if not res._trained.spec.procedure.covariance.parametric:
        notes.append(
            "The log-likelihood leaves each row, with its group or block of dates if it has one, "
            "out of its own covariance."
        )
    if len(res.params):
        notes.append(res._errors.describe())
        notes += inference.notes(res._errors) if len(res.params) <= MAX_SHOWN else []
    if inference.penalised and inference.joint and inference.cholesky:
        notes.append(
            "Penalised coefficients are shrunk toward zero. Their standard errors are posterior "
            "standard deviations with the penalty as a prior, so their p-values are only a guide. "
            "AIC and BIC use effective degrees of freedom. For plain maximum likelihood, write "
            "the scale formula and give no penalty."
        )
    if fit.covariance.df == DF_RANGE[1] and res._trained.spec.procedure.df is None:
        notes.append("The estimated df is at its upper limit: the errors look Gaussian.")
    if inference.linear:
        aliased = np.delete(np.array(rows.names("mean"), object), fit.mean.kept)  # type: ignore[attr-defined]
        if len(aliased):
            notes.append(f"Constant or collinear, and left out: {', '.join(aliased[:30])}.")
    if not res.converged:
        notes.append("The fit did NOT converge: coefficients and standard errors are unreliable.")
    return notes


def _row_notes(res: ConformalResults) -> list[str]:
    trained, schema, screen = res._trained, res._trained.schema, res._trained.screen
    notes = [_split_note(res), *filter(None, [res._state.serial_correlation_note()])]
    causes = {
        "a missing predictor or label, or zero weight"
        if schema.weights or schema.groups or schema.time
        else "a missing predictor": screen.incomplete.sum(),
        "no output": screen.empty.sum(),
        "the same in the calibration data": res._state.calibration.dropped
        if res._state.calibration
        else 0,
    }
    if any(causes.values()):
        listed = (f"{count} for {cause}" for cause, count in causes.items() if count)
        notes.append(f"Rows dropped: {'; '.join(listed)}.".replace("for the same in", "from"))
    if schema.missing == "impute":
        notes.append(
            "Missing predictors were imputed, by the training median or a level of their own."
        )
    gaps = np.isnan(trained.rows.y)
    if gaps.any():
        counts = [f"{name} {n}" for name, n in zip(res.output_names, gaps.sum(axis=0)) if n]
        notes.append(
            f"Missing outputs in {gaps.any(axis=1).sum()} training rows ({', '.join(counts[:20])}"
            f"{', ...' * (len(counts) > 20)}), handled by EM, which assumes that they are missing "
            "at random."
        )
        if not res._inference.linear and not isinstance(trained.fit.mean, Prefit):
            notes.append(
                "The mean is fitted output by output, which is unbiased only if missingness "
                "depends on the predictors alone."
            )
    return notes


def _split_note(res: ConformalResults) -> str:
    trained, schema = res._trained, res._trained.schema

    def span(positions: np.ndarray) -> str:
        assert trained.screen.time is not None
        codes, column = (
            trained.screen.time[positions],
            column_of(trained.frame, schema.time, "time"),
        )
        ends = column.iloc[positions[[codes.argmin(), codes.argmax()]]].astype(str)
        return " to ".join(ends)

    held = res._state.held
    if res._state.options.source != "split":
        dates = "" if schema.time is None else f" ({schema.time} {span(trained.positions)})"
        then = {
            "cv": "out-of-fold scores calibrate",
            "frame": "separate data calibrate",
            None: "call calibrate(data) to get sets",
        }[res._state.options.source]
        return f"The estimates use {res.nobs} rows{dates}; {then}."
    if schema.time is not None:
        return (
            f"The estimates use {schema.time} {span(trained.positions)}; {span(held)} is held "
            "out to calibrate."
        )
    unit = "rows" if schema.groups is None else f"rows, in whole groups of {schema.groups},"
    return (
        f"The estimates use the {res.nobs} training rows only: {len(held)} {unit} were held "
        f"out at random (seed {trained.workers.seed}) to calibrate. fit(calibration=None) "
        "estimates on all rows."
    )


def _guarantee_notes(res: ConformalResults) -> list[str]:
    if res._state.calibration is None:
        return []
    predictor, schema = res._predictor, res._trained.schema
    caveats = predictor.all_caveats()
    harmless = [caveat for caveat in caveats if caveat.guarantee == "finite-sample"]
    notes = [f"Guarantee '{c.guarantee}': {c.sentence}" for c in caveats if c not in harmless]
    row = "a new row" if res._state.calibration.labels.groups is None else "a row of a new group"
    if not notes:
        row += "" if schema.weights is None else " from the weighted population"
        where = "on average over rows"
        if res._state.calibration.labels.groups is not None:
            where = "on average over groups, whatever their size"
        if predictor.strata is not None:
            where = f"within each stratum of {predictor.strata}"
        notes.append(
            f"Guarantee: {row} lies in its set with probability at least "
            f"{100 * (1 - res.alpha):g}%, {where}, if it is exchangeable with the calibration rows."
        )
    elif predictor.strata is not None:
        notes.append(f"Each stratum of {predictor.strata} has its own radius.")
    notes += [caveat.sentence for caveat in harmless]
    # A file of format version 1 does not record the levels.
    if res._state.calibration.unseen.any() and not harmless:
        notes.append(
            f"{res._state.calibration.unseen.sum()} calibration row(s) have a level that training "
            "never saw, and count as misses. Merge rare levels, or leave out effects of the dates."
        )
    return notes
