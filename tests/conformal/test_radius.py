"""The radius, on calibration scores that are known: residuals about zero, with unit variance."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, draw

import mvconformal as mvc
from mvconformal import exceptions as exc

NEW = pd.DataFrame({"zero": [0.0]})


def calibrated(scores, **options):
    train = pd.DataFrame({"y": [-1.0, 1.0] * 10, "zero": 0.0})
    model = mvc.mvreg("y ~ 1", train, mean=mvc.Prefit(["zero"]), covariance="constant")
    held = pd.DataFrame({"y": np.array(scores, float), "zero": 0.0})
    return model.fit(held.set_axis(held.index + 100), **options)


@pytest.mark.parametrize(
    ("n", "alpha", "rank"),
    [(19, 0.1, 18), (9, 0.1, 9), (9, 1 - 0.9, 9), (9, 0.3, 7), (149, 0.18, 123)],
)
def test_the_radius_is_the_right_order_statistic(n, alpha, rank):
    sets = calibrated(range(n, 0, -1), alpha=alpha).get_prediction(NEW)
    assert sets.radius[0] == pytest.approx(rank)
    assert list(sets.contains(np.array([[rank], [rank + 1e-6]]))) == [True, False]


def test_p_values_count_the_scores_at_least_as_large():
    new = pd.DataFrame({"y": [0, 5, 5.5, -19, 30, np.nan], "zero": 0.0})
    result = calibrated(range(1, 20)).conformal_pvalues(new)
    np.testing.assert_allclose(result, np.array([20, 16, 15, 2, 1, np.nan]) / 20)


def test_too_few_rows_give_the_whole_space_and_say_how_many_are_needed():
    with pytest.warns(exc.CalibrationWarning, match="8 calibration rows.* 9 are needed"):
        res = calibrated(range(8))
    with pytest.warns(exc.CalibrationWarning, match="9 are needed"):
        sets = res.get_prediction(NEW)
    assert (sets.lower["y"][0], sets.upper["y"][0], sets.volume[0]) == (-np.inf, np.inf, np.inf)
    assert sets.contains([1e100])[0]
    assert res.get_prediction(NEW, alpha=0.2).radius[0] == pytest.approx(7)


@pytest.mark.parametrize("alpha", [90, 0, 1, -0.1, np.nan, "0.1", True, [0.1]])
def test_an_alpha_that_is_no_rate_is_refused(res, test, alpha):
    for call in (res.model.fit, res.summary, lambda alpha: res.get_prediction(test, alpha=alpha)):
        with pytest.raises(exc.ArgumentError, match="alpha"):
            call(alpha=alpha)


def test_an_alpha_that_looks_like_a_level_warns(res, test):
    with pytest.warns(exc.CalibrationWarning, match="10% coverage"):
        res.get_prediction(test, alpha=0.9)


@pytest.mark.parametrize(
    "reuse",
    [
        lambda d: d,
        lambda d: d.sample(frac=1, random_state=0).reset_index(drop=True),
        lambda d: d[50:100].reset_index(drop=True),
        lambda d: pd.concat([d[:1], draw(99, seed=9)]),
    ],
)
def test_calibrating_on_training_rows_voids_the_guarantee(train, test, reuse):
    with pytest.warns(exc.GuaranteeWarning, match="are training rows"):
        res = mvc.mvreg(FORMULA, train).fit(reuse(train))
    assert res.get_prediction(test).guarantee == "none"
    assert "Guarantee 'none'" in str(res.summary())


@pytest.mark.parametrize("levels", [2, 6, 30, 200])
def test_rows_that_are_equal_by_chance_keep_the_guarantee(levels):
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame(rng.integers(levels, size=(300, 2)), columns=["x", "y"]) for _ in range(9)
    ]
    res = mvc.mvreg("y ~ x", frames[0]).fit(None)
    assert {res.calibrate(frame).guarantee for frame in frames[1:]} == {"finite-sample"}
    with pytest.warns(exc.GuaranteeWarning):
        assert res.calibrate(frames[0]).guarantee == "none"
