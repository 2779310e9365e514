import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression, MultiTaskLasso, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multioutput import MultiOutputRegressor, RegressorChain
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import mvconformal as mvc
from mvconformal import exceptions as exc

X, OLS, TREE = ["x1", "x2"], LinearRegression(), DecisionTreeRegressor(max_depth=4)


def fit(data, mean, left="y1 + y2", **options):
    model = mvc.mvreg(f"{left} ~ x1 + x2", data, mean=mean, covariance="constant", **options)
    return model.fit(None, n_jobs=1)


def search(estimator, grid=None):
    return GridSearchCV(estimator, grid or {}, cv=2, scoring="r2")


def scaled(estimator):
    return make_pipeline(StandardScaler(), estimator)


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize(
    "mean",
    [
        search(OLS),
        search(scaled(OLS)),
        scaled(search(OLS)),
        TransformedTargetRegressor(),
        TransformedTargetRegressor(scaled(OLS), transformer=StandardScaler()),
        MultiOutputRegressor(scaled(OLS)),
        search(MultiOutputRegressor(OLS)),
        RegressorChain(OLS),
        RFE(OLS, n_features_to_select=2),
        VotingRegressor([("only", OLS)]),
    ],
    ids=str,
)
def test_weights_reach_a_wrapped_regressor(train, mean):
    data = train.assign(w=np.random.default_rng(0).uniform(1, 4, 400))
    with config_context(enable_metadata_routing=isinstance(mean, Pipeline)):
        res = fit(data, mean, sampling_weights="w")
    expected = clone(OLS).fit(data[X], data["y1"], data["w"]).predict(data[X])
    np.testing.assert_allclose(res.predict(data)["y1"], expected)


@pytest.mark.parametrize(
    "mean",
    [
        search(KNeighborsRegressor()),
        MultiOutputRegressor(KNeighborsRegressor()),
        VotingRegressor([("a", OLS), ("b", KNeighborsRegressor())]),
        search(scaled(Ridge()), {"ridge": [Ridge(), KNeighborsRegressor()]}),
    ],
)
def test_a_wrapped_regressor_without_weights_is_reported(train, mean):
    with pytest.warns(exc.MeanModelWarning, match="takes no sample_weight"):
        fit(train.assign(w=1 + np.arange(400) % 2), mean, sampling_weights="w")


@pytest.mark.parametrize("left", ["y1", "y1 + y2", "y1 + gappy"])
@pytest.mark.parametrize("mean", [search(MultiTaskLasso(1e-9)), scaled(MultiOutputRegressor(OLS))])
def test_a_wrapped_regressor_of_several_outputs_gets_a_matrix(train, mean, left):
    res = fit(train.assign(gappy=train["y2"].mask(train.index < 30)), mean, left)
    expected = clone(OLS).fit(train[X], train["y1"]).predict(train[X])
    np.testing.assert_allclose(res.predict(train)["y1"], expected, atol=1e-4)


def test_groups_reach_a_search_that_splits_by_them(train):
    data = train.assign(firm=np.arange(400) % 40)
    mean = GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=GroupKFold(2))
    found = fit(data, mean, "y1", groups="firm").mean_estimators["y1"]
    own = mean.fit(data[X], data["y1"], groups=data["firm"])
    assert found.best_score_ == pytest.approx(own.best_score_)


@pytest.mark.parametrize(
    "mean",
    [RandomForestRegressor(2), scaled(TREE), TransformedTargetRegressor(TREE), MultiTaskLasso(0.1)],
)
def test_pooling_outputs_of_unlike_scale_is_reported(train, mean):
    with pytest.warns(exc.MeanModelWarning, match="'y1'.*'y3'.*MultiOutputRegressor"):
        fit(train.assign(y1=1000 * train["y1"]), mean, "y1 + y3")


@pytest.mark.parametrize(
    "mean",
    [
        Ridge(),
        KNeighborsRegressor(),
        search(TREE),
        BaggingRegressor(n_estimators=2),
        MultiOutputRegressor(TREE),
        TransformedTargetRegressor(TREE, transformer=StandardScaler()),
    ],
)
def test_without_pooling_one_outputs_unit_does_not_touch_another(train, mean):
    plain, wide = (fit(train.assign(y1=c * train["y1"]), mean, "y1 + y3") for c in (1, 1024))
    np.testing.assert_allclose(wide.predict(train)["y3"], plain.predict(train)["y3"])
