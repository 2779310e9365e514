"""Extra trees and histogram boosting. Each fold has its own model, and new rows get their mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ...core.arrays import Array
from ...core.trees import Averaged, Trees, grow, single
from .problem import Job, Piece, Problem

#: The most rows that one tree, and one boosted model, learn from.
_TREE_ROWS, _BOOSTING_ROWS = 40_000, 200_000
_PILOT_TREES, _TREES = 5, 20


@dataclass(frozen=True)
class ExtraTrees:
    """Trees that try a `share` of the features, with at least `leaf` rows a leaf."""

    share: float
    leaf: int

    def grow_forest(
        self, problem: Problem, batch: Sequence[int], held: Array, count: int, key: int
    ) -> tuple[Averaged, Array, Array]:
        """The trees, and the mean and variance over them of the predictions for `held`."""
        rows = np.flatnonzero(problem.observed_rows(batch) & ~held)
        rng = np.random.default_rng([problem.seed, key, batch[0]])
        x, y, new = single(problem.x[rows]), problem.y[rows][:, batch], single(problem.x[held])
        parts, total, squares = [], 0.0, 0.0
        for _ in range(count):
            own: Any = slice(None)
            if len(rows) > _TREE_ROWS:
                own = rng.choice(len(rows), _TREE_ROWS, replace=False)
            seed = int(rng.integers(2**31))
            tree = grow(x[own], y[own], problem.weights[rows[own]], self.share, self.leaf, seed)
            predicted = tree.tree_.value[tree.tree_.apply(new), :, 0]
            parts.append(Averaged.of(tree))
            total, squares = total + predicted, squares + predicted**2
        mean = np.asarray(total) / count
        return Averaged.join(parts), mean, (squares - count * mean**2) / (count - 1)

    @classmethod
    def trial(
        cls, problem: Problem, held: Array, outputs: Sequence[int]
    ) -> tuple[ExtraTrees, Array]:
        """Choose between deep trees, greedy ones and smooth ones."""
        found = []
        for setting in (cls(1 / 3, 1), cls(1.0, 2), cls(2 / 3, 8)):
            mean, variance = np.zeros((2, held.sum(), problem.y.shape[1]))
            for batch in problem.batches(outputs):
                forest = setting.grow_forest(problem, batch, held, _PILOT_TREES, 0)
                _, mean[:, batch], variance[:, batch] = forest
            # So few trees add noise that the full forest will not have.
            squares = (problem.y[held] - mean) ** 2
            error = np.nanmean(squares - variance * (1 / _PILOT_TREES - 0.5 / _TREES), axis=0)
            error = np.maximum(error, 0.3 * np.nanmean(squares, axis=0))[list(outputs)]
            # Trying more features takes longer, which a near tie does not repay.
            found.append((np.log(error + 1e-300).mean() + 0.03 * setting.share, setting, mean))
        _, setting, mean = min(found, key=lambda trial: trial[0])
        for batch in problem.batches(outputs):
            mean[:, batch] += 2 * setting.grow_forest(problem, batch, held, 2 * _PILOT_TREES, 1)[1]
        return setting, mean[:, outputs] / 3

    def jobs(self, problem: Problem, outputs: Sequence[int]) -> list[Job]:
        batches = problem.batches(outputs)
        cells = min(len(problem), _TREE_ROWS) * len(batches) / self.leaf
        count = int(np.clip(600_000 / cells, _TREES // 2, _TREES))
        folds = np.unique(problem.folds)
        return [partial(self._job, problem, b, int(f), count) for b in batches for f in folds]

    def _job(self, problem: Problem, batch: Sequence[int], fold: int, count: int) -> Piece:
        held = problem.folds == fold
        model, predicted, _ = self.grow_forest(problem, batch, held, count, fold + 1)
        return Piece(tuple(batch), model, np.flatnonzero(held), predicted)


@dataclass(frozen=True, eq=False)
class Boosted:
    """A fitted ``HistGradientBoostingRegressor``."""

    estimator: Any

    def predict(self, features: Array) -> Array:
        return self.estimator.predict(single(features))[:, None]

    def for_saving(self) -> Averaged | Boosted:
        """As plain arrays, which no later scikit-learn can fail to read, if its insides allow."""
        try:
            # scikit-learn has no public access to its trees. The probe below guards both reads.
            parts, level = [], self.estimator._baseline_prediction.item()  # noqa: SLF001
            for (tree,) in self.estimator._predictors:  # noqa: SLF001
                nodes, splits = tree.nodes, tree.nodes["is_leaf"] == 0
                pair = np.column_stack([nodes["left"], nodes["right"]])
                columns, cuts = nodes["feature_idx"], nodes["num_threshold"]
                trees = Trees.of_nodes(pair, splits, columns, cuts)[0]
                values = nodes["value"][~splits, None] * self.estimator.n_iter_ + level
                parts.append(Averaged(trees, values))
            plain = Averaged.join(parts)
        except (AttributeError, KeyError, TypeError, ValueError):
            return self
        probe = np.random.default_rng(0).standard_normal((64, self.estimator.n_features_in_))
        return plain if np.allclose(plain.predict(probe), self.predict(probe), 0, 1e-10) else self


def _boost(
    problem: Problem, j: int, on_linear: bool, held: Array, rounds: int, rate: float, key: int
) -> Any:
    rows = problem.sample(_BOOSTING_ROWS, problem.observed_rows([j]) & ~held)
    weights = problem.weights[rows]
    target = problem.y[rows, j] - on_linear * problem.linear[rows, j]
    estimator = HistGradientBoostingRegressor(
        learning_rate=rate,
        max_iter=rounds,
        max_leaf_nodes=int(np.clip(len(rows) // 100, 4, 31)),
        min_samples_leaf=int(np.clip(len(rows) // 200, 5, 20)),
        l2_regularization=5.0,
        max_features=0.5 if problem.x.shape[1] > 4 else 1.0,
        max_bins=int(np.clip(len(rows) // 64, 32, 255)),
        early_stopping=False,
        random_state=(problem.seed + key) % 2**32,
    )
    return estimator.fit(single(problem.x[rows]), target, weights if np.ptp(weights) else None)


@dataclass(frozen=True)
class Boosting:
    """For each output, the `path` (rounds times the learning rate) that suited `rows` rows.

    `on_linear` says whether it starts from the linear learner's fit. Trees are slow to build a
    plane, and as slow to undo a wrong one.
    """

    path: dict[int, float]
    on_linear: dict[int, bool]
    rows: int

    @classmethod
    def trial(cls, problem: Problem, held: Array, outputs: Sequence[int]) -> tuple[Boosting, Array]:
        """Find, with long steps, where to start and how far to go before overfitting."""
        rounds, rate, predicted = 30, 0.35, []
        path, on_linear = dict[int, float](), dict[int, bool]()
        for j in outputs:
            found = []
            # The first two outputs try both starts, and the others follow the last of those.
            for start in [False, True] if len(path) < 2 else list(on_linear.values())[-1:]:
                estimator = _boost(problem, j, start, held, rounds, rate, 0)
                stages = np.array(list(estimator.staged_predict(single(problem.x[held]))))
                stages += start * problem.linear[held, j]
                errors = np.nanmean((stages - problem.y[held, j]) ** 2, axis=1)
                found.append((errors.min(), start, int(errors.argmin()), stages[errors.argmin()]))
            _, on_linear[j], best, stage = min(found, key=lambda trial: trial[0])
            # Still improving near the end, it has further to go than this trial shows.
            path[j] = rate * (best + 1) * (2.4 if best > 0.7 * rounds else 1.3)
            predicted.append(stage)
        return cls(path, on_linear, len(problem)), np.column_stack(predicted)

    def jobs(self, problem: Problem, outputs: Sequence[int]) -> list[Job]:
        folds = np.unique(problem.folds)
        budget = int(np.clip(400 / len(outputs), 60, 140))
        return [partial(self._job, problem, int(j), int(f), budget) for j in outputs for f in folds]

    def _job(self, problem: Problem, j: int, fold: int, budget: int) -> Piece:
        path = self.path.get(j, float(np.median(list(self.path.values()))))
        path *= (min(len(problem), _BOOSTING_ROWS) / self.rows) ** 0.5
        start = self.on_linear.get(j, 2 * sum(self.on_linear.values()) > len(self.on_linear))
        rounds, held = int(np.clip(path / 0.08, 10, budget)), problem.folds == fold
        model = Boosted(_boost(problem, j, start, held, rounds, min(path / rounds, 0.22), fold + 1))
        predicted = model.predict(problem.x[held]) + start * problem.linear[held, j, None]
        return Piece((j,), model, np.flatnonzero(held), predicted, start)
