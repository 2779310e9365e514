"""Design matrices against R's `model.matrix`, from reference/make_reference.R, and patsy's."""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from mvconformal.formula import Terms, learn_design

REFERENCE = Path(__file__).parent / "reference"
TRAIN = pd.read_csv(REFERENCE / "train.csv", parse_dates=["day"])
NEW = pd.read_csv(REFERENCE / "new.csv", parse_dates=["day"])
MATRICES = {
    formula: np.array([text.replace("NA", "nan").split() for text in rows["values"]], float).T
    for formula, rows in pd.read_csv(REFERENCE / "matrices.csv").groupby("formula", sort=False)
}


@pytest.mark.parametrize("formula", MATRICES)
def test_the_matrix_is_rs_in_training_and_on_new_rows(formula):
    design = learn_design(Terms.parse(formula, TRAIN, {}), TRAIN, "drop")
    ours = np.vstack([design.build(TRAIN).matrix, design.build(NEW).matrix])
    known = ~np.isnan(MATRICES[formula]).any(axis=1)
    assert_allclose(ours[known], MATRICES[formula][known], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("formula", MATRICES)
def test_the_text_reads_back_as_the_same_terms(formula):
    terms = Terms.parse(formula, TRAIN, {})
    again = Terms.parse(terms.text, TRAIN, {})
    assert again == terms and hash(again) == hash(terms)
    assert (again.factors, again.products) == (terms.factors, terms.products)


@pytest.mark.parametrize(
    "formula",
    [
        "C(k) + g + flag + x",
        "0 + g:C(k)",
        "g:C(k)",
        "x:g + z:flag:g",
        "C(g, Treatment(reference='b')) * x",
        "C(g, Sum) + C(k, Helmert)",
        "0 + C(g, Diff) + C(k, Poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "C(k, [[1, 0], [2, 1], [4, 0]])",
        "center(x) + standardize(z) + standardize(x, ddof=1) + standardize(z, center=False)",
        "I(x ** 2) + np.log(x) + Q('z')",
        "bs(x, df=5, include_intercept=True, lower_bound=0, upper_bound=10)",
    ],
)
def test_names_and_values_are_patsys(formula):
    design = learn_design(Terms.parse(formula, TRAIN, {}), TRAIN, "drop")
    expected = patsy.dmatrix(formula, TRAIN, return_type="dataframe")
    assert sorted(design.columns) == sorted(expected.columns)
    assert_allclose(design.build(TRAIN).matrix, expected[list(design.columns)], atol=1e-12)


@pytest.mark.parametrize("basis", ["poly(x, 3)", "ns(x, df=4)", "bs(x, df=5)", "scale(x)"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_a_basis_does_not_depend_on_units(basis, unit, offset):
    def build(frame):
        return learn_design(Terms.parse(basis, frame, {}), frame, "drop").build(frame).matrix

    assert_allclose(build(TRAIN.assign(x=TRAIN.x * unit + offset)), build(TRAIN), atol=1e-6)


@pytest.mark.parametrize("basis", ["ns(x, df=4)", "bs(x, df=6)"])
def test_ties_on_the_boundary_leave_a_continuous_spline(basis):
    frame = pd.DataFrame({"x": np.r_[np.zeros(40), np.linspace(0, 5, 30), np.full(30, 5.0)]})
    design = learn_design(Terms.parse(basis, frame, {}), frame, "drop")
    near = design.build(pd.DataFrame({"x": [0, 1e-9, 5 - 1e-9, 5]})).matrix
    assert_allclose(near[::2], near[1::2], atol=1e-6)
