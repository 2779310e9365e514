"""Categories used for their order or their codes, and the arguments of R's contrasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvconformal as mvc
from mvconformal.exceptions import DataError, DataWarning, FormulaError
from mvconformal.formula import Terms, learn_design, parse_formula

LEVELS = ["low", "unused", "mid", "high"]
TEXT = ["mid", "low", "high", "high", "low", "high"]
CODES = np.array([3, 1, 4, 4, 1, 4])
DATA = pd.DataFrame(
    {
        "e": pd.Categorical(TEXT, LEVELS, ordered=True),
        "f": pd.Categorical(TEXT[::-1], LEVELS, ordered=True),
        "g": pd.Categorical(TEXT, LEVELS),
        "k": pd.Categorical(10 * CODES, [40, 30, 10], ordered=True),
    }
)


def learn(formula, frame=DATA, missing="drop"):
    return learn_design(Terms.parse(formula, frame, {"cut": "mid"}), frame, missing)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("e", CODES),
        ("as.integer(g)", CODES),
        ("log(as.numeric(factor(e)))", np.log(CODES)),
        ("e >= 'mid'", CODES >= 3),
        ("e > 'unused'", CODES > 2),
        ("cut > e", CODES < 3),
        ("e == 'mid'", CODES == 3),
        ("e < f", CODES[::-1] > CODES),
        ("(e <= 'mid').astype(int)", CODES <= 3),
        ("k >= 30", CODES <= 3),
        ("k >= '30'", CODES <= 3),
        ("k > 25", CODES >= 3),
    ],
)
def test_the_declared_order_holds_however_new_rows_come(term, expected):
    design = learn(f"0 + as.numeric({term})")
    plain = DATA.astype(object)
    for frame in (DATA, plain, plain.astype("category")):
        assert_allclose(design.build(frame).matrix[:, 0], expected)
    assert_allclose(design.build(plain[2:3]).matrix[0], expected[2])


def test_codes_can_be_an_output():
    outputs = parse_formula("cbind(as.numeric(e), e > 'mid') ~ 1", DATA, {})[0]
    values = outputs.evaluate(pd.DataFrame({"e": ["high", None, "low"]}))
    assert_array_equal(values, [[4, 1], [np.nan, np.nan], [1, 0]])


@pytest.mark.parametrize("term", ["as.numeric(k)", "as.integer(u)", "as.numeric(factor(n))"])
def test_a_category_of_numbers_keeps_its_values_and_warns(term):
    frame = DATA.assign(u=pd.Categorical(10 * CODES), n=10 * CODES)
    with pytest.warns(DataWarning, match="R would give its level codes"):
        design = learn(f"0 + {term}", frame)
    assert_array_equal(design.build(frame).matrix[:, 0], 10 * CODES)


def test_values_that_are_their_own_codes_need_no_warning():
    frame = pd.DataFrame({"k": pd.Categorical([2, 1, 3])})
    assert learn("0 + as.numeric(k)", frame).build(frame).matrix[:, 0].tolist() == [2, 1, 3]


def test_an_imputed_code_is_the_median():
    frame = pd.DataFrame({"e": pd.Categorical([*TEXT[:5], None], LEVELS, ordered=True)})
    design = learn("0 + as.numeric(e)", frame, "impute")
    assert_array_equal(design.build(frame).matrix, np.c_[[*CODES[:5], 3], np.arange(6) == 5])


def test_what_has_no_place_in_the_order_is_named():
    with pytest.raises(DataError, match=r"'top' is not among the levels.*'e'"):
        learn("as.numeric(e)").build(pd.DataFrame({"e": ["low", "top"]}))
    with pytest.raises(DataError, match="'Mid' is not among the levels"):
        learn("I(e > 'Mid')")
    with pytest.raises(FormulaError, match="levels differ"):
        learn("I(e > f)", DATA.assign(f=DATA.f.cat.reorder_categories(LEVELS[::-1])))
    with pytest.raises(DataError, match="'g'.*ordered"):
        learn("I(g > 'mid')")


def test_an_arrow_dictionary_keeps_its_order_through_saving(tmp_path):
    pa = pytest.importorskip("pyarrow")
    plain = pd.DataFrame({"e": pd.Categorical([*TEXT, None] * 9, LEVELS, ordered=True)})
    plain["y"] = np.random.default_rng(0).normal(size=63)
    table = pa.concat_tables([pa.Table.from_pandas(part) for part in (plain[:30], plain[30:])])
    arrow = table.to_pandas(types_mapper=pd.ArrowDtype)
    assert learn("e", arrow).levels == {"e": ("low", "mid", "high")}
    mvc.mvreg("y ~ as.numeric(e)", arrow).fit().save(tmp_path / "fit.mvc")
    again = mvc.load(tmp_path / "fit.mvc").update(". ~ . + I(e > 'mid')")
    assert_allclose(again.coef(), mvc.mvreg("y ~ as.numeric(e) + I(e > 'mid')", plain).fit().coef())


def test_a_polars_enum_is_ordered():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"e": pl.Series(TEXT, dtype=pl.Enum(LEVELS))})
    assert_array_equal(learn("I(e >= 'mid')", frame).build(frame).matrix[:, 1], CODES >= 3)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("contr.treatment(2)", "number of levels, which is 3"),
        ("contr.sum(4)", "number of levels, which is 3"),
        ("contr.treatment(3, base=0)", "from 1 to 3"),
        ("contr.sum, base=2", "contr.treatment only"),
    ],
)
def test_a_wrong_count_or_base_is_refused(contrast, message):
    with pytest.raises(FormulaError, match=message):
        learn(f"C(g, {contrast})")


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("contr.treatment('mid')", "Treatment('mid')"),
        ("contr.treatment(reference='mid')", "Treatment('mid')"),
        ("contr.sum(omit='low')", "Sum('low')"),
    ],
)
def test_a_contrast_can_still_name_its_level(ours, patsys):
    assert_array_equal(*(learn(f"C(g, {c})").build(DATA).matrix for c in (ours, patsys)))
