"""Answers for a Dask frame line up with it, however it was read."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, draw
from dask import dataframe

import mvconformal as mvc


@pytest.fixture(params=["csv", "parquet", "divisions", "no index", "filtered"])
def frame(request, tmp_path):
    parts = dataframe.from_pandas(draw(200, 3), npartitions=4)
    if request.param == "csv":
        parts.to_csv(tmp_path / "*.csv", index=False)
        return dataframe.read_csv(tmp_path / "*.csv")
    parts.to_parquet(tmp_path, write_index=request.param in ("parquet", "divisions"))
    read = dataframe.read_parquet(tmp_path, calculate_divisions=request.param == "divisions")
    return read[read["x2"] > 0] if request.param == "filtered" else read


def test_assigning_filtering_and_arithmetic_keep_each_row_with_its_answer(res, frame):
    whole, answer = frame.compute(), res.predict(frame)
    assert answer.divisions == frame.divisions
    both = frame.assign(p=answer["y1"], low=res.get_intervals(frame)["y2"]["lower"])
    found = both[["p", "low"]].compute()
    np.testing.assert_allclose(found["p"], res.predict(whole)["y1"])
    np.testing.assert_allclose(found["low"], res.get_intervals(whole)["y2", "lower"])
    odd = frame[res.conformal_pvalues(frame) < 0.2]["x1"].compute()
    assert odd.tolist() == whole["x1"][res.conformal_pvalues(whole) < 0.2].tolist()
    resid = (frame["y3"] - answer["y3"]).compute()
    np.testing.assert_allclose(resid, whole["y3"] - res.predict(whole)["y3"])


def test_a_view_is_sent_whole_however_many_came_before():
    data = draw(2200)
    data["y3"] += np.exp(data["y1"] - 2 * data["x1"] - 1).clip(upper=20) * draw(2200, 1)["x1"]
    res, new = mvc.mvreg(FORMULA, data[:2000], covariance="auto").fit(), data[2000:]
    expected = res.get_intervals(new, given="y1")
    assert res._predictor.viewer(res._view("y1")).rescaling is not None
    parts = dataframe.from_pandas(new, npartitions=2)
    for weight in range(2, 70):
        res.get_prediction(new[:1], transform=np.eye(3) * weight)
        if weight % 17 == 0:
            pd.testing.assert_frame_equal(res.get_intervals(parts, given="y1").compute(), expected)


def test_flat_intervals_are_written_to_parquet(res, tmp_path):
    new = draw(50, 3)
    flat, nested = res.get_intervals(new, flat=True), res.get_intervals(new)
    assert list(flat.columns[[0, 1, 2, 3, -1]]) == [
        "y1_center", "y1_lower", "y1_upper", "y2_center", "guarantee",
    ]  # fmt: skip
    np.testing.assert_array_equal(flat.iloc[:, :-1], nested)
    assert set(flat["guarantee"]) == {flat.attrs["guarantee"]} == {"finite-sample"}
    parts = dataframe.from_pandas(new, npartitions=2)
    res.get_intervals(parts, flat=True).to_parquet(tmp_path)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path), flat, check_like=True, check_names=False
    )
