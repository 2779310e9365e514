import numpy as np
import pytest
from scipy import stats

import mvconformal as mvc


def test_diabetes_is_in_real_units():
    # The first patient of Table 1 in Efron et al. (2004).
    first = mvc.datasets.diabetes().iloc[0]
    assert list(first[["age", "sex", "bmi", "cholesterol", "glucose"]]) == [59, 2, 32.1, 157, 87]


def test_macro_has_growth_in_percent_a_year():
    data = mvc.datasets.macro()
    assert data.notna().all(axis=None) and str(data["date"].iloc[-1].date()) == "2009-07-01"
    assert data["growth"][0] == pytest.approx(400 * np.log(2778.801 / 2710.349))


@pytest.mark.parametrize(("noise", "skew"), [("gaussian", 0), ("exponential", 2), ("t", 0)])
def test_simulate_tells_the_truth_about_its_moments(noise, skew):
    data, mean, cov = mvc.datasets.simulate(40_000, 3, 3, noise=noise, random_state=1)
    resid = (data[mean.columns] - mean).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(cov), resid[..., None])[..., 0]
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.05)
    alone = mvc.datasets.simulate(40_000, 1, 1, noise=noise)
    standard = (alone.data["y1"] - alone.mean["y1"]) / np.sqrt(alone.cov[:, 0, 0])
    assert stats.skew(standard) == pytest.approx(skew, abs=0.3)


def test_the_covariance_is_anisotropic_and_turns_with_x():
    values, vectors = np.linalg.eigh(mvc.datasets.simulate(500, 2, 3).cov)
    np.testing.assert_allclose(values[:, 0] / values[:, -1], 0.09)
    assert np.abs(vectors[:, :, -1] @ vectors[0, :, -1]).min() < 0.7


def test_a_seed_repeats_and_a_redraw_keeps_the_predictors():
    one, other = (mvc.datasets.simulate(20, 2, 2, random_state=5) for _ in range(2))
    assert one.data.equals(other.data)
    assert list((one.redraw(1) == one.data).all()) == [True, True, False, False]
    with pytest.raises(ValueError, match="noise"):
        mvc.datasets.simulate(20, 2, 2, noise="cauchy")
