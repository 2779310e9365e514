import numpy as np
import pytest
from scipy import special, stats

from mvconformal.elliptical.family import distance_at, surprisal


@pytest.mark.parametrize("dim", [1, 2, 7, 500])
def test_surprisal_is_scipys_where_that_works(dim):
    d2 = dim * np.geomspace(0.5, 2.5, 9)
    np.testing.assert_allclose(surprisal(d2, dim, np.inf), -stats.chi2.logsf(d2, dim), 1e-7, 1e-15)
    np.testing.assert_allclose(
        surprisal(d2, dim, 5.0), -stats.f.logsf(d2 / dim, dim, 5), 1e-7, 1e-15
    )


def test_the_far_tail_has_its_closed_forms():
    d2 = np.array([1e3, 1.5e3, 1e5, 1e12, 1e200])
    np.testing.assert_allclose(surprisal(d2, 1, np.inf), -np.log(2) - special.log_ndtr(-(d2**0.5)))
    np.testing.assert_allclose(surprisal(d2, 4, np.inf), d2 / 2 - np.log1p(d2 / 2))
    for df in (3.0, 900.0, 1e6):
        expected = df / 2 * np.log1p(d2 / df) - np.log1p(df / 2 * d2 / (df + d2))
        np.testing.assert_allclose(surprisal(d2, 4, df), expected, 1e-9)


@pytest.mark.parametrize("df", [np.inf, 4.0])
def test_distance_at_inverts_it(df):
    distance = np.array([0, 1e-4, 1, 3, 80, 1e9, np.inf])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(
            distance_at(surprisal(distance**2, 3, df), 3, df), distance, 1e-9
        )
