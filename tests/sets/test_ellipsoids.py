import warnings

import numpy as np
import pandas as pd
import pytest
from cases import OUTPUTS, mahalanobis

import mvconformal as mvc
from mvconformal import exceptions as exc


@pytest.fixture
def sets(res, test):
    return res.get_prediction(test)


def test_volume_and_width_are_those_of_an_ellipsoid(sets):
    volume = 4 / 3 * np.pi * sets.radius**3 * np.sqrt(np.linalg.det(sets.cov))
    np.testing.assert_allclose(sets.volume, volume)
    np.testing.assert_allclose(sets.log_volume, np.log(volume))
    np.testing.assert_allclose(sets.width, volume ** (1 / 3))


def test_support_and_the_box_touch_the_boundary(sets):
    sphere = np.random.default_rng(0).normal(size=(100_000, 3))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    boundary = (
        sets.center.to_numpy()[0] + sets.radius[0] * sphere @ np.linalg.cholesky(sets.cov[0]).T
    )
    np.testing.assert_allclose(sets.lower.iloc[0], boundary.min(axis=0), atol=2e-3)
    np.testing.assert_allclose(sets.upper.iloc[0], boundary.max(axis=0), atol=2e-3)
    w = np.array([1, 0, -2])
    for form in (w, {"y3": -2, "y1": 1}, pd.Series(w, OUTPUTS)[::-1], np.tile(w, (60, 1))):
        assert sets.support(form)[0] == pytest.approx((boundary @ w).max(), abs=2e-3)


def test_contains_takes_source_columns_or_the_sets_own_axes(train, test):
    res = mvc.mvreg("cbind(e = exp(y1 / 3), y2) ~ x1", train).fit(alpha=0.4)
    sets, own = res.get_prediction(test), test.assign(e=np.exp(test["y1"] / 3))[["e", "y2"]]
    expected = list(mahalanobis(own, sets.center, sets.cov) <= sets.radius)
    for form in (
        test,
        own,
        own[["y2", "e"]],
        own.to_numpy(),
        test[::-1].set_axis(test.index[::-1]),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", exc.DataWarning)
            answer = sets.contains(form)
        assert answer.dtype == "boolean" and list(answer) == expected


def test_an_output_named_after_its_source_is_never_misread(train, test):
    sets = mvc.mvreg("cbind(y1 = 100 * y1, y2) ~ x1", train).fit().get_prediction(test)
    assert sets.contains(test).mean() > 0.7 and sets.contains(sets.center).all()
    with pytest.raises(exc.ArgumentError, match="raw data or the set's own axes"):
        sets.contains(test[["y1", "y2"]])


def test_rows_that_do_not_match_the_sets_are_refused(res, sets, test):
    with pytest.raises(exc.DataError, match="60 sets, but 10 rows"):
        sets.contains(test[:10])
    with pytest.raises(exc.DataError, match="index differs"):
        res.get_prediction(test[10:20]).contains(test[20:30])
    with pytest.warns(exc.DataWarning, match="matched by their index"):
        sets.contains(test[::-1])


def test_indexing_picks_rows_by_position(sets, test):
    assert len(sets) == len(list(sets)) == 60 and len(sets[-1]) == 1
    pd.testing.assert_frame_equal(sets[5:8].summary_frame(), sets.summary_frame()[5:8])
    assert not sets[~sets.contains(test)].contains(test[~sets.contains(test)]).any()
    assert sets[3].contains(test[3:4]).index[0] == 3


def test_editing_an_answer_changes_no_later_one(sets):
    center, before = sets.center, sets.upper.copy()
    center.iloc[:] = 0.0
    pd.testing.assert_frame_equal(sets.upper, before)


def test_a_boolean_series_picks_sets_by_its_index(res, test):
    test = test.set_axis(test.index + 100)
    mask = test["x1"] > 0
    picked = res.get_prediction(test)[mask.sample(frac=1, random_state=0)]
    assert list(picked.center.index) == list(test.index[mask])
