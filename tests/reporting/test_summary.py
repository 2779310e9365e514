import csv
import io
import re

import pytest
from statsmodels.iolib.summary import Summary

import mvconformal as mvc

NAME = "=<b>50%_&#$x^2\\"


def test_the_header_and_blocks_say_what_was_fitted(res, test):
    summary = res.summary()
    assert isinstance(summary, Summary)
    radius = res.get_prediction(test).radius[0]
    for pattern in (
        r"Rows trained: +300", r"Rows calibrated: +100", r"Rows dropped: +0", r"Level: +90%",
        rf"Radius: +{radius:.4f}", r"Guarantee: +finite-sample", rf"Log-likelihood: +{res.llf:.2f}",
        r"Effective df", r"posterior\s+standard\s+deviations",
    ):  # fmt: skip
        assert re.search(pattern, str(summary)), pattern
    assert [table.title for table in summary.tables[1:7]] == [
        "Mean of y1", "Mean of y2", "Mean of y3", "Log-variance of y1",
        "Log-variance of y2, conditional on earlier outputs",
        "Log-variance of y3, conditional on earlier outputs",
    ]  # fmt: skip


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_row_shows_its_numbers_in_any_units(train, unit):
    res = mvc.mvreg("y1 ~ x1", train.assign(y1=train["y1"] * unit)).fit()
    row = res.summary(alpha=0.2).tables[1].data[2]
    expected = [res.params, res.bse, res.tvalues, res.pvalues, *res.conf_int(0.2).T.to_numpy()]
    assert row[0] == "x1"
    for cell, column in zip(row[1:], expected):
        value = list(column)[1]
        assert float(cell) == pytest.approx(value, rel=5e-3, abs=1e-3 * (column is expected[3]))


@pytest.fixture
def awkward(train):
    data = train.rename(columns={"x1": NAME}).assign(g=train["g"].replace("b", "<script>"))
    return mvc.mvreg("cbind(y1, y2) ~ . - y3", data).fit().summary()


def test_names_stay_text_in_html(awkward):
    for html in (awkward.as_html(), awkward._repr_html_(), awkward.tables[1].as_html()):
        assert "<b>" not in html and "<script>" not in html and "&lt;b&gt;50%_&amp;" in html


def test_names_stay_text_in_latex(awkward):
    assert r"=\textless{}b\textgreater{}50\%\_\&\#\$x\textasciicircum{}2" in awkward.as_latex()


def test_names_stay_text_in_csv_and_numbers_stay_numbers(awkward):
    rows = [row for row in csv.reader(io.StringIO(awkward.as_csv())) if len(row) == 7]
    assert "'" + NAME in [row[0] for row in rows]
    assert min(float(row[1]) for row in rows if row[0]) < 0
