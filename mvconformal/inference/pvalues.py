"""From a Wald or likelihood-ratio statistic to a p-value that holds at the sample's size.

An exact F is used where there is one. Elsewhere the textbook p-value, which other software also
prints, stands as long as its size is close to the level, and is corrected where it is not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ..core.arrays import Array
from ..elliptical.family import is_gaussian
from ..estimation.cov_type import CovType
from .small_sample import LEVEL, FStatistic, WaldLaw, critical_chi2, trace_f, wilks_f
from .wald_laws import Tested, WaldLaws, estimation_cost, ranks, split_by_component

if TYPE_CHECKING:
    from .parameters import Inference

#: The largest size of a 5% test that is left alone: under the model's errors, under a sandwich,
#: and for one constraint, whose test should agree with the table of coefficients.
PLAIN_SIZE, SANDWICH_SIZE, SINGLE_SIZE = 0.06, 0.075, 0.10
#: A correction is only rough if the textbook test had this size, or if so few rows are left.
_ROUGH_SIZE, _ROUGH_SHARE = 0.4, 0.65


@dataclass(frozen=True)
class Reference:
    """A statistic on the scale of F, how it was found if not by the textbook, and any doubt."""

    f: FStatistic
    method: str = ""
    doubt: str = ""


def _doubt(inference: Inference, errors: CovType, count: int) -> str:
    rows = inference.trained.rows
    units = f"{errors.pairs(len(rows)).units} {errors.unit}s"
    if errors.kind == "nonrobust":
        cause = (
            f"{units} are too few for {count} constraint(s) among {len(inference.params)} "
            f"parameters of {len(rows.outputs)} output(s)"
        )
        remedy = "Use fewer terms or outputs."
        if inference.inflation is None:
            remedy += ' With complete Gaussian outputs, covariance="constant" has exact tests.'
    elif count > 1:
        cause = f"{units} are too few for {count} constraints under {errors.kind} errors"
        remedy = "Test fewer at once, or transform a skewed predictor that a few rows dominate."
    else:
        cause, remedy = f"This estimate rests on a few of the {units}", "It needs more of them."
    return (
        f"{cause}. The p-value is corrected for that, but only roughly: the test's size cannot be "
        f"trusted. {remedy}"
    )


def tail_doubt(inference: Inference, errors: CovType, parts: list[Tested], count: int) -> str:
    """Plain tests of a variance assume Gaussian tails. Says so if the residuals plainly lack them.

    Errors of kurtosis κ multiply the statistic by ``(κ - 1) / 2``, however many rows there are.
    """
    variances = next((part for part in parts if part.component == "logvar"), None)
    if (
        variances is None
        or errors.kind != "nonrobust"
        or not is_gaussian(inference.fit.covariance.df)
    ):
        return ""
    squares = inference.innovations[:, variances.places] ** 2
    kurtosis = float(np.mean(np.nanmean(squares**2, axis=0) / np.nanmean(squares, axis=0) ** 2))
    plain = kurtosis > 3 + 5 * np.sqrt(24 / np.isfinite(squares).sum())
    if (
        not plain
        or stats.chi2.sf(critical_chi2(count, np.inf) * 2 / (kurtosis - 1), count) < SINGLE_SIZE
    ):
        return ""
    return (
        "This test of variances assumes Gaussian errors, but the residuals have heavy tails "
        f"(kurtosis {kurtosis:.1f}, against 3), so it rejects far too often. Use wald_test with "
        'cov_type="HC1", test_heteroskedasticity(), or family=mvc.StudentT().'
    )


def _linear_model(
    chi2: float, outputs: int, terms: int, df: int, log_ratio: Callable[[], float], trace: bool
) -> Reference:
    """For ``L B M = C``. With `trace`, R's approximation is preferred to the exact F of rank 2."""
    f, smaller = trace_f(chi2, outputs, terms, df), min(outputs, terms)
    if smaller == 1:
        return Reference(f)
    if (trace or smaller > 2) and df - outputs > 3:
        critical = stats.f.isf(LEVEL, f.above, f.below) / trace_f(1.0, outputs, terms, df).value
        if abs(WaldLaw(outputs * terms, outputs, df).size(critical) - LEVEL) < PLAIN_SIZE - LEVEL:
            return Reference(f)
    return Reference(wilks_f(log_ratio(), outputs, terms, df), "Wilks' lambda")


def wald_reference(
    laws: WaldLaws,
    matrix: Array,
    chi2: float,
    df: float,
    log_ratio: Callable[[], float],
    trace: bool,
) -> Reference:
    """For the statistic of the constraints ``matrix (q, P)``, by the textbook ``q · F(q, df)``.

    `log_ratio` gives ``-log Λ`` of a hypothesis on the means; for `trace`, see `_linear_model`.
    """
    inference, errors, count = laws.inference, laws.errors, len(matrix)
    law, (first, *others) = laws.of(matrix), split_by_component(inference, matrix)
    tails = tail_doubt(inference, errors, [first, *others], count)
    size, plain = law.size(critical_chi2(count, df)), errors.kind == "nonrobust"
    least_squares = plain and inference.inflation is not None and not others
    # One output's dependence coefficients are those of a regression on the earlier outputs.
    exact = first.component == "dependence" and len(set(first.responses)) == 1
    sure = least_squares and (first.component == "mean" or exact)
    limit = SINGLE_SIZE if count == 1 else PLAIN_SIZE if plain else SANDWICH_SIZE
    if size <= limit and not (sure and count > 1 and np.isfinite(df)):
        return Reference(FStatistic(chi2 / count, count, df), doubt=tails)
    if sure and not exact:
        outputs, terms = map(len, ranks(first.weights))
        if outputs * terms == count:
            found = _linear_model(chi2, outputs, terms, inference.df_resid, log_ratio, trace)
            return found if np.isfinite(df) else replace(found, method=found.method or "Hotelling")
    if sure:
        rough = not exact and law.spare < 5
    else:
        rough = size > _ROUGH_SIZE or law.scale < _ROUGH_SHARE or law.spare < 4
    f = replace(law, df=max(law.df, law.outputs)).f(chi2) if law.spare < 1 else law.f(chi2)
    return Reference(
        f, "corrected for sample size", tails or (_doubt(inference, errors, count) if rough else "")
    )


def likelihood_ratio_reference(
    small: Inference, large: Inference, errors: CovType, ratio: float, count: int
) -> Reference:
    """Rao's F if only the means differ, and otherwise a factor like Bartlett's on χ²."""
    k, usual = len(large.trained.rows.outputs), FStatistic(ratio / count, count, np.inf)
    factors, counts, added, means = [], [], [], None
    for tested in split_by_component(large, np.ones((1, len(large.params)))):
        name, blocks = tested.component, len(tested.places)
        before = small.designs[name].shape[1] if name in small.designs else 0
        terms = large.designs[name].shape[1] - before
        if terms:
            rows, used = estimation_cost(large, tested)
            outputs = k if name == "mean" else 1
            factors.append(max(rows - used - (outputs - terms + 1) / 2, 1.0) / rows)
            counts.append(terms * blocks)
            added.append(tested)
            if name == "mean" and terms * blocks == count and rows - used >= k:
                means = wilks_f(ratio / rows, k, terms, rows - used)
    tails = tail_doubt(large, errors, added, count)
    factor = 1 / np.average(np.reciprocal(factors), weights=counts) if counts else 1.0
    if stats.chi2.sf(factor * critical_chi2(count, np.inf), count) <= PLAIN_SIZE:
        return Reference(usual, doubt=tails)
    rough = factor < _ROUGH_SHARE and not (means and large.inflation)
    f = means or replace(usual, value=usual.value * factor)
    return Reference(
        f, "corrected for sample size", tails or (_doubt(large, errors, count) if rough else "")
    )


def single_size(laws: WaldLaws, weights: Array) -> float:
    """How often the t or z test of ``weights (P,) @ params`` rejects a true value at 5%."""
    critical = critical_chi2(1, laws.inference.df_inference(laws.errors))
    return laws.of(weights[None]).size(critical)


def small_sample_note(laws: WaldLaws, among: slice) -> str:
    """Names the coefficients `among` all whose p-values are far too small; empty if none is."""
    inference, names = laws.inference, []
    places = np.arange(len(inference.params))
    shown = np.isin(places, places[among]) & ~inference.nested(laws.errors)
    for component in inference.designs:
        blocks = [
            (b, w) for b, w in inference.blocks if b.component == component and shown[w].any()
        ]
        if not blocks:
            continue
        # The worst block is that of the rarest output, and then that of the last.
        block, where = min(blocks[::-1], key=lambda own: inference.observed[own[0].response].sum())
        order = where.start + np.argsort(-laws.concentration(component, block.response))
        for place in order[shown[order]][:3]:
            if single_size(laws, 1.0 * (places == place)) <= SINGLE_SIZE:
                break
            names.append(inference.params.index[place])
    if not names:
        return ""
    return (
        f"Some coefficients, such as {', '.join(names[:4])}, rest on few {laws.errors.unit}s: a 5% "
        f"test of them rejects more than {SINGLE_SIZE:.0%} of true values, and their intervals are "
        "too short. wald_test() corrects its p-value for that."
    )
