import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import FORMULA, OUTPUTS, true_mean
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, MultiTaskLasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder
from sklearn.svm import SVR

import mvconformal as mvc
from mvconformal import exceptions as exc

X = ["x1", "x2"]


@pytest.mark.parametrize(
    "estimator", [Ridge(5.0), SVR(), make_pipeline(SelectKBest(f_regression, k=1), Ridge())]
)
def test_a_regressor_predicts_as_it_would_alone(train, test, estimator):
    res = mvc.mvreg(FORMULA, train, mean=estimator).fit(None)
    expected = estimator.fit(train[X], train["y2"]).predict(test[X])
    np.testing.assert_allclose(res.predict(test)["y2"], expected)


@pytest.mark.parametrize(("estimator", "clones"), [(MultiTaskLasso(0.1), 1), (SVR(), 3)])
def test_one_clone_serves_all_outputs_if_it_can(train, estimator, clones):
    fitted = mvc.mvreg(FORMULA, train, mean=estimator).fit().mean_estimators
    assert len({id(model) for model in fitted.values()}) == clones
    assert not hasattr(estimator, "n_features_in_")


def test_the_covariance_comes_from_out_of_fold_residuals(train, test):
    res = mvc.mvreg("y3 ~ x1 + x2", train, mean=KNeighborsRegressor(1), covariance="constant").fit()
    error = ((test["y3"] - res.predict(test)["y3"]) ** 2).mean()
    assert res.predict_cov(test)[0, 0, 0] == pytest.approx(error, rel=0.5)
    text = str(res.summary())
    assert "out-of-fold error" in text and f"{np.sqrt((res.resid['y3'] ** 2).mean()):.4f}" in text


def test_an_unseeded_forest_gives_the_same_result_whatever_n_jobs(train, test):
    model = mvc.mvreg(FORMULA, train, mean=ExtraTreesRegressor(5))
    one, two = (model.fit(n_jobs=n).get_prediction(test).upper for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_target_encoder_gives_the_same_result_twice_and_is_saved(train, test, tmp_path):
    encode = make_column_transformer((TargetEncoder(), ["g"]), remainder="passthrough")
    model = mvc.mvreg("y1 ~ x1 + g", train, mean=make_pipeline(encode, Ridge()))
    model.fit().save(tmp_path / "fit")
    one, two = (res.get_intervals(test) for res in (model.fit(), mvc.load(tmp_path / "fit")))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_nested_column_transformer_gets_the_right_sides_variables(train, test):
    encode = make_column_transformer((OneHotEncoder(drop="first"), ["g"]), remainder="passthrough")
    search = GridSearchCV(make_pipeline(encode, Ridge()), {"ridge__alpha": [1e-9]}, cv=2)
    res = mvc.mvreg("y1 + y2 ~ x1 + g", train, mean=search).fit(None)
    assert set(res.mean_estimators["y1"].feature_names_in_) == {"x1", "g"}
    np.testing.assert_allclose(
        res.predict(test)["y1"], smf.ols("y1 ~ x1 + g", train).fit().predict(test)
    )


def test_a_fitted_regressor_points_to_prefit_and_a_classifier_is_refused(train):
    with pytest.warns(exc.MeanModelWarning, match="Prefit"):
        mvc.mvreg(FORMULA, train, mean=Ridge().fit(train[X], train["y1"]))
    with pytest.raises(exc.ArgumentTypeError, match="classifier"):
        mvc.mvreg(FORMULA, train, mean=LogisticRegression())


def test_a_mean_that_predicts_nan_is_an_error(train):
    class Broken(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            return self

        def predict(self, x):
            return np.where(x[:, 0] > 1, np.nan, 0.0)

    with pytest.raises(exc.DataError, match="NaN or infinity"):
        mvc.mvreg(FORMULA, train, mean=Broken()).fit()


def test_a_statsmodels_class_is_fitted_output_by_output(train, test):
    res = mvc.mvreg(FORMULA, train, mean=sm.RLM).fit(None)
    rlm = smf.rlm("y2 ~ x1 + x2", train).fit()
    np.testing.assert_allclose(res.predict(test)["y2"], rlm.predict(test))
    assert f"{rlm.params['x2']:.4f}" in str(res.summary())


def test_every_form_of_prefit_gives_its_own_predictions(train, test):
    reversed_columns = LinearRegression().fit(train[["x2", "x1"]], true_mean(train))
    unnamed = LinearRegression().fit(train[X].to_numpy(), true_mean(train))

    def by_name(frame):
        return pd.DataFrame(true_mean(frame), columns=OUTPUTS)[OUTPUTS[::-1]]

    def add(frame):
        return frame.join(pd.DataFrame(true_mean(frame), columns=["f1", "f2", "f3"]))

    for prefit in (
        mvc.Prefit(reversed_columns),
        mvc.Prefit(unnamed, columns=X),
        mvc.Prefit(by_name, columns=X),
        mvc.Prefit(["f1", "f2", "f3"]),
    ):
        res = mvc.mvreg("cbind(y1, y2, y3) ~ x1", add(train), mean=prefit).fit()
        np.testing.assert_allclose(res.predict(add(test)), true_mean(test), atol=1e-10)
        assert "never saw these rows" in " ".join(str(res.summary()).split())


def test_a_later_refit_of_the_users_estimator_moves_nothing(train, test):
    estimator = LinearRegression().fit(train[X], true_mean(train))
    res = mvc.mvreg(FORMULA, train, mean=mvc.Prefit(estimator)).fit()
    estimator.fit(train[X], -true_mean(train))
    np.testing.assert_allclose(res.predict(test), true_mean(test), atol=1e-10)


def test_prefit_warns_of_swapped_outputs(train):
    with pytest.warns(exc.MeanModelWarning, match="'y3'.*order"):
        mvc.mvreg(FORMULA, train, mean=mvc.Prefit(lambda f: true_mean(f)[:, ::-1])).fit()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mvc.Prefit(Ridge()), "not fitted"),
        (lambda: mvc.Prefit(np.zeros(400)), "fitted estimator"),
        (lambda: mvc.Prefit(["x1"]), "one column an output"),
        (lambda: mvc.Prefit(lambda frame: frame), "lack the output"),
        (lambda: mvc.Prefit(["y1", "x1", "x2"]), "y1"),
        (lambda: mvc.Prefit(["a", "b", "c"]), "'a'"),
    ],
)
def test_a_prefit_that_cannot_work_says_why(train, make, message):
    with pytest.raises(exc.MvconformalError, match=message):
        mvc.mvreg(FORMULA, train, mean=make()).fit()
