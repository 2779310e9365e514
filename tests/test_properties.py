import numpy as np
import pandas as pd
import pytest
from cases import COVARIANCES, FORMULA, OUTPUTS, draw, mahalanobis
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mvconformal as mvc

TRAIN, TEST = draw(240, seed=1), draw(50, seed=2)
covariances = st.sampled_from(list(COVARIANCES))
rates = st.floats(0.02, 0.5)
FITS = {}


def fit(name):
    if name not in FITS:
        FITS[name] = mvc.mvreg(FORMULA, TRAIN, covariance=COVARIANCES[name]).fit()
    return FITS[name]


@pytest.mark.parametrize("name", COVARIANCES)
@settings(max_examples=5)
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4), st.sampled_from([0, -30.0, 1e6]))
@example([-9, 9, 0, 0], 0)
@example([0, 0, 0, 9], 1e9)
def test_sets_follow_a_change_of_units(name, powers, offset):
    *scale, x_scale = 10.0 ** np.array(powers)

    def convert(data):
        return data.assign(x1=data["x1"] * x_scale, **(data[OUTPUTS] + offset) * scale)

    before = fit(name).get_prediction(TEST)
    model = mvc.mvreg(FORMULA, convert(TRAIN), covariance=COVARIANCES[name])
    after = model.fit().get_prediction(convert(TEST))
    np.testing.assert_allclose(after.upper / scale - offset, before.upper, atol=2e-3)
    np.testing.assert_allclose(after.volume / np.prod(scale), before.volume, 2e-3)
    assert list(after.contains(convert(TEST))) == list(before.contains(TEST))


@settings(max_examples=30)
@given(covariances, rates, rates)
def test_sets_are_nested_in_alpha(name, one, other):
    large, small = (fit(name).get_prediction(TEST, alpha=a) for a in sorted([one, other]))
    assert (large.radius >= small.radius).all() and (large.lower <= small.lower).all(axis=None)
    assert (large.contains(TEST) | ~small.contains(TEST)).all()


@settings(max_examples=30)
@given(covariances, rates, st.integers(0, 1000))
def test_membership_p_values_and_the_equation_agree(name, alpha, seed):
    test = draw(50, seed + 10, "t")
    sets = fit(name).get_prediction(test, alpha=alpha)
    inside = list(mahalanobis(test[OUTPUTS], sets.center, sets.cov) <= sets.radius)
    assert list(sets.contains(test)) == inside == list(fit(name).conformal_pvalues(test) > alpha)


@settings(max_examples=20)
@given(covariances, st.permutations(range(50)), st.integers(1, 49))
def test_the_order_and_chunking_of_new_rows_change_nothing(name, order, cut):
    parts = [
        fit(name).get_prediction(TEST.iloc[p]).summary_frame() for p in (order[:cut], order[cut:])
    ]
    whole = fit(name).get_prediction(TEST).summary_frame()
    pd.testing.assert_frame_equal(
        pd.concat(parts).sort_index(), whole, check_index_type=False, rtol=1e-9
    )


@settings(max_examples=12)
@given(st.sampled_from(["constant", "default", "written", "kernel"]), st.integers(0, 1000))
def test_the_order_of_training_and_calibration_rows_changes_nothing(name, seed):
    def upper(train, held):
        return (
            mvc.mvreg(FORMULA, train, covariance=COVARIANCES[name])
            .fit(held)
            .get_prediction(TEST)
            .upper
        )

    parts = TRAIN[:180], TRAIN[180:]
    shuffled = [part.sample(frac=1, random_state=seed) for part in parts]
    np.testing.assert_allclose(upper(*shuffled), upper(*parts), atol=1e-4)


def test_a_frame_of_many_chunks_gives_the_answers_of_its_rows():
    big = pd.concat([TEST] * 1500, ignore_index=True)
    expected = np.tile(fit("written").conformal_pvalues(TEST), 1500)
    np.testing.assert_array_equal(fit("written").conformal_pvalues(big), expected)
