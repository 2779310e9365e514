"""Score tests whose variance is estimated from the scores, so that they need no Gaussian errors."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array, chunks, cross, row_products
from ..core.basis import Basis
from ..core.row_pairs import Scores
from ..covariance import Constant
from ..covariance.cholesky.form import covariance_root
from ..covariance.cholesky.information import Derivatives
from ..covariance.cholesky.model import FittedCholesky
from ..elliptical.family import is_gaussian
from ..exceptions import IdentificationWarning, NotAvailableError, quietly, warn
from .permutations import koenker, koenker_reference
from .products import Products
from .small_sample import FStatistic, critical_chi2
from .wald import JointTest, quadratic_form, too_few

if TYPE_CHECKING:
    from ..results.estimates import Estimates


_MOST_CONSTRAINTS, _ROWS_A_TERM, _UNITS_A_SCORE, _FEWEST_UNITS = 3000, 15, 100, 10


def _check_count(res: Estimates, count: int) -> None:
    units = res._errors.group_count() or res.nobs
    if count >= units or count > _MOST_CONSTRAINTS:
        what = "clusters" if res._errors.group_count() else "rows"
        raise NotAvailableError(
            f"This test has {count} constraints, too many for {units} {what} (and it takes at most "
            f"{_MOST_CONSTRAINTS}). Use fewer outputs or terms."
        )


def _test(res: Estimates, title: str, scores: Scores, count: int, cov: Array | None) -> JointTest:
    total = np.sum([scores(part).sum(axis=0) for part in chunks(res.nobs, count)], axis=0)
    cov = res._errors.meat(scores, res.nobs, count) if cov is None else cov
    chi2 = quadratic_form(total, cov)
    if np.isnan(chi2):
        raise NotAvailableError(too_few(res, count))
    return _result(res, title, chi2, count)


def _result(
    res: Estimates, title: str, chi2: float, count: int, *notes: str, f: FStatistic | None = None
) -> JointTest:
    kind = f"A studentised score test, with cov_type={res.cov_type!r}."
    return JointTest(
        title, [kind, *notes], count, f or FStatistic(chi2 / count, count, np.inf), chi2
    )


def _outer(values: Array, design: Array) -> Scores:
    def scores(part: slice) -> Array:
        return row_products(values[part], design[part])

    return scores


def _expected_information(at: Derivatives) -> Array:
    """Given each row's gaps, under a constant covariance: the mean over k points with its moments.

    The observed information holds the scores themselves. Under skewed errors, a test that used it
    would reject a true null three times too often in 150 rows.
    """
    root = covariance_root(at.eta[:, :1], at.phi[:, :1])[:, :, 0]
    points = (0 * at.resid + np.sqrt(len(root)) * column for column in root.T)
    return sum(replace(at, resid=point).information() for point in points) / np.array(len(root))


def heteroskedasticity(res: Estimates) -> JointTest:
    """The scores of the log-variances' slopes, at the fit with a constant covariance."""
    trained, linear = res._trained, res._inference.linear
    rows, (n, k), weights = trained.rows, trained.rows.y.shape, trained.rows.unit_weights()
    role = "scale" if "scale" in rows.designs else "mean"
    z = Basis.of(np.column_stack([np.ones(n), rows.design(role)])).values
    slopes = z[:, 1:] - weights @ z[:, 1:] / n
    count = k * slopes.shape[1]
    if not count:
        raise NotAvailableError("The model has no predictors for the variance to depend on.")
    incomplete, units = bool(np.isnan(rows.y).any()), res._errors.pairs(n).units
    plain = res.cov_type == "nonrobust" and not incomplete
    if not plain:
        _check_count(res, count)
    if n < _ROWS_A_TERM * slopes.shape[1]:
        warn(
            f"With {slopes.shape[1]} terms in {n} rows, this test's size cannot be trusted. "
            "Write a scale formula with the few terms that you suspect; it then tests those.",
            IdentificationWarning,
        )
    elif not plain:
        # A statistic whose variance comes from the same scores cannot exceed the number of units.
        _warn_of_few_units(res, units < 1.5 * critical_chi2(count, np.inf), count)
    with quietly():
        given = trained.fit.mean.design(rows, trained.fit.center)
        null = Constant().estimate(rows, given, res._trained.spec.procedure.df, trained.workers)
    fit = null.covariance
    assert isinstance(fit, FittedCholesky)
    center = rows.design("mean") @ null.coef if linear else trained.fit.center
    ones = np.ones((n, 1))
    designs = (z[:, :0], z, ones) if incomplete else (z[:, :0], ones, ones[:, :0])
    derivatives = Derivatives(
        rows.y - center, fit.gamma @ ones.T, fit.lam @ ones.T, designs, weights, fit.df, False
    )
    title = f"Test of constant variances, against the terms of the {role}"
    if incomplete:
        # Where gaps follow the predictors, the slopes' scores move with the other parameters.
        information = _expected_information(derivatives)
        tested = np.flatnonzero(np.arange(k * z.shape[1]) % z.shape[1])
        others = np.setdiff1d(np.arange(len(information)), tested)
        net = np.eye(len(information))[:, tested]
        net[others] = -np.linalg.lstsq(
            information[np.ix_(others, others)], information[np.ix_(others, tested)], rcond=None
        )[0]
        return _test(res, title, lambda part: derivatives.scores(part) @ net, count, None)
    values = np.vstack([derivatives.scores(part) for part in chunks(n, k * k)])
    if plain:
        slopes = slopes / np.sqrt(n)
        chi2, f = koenker(values, slopes), None
        if is_gaussian(fit.df):
            x = Basis.of(rows.design("mean")).values if linear else z[:, :0]
            f = koenker_reference(chi2, rows.y - center, x / np.sqrt(n), slopes)
        notes = ["The p-value comes from permutations of the residuals."] if f else []
        return _result(res, title, chi2, count, *notes, f=f)
    # Heavy or few rows can make the sandwich far too small, so then Koenker's test must reject too.
    covs: list[Array | None] = [None]
    if rows.weights is not None or units < _UNITS_A_SCORE * count:
        unweighted = values / weights[:, None]
        covs.append(np.kron(unweighted.T @ values / n, cross(slopes, weights**2, slopes)))
    tests = (_test(res, title, _outer(values, slopes), count, cov) for cov in covs)
    return max(tests, key=lambda test: test.pvalue)


def independence(res: Estimates) -> JointTest:
    """The scores of the dependence at zero: products of residuals, each over its own spread."""
    trained, errors, title = res._trained, res._errors, "Test of uncorrelated errors"
    rows, (n, k), weights = trained.rows, trained.rows.y.shape, trained.rows.unit_weights()
    if k < 2:
        raise NotAvailableError("A test of independence needs two or more outputs.")
    w = np.ones((n, 1))
    if "dependence" in rows.designs:
        w = Basis.of(np.column_stack([w, rows.design("dependence")])).values
    sd = np.sqrt(trained.own_moments.variances())
    x = Basis.of(rows.design("mean")).values if res._inference.linear else w[:, :1]
    products = Products((rows.y - trained.fit.center) / sd, sd, weights, x, w)
    count, pairs = products.count, errors.pairs(n)
    if not count:
        raise NotAvailableError("No two outputs are observed together often enough to test.")
    if count <= _MOST_CONSTRAINTS and pairs.units >= products.units_for_full_test(pairs):
        scores = _outer(np.hstack([a * b for a, b in products.by_output()]), w)
        return _test(res, title, scores, count, None)
    chi2, f = products.summed_statistic(pairs)
    if np.isnan(chi2):
        raise NotAvailableError(too_few(res, count))
    _warn_of_few_units(res, pairs.units < _FEWEST_UNITS * (pairs.lags + 1), count)
    note = "The squared scores are summed pair by pair, and the p-value allows for their skewness."
    return _result(res, title, chi2, count, note, f=f)


def _warn_of_few_units(res: Estimates, few: bool, count: int) -> None:
    if few:
        units = f"{res._errors.pairs(res.nobs).units} {res._errors.unit}s"
        warn(
            f"{units} are too few for a test of {count} constraint(s): its size cannot be trusted, "
            "and it may miss even a strong effect. Use fewer outputs or terms, or more data.",
            IdentificationWarning,
        )
