"""Linear expressions and hypotheses in arbitrary names."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mvconformal.exceptions import FormulaError
from mvconformal.formula import linear_constraints, linear_forms

NAMES = ["a", "b", "ab", "a-b", "0", "log(price)", "y1:C(sex)[T.2]", "logvar(y2|earlier):age"]
NAMES += ["Solar radiation", "Solar", "400 * g", "y1:ns(x, df=2)[0]", "-c", "(u + v)"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks_and_all_but_numbers_bare(name):
    unit = np.eye(len(NAMES))[NAMES.index(name)]
    for written in [f"`{name}`"] + [name] * (name != "0"):
        matrix, constant = linear_forms([written, f"3 - 2*({written})/4"], NAMES)
        assert_array_equal(matrix, [unit, -unit / 2])
        assert_array_equal(constant, [0, 3])


def test_arithmetic_has_its_usual_precedence():
    matrix, constant = linear_forms(["-(a - 2 * b) * 3 + 1e1", "a / 2 / 2 - -b - 2^2"], ["a", "b"])
    assert_array_equal(matrix, [[-3, 6], [0.25, 1]])
    assert_array_equal(constant, [10, -4])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a * b", "not linear"),
        ("1 / a", "not linear"),
        ("a^2", "not linear"),
        ("a**2", "not linear"),
        ("exp(a)", "not linear"),
        ("abc", "'abc' is not one of the names"),
        ("a:age", "'a:age' is not one of the names"),
        ("`q`", "'q' is not one of the names"),
        ("a / 0", "divides by zero"),
        ("2 a", "unexpected"),
        ("a +", "missing"),
        ("(a", "never closed"),
        ("0", "backticks"),
    ],
)
def test_a_bad_expression_is_refused_with_the_reason(text, reason):
    with pytest.raises(FormulaError, match=reason):
        linear_forms([text], NAMES)


def test_hypotheses_are_split_on_commas_and_chained():
    names = ["y1:ns(x, df=2)[0]", "y2:age", "y1:bmi"]
    parts = ["y1:ns(x, df=2)[0] = y2:age = 2", "y1:bmi", "1 + y1:bmi == 2 * y2:age"]
    for hypotheses in (parts, ", ".join(parts)):
        matrix, value = linear_constraints(hypotheses, names)
        assert_array_equal(matrix, [[1, -1, 0], [0, 1, 0], [0, 0, 1], [0, -2, 1]])
        assert_array_equal(value, [0, 2, 0, -1])
    with pytest.raises(FormulaError, match="constrains nothing"):
        linear_constraints("y1:bmi = y1:bmi", names)
