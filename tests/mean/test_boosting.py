import numpy as np
import pytest
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor

from mvconformal.mean.auto.histograms import Binned, Booster


def boosted(x, targets, weights, rounds, rate=0.2):
    booster = Booster(Binned.of(x, 64), np.array(targets), np.array(weights, float), [0])
    return booster, [booster.step(rate) for _ in range(rounds)][-1]


@pytest.mark.parametrize(("n", "d", "samples"), [(300, 5, 8), (2000, 50, 1), (10_000, 6, 1)])
def test_it_is_as_accurate_as_scikit_learns(n, d, samples):
    ratios = []
    for seed in range(samples):
        x, y = make_friedman1(n + 2000, d, noise=1.0, random_state=seed)
        peer = HistGradientBoostingRegressor(
            learning_rate=0.2, max_iter=50, max_leaf_nodes=int(np.clip(n // 100, 4, 31)),
            min_samples_leaf=int(np.clip(n // 200, 5, 20)), l2_regularization=5.0, max_bins=64,
            early_stopping=False,
        ).fit(x[:n], y[:n])  # fmt: skip
        ours = boosted(x[:n], [y[:n]], [np.ones(n)], 50)[0].model(0).predict(x[n:])[:, 0]
        ratios.append(np.std(ours - y[n:]) / np.std(peer.predict(x[n:]) - y[n:]))
    assert np.mean(ratios) < (1.02 if samples > 1 else 1.05)


def test_a_member_learns_nothing_from_its_held_rows_or_from_other_members():
    x, y = make_friedman1(1500, 20, random_state=0)
    trains = [np.arange(1500) % 3 != fold for fold in range(2)]
    booster, fitted = boosted(x, [y, y], trains, 30)
    np.testing.assert_allclose(booster.model(1).predict(x)[:, 0], fitted[1])
    changed = boosted(x, [np.where(trains[0], y, 1e6), -(y**2)], trains, 30)[1]
    np.testing.assert_array_equal(changed[0], fitted[0])


def test_it_ends_at_the_weighted_mean_of_each_level():
    rng = np.random.default_rng(0)
    level, y = rng.integers(3, size=600), rng.normal(size=600)
    weights = np.exp(2 * y)
    fitted = boosted(np.column_stack([level, np.ones(600)]), [y], [weights], 40, 0.9)[1]
    expected = np.bincount(level, weights * y) / np.bincount(level, weights)
    np.testing.assert_allclose(fitted[0], expected[level], atol=0.02)


def test_a_constant_target_grows_no_tree():
    x = np.arange(100.0)[:, None]
    model = boosted(x, [np.full(100, 3.0)], [np.ones(100)], 3)[0].model(0)
    assert model.trees.leaf_count == 3 and (model.predict(x) == 3).all()
