"""`anova`: likelihood-ratio tests of nested fits."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.basis import Basis
from ..exceptions import ArgumentTypeError, IdentificationWarning, NotAvailableError, warn
from ..mean import Prefit
from ..results.estimates import Estimates
from .pvalues import likelihood_ratio_reference
from .wald import terms_of


def anova(*fits: Estimates) -> pd.DataFrame:
    """Likelihood-ratio tests of two or more nested fits, from the smallest up.

    The test assumes the family. Under skewed or heavy-tailed errors, a test of variance terms
    rejects far too often: use `ConformalResults.wald_test` with robust errors there. Fits that are
    on different rows, not nested, penalised, non-parametric, weighted or robust are refused.

    Where χ² would reject too often, the p-value is corrected for the sample's size: by Rao's F
    for Wilks' lambda if only the means differ, and otherwise by a factor like Bartlett's.

    Returns
    -------
    DataFrame
        A row for each fit, tested against the row above. ``terms`` lists what it adds.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes()
    >>> small = mvc.mvreg("cbind(glucose, ldl) ~ age", data, covariance="constant").fit()
    >>> mvc.anova(small, small.update(". ~ . + bmi"))["terms"].iloc[1]
    'mean: bmi'
    """
    if len(fits) < 2 or not all(isinstance(res, Estimates) for res in fits):
        raise ArgumentTypeError(
            "mvc.anova takes two or more fits. For one fit's terms, call res.anova()."
        )
    for number, res in enumerate(fits, 1):
        _check_likelihood(res, number)
    ordered = sorted(enumerate(fits, 1), key=lambda pair: _count(pair[1]))
    rows = [
        {"npar": _count(res), "logLik": res.llf, "AIC": res.aic, "BIC": res.bic}
        | dict.fromkeys(("statistic", "df", "p.value"), np.nan)
        | {"terms": "", "assumes": ""}
        for _, res in ordered
    ]
    for row, ((_, small), (_, large)) in zip(rows[1:], pairwise(ordered)):
        _check_nested(small, large)
        ratio, df = max(2 * (large.llf - small.llf), 0.0), _count(large) - _count(small)
        gaussian = large._trained.spec.procedure.df == math.inf
        found = likelihood_ratio_reference(
            small._inference, large._inference, large._errors, ratio, df
        )
        if found.doubt:
            warn(found.doubt, IdentificationWarning)
        row |= {"statistic": ratio, "df": df, "p.value": found.f.pvalue}
        row |= {
            "terms": _added(small, large),
            "assumes": "Gaussian errors" if gaussian else "Student's t errors",
        }
    return pd.DataFrame(rows, index=[f"model {number}" for number, _ in ordered])


def _refusal(reason: str) -> NotAvailableError:
    return NotAvailableError(
        f"There is no likelihood-ratio test here: {reason}. Use wald_test on the larger fit, or "
        "mvc.compare on test rows."
    )


def _count(res: Estimates) -> int:
    """The parameters, with an estimated df counted even where it stopped at its limit."""
    free_df = res._trained.spec.procedure.df is None
    return len(res.params) + (free_df and "df" not in res.params)


def _check_likelihood(res: Estimates, number: int) -> None:
    inference = res._inference
    problems = {
        "has sampling weights, and so only a pseudo-likelihood": res._trained.schema.weights,
        "has a non-parametric mean": not (
            inference.linear or isinstance(inference.fit.mean, Prefit)
        ),
        "has a non-parametric covariance": not res._trained.spec.procedure.covariance.parametric,
        "has a low-rank covariance, whose parameters are not identified": not inference.cholesky,
        "is penalised, as the default covariance is (write its scale formula, or use "
        "mvc.Constant())": inference.penalised,
        f"has robust errors ({res.cov_type}), which say that the likelihood is not trusted": (
            res.cov_type != "nonrobust"
        ),
        "did not converge": not res.converged,
    }
    for problem in (text for text, found in problems.items() if found):
        raise _refusal(f"model {number} {problem}")


def _check_nested(small: Estimates, large: Estimates) -> None:
    inner, outer = small._trained.rows, large._trained.rows
    if small.output_names != large.output_names:
        raise _refusal("the fits have different left sides")
    if not np.array_equal(inner.y, outer.y, equal_nan=True):
        raise _refusal(
            f"the fits are on different rows ({len(inner)} and {len(outer)} trained). Drop the "
            "rows with a missing predictor first, and keep the split by using update()"
        )
    inner_df, outer_df = small._trained.spec.procedure.df, large._trained.spec.procedure.df
    if inner_df != outer_df and (outer_df is not None or inner_df == math.inf):
        raise _refusal("the families are not nested, or meet only in the limit")
    if not (small._inference.linear and large._inference.linear) and not np.array_equal(
        small._trained.fit.center, large._trained.fit.center
    ):
        raise _refusal("the means are not nested")
    parts, wholes = small._inference.designs, large._inference.designs
    for component, name in {"logvar": "scale", "dependence": "dependence", "mean": "mean"}.items():
        if component in parts and component in wholes:
            part, whole = Basis.of(parts[component]).values, Basis.of(wholes[component]).values
            if np.abs(part - whole @ (whole.T @ part / len(part))).max(initial=0.0) > 1e-5:
                raise _refusal(f"the fits are not nested, in their {name} terms")
    if _count(small) == _count(large):
        raise _refusal("the fits are the same model")


def _added(small: Estimates, large: Estimates) -> str:
    def terms(res: Estimates) -> list[tuple[str, str]]:
        blocks = (block for block, _ in res._inference.blocks)
        return [(block.component, term) for block in blocks for term in terms_of(res, block)]

    known, added = set(terms(small)), dict[str, list[str]]()
    for component, term in dict.fromkeys(terms(large)):
        if (component, term) not in known:
            added.setdefault(component, []).append(term)
    return "; ".join(f"{component}: {', '.join(names)}" for component, names in added.items())
