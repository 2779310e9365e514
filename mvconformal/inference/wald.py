"""Wald tests of linear hypotheses, and of whole terms."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..core.arrays import Array
from ..core.basis import independent_columns, solve_positive
from ..core.rows import INTERCEPT
from ..covariance import LogCholesky
from ..covariance.protocol import ParameterBlock
from ..estimation.update import refit
from ..exceptions import (
    ArgumentError,
    FormulaError,
    IdentificationWarning,
    MvconformalError,
    NotAvailableError,
    quietly,
    warn,
)
from ..formula import linear_constraints
from ..reporting.tables import Summary, Table
from ..reporting.verbs import no_coefficients
from .pvalues import SINGLE_SIZE, Reference, single_size, tail_doubt, wald_reference
from .small_sample import FStatistic
from .wald_laws import WaldLaws, split_by_component

if TYPE_CHECKING:
    from ..results.estimates import Estimates

_REFITTED = "The covariance was refitted without its penalty for this test."


class JointTest(ContrastResults):
    """statsmodels' result of a joint test, which says what was tested. `df` counts constraints.

    It shows `chi2`, or else `f`. The p-value is that of `f`.
    """

    def __init__(
        self, title: str, notes: list[str], df: int, f: FStatistic, chi2: float | None
    ) -> None:
        if chi2 is None:
            super().__init__(F=f.value, df_num=df, df_denom=f.below)
        else:
            super().__init__(statistic=chi2, df_denom=df, distribution="chi2", dist_args=(df,))
        self.pvalue, self.df, self._title, self._notes = f.pvalue, df, title, notes

    def summary(self, *_: Any, **__: Any) -> Summary:
        """The test, with its notes."""
        df = f"{self.df}, {self.df_denom:g}" if self.distribution == "F" else str(self.df)
        row = [f"{self.statistic:.4f}", df, f"{self.pvalue:.4g}"]
        table = Table(self._title, ["", self.distribution, "df", "p-value"], [["", *row]])
        return Summary([table], self._notes)

    def __repr__(self) -> str:
        return str(self)


def without_penalty(res: Estimates) -> Estimates:
    """The same model on the same rows, by plain maximum likelihood."""
    spec, reason = res._trained.spec.procedure.covariance, "some rows decide their own variance"
    fitted = res._inference.cholesky
    assert isinstance(spec, LogCholesky) and fitted is not None
    try:
        with quietly():
            plain = res._around(refit(res._state, fitted.without_penalty(spec)))
        if plain.converged and not plain._inference.penalised:
            return plain
    except MvconformalError as error:
        reason = str(error).rstrip(".")
    raise NotAvailableError(
        f"The covariance's coefficients are penalised, and a refit without the penalty has no "
        f"maximum ({reason}). Write a scale formula with fewer terms, or use "
        "test_heteroskedasticity()."
    )


def _constraints(res: Estimates, hypotheses: Any) -> tuple[Array, Array]:
    names = list(res.params.index)
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not names:
        raise no_coefficients(res, "coefficient test")
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        try:
            return linear_constraints(texts, names)
        except FormulaError:
            outputs = "|".join(map(re.escape, res.output_names))
            if not res._inference.linear and re.search(f"(?:{outputs}):", " ".join(texts)):
                raise no_coefficients(res, "test of them") from None
            raise
    pair = isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]) > 0
    matrix, values = hypotheses if pair else (hypotheses, 0.0)
    matrix, values = np.atleast_2d(np.asarray(matrix, float)), np.ravel(values).astype(float)
    fits = matrix.ndim == 2 and matrix.shape[1] == len(names) and len(values) in (1, len(matrix))
    if not fits or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise ArgumentError(
            f"A hypothesis is text such as {names[-1] + ' = 0'!r}, or a matrix with a column for "
            f"each of the {len(names)} parameters and no row of zeros."
        )
    return matrix, np.broadcast_to(values, len(matrix))


@dataclass(frozen=True, eq=False)
class _Contrast:
    """``matrix @ params`` and its covariance, from a fit `res` in which they are not penalised."""

    res: Estimates
    matrix: Array
    effect: Array
    cov: Array
    refitted: bool

    @classmethod
    def of(cls, res: Estimates, matrix: Array) -> _Contrast:
        used, inference = np.flatnonzero(matrix.any(axis=0)), res._inference
        names, involved = res.params.index[used], matrix[:, used]
        means = sum(len(block.terms) for block, _ in inference.blocks if block.component == "mean")
        refitted = bool(inference.penalised and used.max() >= means)
        if refitted:
            res = res._unpenalised
            labelled = pd.DataFrame(involved, columns=names)
            matrix = labelled.reindex(columns=res.params.index, fill_value=0.0).to_numpy()
        cov = res._cov.reindex(index=names, columns=names).to_numpy()
        spread = involved @ np.nan_to_num(cov) @ involved.T
        spread[involved[:, np.isnan(np.diag(cov))].any(axis=1)] = np.nan
        effect = involved @ np.nan_to_num(res.params.reindex(names).to_numpy())
        return cls(res, matrix, effect, spread, refitted)

    def nested_note(self) -> str:
        """Names the coefficients in it that have no robust errors."""
        return self.res._inference.nested_note(
            self.res._errors, np.flatnonzero(self.matrix.any(axis=0))
        )

    def test(
        self, values: Array, laws: WaldLaws, df: float, trace: bool
    ) -> tuple[float, Reference]:
        """The joint statistic on the χ² scale, and its p-value; see `wald_reference`."""
        res, gap = self.res, self.effect - values
        enough = len(gap) < (res._errors.group_count() or np.inf)
        chi2 = quadratic_form(gap, self.cov) if enough else np.nan
        if np.isnan(chi2):
            raise _Singular(self.nested_note() or too_few(res, len(gap)))
        return chi2, wald_reference(
            laws, self.matrix, chi2, df, lambda: self._log_ratio(gap), trace
        )

    def _log_ratio(self, gap: Array) -> float:
        """``-log Λ`` under least squares, from the residuals with and without the constraints."""
        resid, x = self.res.resid.to_numpy(), self.res._inference.designs["mean"]
        means = slice(resid.shape[1] * x.shape[1])
        cov = self.res._cov.to_numpy()[means, means]
        shift = cov @ self.matrix[:, means].T @ solve_positive(self.cov, gap)
        restricted = resid + x @ shift.reshape(resid.shape[1], -1).T
        larger, smaller = (np.diag(np.linalg.qr(r, mode="r")) for r in (restricted, resid))
        return max(2 * float(np.log(np.abs(larger / smaller)).sum()), 0.0)


class _Singular(NotAvailableError):
    """The constraints' covariance has no inverse."""


def quadratic_form(gap: Array, cov: Array) -> float:
    """``gap' cov⁻¹ gap`` in any units; NaN unless `cov` is positive definite."""
    if not np.isfinite(cov).all() or not (np.diag(cov) > 0).all():
        return np.nan
    unit = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    if values[0] < 1e-13 * values[-1]:
        return np.nan
    return float(((gap / unit) @ vectors) ** 2 @ (1 / values))


def too_few(res: Estimates, count: int) -> str:
    """Why a joint test has no statistic."""
    groups = res._errors.group_count()
    cause = (
        "the data do not determine them all" if groups is None else f"there are {groups} clusters"
    )
    return f"The covariance of these {count} constraints is singular: {cause}. Test fewer at once."


def t_test(res: Estimates, hypotheses: Any) -> ContrastResults:
    """Each hypothesis by itself."""
    matrix, values = _constraints(res, hypotheses)
    contrast = _Contrast.of(res, matrix)
    effect, sd = contrast.effect, np.sqrt(np.diag(contrast.cov))
    t, df = (effect - values) / sd, res._df_inference
    if res.use_t:
        result = ContrastResults(effect=effect, t=t, sd=sd, df_denom=df)
    else:
        result = ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
    laws = WaldLaws(contrast.res._inference, contrast.res._errors)
    parts = split_by_component(laws.inference, contrast.matrix)
    for note in filter(
        None, [contrast.nested_note(), tail_doubt(laws.inference, laws.errors, parts, 1)]
    ):
        warn(note, IdentificationWarning)
    sizes = np.array(
        [single_size(laws, row) if s > 0 else 0 for row, s in zip(contrast.matrix, sd)]
    )
    if sizes.max() > SINGLE_SIZE:
        names = ", ".join(np.array(result.c_names)[sizes > SINGLE_SIZE][:8])
        warn(
            f"There are too few {res._errors.unit}s behind {names}: a 5% test rejects up to "
            f"{sizes.max():.0%} of true values. wald_test() corrects its p-value for that.",
            IdentificationWarning,
        )
    if contrast.refitted:
        result.c_names = [f"{name} (refitted without penalty)" for name in result.c_names]
    return result


def wald_test(res: Estimates, hypotheses: Any, use_f: bool | None) -> JointTest:
    """All hypotheses together. One that follows from the others is not counted."""
    matrix, values = _constraints(res, hypotheses)
    peaks = np.abs(matrix).max(axis=0)
    balanced = matrix[:, peaks > 0] / peaks[peaks > 0]
    kept = independent_columns(balanced.T, 1e-10 * np.linalg.norm(balanced, axis=1))
    implied = np.linalg.lstsq(balanced[kept].T, balanced.T, rcond=None)[0].T @ values[kept]
    if not np.allclose(implied, values, rtol=1e-8, atol=1e-10 * np.abs(values).max()):
        raise ArgumentError("These hypotheses contradict each other. Drop one.")
    use_f = res.use_t if use_f is None else use_f
    df = res._inference.df_inference(replace(res._errors, use_t=True)) if use_f else np.inf
    contrast = _Contrast.of(res, matrix[kept])
    laws = WaldLaws(contrast.res._inference, contrast.res._errors)
    chi2, found = contrast.test(values[kept], laws, df, trace=False)
    notes, f = [res._errors.describe(), *([_REFITTED] if contrast.refitted else [])], found.f
    if found.method:
        notes.append(
            f"The p-value is that of F = {f.value:.4f} on {f.above:g} and {f.below:.4g} degrees of "
            f"freedom ({found.method}), from a Wald statistic of {chi2:.4f}."
        )
    if found.doubt:
        warn(found.doubt, IdentificationWarning)
        notes.append(found.doubt)
    return JointTest("Wald test", notes, len(kept), f, None if use_f else chi2)


def terms_of(res: Estimates, block: ParameterBlock) -> list[str]:
    """The formula's term behind each of a block's parameters."""
    if block.role in ("", INTERCEPT):
        return list(block.terms)
    designs = res._trained.reader.designs
    design = designs.get(block.role, designs["mean"])
    owner = {design.columns[i]: term for term, own in design.term_columns.items() for i in own}
    return [owner.get(column, column) for column in block.terms]


def _term_places(res: Estimates) -> dict[tuple[str, str], list[int]]:
    """Where the parameters of each (component, term) stand. An intercept is no term."""
    places: dict[tuple[str, str], list[int]] = {}
    # A column of ones is known by its values: a predictor may be called "const" or "Intercept".
    ones = {name: (design == 1).all(axis=0) for name, design in res._inference.designs.items()}
    for block, where in res._inference.blocks:
        for i, term in enumerate(terms_of(res, block)):
            if not ones[block.component][i]:
                places.setdefault((block.component, term), []).append(where.start + i)
    return places


def term_table(res: Estimates) -> pd.DataFrame:
    """A row for each term of each component."""
    places = _term_places(res)
    if not places and not res._inference.linear:
        raise no_coefficients(res, "test of its terms")
    rows, problems, df, laws = [], [], res._df_inference, {}
    for (component, term), own in places.items():
        matrix = np.zeros((len(own), len(res.params)))
        matrix[np.arange(len(own)), own] = 1.0
        chi2, f, notes = np.nan, FStatistic(np.nan, len(own), df), []
        try:
            contrast = _Contrast.of(res, matrix)
            notes += ["refitted without penalty"] if contrast.refitted else []
            if contrast.refitted not in laws:
                laws[contrast.refitted] = WaldLaws(contrast.res._inference, contrast.res._errors)
            chi2, found = contrast.test(np.zeros(len(own)), laws[contrast.refitted], df, trace=True)
            f = found.f
            notes += [found.method, "size not to be trusted" if found.doubt else ""]
            problems.append(found.doubt)
        except _Singular as error:
            notes.append(f"rests on a single {res._errors.unit}" if contrast.nested_note() else "")
            problems.append(f"Some terms have no test. {error}")
        except NotAvailableError as error:
            if not res._inference.linear:
                raise
            notes.append("penalised")
            problems.append(f"Some terms have no test. {error}")
        row = {"component": component, "term": term, "df": len(own), "statistic": chi2}
        row |= {"F": f.value, "df.residual": f.below} if res.use_t else {}
        rows.append(row | {"p.value": f.pvalue, "note": "; ".join(filter(None, notes))})
    for problem in dict.fromkeys(filter(None, problems)):
        warn(problem, IdentificationWarning)
    table = pd.DataFrame(
        rows or None, columns=None if rows else ["component", "term", "df", "statistic", "p.value"]
    )
    return table if not rows or table["note"].ne("").any() else table.drop(columns="note")
