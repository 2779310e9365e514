import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mvconformal.core.neighbours import NeighbourSearch


@pytest.mark.parametrize(("points", "count"), [(1, 1), (7, 7), (50, 1), (1001, 3), (3000, 192)])
@pytest.mark.parametrize("tied", [False, True])
def test_the_neighbours_are_those_of_a_full_sort(points, count, tied):
    rng = np.random.default_rng(0)
    known, rows = (rng.normal(size=(n, 3)).round(0 if tied else 9) for n in (points, 300))
    distances, found = NeighbourSearch(known, count).nearest(rows)
    every = cdist(rows, known)
    np.testing.assert_allclose(distances, np.sort(every)[:, :count], atol=1e-7)
    np.testing.assert_allclose(np.take_along_axis(every, found, 1), distances, atol=1e-7)
    assert (np.diff(np.sort(found)) > 0).all()
