"""Likelihood-ratio tests of nested fits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.basis import Basis
from ..exceptions import IdentificationWarning, NotAvailableError, warn
from .parameters import Parameters
from .pvalues import likelihood_ratio_reference
from .standard_errors import Inference


def likelihood_ratio_table(fits: Sequence[Inference]) -> pd.DataFrame:
    """A row for each fit, from the smallest up, tested against the row above."""
    for number, fit in enumerate(fits, 1):
        _check_likelihood(fit, number)
    ordered = sorted(enumerate(fits, 1), key=lambda pair: _count(pair[1].parameters))
    rows, small = {}, None
    for number, fit in ordered:
        large = fit.parameters
        row: dict[str, object] = {"npar": _count(large), "logLik": large.llf}
        row |= {name: large.criterion(name) for name in ("AIC", "BIC")}
        row |= {"statistic": np.nan, "df": np.nan, "p.value": np.nan, "terms": "", "assumes": ""}
        rows[f"model {number}"] = row if small is None else row | _test(small, fit)
        small = large
    return pd.DataFrame(list(rows.values()), index=list(rows))


def _test(small: Parameters, inference: Inference) -> dict[str, object]:
    large = inference.parameters
    _check_nested(small, large)
    ratio, df = max(2 * (large.llf - small.llf), 0.0), _count(large) - _count(small)
    found = likelihood_ratio_reference(small, inference, ratio, df)
    if found.doubt:
        warn(found.doubt, IdentificationWarning)
    family = "Gaussian" if large.training.spec.procedure.df == math.inf else "Student's t"
    row = {"statistic": ratio, "df": df, "p.value": found.f.pvalue}
    return row | {"terms": _added(small, large), "assumes": f"{family} errors"}


def _refusal(reason: str) -> NotAvailableError:
    return NotAvailableError(
        f"There is no likelihood-ratio test here: {reason}. Use wald_test on the larger fit, or "
        "mvc.compare on test rows."
    )


def _count(parameters: Parameters) -> int:
    """The parameters, with an estimated df counted even where it stopped at its limit."""
    free_df = parameters.training.spec.procedure.df is None
    return len(parameters) + (free_df and "df" not in parameters.values)


def _check_likelihood(inference: Inference, number: int) -> None:
    parameters, covariance = inference.parameters, inference.training.spec.procedure.covariance
    problems = {
        "has sampling weights, and so only a pseudo-likelihood": parameters.weighted,
        "has a non-parametric mean": not (parameters.linear or parameters.given_mean),
        "has a non-parametric covariance": not covariance.parametric,
        "has a low-rank covariance, whose parameters are not identified": not parameters.cholesky,
        "is penalised, as the default covariance is (write its scale formula, or use "
        "mvc.Constant())": parameters.penalised,
        f"has robust errors ({inference.errors.kind}), which say that the likelihood is not "
        "trusted": not inference.plain,
        "did not converge": not parameters.fit.converged,
    }
    if found := [text for text, present in problems.items() if present]:
        raise _refusal(f"model {number} {found[0]}")


def _check_nested(small: Parameters, large: Parameters) -> None:
    inner, outer = small.rows, large.rows
    if inner.outputs != outer.outputs:
        raise _refusal("the fits have different left sides")
    if not np.array_equal(inner.y, outer.y, equal_nan=True):
        raise _refusal(
            f"the fits are on different rows ({len(inner)} and {len(outer)} training). Drop the "
            "rows with a missing predictor first, and keep the split by using update()"
        )
    inner_df, outer_df = small.training.spec.procedure.df, large.training.spec.procedure.df
    if inner_df != outer_df and (outer_df is not None or inner_df == math.inf):
        raise _refusal("the families are not nested, or meet only in the limit")
    if not (small.linear and large.linear or np.array_equal(small.fit.center, large.fit.center)):
        raise _refusal("the means are not nested")
    for component, name in {"logvar": "scale", "dependence": "dependence", "mean": "mean"}.items():
        pairs = zip(small.blocks_of(component), large.blocks_of(component))
        for own, other in {(a.terms, b.terms): (a, b) for a, b in pairs}.values():
            part, whole = Basis.of(small.design(own)).values, Basis.of(large.design(other)).values
            if np.abs(part - whole @ (whole.T @ part / len(part))).max(initial=0.0) > 1e-5:
                raise _refusal(f"the fits are not nested, in their {name} terms")
    if _count(small) == _count(large):
        raise _refusal("the fits are the same model")


def _added(small: Parameters, large: Parameters) -> str:
    def terms(fit: Parameters) -> list[tuple[str, str]]:
        return [(b.component, term) for b in fit.blocks for term in fit.formula_terms(b)]

    known, added = set(terms(small)), dict[str, list[str]]()
    for component, term in dict.fromkeys(terms(large)):
        if (component, term) not in known:
            added.setdefault(component, []).append(term)
    return "; ".join(f"{component}: {', '.join(names)}" for component, names in added.items())
