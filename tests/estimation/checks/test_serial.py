"""Series and clusters that the model was not told of."""

import numpy as np
import pytest
from cases import FORMULA, draw, hide
from scipy import signal
from sklearn.neighbors import KNeighborsRegressor

import mvconformal as mvc
from mvconformal.estimation.checks.serial import serial_correlation_note
from mvconformal.exceptions import GuaranteeWarning


def series(n, rho):
    data, shocks = draw(n), np.random.default_rng(1).normal(size=n)
    return data.assign(y2=data["x1"] + signal.lfilter([1], [1, -rho], shocks), t=range(n))


@pytest.mark.parametrize(("n", "rho"), [(60, 0.95), (400, 0.6), (400, -0.7), (20_000, 0.5)])
@pytest.mark.parametrize("calibration", [0.25, None])
def test_a_series_without_time_gets_a_warning_and_a_note(n, rho, calibration, tmp_path):
    with pytest.warns(GuaranteeWarning, match="'y2'.*time= or groups=.*sorted by an output"):
        res = mvc.mvreg(FORMULA, series(n, rho)).fit(calibration)
    res.save(tmp_path / "fit.mvc")
    assert "follow each other" in str(mvc.load(tmp_path / "fit.mvc").summary())


def test_the_correlation_is_spearmans_of_neighbouring_rows():
    # For Gaussian pairs it is 6/π asin(ρ/2), here 0.68; 2,000 pairs give it to about 0.03.
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=20_000))[:, None]
    note = serial_correlation_note(y, np.zeros(y.shape), None, ["y"])
    assert float(note.split("correlation ")[1][:4]) == pytest.approx(0.68, abs=0.03)


def test_clusters_need_their_groups_and_a_series_its_time():
    data = hide(draw(600), 0.1).assign(firm=np.arange(600) // 10)
    data["y1"] += 3 * np.random.default_rng(2).normal(size=60).repeat(10)
    with pytest.warns(GuaranteeWarning, match="'y1' follow each other"):
        mvc.mvreg(FORMULA, data).fit()
    for res in (
        mvc.mvreg(FORMULA, data, groups="firm").fit(),
        mvc.mvreg(FORMULA, data).fit(None, cov_type="cluster", cov_kwds={"groups": "firm"}),
        mvc.mvreg(FORMULA, series(400, 0.9), time="t").fit(),
        mvc.mvreg(FORMULA, series(400, 0.9)).fit(None, cov_type="HAC"),
        mvc.mvreg(FORMULA, series(20_000, 0.1)).fit(),
    ):
        assert "follow each other" not in str(res.summary())


@pytest.mark.parametrize(("n", "k"), [(20, 1), (50, 40), (300, 5)])
def test_independent_rows_are_rarely_taken_for_a_series(n, k):
    rng, names = np.random.default_rng(0), ["y"] * k
    draws = (rng.standard_cauchy((n, k)) * (rng.random((n, k)) < 0.2) for _ in range(300))
    assert sum(bool(serial_correlation_note(y, 0 * y, None, names)) for y in draws) <= 2


@pytest.mark.parametrize("calibration", [0.25, "cv"])
def test_a_flexible_mean_does_not_hide_a_random_walk(calibration):
    def fit(data):
        mean = KNeighborsRegressor(2)
        return mvc.mvreg("y2 ~ t", data, mean=mean, covariance="constant").fit(calibration)

    walk = series(400, 0).assign(y2=lambda d: d["y2"].cumsum())
    with pytest.warns(GuaranteeWarning, match="'y2'.* follow each other"):
        fit(walk)
    assert "follow each other" not in str(fit(walk.sample(frac=1, random_state=0)).summary())


def test_a_linear_fit_shows_the_clusters_that_a_mean_has_learned():
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(2, 40, 1)).repeat(10, axis=1)
    y = x + level + 0.3 * rng.normal(size=(400, 1))
    assert serial_correlation_note(y, x + level, None, ["y"]) is None
    assert "about a linear fit" in serial_correlation_note(y, x + level, None, ["y"], x)


def test_separate_calibration_data_are_checked(res, train):
    later = draw(300, 9).assign(y2=lambda d: d["y2"].cumsum())
    for call in (res.calibrate, mvc.mvreg(FORMULA, train).fit):
        with pytest.warns(GuaranteeWarning, match="calibration data: The residuals of 'y2'"):
            assert "follow each other" in str(call(later).summary())
