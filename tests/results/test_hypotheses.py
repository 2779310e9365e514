"""Wald, likelihood-ratio and score tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import COVARIANCES, FORMULA, draw, hide
from sklearn.linear_model import Ridge

import mvconformal as mvc
from mvconformal.exceptions import IdentificationWarning, MvconformalError, NotAvailableError

REFERENCE = Path(__file__).parent / "reference"
PANEL, R = (
    pd.read_csv(REFERENCE / "panel.csv"),
    json.loads((REFERENCE / "sandwich.json").read_text()),
)


def lm(formula, data=PANEL, **options):
    return mvc.mvreg(formula, data, covariance="constant").fit(None, **options)


def test_a_test_across_equations_is_the_regression_of_their_difference():
    res, ols = lm("y1 + y2 ~ x1 + x2"), smf.ols("I(y1 - y2) ~ x1 + x2", PANEL).fit()
    ours, theirs = res.t_test("y1:x1 = y2:x1 + 1"), ols.t_test("x1 = 1")
    np.testing.assert_allclose(ours.summary_frame(), theirs.summary_frame())
    ours = res.wald_test("y1:x1 = y2:x1 + 1, y1:x2 = y2:x2, 2 * y1:x2 = 2 * y2:x2")
    theirs = ols.f_test("x1 = 1, x2 = 0")
    assert (ours.statistic, ours.pvalue, ours.df) == pytest.approx(
        (theirs.fvalue, theirs.pvalue, 2)
    )
    assert "Wald test" in str(ours)


def test_awkward_names_can_be_tested():
    res = lm("cbind(`a-b`, log(w)) ~ `0` + C(g)", PANEL.rename(columns={"y1": "a-b", "x1": "0"}))
    for name, value in res.tvalues.items():
        assert res.t_test(f"{name} = 0").tvalue == pytest.approx(value)
    with pytest.raises(MvconformalError, match="nothing"):
        res.t_test("nothing = 0")


def test_anova_of_lm_is_the_hotelling_lawley_test_of_r():
    table = lm("y1 + y2 ~ x1 + x2 + g").anova().set_index("term")
    for term, expected in R["hotelling"].items():
        np.testing.assert_allclose(
            table.loc[term, ["F", "df", "df.residual"]].astype(float), expected
        )


def test_anova_tests_each_term_of_each_component(train):
    res = mvc.mvreg(FORMULA + " + g", train, covariance=COVARIANCES["written"]).fit()
    table = res.anova().set_index(["component", "term"])
    assert dict(table["df"]) == {
        ("mean", "x1"): 3, ("mean", "x2"): 3, ("mean", "g"): 6,
        ("logvar", "x1"): 3, ("dependence", "x2"): 3,
    }  # fmt: skip
    names = res.params.filter(regex=r"logvar.*x1").index
    expected = res.params[names] @ np.linalg.solve(
        res.cov_params().loc[names, names], res.params[names]
    )
    assert table.loc[("logvar", "x1"), "statistic"] == pytest.approx(expected)


def test_penalised_coefficients_are_tested_on_a_refit(res, train):
    plain = mvc.mvreg(FORMULA, train, covariance=mvc.LogCholesky("~ x1 + x2")).fit()
    ours, expected = (fit.wald_test("logvar(y1):x1 = 0.5") for fit in (res, plain))
    assert ours.statistic == pytest.approx(expected.statistic) and "without its penalty" in str(
        ours
    )


def test_the_likelihood_ratio_is_that_of_statsmodels_and_names_its_terms(train):
    small, large = lm("y2 ~ x1"), lm("y2 ~ x1 + g")
    expected = smf.ols("y2 ~ x1 + g", PANEL).fit().compare_lr_test(smf.ols("y2 ~ x1", PANEL).fit())
    row = mvc.anova(large, small).iloc[1]
    assert tuple(row[["statistic", "p.value", "df"]]) == pytest.approx(expected)
    assert (row["terms"], row["assumes"]) == ("mean: g", "Gaussian errors")
    small = lm(FORMULA, train)
    table = mvc.anova(small, small.update(covariance=COVARIANCES["written"]))
    assert table["terms"].iloc[1] == "logvar: x1; dependence: x2"


@pytest.mark.parametrize(
    ("formula", "changes", "reason"),
    [
        (". ~ . + g", {"data": PANEL[1:]}, "different rows"),
        (". ~ x2 + g", {}, "not nested"),
        (". ~ . + g", {"covariance": None}, "penalised"),
        (". ~ . + g", {"covariance": "kernel"}, "non-parametric"),
        (". ~ . + g", {"mean": Ridge()}, "non-parametric"),
        (". ~ . + g", {"cov_type": "HC1"}, "robust"),
        (". ~ . + g", {"sampling_weights": "w"}, "weights"),
    ],
)
def test_a_likelihood_ratio_that_would_mislead_is_refused(formula, changes, reason):
    small = lm("y1 + y2 ~ x1")
    with pytest.raises(NotAvailableError, match=f"{reason}.*wald_test"):
        mvc.anova(small, small.update(formula, **changes))


def test_with_one_output_the_test_of_variances_is_koenkers():
    assert lm("y1 ~ x1 + x2").test_heteroskedasticity().statistic == pytest.approx(R["koenker"])


@pytest.mark.parametrize("case", ["gaussian", "skewed", "missing", "clustered"])
def test_the_tests_hold_their_size(case):
    rng, rejected, n = np.random.default_rng(0), [], 600
    firm = np.arange(n) // 4
    options = {"cov_type": "cluster", "cov_kwds": {"groups": firm}} if case == "clustered" else {}
    for seed in range(300):
        x, e = rng.uniform(-1, 1, n), rng.normal(size=(2, n))
        if case == "clustered":
            x, e = x[firm], 2 * e[:, firm] + rng.normal(size=(2, n))
        elif case != "gaussian":
            e = rng.exponential(size=(2, n))
        data = pd.DataFrame({"x": x, "a": x + e[0], "b": x + e[1]})
        res = lm(
            "a + b ~ x", hide(data, 0.2, seed, ["a", "b"]) if case == "missing" else data, **options
        )
        tests = [res.test_heteroskedasticity(), res.test_independence(), res.wald_test("a:x = b:x")]
        pvalues = [test.pvalue for test in tests]
        if case == "gaussian":
            pvalues.append(
                mvc.anova(res, res.update(covariance=mvc.LogCholesky("~ x")))["p.value"].iloc[1]
            )
        rejected.append(np.array(pvalues) < 0.05)
    np.testing.assert_allclose(np.mean(rejected, axis=0), 0.05, atol=0.038)  # 3 standard errors


@pytest.mark.parametrize("mean", ["linear", Ridge()])
def test_the_score_tests_find_what_is_there(mean):
    res = mvc.mvreg(FORMULA, hide(draw(600), 0.1), mean=mean).fit()
    assert res.test_heteroskedasticity().pvalue < 1e-4 and res.test_independence().pvalue < 1e-4


def test_a_black_box_says_what_it_cannot_give_and_what_it_can(train):
    res = mvc.mvreg(FORMULA, train, mean=Ridge()).fit()
    for ask in (lambda: res.t_test("y1:x1 = 0"), res.coef, lambda: res.equation("y1")):
        with pytest.raises(NotAvailableError, match="black box.*Available: .*diagnose"):
            ask()
    assert res.t_test("logvar(y1):x1 = 0").pvalue < 0.001


def test_the_test_of_variances_sees_terms_added_by_update_and_warns_of_too_many(train):
    updated = mvc.mvreg("y1 + y2 ~ x2", train).fit().update(". ~ . + x1").test_heteroskedasticity()
    direct = mvc.mvreg("y1 + y2 ~ x2 + x1", train).fit().test_heteroskedasticity()
    assert updated.statistic == pytest.approx(direct.statistic)
    with pytest.warns(IdentificationWarning, match="79 terms in 400 rows"):
        lm("y1 ~ C(firm)", train.assign(firm=train.index // 5)).test_heteroskedasticity()


def test_the_test_of_variances_is_not_too_ready_under_uneven_weights():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(300):
        data = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("xzab")).eval(
            "w = exp(0.7 * x)"
        )
        res = mvc.mvreg("a + b ~ x + z", data, covariance="constant", sampling_weights="w").fit(
            None
        )
        pvalues.append(res.test_heteroskedasticity().pvalue)
    assert 0.005 < np.mean(np.array(pvalues) < 0.05) < 0.075
