"""EWMA and GARCH, against `arch`, plain loops and simulated truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import hide
from series import DCC, changed, dcc
from sklearn.linear_model import Ridge

import mvconformal as mvc
from mvconformal.exceptions import ArgumentError, ArgumentTypeError, DataError

ARCH = json.loads((Path(__file__).parent / "reference" / "arch.json").read_text())
DATA, BOTH = dcc(700), "cbind(a, b) ~ 1"


def fit(covariance, data=DATA[:600], formula=BOTH, calibration=None, horizon=1, **options):
    model = mvc.mvreg(formula, data, covariance=covariance, time="t", **options)
    return model.fit(calibration, horizon=horizon)


@pytest.mark.parametrize("case", ARCH)
def test_one_output_agrees_with_arch(case):
    family = mvc.StudentT() if case.startswith("t") else "gaussian"
    res = fit(mvc.GARCH(asymmetric=case.endswith("1")), dcc(1500, df=6), "a ~ x", family=family)
    expected = ARCH[case]
    np.testing.assert_allclose(res.params, expected["params"], rtol=2e-3, atol=2e-4)
    np.testing.assert_allclose(res.llf, expected["llf"], atol=2e-3)
    np.testing.assert_allclose(res.bse, expected["robust"], rtol=0.01)
    np.testing.assert_allclose(
        res.get_robustcov_results("nonrobust").bse, expected["plain"], rtol=0.01
    )
    ahead = pd.DataFrame({"t": range(1500, 1504), "x": 0.0})
    np.testing.assert_allclose(res.predict_cov(ahead).ravel(), expected["forecast"], rtol=2e-3)
    # A date is as far ahead as it is, whether or not those before it are asked for.
    np.testing.assert_allclose(res.predict_cov(ahead[3:]), res.predict_cov(ahead)[3:])


@pytest.mark.parametrize(("df", "gaps"), [(None, 0), (7, 0), (None, 0.1)])
def test_dcc_recovers_its_parameters_in_a_panel(df, gaps):
    data = hide(dcc(800, 1, df, groups=8), gaps, outputs=["a", "b"])
    family = mvc.StudentT() if df else "gaussian"
    res = fit("garch", data.sample(frac=1, random_state=0), groups="unit", family=family)
    res, truth = res.get_robustcov_results("HC0"), pd.concat([DCC, pd.Series({"df": df})]).dropna()
    assert list(res.params.index) == list(truth.index)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert (res.bse < 0.25 * truth.clip(lower=0.1)).all()


def test_scale_multiplies_the_variances():
    data = dcc(3000, 2)
    data["b"] *= np.exp(0.4 * data["x"])
    res = fit(mvc.GARCH("constant", scale="~ x"), data)
    slopes = res.params[["garch(a):scale(x)", "garch(b):scale(x)"]]
    np.testing.assert_allclose(slopes, [0, 0.8], atol=0.08)
    low, high = res.predict_cov({"t": [3000, 3000], "x": [0, 1]})
    np.testing.assert_allclose(np.log(np.diag(high) / np.diag(low)), slopes)


@pytest.mark.parametrize("horizon", [1, 3])
def test_ewma_is_the_textbook_recursion_through_training_calibration_and_new_rows(horizon):
    res = fit(mvc.EWMA(0.9), calibration=0.25, horizon=horizon)
    states = [np.cov(res.resid.T, ddof=0)]
    for r in (DATA[["a", "b"]] - res.predict(DATA)).to_numpy():
        states.append(0.9 * states[-1] + 0.1 * np.outer(r, r))
    expected = np.array(states)[np.maximum(np.arange(700) - horizon + 1, 0)]
    np.testing.assert_allclose(res.predict_cov(DATA), expected, rtol=1e-6)
    np.testing.assert_allclose(res.predict_cov(DATA[600:][::-1]), expected[:599:-1], rtol=1e-6)


def test_dcc_is_the_textbook_recursion():
    res = fit("garch")
    omega, alpha, beta = res.params.iloc[2:8].to_numpy().reshape(2, 3).T
    rho, a, b = res.params.iloc[8:]
    q = long_run = np.array([[1, rho], [rho, 1]])
    found = res.predict_cov(DATA)
    h = np.diag(found[0])
    for cov, r in zip(found, (DATA[["a", "b"]] - res.predict(DATA)).to_numpy()):
        scale = np.sqrt(h / np.diag(q))
        np.testing.assert_allclose(cov, q * np.outer(scale, scale), rtol=1e-6)
        q = (1 - a - b) * long_run + a * np.outer(r, r) / np.sqrt(np.outer(h, h)) + b * q
        h = omega + alpha * r**2 + beta * h


@pytest.mark.parametrize("covariance", ["ewma", "garch"])
@pytest.mark.parametrize("horizon", [1, 4])
def test_outcomes_reach_only_their_own_group_and_only_when_known(covariance, horizon):
    data = hide(dcc(260, 3, groups=3), 0.15, outputs=["a", "b"])
    old, new = data[data["t"] < 230], data[data["t"] >= 230]
    options = {"groups": "unit", "mean": Ridge(), "family": mvc.StudentT(8), "horizon": horizon}
    res = fit(covariance, old, "cbind(a, b) ~ x", 0.25, **options)
    other = changed(new, (new["t"] == 240) & (new["unit"] == 1))
    before, after = (res.get_prediction(rows).width for rows in (new, other))
    assert np.isfinite(before).all()
    assert list(before != after) == list((new["unit"] == 1) & (new["t"] >= 240 + horizon))


@pytest.mark.parametrize("covariance", ["ewma", "garch"])
def test_units_and_offsets_change_nothing(covariance):
    moved = DATA.assign(a=DATA["a"] * 1e-9, b=DATA["b"] * 1e9 + 1e12)
    first, second = (fit(covariance, d[:600]).predict_cov(d[600:]) for d in (DATA, moved))
    np.testing.assert_allclose(second / np.outer([1e-9, 1e9], [1e-9, 1e9]), first, rtol=1e-3)


def test_separate_calibration_rows_move_the_state_also_in_copies(tmp_path):
    res = fit("garch", DATA[:500], calibration=DATA[500:600])
    res.save(tmp_path / "fit.mvc")
    expected = fit("garch", DATA[:500]).predict_cov(DATA[500:])[100:]
    copies = mvc.load(tmp_path / "fit.mvc"), pickle.loads(pickle.dumps(res))
    for twin in (res, *copies, fit("garch", DATA[:500]).calibrate(DATA[500:600])):
        np.testing.assert_allclose(twin.predict_cov(DATA[600:]), expected)
        assert "Dynamic conditional correlation" in str(twin.summary())


def test_a_row_without_a_date_or_with_a_wild_outcome_harms_no_other():
    res, new = fit("garch", calibration=0.25), DATA[600:606].astype({"t": float})
    new.loc[601, "t"], new.loc[603, "a"] = np.nan, 1e200
    assert list(np.isfinite(res.get_prediction(new).radius)) == [1, 0, 1, 1, 1, 1]
    assert np.isfinite(res.get_prediction(new).width.drop(601)).all()
    assert len(res.get_prediction(new[:0])) == 0


def test_what_cannot_work_is_refused_by_name():
    import dask.dataframe as dd

    res, parts = fit("ewma", calibration=0.25), dd.from_pandas(DATA[600:], npartitions=2)
    for call in (res.get_intervals, res.calibrate, res.conformal_pvalues):
        with pytest.raises(ArgumentTypeError, match="Dask"):
            call(parts)
    with pytest.raises(ArgumentError, match="time="):
        mvc.mvreg(BOTH, DATA, covariance="garch")
    with pytest.raises(ArgumentError, match="df=2"):
        fit("garch", family=mvc.StudentT(2))
    with pytest.raises(ArgumentError, match="decay"):
        mvc.EWMA(1)
    with pytest.raises(DataError, match="column 't'"):
        res.get_prediction({"x": 0})
    with pytest.raises(DataError, match="same type"):
        res.get_prediction({"t": pd.Timestamp("2020")})


def test_plots_have_dates_on_their_axis():
    res = fit("garch", DATA.assign(t=pd.bdate_range("2020", periods=700)))
    assert res.plot_covariance("t").axes[1].get_xlabel() == "t"
    assert res.plot_diagnostics().axes[1].get_xlabel() == "t"


@pytest.mark.filterwarnings("ignore::mvconformal.exceptions.IdentificationWarning")
@pytest.mark.parametrize("kind", ["counts", "cauchy", "break"])
def test_series_that_suit_no_garch_still_get_sets_and_a_summary(kind):
    rng = np.random.default_rng(4)
    y = {
        "counts": rng.poisson(0.4, (200, 2)),
        "cauchy": rng.standard_cauchy((200, 2)),
        "break": rng.normal(size=(200, 2)) * np.repeat([1, 100], 100)[:, None],
    }[kind]
    data = pd.DataFrame(y, columns=["a", "b"]).assign(t=range(200))
    res = fit(mvc.GARCH(asymmetric=True), data, calibration=0.3, family=mvc.StudentT())
    assert np.isfinite(res.get_prediction({"t": [200, 230]}).width).all()
    assert "GJR-GARCH" in str(res.summary())


@pytest.mark.parametrize("covariance", ["constant", "ewma", "garch"])
def test_a_wald_test_of_one_parameter_is_its_z_test(covariance):
    res = fit(covariance, dcc(1500, df=6), family=mvc.StudentT())
    for name in res.params.index[-2:]:
        found = res.wald_test(f"{name} = {res.params[name] + 2 * res.bse[name]}")
        assert found.pvalue == pytest.approx(0.0455, abs=0.005)
    if covariance == "garch":
        assert res.wald_test("garch(a):alpha + garch(a):beta = 1, dcc:alpha = 0").pvalue < 0.01
        assert "omega" in mvc.table([res], components=["mean", "dynamics"]).as_text()
