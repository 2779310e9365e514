"""Frames, dtypes and column names."""

import datetime
import decimal
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvconformal.exceptions import ArgumentTypeError, DataError, TooLargeError
from mvconformal.formula import (
    Outputs,
    Terms,
    as_frame,
    learn_design,
    numeric_column,
    parse_formula,
)

PLAIN = pd.DataFrame(
    {
        "x": [1.0, 2.0, np.nan, 4.0, 8.0, 3.0],
        "g": pd.Series(["b", "a", "a", None, "c", "a"], dtype=object),
        "flag": pd.Series([True, False, True, False, None, True], dtype=object),
    }
)
FORMULA = "x + log(x) + C(x) + g + flag + I(g == 'a') + I(flag * x)"


def learn(formula, frame, missing="drop"):
    return learn_design(Terms.parse(formula, frame, {}), frame, missing)


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize(
    "dtypes",
    [
        {"x": "Int64", "g": "string", "flag": "boolean"},
        {"x": "Float64", "g": "category", "flag": "category"},
        {"x": "float32"},
        {"x": object},
        {"x": "Sparse[float]"},
        {"x": "int8[pyarrow]", "g": "string[pyarrow]", "flag": "bool[pyarrow]"},
        {"x": "double[pyarrow]", "g": "large_string[pyarrow]"},
    ],
    ids=str,
)
def test_every_dtype_gives_the_same_design(dtypes, missing):
    if "pyarrow" in str(dtypes):
        pytest.importorskip("pyarrow")
    other, design = PLAIN.astype(dtypes), learn(FORMULA, PLAIN, missing)
    expected = design.build(PLAIN).matrix
    assert learn(FORMULA, other, missing).columns == design.columns
    assert_array_equal(learn(FORMULA, other, missing).build(PLAIN).matrix, expected)
    assert_array_equal(design.build(other).matrix, expected)
    pd.testing.assert_frame_equal(design.variables_frame(other), design.variables_frame(PLAIN))


def test_a_polars_frame_is_read_without_pyarrow(monkeypatch):
    pl = pytest.importorskip("polars")
    monkeypatch.setattr(sys.modules["polars"].Series, "to_arrow", None)
    frame = pl.DataFrame(
        {
            "x": [1, 2, None, 4, 8, 3],
            "g": list(PLAIN.g),
            "flag": list(PLAIN.flag),
            "day": [datetime.date(1970, 1, 3)] * 5 + [None],
            "price": [decimal.Decimal("1.5")] * 5 + [None],
            "nested": [[1]] * 6,
        }
    ).with_columns(
        size=pl.col("g").cast(pl.Enum(["c", "b", "a", "z"])),
        kind=pl.col("g").cast(pl.Categorical),
        moment=pl.col("day").cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone("Asia/Tokyo"),
    )
    frame = as_frame(frame)
    expected = learn(FORMULA, PLAIN).build(PLAIN).matrix
    assert_array_equal(learn(FORMULA, frame).build(frame).matrix, expected)
    assert learn("size + kind", frame).levels == {"size": ("c", "b", "a"), "kind": ("a", "b", "c")}
    for name, value in {"day": 2, "moment": 2, "price": 1.5}.items():
        assert_array_equal(numeric_column(frame, name), [value] * 5 + [np.nan])


def test_an_arrow_dictionary_is_a_category():
    pa = pytest.importorskip("pyarrow")
    array = pa.array(["2", None, "1", "2"]).dictionary_encode()
    frame = pd.DataFrame({"g": pd.arrays.ArrowExtensionArray(array)})
    assert learn("g", frame).levels == {"g": ("2", "1")}


def test_dicts_and_series_become_frames():
    design = learn("x + g", PLAIN)
    for row in ({"x": 2, "g": "b"}, {"x": [2], "g": "b"}, pd.Series({"x": 2, "g": "b"})):
        assert_array_equal(design.build(as_frame(row)).matrix, [[1, 2, 1, 0]])
    assert as_frame(PLAIN.iloc[4]).index.tolist() == [4]
    assert as_frame(PLAIN) is PLAIN
    assert design.build(as_frame({"x": None, "g": np.nan})).incomplete.all()


def test_what_is_not_a_frame_is_refused():
    with pytest.raises(ArgumentTypeError, match="ndarray"):
        as_frame(np.ones((2, 2)))
    with pytest.raises(DataError, match="length"):
        as_frame({"a": [1, 2], "b": [1]})
    with pytest.raises(DataError, match="index"):
        as_frame({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[5, 6])})


@pytest.mark.parametrize(
    "index",
    [
        [0] * 6,
        [5, 2, 4, 0, 1, 3],
        list("fedcba"),
        pd.date_range("2020", periods=6)[::-1],
        pd.MultiIndex.from_product([["b", "a"], [1, 1, 2]]),
    ],
)
def test_the_index_and_the_order_of_columns_change_nothing(index):
    formula = FORMULA + " + x.clip(upper=3)"
    other = PLAIN.set_axis(index).assign(extra=[[]] * 6).iloc[:, ::-1]
    design = learn(formula, other)
    assert_array_equal(design.build(other).matrix, learn(formula, PLAIN).build(PLAIN).matrix)
    assert design.variables_frame(other).index.equals(other.index)


NAMES = ["PM2.5", "Solar radiation", 2020, "class", "größe", "a-b", "C", "I", "Q", "log", "np"]
NAMES += ["it's", "<b>", "5%", "_values", "a&b", "print(1/0)", "x~y", "lambda", "in", "TRUE", "."]
NAMES += ["किताब", "m²", " padded ", "1", "0"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks_in_q_and_through_dot(name):
    frame = pd.DataFrame({"y": [1.0, 3.0], name: [2.0, 5.0]})
    for right in (".", f"`{name}`", f'Q("{name}")', f"I(np.exp(log(`{name}`)))"):
        design = learn_design(parse_formula(f"y ~ {right}", frame, {})[1], frame, "drop")
        assert_allclose(design.build(frame).matrix, [[1, 2], [1, 5]])
        assert design.columns[1] == (str(name) if right == "." else right.replace("`", ""))
    outputs = parse_formula(f"cbind(`{name}`) ~ .", frame, {})[0]
    assert outputs.names == (str(name),)
    assert parse_formula(outputs.text + " ~ 1", frame, {})[0] == outputs


def test_names_with_backticks_backslashes_and_newlines_read_back():
    frame = pd.DataFrame(np.eye(5), columns=["a`b", "c\\", "d\ne", "f\"'", ""])
    terms = Terms.parse(".", frame, {})
    assert Terms.parse(terms.text, frame, {}).variables == tuple(frame.columns)


def test_dotted_names_and_keywords_work_bare():
    frame = pd.DataFrame({"PM2.5": [1.0, 2], "PM2": [0.0, 0], "class": [3.0, 4], "C": ["u", "v"]})
    design = learn("0 + log2(PM2.5) + I(class^2) + C(C)", frame)
    assert_array_equal(design.build(frame).matrix, [[0, 9, 1, 0], [1, 16, 0, 1]])


def test_names_that_collide_stay_apart():
    frame = pd.DataFrame(np.arange(10.0).reshape(2, 5), columns=["a", "b", "a:b", "Intercept", "g"])
    frame = frame.assign(g=["u", "v"], **{"g[T.v]": [7.0, 8.0]})
    design = learn(". + a:b", frame)
    assert len(set(design.columns)) == len(design.columns) == len(design.term_columns) == 8


def test_absent_and_duplicate_columns_are_named():
    design = learn("x + g", PLAIN)
    with pytest.raises(DataError, match="no column 'g'"):
        design.build(PLAIN[["x"]])
    with pytest.raises(DataError, match="no column 'x'.*reset_index"):
        design.build(PLAIN.set_index("x"))
    twice = pd.concat([PLAIN, PLAIN[["x"]]], axis=1)
    with pytest.raises(DataError, match="duplicate.*'x'"):
        Terms.parse(".", twice, {})
    assert learn(". - x", twice).terms.variables == ("g", "flag")
    with pytest.raises(DataError, match="duplicate"):
        Terms.of_columns([1, "1"])


MOMENTS = pd.Series(pd.to_datetime(["1970-01-02", None, "2020-03-01"]))


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: s,
        lambda s: s.astype("M8[s]"),
        lambda s: s.astype("M8[ns]"),
        lambda s: s.dt.date,
        lambda s: s.astype(object),
        lambda s: s.dt.to_period("D"),
        lambda s: s.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda s: s - pd.Timestamp(0),
        lambda s: (s - pd.Timestamp(0)).astype(object),
        lambda s: s.convert_dtypes(dtype_backend="pyarrow"),
        lambda s: s.astype("date32[pyarrow]"),
        lambda s: (
            s.dt.tz_localize("UTC")
            .dt.tz_convert("Asia/Tokyo")
            .convert_dtypes(dtype_backend="pyarrow")
        ),
        lambda s: (s - pd.Timestamp(0)).convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_a_date_is_days_since_1970(convert):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"day": convert(MOMENTS)})
    assert_array_equal(learn("0 + .", frame).build(frame).matrix[:, 0], [1, np.nan, 18322])


def test_methods_see_a_date_in_its_own_zone():
    frame = pd.DataFrame(
        {"t": pd.date_range("2021-05-01 22:00", periods=4, freq="h", tz="Asia/Tokyo")}
    )
    assert learn("0 + t.dt.hour", frame).build(frame).matrix[:, 0].tolist() == [22, 23, 0, 1]
    assert learn("C(day)", pd.DataFrame({"day": MOMENTS})).columns[1] == "C(day)[T.2020-03-01]"


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["3,5", "4,25"], "3,5"),
        (["1,200", "950"], "1,200"),
        (["12%", "7%"], "12%"),
        (["$5", "$7.50"], r"\$5"),
        (["1.5", "2", "n/a"], "n/a"),
        ([1.5, "."], "'.'"),
        (["1", "2"], "'1'"),
        ([f"{weight}.5 kg" for weight in range(40)], "0.5 kg"),
    ],
)
def test_numbers_stored_as_text_are_refused_except_in_c(values, shown):
    frame = pd.DataFrame({"price": values * 4})
    for formula in (".", "price", "log(price)", "I(price * 2)", "poly(price, 2)", "np.log(price)"):
        with pytest.raises(DataError, match=f"'price' holds numbers.*{shown}.*to_numeric"):
            learn(formula, frame)
    with pytest.raises(DataError, match="'price'"):
        Outputs.of_columns(["price"]).evaluate(frame)
    with pytest.raises(DataError, match="'price'"):
        numeric_column(frame, "price")
    assert len(learn("C(price)", frame).columns) == len(values)


@pytest.mark.parametrize(
    "date",
    ["2013-06-30", "30/06/2013", "30.06.2013", "2013-06-30 12:00", "20141013T000000", "3 Jun 2013"],
)
def test_dates_stored_as_text_are_refused(date):
    with pytest.raises(DataError, match="'Date' holds dates.*to_datetime"):
        learn(".", pd.DataFrame({"Date": [date, date.replace("3", "1")] * 5}))


@pytest.mark.parametrize(
    "levels", [["18-24", "25-34", "65+"], ["A1", "B2"], ["may", "jun"], ["none", "1a"]]
)
def test_ordinary_levels_are_not_taken_for_numbers_or_dates(levels):
    assert learn(".", pd.DataFrame({"g": levels * 4})).levels == {"g": tuple(sorted(levels))}


def test_an_identifier_is_named():
    frame = pd.DataFrame({"id": [f"p{i}" for i in range(30)], "x": np.arange(30.0)})
    with pytest.raises(DataError, match="'id' looks like an identifier"):
        learn(".", frame)
    assert learn(". - id", frame).columns == ("Intercept", "x")


@pytest.mark.parametrize("formula", ["g", "C(x)", "C(a):C(b)", "poly(x, 9000)", "ns(x, df=9000)"])
def test_a_huge_design_is_refused(formula):
    x = np.arange(20_000)
    frame = pd.DataFrame({"x": x, "g": np.char.add("p", x.astype(str)), "a": x % 99, "b": x % 97})
    with pytest.raises(TooLargeError, match="5,000"):
        learn(formula, frame)


def test_long_integer_codes_stay_distinct():
    frame = pd.DataFrame({"code": [2**60, 2**60 + 1]})
    assert learn("C(code)", frame).levels == {"code": (2**60, 2**60 + 1)}


def test_a_numeric_column_is_a_copy():
    frame = PLAIN.copy()
    numeric_column(frame, "x")[:] = 0
    assert frame.equals(PLAIN)
    assert_array_equal(numeric_column(frame, "flag"), [1, 0, 1, 0, np.nan, 1])
