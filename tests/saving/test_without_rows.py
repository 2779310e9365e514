"""A fit in service: files without the user's rows, and a calibration that moves on."""

import io
import pickle
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import FORMULA, OUTPUTS, draw, hide
from sklearn.linear_model import Ridge

import mvconformal as mvc
from mvconformal import exceptions as exc

VIEWS = [{}, {"given": "y2"}, {"transform": {"gap": "y1 - y2 + 1", "y3": "y3"}}]
RATIO = {"transform": {"ratio": "y1 / exp(y2)"}, "type": "response", "given": "y2"}


def rows(n, seed):
    data = draw(n, seed, "exponential").set_axis([f"patient {seed}-{i}" for i in range(n)])
    names = pd.Categorical([f"clinic {seed}-{i // 3}" for i in range(n)])
    return data.assign(y3=data["y3"].clip(lower=-0.5), clinic=names, w=1.0 + np.arange(n) % 3)


CASES = {
    "default": ({}, {}),
    "statsmodels": ({"mean": sm.RLM, "covariance": "constant"}, {}),
    "gaps": ({"family": mvc.StudentT(), "covariance": mvc.LowRank(1)}, {}),
    "bounds": ({"bounds": {"y3": (-0.5, None)}}, {"calibration": "cv"}),
    "groups": ({"groups": "clinic", "mean": Ridge()}, {"strata": "g"}),
    "weights": ({"sampling_weights": "w"}, {"calibration": rows(150, 9)}),
    "auto": ({"covariance": "auto"}, {}),
}


def fitted(case):
    data = rows(160 if case in ("bounds", "statsmodels") else 440, 1)
    data["y1"] += 6 * (data["y2"] > 1) * np.random.default_rng(0).normal(size=len(data))
    data = hide(data, 0.15) if case in ("gaps", "auto") else data
    return mvc.mvreg(FORMULA, data, **CASES[case][0]).fit(**CASES[case][1])


def deployed(res, path):
    res.save(path / "fit.mvc", data=False)
    return mvc.load(path / "fit.mvc")


def learned(res, new):
    return [
        res.get_prediction(new, shape="density").summary_frame(),
        res.get_prediction(new, shape="box", given="y2").summary_frame(),
        res.get_intervals(new, **RATIO),
        *(res.get_prediction(new, **view).summary_frame() for view in VIEWS),
    ]


def unlearned(res, new):
    return [
        res.get_prediction(new, shape="box", alpha=0.3).summary_frame(),
        *(res.get_intervals(new, alpha=0.3, side="equal", **view) for view in VIEWS),
        res.impute(new.assign(y1=np.nan), alpha=0.3),
        res.explain(new),
        res.conformal_pvalues(new).to_frame(),
        res.predict_probability(new, "y1 > 1 & y2 < 0 & y3 < 9").to_frame(),
        res.tidy(conf_int=True),
    ]


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-7)
        assert one.attrs == other.attrs


@pytest.mark.parametrize("case", CASES)
def test_a_file_without_rows_gives_the_same_answers(case, tmp_path):
    res, new = fitted(case), rows(6, 2)
    expected = learned(res, new)
    light = deployed(res, tmp_path)
    expected += unlearned(res, new)
    light = deployed(pickle.loads(pickle.dumps(light)), tmp_path)
    assert_same(learned(light, new) + unlearned(light, new), expected)
    assert (light.nobs, light.llf, light.guarantee) == (res.nobs, res.llf, res.guarantee)
    assert light.diagnose(rows(60, 3)).coverage == res.diagnose(rows(60, 3)).coverage
    assert "data=False" in str(light.summary())


@pytest.mark.parametrize("case", ["statsmodels", "groups", "weights"])
def test_the_file_has_no_value_or_label_of_any_row(case, tmp_path):
    res = fitted(case)
    deployed(res, tmp_path)
    data = pd.concat([res._training.frame, rows(150, 9)])
    private = np.concatenate([data[["x1", "x2", "y2"]], res.predict(data)], axis=None)
    with zipfile.ZipFile(tmp_path / "fit.mvc") as file:
        members = {name: file.read(name) for name in file.namelist()}
    arrays = [np.load(io.BytesIO(v)) for name, v in members.items() if name.endswith(".npy")]
    numbers = np.concatenate([a.ravel() for a in arrays if a.dtype.kind == "f"])
    # The design keeps a median for each predictor, which may be some row's.
    assert np.isin(private, numbers).sum() <= 2 and len(numbers) > 200
    text = b"".join([*members.values(), *(str(a).encode() for a in arrays)])
    assert b"patient" not in text and b"clinic 1" not in text


def test_what_needs_the_rows_is_refused_by_name(tmp_path):
    light, new = deployed(fitted("auto"), tmp_path), rows(5, 2)
    calls = {
        'shape="density"': lambda: light.get_prediction(new, shape="density"),
        'covariance="auto"': lambda: light.get_intervals(new, given="y1"),
        "'ratio'": lambda: light.get_intervals(
            new, type="response", transform={"ratio": "y1 * y2 * y3"}
        ),
        "update": lambda: light.update(". ~ x1"),
        "resid": lambda: light.resid,
        "margins": light.margins,
        "augment": light.augment,
        "standard error": lambda: light.predict(new, se_fit=True),
        "test": lambda: mvc.anova(light, light),
        "refit=True": lambda: mvc.load(tmp_path / "fit.mvc", refit=True),
    }
    for name, call in calls.items():
        with pytest.raises(exc.NotAvailableError, match=f"{name}.*data=False"):
            call()
    moving = mvc.mvreg(
        FORMULA, rows(200, 1).assign(t=range(200)), time="t", covariance="ewma"
    ).fit()
    with pytest.raises(exc.NotAvailableError, match="follows the past"):
        moving.save(tmp_path / "moving.mvc", data=False)


def test_a_mean_that_answers_differently_is_caught_without_the_rows(tmp_path, monkeypatch):
    deployed(fitted("groups"), tmp_path)
    predict = Ridge.predict
    monkeypatch.setattr(Ridge, "predict", lambda self, x: predict(self, x) + 0.1)
    with pytest.raises(exc.FileFormatError, match="answers differently"):
        mvc.load(tmp_path / "fit.mvc")


def test_appending_is_calibrating_on_the_latest_rows():
    res, first, second, new = fitted("default"), rows(90, 3), rows(90, 4), rows(5, 2)
    held = res._state.calibration_frame()
    second.iloc[5, 0] = np.nan
    for window, kept in ((None, [held, first, second]), (100, [first[-11:], second])):
        found = res.calibrate(first, append=True).calibrate(second, append=True, window=window)
        assert_same(learned(found, new), learned(res.calibrate(pd.concat(kept)), new))
    assert res.calibrate(first, window=30).glance()["n.calibration"].item() == 30


def test_with_dates_the_window_keeps_the_latest_whatever_their_order():
    data = rows(400, 1).assign(t=np.arange(400))
    res = mvc.mvreg(FORMULA, data[:200], time="t").fit()
    found = res.calibrate(data[200:].sample(frac=1, random_state=0), append=True, window=60)
    assert_same(
        [found.get_intervals(data[:3])], [res.calibrate(data[340:]).get_intervals(data[:3])]
    )


@pytest.mark.parametrize(
    ("case", "window"), [("gaps", 50), ("groups", None), ("weights", 130), ("auto", 130)]
)
def test_new_rows_join_the_residuals_of_a_file_as_they_would_its_rows(case, window, tmp_path):
    res, new = fitted(case), rows(6, 2)
    learned(res, new)
    light = deployed(res, tmp_path)
    for later in (rows(45, 3), rows(45, 4)):
        res, light = (one.calibrate(later, append=True, window=window) for one in (res, light))
    for one in (light, deployed(light, tmp_path)):
        for found, expected in zip(learned(one, new), learned(res, new)):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_what_cannot_be_appended_to_is_refused(res):
    later = rows(30, 3)
    with pytest.raises(exc.ArgumentError, match="refits"):
        res.update(calibration="cv").calibrate(later, append=True)
    with pytest.raises(exc.ArgumentError, match="Dask"):
        res.calibrate(dd.from_pandas(rows(40, 4), 2)).calibrate(later, append=True)
    with pytest.warns(exc.GuaranteeWarning, match="copies"):
        res.calibrate(later).calibrate(later[[*OUTPUTS, "x1", "x2"]], append=True)


def test_a_file_without_rows_gives_the_same_shortfall(tmp_path):
    res, new = fitted("default"), rows(5, 2)
    found = deployed(res, tmp_path).expected_shortfall(new, alpha=0.2)
    pd.testing.assert_frame_equal(found, res.expected_shortfall(new, alpha=0.2))


@pytest.mark.parametrize("covariance", ["constant", "auto"])
def test_a_files_window_keeps_the_latest_dates_whatever_the_order_of_its_rows(covariance, tmp_path):
    data = rows(480, 1).assign(t=np.arange(480))
    first, *later = (
        data[a:b].sample(frac=1, random_state=0) for a, b in [(0, 400), (400, 440), (440, 480)]
    )
    res, new = mvc.mvreg(FORMULA, first, time="t", covariance=covariance).fit(), rows(6, 2)
    learned(res, new)
    light = res
    for part in later:
        light = deployed(light, tmp_path).calibrate(part, append=True, window=70)
    for found, expected in zip(learned(light, new), learned(res.calibrate(data[410:]), new)):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_a_file_that_does_not_know_the_order_of_its_dates_refuses_a_window(tmp_path):
    data = rows(400, 1).assign(t=np.arange(400))
    res = mvc.mvreg(FORMULA, data[:100], time="t").fit(None)
    backwards = deployed(res.calibrate(data[200:300]), tmp_path).calibrate(
        data[100:200], append=True
    )
    for one in (backwards, res.calibrate(dd.from_pandas(data[100:300], 2))):
        light = deployed(deployed(one, tmp_path), tmp_path)
        with pytest.raises(exc.DataError, match="order of its rows is not known"):
            light.calibrate(data[300:], append=True, window=150)
        assert len(light.calibrate(data[300:], append=True)._state.calibration) == 300


def test_appended_rows_need_their_strata_and_a_window_the_saved_dates(tmp_path):
    data = rows(400, 1).assign(t=np.arange(400))
    res = mvc.mvreg(FORMULA, data[100:300], time="t").fit(strata="w")
    with pytest.raises(exc.DataError, match="'w'"):
        res.calibrate(data[300:].drop(columns="w"), append=True)
    light = deployed(res, tmp_path)
    with pytest.raises(exc.DataError, match="only the last, 299"):
        light.calibrate(data[:100], append=True, window=120)
    assert len(light.calibrate(data[300:], append=True, window=120)._state.calibration) == 120


@pytest.mark.parametrize(
    ("name", "model", "strata"),
    [
        ("clinic", {"groups": "clinic"}, None),
        ("w", {"sampling_weights": "w"}, None),
        ("w", {"weights": "w"}, None),
        ("w", {}, "w"),
    ],
)
def test_appended_rows_may_have_their_labels_in_the_index(name, model, strata):
    first, later, new = rows(60, 3), rows(60, 4), rows(5, 2)
    res = mvc.mvreg(FORMULA, rows(150, 1), covariance="constant", **model).fit(None)
    expected = res.calibrate(pd.concat([first, later]), strata=strata).get_intervals(new)
    for one, other in [
        (first.set_index(name), later),
        (first, later.set_index(name)),
        (first.set_index(name, drop=False), later.set_index(name)),
        (first.set_index(name, append=True), later.set_index(name, append=True).swaplevel()),
    ]:
        found = res.calibrate(one, strata=strata).calibrate(other, append=True)
        assert_same([found.get_intervals(new)], [expected])


def test_a_file_stops_rounding_once_appended_outcomes_are_not_whole(tmp_path):
    res, new = mvc.mvreg("y1 + y2 ~ x1", rows(200, 1).round({"y1": 0, "y2": 0})).fit(), rows(5, 2)
    later, light = rows(80, 3).round({"y2": 0}), deployed(res, tmp_path)
    res, light = (one.calibrate(later, append=True) for one in (res, light))
    expected = res.simulate(new, 20, method="residuals")
    assert (expected["y1"] % 1).any(axis=None) and not (expected["y2"] % 1).any(axis=None)
    for one in (light, deployed(light, tmp_path)):
        assert_same([one.simulate(new, 20, method="residuals")], [expected])


@pytest.mark.parametrize(
    ("window", "guarantee"),
    [(None, "observed outputs only"), (70, "observed outputs only"), (60, "finite-sample")],
)
def test_rows_without_an_output_weaken_the_guarantee_while_their_fellows_stay(
    window, guarantee, tmp_path
):
    data = rows(200, 1)
    res = mvc.mvreg("y1 ~ x1", data.assign(y1=data["y1"].mask(data["w"] == 1))).fit()
    for one in (res, deployed(res, tmp_path)):
        assert one.calibrate(rows(60, 3), append=True, window=window).guarantee == guarantee


def test_saving_again_keeps_what_was_learned_however_many_views_were_asked_for(tmp_path):
    res, new = mvc.mvreg(FORMULA, rows(150, 1), covariance="constant").fit(), rows(3, 2)
    expected, light = learned(res, new), deployed(res, tmp_path)
    light.get_prediction(new)
    for i in range(31):
        light.get_prediction(new, transform={"mix": f"y1 + {i + 1} * y2"})
    light = deployed(light, tmp_path)
    assert_same(learned(light, new), expected)


def test_a_file_of_a_panel_sorted_by_firm_gives_the_same_chances_and_draws(tmp_path):
    data, new = hide(rows(300, 1), 0.15).assign(t=np.arange(300) % 30), rows(5, 2)
    model = mvc.mvreg(FORMULA, data, time="t", covariance="constant", bounds={"y3": (-0.5, None)})
    res = model.fit(0.4, strata="g")
    expected, found = (
        [
            one.predict_probability(new, "y1 > 0 & y2 < 1 & y3 <= 0").to_frame(),
            one.predict_quantiles(new, [0.3, 0.7]),
            one.simulate(new, 5, method="residuals"),
        ]
        for one in (res, deployed(res, tmp_path))
    )
    assert_same(found, expected)
