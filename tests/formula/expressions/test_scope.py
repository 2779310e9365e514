"""The caller's names: finding them, keeping them, and saying which are not ours."""

import copy
import dataclasses
import math
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import preprocessing

from mvconformal.exceptions import ArgumentError, FormulaError
from mvconformal.formula import (
    Scope,
    Terms,
    caller_namespace,
    learn_design,
    parse_formula,
    untrusted_parts,
)

DATA = pd.DataFrame({"y": [1.0, 3, 2, 7], "x": [1.0, 2, 4, 9], "g": list("abab")})
X = DATA.x.to_numpy()


def learn(formula, **names):
    return learn_design(Terms.parse(formula, DATA, names), DATA, "drop")


def column(term, **names):
    return learn(term, **names).build(DATA).matrix[:, 1]


def test_the_namespace_is_that_of_the_chosen_caller():
    def front_door(eval_env):
        return caller_namespace(eval_env, depth=1)

    def wrapper(eval_env):
        where = "wrapper"
        return front_door(eval_env), where

    where = "test"
    assert (wrapper(0)[0]["where"], wrapper(1)[0]["where"]) == ("wrapper", where)
    assert front_door(0)["DATA"] is DATA
    assert front_door(-1) == {}
    assert front_door({"k": 1})["k"] == front_door(patsy.EvalEnvironment([{"k": 1}]))["k"] == 1
    with pytest.raises(ArgumentError, match="eval_env"):
        front_door(10_000)


def test_a_column_wins_over_a_variable_and_our_functions_over_unrelated_names():
    assert_array_equal(column("x", x=np.zeros(4)), X)
    assert_array_equal(column("I(center(x) * center)", center=2, I=3), 2 * (X - 4))
    assert_array_equal(column("C(g, Sum)", C=1.0, Sum=patsy.Sum), [1, -1, 1, -1])
    assert_allclose(column("scale(x)", scale=preprocessing.scale), (X - 4) / X.std(ddof=1))
    assert_array_equal(column("center(x)", center=patsy.center), X - 4)
    assert_array_equal(column("np.log(x)"), np.log(X))


def test_the_callers_own_function_wins_and_math_is_vectorised():
    assert_array_equal(column("scale(x)", scale=lambda v: v / 10), X / 10)
    assert_allclose(column("log(x)", log=math.log), np.log(X))
    assert_allclose(column("log(x)", log=np.log10), np.log10(X))
    assert_allclose(column("log(x)", log=math.log2), np.log2(X))
    assert_array_equal(column("rate.loc[g]", rate=pd.Series({"a": 5, "b": 6})), [5, 6, 5, 6])
    assert_allclose(column("math.log(x)", math=math), np.log(X))
    assert_allclose(column("erf(x)", erf=math.erf), scipy.special.erf(X))
    with pytest.raises(FormulaError, match="your own f.*np.vectorize"):
        column("f(x)", f=lambda v: math.log(v))


@pytest.mark.parametrize("term", ["w", "I(x * w)", "d.x", "d['x']", "s", "items", "short"])
def test_data_outside_the_frame_are_refused(term):
    with pytest.raises(FormulaError, match="in the frame"):
        learn(term, w=X, d=DATA, s=DATA.x, items=list(X), short=X[:2])


def test_only_the_names_used_are_kept_and_by_value():
    knots, power = [3.0], 2
    names = {"knots": knots, "f": lambda v: v**power, "self": SimpleNamespace(k=2, data=DATA)}
    terms = Terms.parse("f(x) + ns(x, knots=knots) + I(x / self.k)", DATA, {**names, "other": 1})
    before = learn_design(terms, DATA, "drop").build(DATA).matrix
    knots[0], power = 5.0, 3
    assert_array_equal(learn_design(terms, DATA, "drop").build(DATA).matrix, before)
    assert set(terms.scope.values) == {"f", "knots", "self.k"}
    again = Terms.parse(terms.text, DATA, terms.scope.values)
    assert_array_equal(learn_design(again, DATA, "drop").build(DATA).matrix, before)


def test_records_survive_deepcopy_and_pickle_into_a_new_process(tmp_path):
    names = {"f": lambda v: np.sqrt(v), "special": scipy.special}
    formula = "f(y) ~ f(x) + special.expit(x) + C(g, Sum) + ns(x, 2)"
    outputs, terms = parse_formula(formula, DATA, names)
    design = learn_design(terms, DATA, "impute")
    expected = np.c_[outputs.evaluate(DATA), design.build(DATA).matrix]
    assert_array_equal(copy.deepcopy(design).build(DATA).matrix, expected[:, 1:])
    (tmp_path / "records").write_bytes(pickle.dumps((outputs, design, DATA, expected)))
    script = (
        "import pickle, sys, numpy as np;"
        "outputs, design, data, expected = pickle.load(open(sys.argv[1], 'rb'));"
        "assert (np.c_[outputs.evaluate(data), design.build(data).matrix] == expected).all()"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "records"], check=True)


def test_a_design_is_made_of_plain_data():
    def check(value):
        if dataclasses.is_dataclass(value):
            assert value.__dataclass_params__.frozen
            check(vars(value))
        elif isinstance(value, dict | tuple):
            for item in value.items() if isinstance(value, dict) else value:
                check(item)
        else:
            assert type(value) in (str, int, float, bool, type(None), np.ndarray)

    frame = DATA.assign(bin=pd.cut(X, [0, 3, 10]), on=X > 1, y=[1, np.nan, 2, 3])
    terms = Terms.parse(". + C(g, Sum):bs(x) + C(x) + I(x > 2)", frame, {})
    check(learn_design(terms, frame, "impute"))


def test_our_own_functions_and_plain_constants_are_trusted():
    formula = (
        "log(y) ~ ns(x, knots=k) + C(g, Treatment('b')) + np.tanh(x * np.pi) + poly(-x, 2)"
        " + ifelse(x > k[0] & g %in% c('a'), x %% 2, 0) + arctan(x)"
    )
    outputs, terms = parse_formula(formula, DATA, {"k": np.array([3.0]), "arctan": np.arctan})
    for record in (outputs, terms, learn_design(terms, DATA, "drop")):
        assert untrusted_parts(record) == []


@pytest.mark.parametrize(
    ("term", "parts"),
    [
        ("log(f(x))", ["f"]),
        ("x.clip(upper=3)", ["x.clip"]),
        ("np.sinc(x)", ["np.sinc"]),
        ("special.expit(x)", ["special", "special.expit"]),
    ],
)
def test_anything_else_is_listed(term, parts):
    assert untrusted_parts(learn(term, f=lambda v: v, special=scipy.special)) == parts


@pytest.mark.parametrize(
    "code",
    [
        "print(1)",
        "np.load('f')",
        "np.log.reduce",
        "_values('x').T",
        "C(1, print)",
        "lambda: 0",
        "(",
    ],
)
def test_trust_is_judged_on_the_code_that_would_run(code):
    design = learn("log(x)")
    factor = design.factors[0]
    changed = dataclasses.replace(factor.expression, code=code)
    factors = (dataclasses.replace(factor, expression=changed),)
    assert untrusted_parts(dataclasses.replace(design, factors=factors))
    assert untrusted_parts(dataclasses.replace(design.terms, scope=Scope({"k": [print]}))) == ["k"]
