"""Wald tests of linear hypotheses, and of whole terms."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ..arrays import Array
from ..basis import independent_columns
from ..covariance import LogCholesky
from ..covariance.protocol import Block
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
from ..rows import INTERCEPT
from .tables import Summary, Table
from .verbs import no_coefficients

if TYPE_CHECKING:
    from .estimates import Estimates

_REFITTED = "The covariance was refitted without its penalty for this test."


class JointTest(ContrastResults):
    """statsmodels' result of a joint test, which says what was tested. `df` counts constraints."""

    def __init__(
        self, title: str, notes: list[str], chi2: float, df: int, df_resid: float = np.inf
    ) -> None:
        if np.isfinite(df_resid):
            super().__init__(F=chi2 / df, df_num=df, df_denom=df_resid)
        else:
            super().__init__(statistic=chi2, df_denom=df, distribution="chi2", dist_args=(df,))
        self.pvalue, self.df, self._title, self._notes = float(self.pvalue), df, title, notes  # type: ignore[has-type]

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
    spec, reason = res.model._procedure.covariance, "some rows decide their own variance"
    assert isinstance(spec, LogCholesky)
    try:
        with quietly():
            plain = res.model._updated(res, None, {}, {}, replace(spec, penalty=0), sets=False)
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


def _contrast(res: Estimates, matrix: Array) -> tuple[Array, Array, list[str]]:
    """``matrix @ params`` and its covariance, from a fit in which they are not penalised."""
    used, inference = np.flatnonzero(matrix.any(axis=0)), res._inference
    names, notes = res.params.index[used], [res._errors.describe()]
    means = sum(len(block.terms) for block, _ in inference.blocks if block.component == "mean")
    if inference.penalised and used.max() >= means:
        res, notes = res._unpenalised, [*notes, _REFITTED]
    cov = res._cov.reindex(index=names, columns=names).to_numpy()
    involved, unknown = matrix[:, used], np.isnan(np.diag(cov))
    spread = involved @ np.nan_to_num(cov) @ involved.T
    spread[involved[:, unknown].any(axis=1)] = np.nan
    return involved @ np.nan_to_num(res.params.reindex(names).to_numpy()), spread, notes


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


def _joint(res: Estimates, matrix: Array, values: Array) -> tuple[float, list[str]]:
    effect, cov, notes = _contrast(res, matrix)
    enough = len(matrix) < (res._errors.group_count() or np.inf)
    return quadratic_form(effect - values, cov) if enough else np.nan, notes


def t_test(res: Estimates, hypotheses: Any) -> ContrastResults:
    """Each hypothesis by itself."""
    matrix, values = _constraints(res, hypotheses)
    effect, cov, notes = _contrast(res, matrix)
    sd = np.sqrt(np.diag(cov))
    t, df = (effect - values) / sd, res._df_inference
    if res.use_t:
        result = ContrastResults(effect=effect, t=t, sd=sd, df_denom=df)
    else:
        result = ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
    if _REFITTED in notes:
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
    chi2, notes = _joint(res, matrix[kept], values[kept])
    if np.isnan(chi2):
        raise NotAvailableError(too_few(res, len(kept)))
    df = res._inference.df_inference(replace(res._errors, use_t=True))
    use_f = res.use_t if use_f is None else use_f
    return JointTest("Wald test", notes, chi2, len(kept), df if use_f else np.inf)


def terms_of(res: Estimates, block: Block) -> list[str]:
    """The formula's term behind each of a block's parameters."""
    if block.role in ("", INTERCEPT):
        return list(block.terms)
    designs = res._trained.reader.designs
    design = designs.get(block.role, designs["mean"])
    owner = {design.columns[i]: term for term, own in design.term_columns.items() for i in own}
    return [owner.get(column, column) for column in block.terms]


def term_table(res: Estimates) -> pd.DataFrame:
    """A row for each term of each component."""
    places: dict[tuple[str, str], list[int]] = {}
    for block, where in res._inference.blocks:
        for place, term in enumerate(terms_of(res, block), where.start):
            if block.component != "family" and term not in ("Intercept", "const"):
                places.setdefault((block.component, term), []).append(place)
    if not places and not res._inference.linear:
        raise no_coefficients(res, "test of its terms")
    rows, k, df = [], len(res.output_names), res._df_inference
    for (component, term), own in places.items():
        matrix = np.zeros((len(own), len(res.params)))
        matrix[np.arange(len(own)), own] = 1.0
        try:
            chi2, notes = _joint(res, matrix, np.zeros(len(own)))
            note = "refitted without penalty" * (_REFITTED in notes)
            problem = too_few(res, len(own)) if np.isnan(chi2) else ""
        except NotAvailableError as error:
            if not res._inference.linear:
                raise
            chi2, note, problem = np.nan, "penalised", str(error)
        if problem:
            warn(f"Some terms have no test. {problem}", IdentificationWarning)
        row = {"component": component, "term": term, "df": len(own), "statistic": chi2}
        ratio, below = chi2 / len(own), df
        if (
            res.use_t
            and res.cov_type == "nonrobust"
            and res._inference.inflation
            and component == "mean"
        ):
            smaller = min(k, len(own) // k)
            below = smaller * (df - k - 1) + 2
            ratio *= below / (smaller * df)
        if res.use_t:
            row |= {"F": ratio, "df.residual": below, "p.value": stats.f.sf(ratio, len(own), below)}
        else:
            row["p.value"] = stats.chi2.sf(chi2, len(own))
        rows.append(row | {"note": note})
    table = pd.DataFrame(
        rows or None, columns=None if rows else ["component", "term", "df", "statistic", "p.value"]
    )
    return table if not rows or table["note"].ne("").any() else table.drop(columns="note")
