"""Outputs with too few values, or too few distinct ones."""

import numpy as np
import pytest
from cases import COVARIANCES, FORMULA, draw

import mvconformal as mvc
from mvconformal import exceptions as exc


def test_rows_without_any_output_weaken_the_guarantee(train):
    data = train.assign(y1=train["y1"].where(train["y1"] < 3))
    assert mvc.mvreg("y1 ~ x1", data).fit().guarantee == "observed outputs only"


@pytest.mark.filterwarnings("ignore::mvconformal.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("covariance", ["constant", "low_rank", "forest"])
def test_students_t_warns_where_it_collapses_on_zeros(train, covariance):
    data = train.assign(**(train[["y1", "y2"]] - 1.5).clip(lower=0))
    model = mvc.mvreg(
        "y1 + y2 ~ x1", data, covariance=COVARIANCES[covariance], family=mvc.StudentT()
    )
    with pytest.warns(exc.IdentificationWarning, match="is 0.*no maximum"):
        model.fit(None)
    calm = mvc.mvreg(
        "y1 + y2 ~ x1", data, covariance=COVARIANCES[covariance], family=mvc.StudentT(30)
    )
    assert np.sqrt(calm.fit(None).predict_cov(data)[:, 0, 0]).mean() > 0.3


def test_a_rare_output_is_named_in_training_and_in_calibration(res, train, test):
    with pytest.warns(exc.IdentificationWarning, match="'y3' in 10 of 400 training rows"):
        mvc.mvreg(FORMULA, train.assign(y3=train["y3"][:10]), covariance="constant").fit(None)
    with pytest.warns(exc.CalibrationWarning, match="'y3' in 2 of 60 calibration rows"):
        res.calibrate(test.assign(y3=test["y3"][:2]))


def test_an_output_that_is_nearly_always_on_its_bound_warns_with_a_level_that_covers_the_rest():
    data = draw(12_000).assign(y3=lambda d: (d["y3"] - 1.6).clip(lower=0))
    with pytest.warns(mvc.exceptions.CalibrationWarning, match="'y3' is on its bound") as found:
        res = mvc.mvreg("y3 ~ x1", data[:8000], bounds={"y3": (0, None)}).fit(0.8)
    alpha = float(str(found[0].message).split("alpha=")[1].split(",")[0])
    positive = data[8000:].query("y3 > 0")
    assert res.get_prediction(positive, alpha=alpha).contains(positive).mean() > 0.83
