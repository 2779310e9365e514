"""Both kinds of moments against the textbook formulas, row by row."""

import numpy as np
import pytest
from scipy import stats

from mvconformal.elliptical import DenseMoments, LowRankMoments

N, K = 40, 5


@pytest.fixture(params=["dense", "shared", "low rank"])
def case(request):
    rng = np.random.default_rng(0)
    center, own = rng.normal(size=(N, K)), rng.uniform(0.2, 2, (N, K))
    loadings, root = rng.normal(size=(K, 2)), rng.normal(size=(N, 2, 2))
    cov = loadings @ root @ root.transpose(0, 2, 1) @ loadings.T + own[:, None] * np.eye(K)
    y = np.where(rng.random((N, K)) < 0.4, np.nan, rng.normal(size=(N, K)))
    y[0], y[1] = np.nan, 1.0
    if request.param == "low rank":
        return lambda df=np.inf: (LowRankMoments(center, df, own, loadings, root), cov, y)
    cov = cov[:1] if request.param == "shared" else cov
    full = np.broadcast_to(cov, (N, K, K))
    return lambda df=np.inf: (DenseMoments.from_cov(center, cov, df), full, y)


def schur(center, cov, y, seen):
    resid = (y - center)[seen]
    inverse = np.linalg.inv(cov[np.ix_(seen, seen)])
    gain = cov[:, seen] @ inverse
    return center + gain @ resid, cov - gain @ cov[seen], resid @ inverse @ resid


@pytest.mark.parametrize("df", [np.inf, 4.0])
def test_the_density_of_the_observed_block_is_scipys(case, df):
    law, cov, y = case(df)
    result = law.measure(y).log_density()
    assert result[0] == 0
    for i in np.flatnonzero(~np.isnan(y).all(axis=1)):
        seen = ~np.isnan(y[i])
        expected = stats.multivariate_t(law.center[i, seen], cov[i][np.ix_(seen, seen)], df=df)
        assert result[i] == pytest.approx(expected.logpdf(y[i, seen]))


@pytest.mark.parametrize("df", [np.inf, 4.0])
def test_conditioning_gives_the_schur_complement(case, df):
    law, cov, y = case(df)
    given = law.condition(y)
    for i, seen in enumerate(~np.isnan(y)):
        center, rest, d2 = schur(law.center[i], cov[i], y[i], seen)
        factor = 1 if df == np.inf else (df + d2) / (df + seen.sum())
        np.testing.assert_allclose(given.center[i], center, atol=1e-10)
        np.testing.assert_allclose(given.variances()[i], factor * np.diag(rest), atol=1e-10)
        hidden = np.ix_(~seen, ~seen)
        np.testing.assert_allclose(given.cov()[i][hidden], factor * rest[hidden], atol=1e-10)
        assert np.broadcast_to(given.df, N)[i] == df + seen.sum()


def test_each_output_given_the_rest_of_its_row(case):
    law, cov, y = case(4.0)
    center, variance, df = law.each_given_rest(y)
    for i, j in np.ndindex(N, K):
        seen = ~np.isnan(y[i]) & (np.arange(K) != j)
        mean, rest, d2 = schur(law.center[i], cov[i], y[i], seen)
        expected = mean[j], rest[j, j] * (4 + d2) / (4 + seen.sum()), 4 + seen.sum()
        assert (center[i, j], variance[i, j], df[i, j]) == pytest.approx(expected)


def test_projection_marginals_and_spread(case):
    law, cov, _ = case()
    matrix, axes = np.random.default_rng(1).normal(size=(3, K)), np.array([3, 0])
    np.testing.assert_allclose(DenseMoments.projection(law, matrix).cov(), matrix @ cov @ matrix.T)
    np.testing.assert_allclose(DenseMoments.projection(law, matrix).center, law.center @ matrix.T)
    np.testing.assert_allclose(law.select(axes).cov(), cov[:, axes][:, :, axes])
    np.testing.assert_allclose(law.logdet(), np.linalg.slogdet(cov)[1])
    np.testing.assert_allclose(law.spread(np.tile(matrix[0], (N, 1))), matrix[0] @ cov @ matrix[0])


def test_innovations_are_residuals_whitened_by_the_cholesky_factor(case):
    law, cov, y = case()
    white = law.innovations(y)
    assert (np.isnan(white) == np.isnan(y)).all()
    for i, seen in enumerate(~np.isnan(y)):
        factor = np.linalg.cholesky(cov[i][np.ix_(seen, seen)])
        np.testing.assert_allclose(factor @ white[i, seen], (y - law.center)[i, seen])


@pytest.mark.parametrize("df", [np.inf, 6.0])
def test_draws_have_the_law_of_their_distances(case, df):
    law = case(df)[0].take(np.arange(4000) % N)
    d2 = law.measure(law.sample(np.random.default_rng(0))).d2
    reference = stats.chi2(K) if df == np.inf else stats.f(K, df, scale=K)
    assert stats.kstest(d2, reference.cdf).pvalue > 0.01
