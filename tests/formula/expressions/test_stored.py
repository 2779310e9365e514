"""Code as version 1 of the file format stores it. It must run, and mean the same, for ever."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline

from mvconformal.formula import Header, Outputs, Scope, untrusted_parts
from mvconformal.formula.expressions.expression import Expression
from mvconformal.formula.expressions.stored import FUNCTIONS

VERSION_1 = """
_and _b_spline _compare _is_in _natural_spline _not _operand _or _orthogonal _powers _rescale
_sequence _vectorize C Diff Helmert Poly Sum Treatment abs acos acosh as_Date as_factor as_integer
as_numeric asin asinh atan atanh bs c ceiling center contr_helmert contr_sum contr_treatment cos
cosh exp expm1 factor floor ifelse log log10 log1p log2 max mean median min ns pmax pmin poly
quantile range relevel round scale sd sign sin sinh sqrt standardize sum tan tanh trunc var
"""
X = np.array([0.0, 1, 2, 3, 4])
COLUMNS = Header(pd.DataFrame({"x": X})).read(["x"])


def expression(code):
    return Expression("x", "x", code.replace("X", "_values('x')"), ("x",))


def run(code):
    return expression(code).evaluate(COLUMNS, Scope({"f": math.erf}))


def test_every_name_resolves_and_needs_no_trust():
    assert set(VERSION_1.split()) <= set(FUNCTIONS)
    for name in VERSION_1.split():
        assert untrusted_parts(Outputs((expression(f"{name}(X)"),))) == []


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("_operand(_series('x')) + as_numeric(X)", 2 * X),
        ("_and(_compare(X, '>', 0), _not(_is_in(X, _sequence(2, 3))))", [0, 1, 0, 0, 1]),
        ("_or(_compare(_factor('x'), '==', 0), _is_in(X, c(4)))", [1, 0, 0, 0, 1]),
        ("_vectorize(_caller('f'))(X)", [math.erf(x) for x in X]),
        ("as_Date(X / 2) - as_Date('1970-01-02')", X / 2 - 1),
        ("_rescale(X, shift=1.0, unit=2.0)", (X - 1) / 2),
        ("_powers(X, degree=2)", np.c_[X, X**2]),
        ("_orthogonal(X, shift=2.0, first=0.5, a=[1.0], b=[4.0])", (X - 3) / 8),
        (
            "_b_spline(X, knots=[0.0, 1.5, 4.0], degree=2, intercept=False)",
            BSpline.design_matrix(X, [0, 0, 0, 1.5, 4, 4, 4], 2).toarray()[:, 1:],
        ),
    ],
)
def test_private_names_keep_their_meaning_and_arguments(code, expected):
    assert_allclose(run(code), expected, atol=1e-12)


def test_the_stored_natural_spline_is_one():
    basis = run("_natural_spline(X, knots=[0.0, 2.0, 4.0], intercept=False)")
    assert basis.shape == (5, 2)
    assert_allclose(basis, CubicSpline(X[::2], basis[::2], bc_type="natural")(X), atol=1e-12)
