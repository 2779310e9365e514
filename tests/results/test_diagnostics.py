import numpy as np
import pytest
from cases import draw
from scipy import stats

import mvconformal as mvc
from mvconformal import exceptions as exc
from mvconformal.diagnostics.coverage import Coverage


def test_coverage_has_the_exact_binomial_interval(res, test):
    sets, check = res.get_prediction(test, alpha=0.2), res.diagnose(test, alpha=0.2)
    hits = int(sets.contains(test).sum())
    assert (check.coverage, check.nobs, check.width) == pytest.approx(
        (hits / 60, 60, sets.width.mean())
    )
    assert check.coverage_ci == pytest.approx(tuple(stats.binomtest(hits, 60).proportion_ci()))


def test_by_a_category_or_the_quantile_bins_of_a_number(res):
    test = draw(500, seed=4)
    inside = res.get_prediction(test).contains(test).astype(float)
    np.testing.assert_allclose(
        res.diagnose(test, by="g").by_group["coverage"], inside.groupby(test["g"]).mean()
    )
    bins = res.diagnose(test, by="x1").by_group
    expected = inside[test["x1"].sort_values().index].to_numpy().reshape(5, 100).mean(axis=1)
    np.testing.assert_allclose(bins["coverage"], expected)
    assert res.diagnose(test, by=["g", "x1"]).by_group["nobs"].sum() == 500


def test_rows_without_a_group_form_one_of_their_own(res, test):
    table = res.diagnose(test.assign(z=test["x1"].mask(test.index < 7)), by="z").by_group
    assert table["nobs"]["(missing)"] == 7 and table["nobs"].sum() == 60


def test_the_verdict_allows_for_both_samples():
    # 86% of 10,000 test rows is 13 binomial errors off, but ordinary after 100 calibration rows.
    expected = -0.04 / np.sqrt(0.09 * (1 / 100 + 1 / 10_000))
    assert Coverage(0.86, 10_000).z_score(0.1, 100) == pytest.approx(expected)


def test_the_summary_says_when_coverage_is_off(res):
    test = draw(400, seed=4)
    assert "consistent with 90%" in str(res.diagnose(test).summary())
    assert "below 90%" in str(res.diagnose(test.assign(y1=test["y1"] + 2)).summary())


@pytest.mark.parametrize("part", ["train", "calibration"])
def test_rows_that_the_fit_has_seen_are_not_shown_as_evidence(res, train, part):
    with pytest.warns(exc.GuaranteeWarning, match="no evidence"):
        check = res.diagnose(train[res.split == part])
    assert "consistent with" not in str(check.summary())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_heavily_tied_value_gets_a_bin_of_its_own(res, sign):
    test = draw(500, 3)
    capped = sign * test["x2"].clip(upper=-1.0)
    table = res.diagnose(test, by=capped).by_group
    assert sorted(table["nobs"]) == [(test["x2"] < -1).sum(), (test["x2"] >= -1).sum()]
    assert res.diagnose(test, by=[]).by_group is None
    assert res.diagnose(test[:2], by=["g", "x1"]).by_group.index.names == ["g", "x1"]


def test_an_ert_far_from_zero_is_never_called_no_sign(res):
    test = draw(3000, 4)
    check = res.diagnose(
        test.assign(y2=test["y2"] + 0.8 * draw(3000, 5)["x1"] * np.exp(-0.3 * test["x1"]))
    )
    assert check.ert > 4 * check.ert_se and "no sign" not in str(check.summary())


def test_uneven_coverage_is_told_by_the_variable_and_not_its_spline_columns(train):
    res = mvc.mvreg("y1 ~ ns(x1, df=4) + g", train, covariance="constant").fit()
    check = res.diagnose(draw(3000, 4))
    assert "uneven along x1 (from" in check.summary().extra_txt
    assert [ax.get_xlabel() for ax in check.plot().axes] == ["x1", "g"]
    assert check.plot("g[T.b]").axes[0].get_xlabel() == "g[T.b]"
