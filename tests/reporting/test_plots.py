import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cases import COVARIANCES, FORMULA, draw, hide, mahalanobis
from matplotlib import pyplot

import mvconformal as mvc
from mvconformal.exceptions import ArgumentError

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close():
    yield
    pyplot.close("all")


def assert_readable(figure):
    """No two ticks, labels, titles or legends overlap."""
    figure.canvas.draw()
    for ax in (ax for ax in figure.axes if ax.axison):
        low, high = ax.get_xlim()
        ticks = [
            t
            for t in ax.get_xticklabels()
            if low <= t.get_position()[0] <= high and not t.get_rotation()
        ]
        texts = [t for t in (*ticks, ax.title, ax.xaxis.label, ax.yaxis.label) if t.get_text()]
        boxes = [part.get_window_extent() for part in (*texts, ax.get_legend()) if part]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_an_ellipse_is_the_sets_boundary_with_its_points(res, test):
    sets, ax = (
        res.get_prediction(test[:20], transform=["y1", "y3"], alpha=0.3),
        pyplot.subplots()[1],
    )
    assert sets.plot(test[:20], ax=ax) is ax.figure
    outline = ax.patches[3].get_xy()
    np.testing.assert_allclose(
        mahalanobis(outline, sets.center.iloc[3], sets.cov[3]), sets.radius[3]
    )
    points = {part.get_label(): part.get_offsets() for part in ax.collections}
    np.testing.assert_allclose(
        points["outside"], test[:20][~sets.contains(test[:20])][["y1", "y3"]]
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y1", "y3")


def test_one_axis_gives_intervals_and_three_a_grid(res, test):
    sets = res.get_prediction(test, transform=["y2"])
    segments = np.array(sets.plot(test).axes[0].collections[0].get_segments())
    np.testing.assert_allclose(segments[:, :, 1], np.hstack([sets.lower, sets.upper]))
    grid = res.get_prediction(test).plot(test)
    assert [len(ax.patches) for ax in grid.axes] == [30, 0, 30, 30]
    assert_readable(grid)
    with pytest.raises(ArgumentError, match="2 × 2"):
        res.get_prediction(test).plot(ax=pyplot.subplots()[1])


def test_coverage_is_drawn_by_group_and_along_predictors(res):
    check = res.diagnose(draw(600, 5), by="g")
    figure = check.plot()
    assert figure.axes[0].get_xlabel() == "g" and {ax.get_xlabel() for ax in figure.axes[1:]} == {
        "x1",
        "x2",
    }
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), check.by_group["coverage"])
    assert_readable(figure)


def test_the_qq_plot_of_a_true_model_is_straight_also_with_gaps():
    res = mvc.mvreg(FORMULA, hide(draw(3000), 0.2), covariance=COVARIANCES["written"]).fit()
    figure = res.plot_diagnostics()
    expected, found = figure.axes[0].collections[0].get_offsets()[200:-50].T
    np.testing.assert_allclose(found, expected, rtol=0.12)
    assert_readable(figure)


@pytest.mark.parametrize("name", COVARIANCES)
def test_any_covariance_is_drawn_along_a_predictor(train, name):
    res = mvc.mvreg(FORMULA, train, covariance=COVARIANCES[name]).fit()
    figure = res.plot_covariance("x1", at={"x2": 1.0})
    (x, sd), correlation = figure.axes[0].lines[1].get_data(), figure.axes[1].lines[0].get_ydata()
    cov = res.predict_cov({"x1": x, "x2": np.ones(len(x))})
    np.testing.assert_allclose(sd**2, cov[:, 1, 1])
    np.testing.assert_allclose(correlation, cov[:, 0, 1] / np.sqrt(cov[:, 0, 0]) / sd)
    assert_readable(figure)


def test_names_with_dollars_stay_text_and_a_category_gets_points(train, test):
    names = {"y1": r"$\bad{$", "y2": "_hidden"}
    res = mvc.mvreg(r"cbind(`$\bad{$`, `_hidden`) ~ x1 + g", train.rename(columns=names)).fit()
    figure = res.plot_covariance("g")
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["a", "b", "c"]
    assert len(figure.axes[0].get_legend().get_texts()) == 2
    for one in (figure, res.get_prediction(test).plot(), res.plot_diagnostics()):
        assert_readable(one)


def test_a_backtest_is_drawn_along_its_dates():
    data = mvc.datasets.macro()
    run = (
        mvc.mvreg("growth + infl ~ unemp", data[:120], time="date")
        .fit()
        .backtest(data[120:], gamma=0.05)
    )
    figure = run.plot()
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        run.by_date["coverage"][-20:].mean()
    )
    assert_readable(figure)


def test_a_centile_chart_draws_the_quantiles_of_each_level_over_its_rows():
    data = draw(1000).assign(y1=lambda d: np.exp(d["y1"] / 3))
    res = mvc.mvreg("log(y1) + y2 ~ x1 + x2 + g", data).fit()
    figure = res.plot_intervals("x1", at={"x2": 1.0}, by="g", alpha=[0.5, 0.1], type="response")
    assert [ax.get_ylabel() for ax in figure.axes] == ["y1", "y2"]
    x, curves = figure.axes[0].lines[0].get_xdata(), figure.axes[0].lines[5:10]
    new = pd.DataFrame({"x1": x, "x2": 1.0, "g": "b"})
    expected = res.predict_quantiles(new, [0.05, 0.25, 0.5, 0.75, 0.95], type="response")["y1"]
    np.testing.assert_allclose([curve.get_ydata() for curve in curves], expected.T)
    behind = figure.axes[0].collections[-1].get_offsets()[:, 1]
    np.testing.assert_allclose(np.sort(behind), np.sort(data["y1"][data["g"] == "c"]))
    for one in (figure, res.plot_intervals("g", by="x1")):
        assert_readable(one)
    with pytest.raises(ArgumentError, match="'age' is not a predictor"):
        res.plot_intervals("x1", by="age")


def test_outputs_of_unlike_scale_and_levels_get_a_panel_for_each_output(train):
    res = mvc.mvreg("y1 + I(1000 * y2) ~ x1 + g", train).fit()
    assert len(res.plot_covariance("x1").axes) == 3
    figure = res.plot_covariance("x1", by="g")
    x, sd = figure.axes[1].lines[2].get_data()
    np.testing.assert_allclose(sd**2, res.predict_cov({"x1": x, "g": ["c"] * len(x)})[:, 1, 1])
    assert_readable(figure)


@pytest.mark.parametrize("shape", ["ellipsoid", "box", "density"])
def test_an_outline_in_the_datas_units_has_the_sets_area(shape):
    data = draw(600).assign(y1=lambda d: np.exp(d["y1"] / 2))
    res = mvc.mvreg("log(y1) + y2 + y3 ~ x1", data, bounds={"y1": (0, None)}).fit()
    asked = {"shape": shape, "type": "response"}
    sets = res.get_prediction({"x1": 0.0}, transform=["y1", "y2"], **asked)
    x, y = sets.plot().axes[0].patches[0].get_xy().T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(sets.volume[0], rel=0.03)
    for view in ({}, {"transform": "y1"}):
        assert_readable(res.get_prediction(data[:2].assign(x1=0.1), **asked, **view).plot())
