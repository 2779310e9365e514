"""The predictive density: an elliptical law, blended with up to two mixtures.

One mixture is of the whitened residuals, and moves and stretches with each row's mean and
covariance. The other is of the outputs themselves, for clumps that stay where they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..core.arrays import Array, random_ranks
from ..core.parallel import Workers, one_thread
from ..core.scaling import Scaling
from ..core.trees import single
from ..covariance.blend.halves import screen_features
from .components import Components, fit_components, fit_spheres
from .local import LocalMixtures, inverse_lower, monomials
from .weights import LocalWeights, learn_weights

#: The fewest rows that a mixture is tried on, the most that judge it, and the most features.
_FEWEST, _HELD, _FEATURES = 150, 6000, 48
#: The most components for the residuals, and for the outputs.
_OF_RESIDUALS, _OF_OUTPUTS = 16, 64
#: The elliptical law keeps at least this share, so that no row is left with a mixture's gaps alone.
_ELLIPTICAL = 0.02


@dataclass(frozen=True, eq=False)
class MixturePart:
    """Components of the whitened residuals; or, with a `scaling`, of the outputs on that scale."""

    components: Components
    weights: LocalWeights | None = None
    scaling: Scaling | None = None

    def weights_at(self, features: Array) -> Array:
        """(n, M)."""
        if self.weights is None:
            return np.tile(self.components.weight, (len(features), 1))
        return self.weights.at(features)

    def placed(self, center: Array, root: Array, sd: Array) -> tuple[Array, Array]:
        """The means (n, M, p) and roots (n, M, p, p), from `center` and in units of `sd`."""
        mean, own = self.components.mean, self.components.root
        if self.scaling is None:
            root = root / sd[:, :, None]
            return mean @ root.swapaxes(1, 2), root[:, None] @ own
        stretch = (self.scaling.unit / sd)[:, None]
        shift = ((self.scaling.shift - center) / sd)[:, None]
        return shift + stretch * mean, stretch[..., None] * own


@dataclass(frozen=True, eq=False)
class Density:
    """`parts` in the proportions `shares`, the elliptical law first.

    Their weights depend on the features at `columns`, after `scaling`.
    """

    parts: tuple[MixturePart, ...]
    shares: Array
    columns: Array | None = None
    scaling: Scaling | None = None

    @property
    def elliptical(self) -> bool:
        """Whether no mixture was kept, so that its level sets are the ellipsoids."""
        return len(self.parts) == 1

    @property
    def size(self) -> int:
        """The number of components."""
        return sum(len(part.components.weight) for part in self.parts)

    def log_weights(self, features: Array) -> Array:
        """Of all the components, (n, M)."""
        if self.scaling is not None:
            features = self.scaling.compressed(np.nan_to_num(features[:, self.columns]))
        weights = [share * p.weights_at(features) for p, share in zip(self.parts, self.shares)]
        return np.log(np.hstack(weights))

    def at(self, log_weight: Array, center: Array, root: Array, sd: Array) -> LocalMixtures:
        """The mixtures of ``(y - center) / sd``, for rows with the Cholesky factors (n, p, p)."""
        means, roots = zip(*(part.placed(center, root, sd) for part in self.parts))
        return LocalMixtures(log_weight, np.concatenate(means, 1), np.concatenate(roots, 1))


@dataclass(frozen=True, eq=False)
class DensityRows:
    """What a density is learned from: complete ``y (n, p)`` with out-of-fold moments.

    The rows are in random order. `units` label those that must be held out together.
    """

    y: Array
    center: Array
    root: Array
    features: Array
    weights: Array
    units: Array | None = None


def _resolution(y: Array) -> Array:
    """For each axis, the step to which most of its values are rounded; about 0 if they are not."""
    steps = np.zeros(y.shape[1])
    for j, column in enumerate(y.T):
        values, place = np.unique(column, return_inverse=True)
        gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
        steps[j] = np.quantile(np.minimum(gaps[:-1], gaps[1:])[place], 0.75, method="lower")
    return steps


def _blend(logs: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """The shares under which the log densities `logs` are most likely, and the blend's own."""
    stacked, shares = np.array(logs), np.full(len(logs), 1 / len(logs))
    relative = special.softmax(stacked, axis=0)
    for _ in range(100):
        shares = shares * (relative @ (weights / (shares @ relative))) / weights.sum()
    shares = (1 - _ELLIPTICAL) * shares + _ELLIPTICAL * (np.arange(len(logs)) == 0)
    return shares, special.logsumexp(stacked, axis=0, b=shares[:, None])


def learn_density(rows: DensityRows, workers: Workers) -> Density:
    """A mixture is kept only if it clearly raises the likelihood of rows that did not fit it."""
    with one_thread():
        (n, p), weights = rows.y.shape, rows.weights / (rows.weights.mean() if len(rows.y) else 1)
        white = np.einsum("nab,nb->na", inverse_lower(rows.root), rows.y - rows.center)
        spheres, plain = fit_spheres((white**2).sum(axis=1), p, weights)
        density = Density((MixturePart(spheres),), np.ones(1))
        if n < _FEWEST + 10 * p or not np.ptp(rows.y, axis=0).all():
            return density
        ranks = random_ranks(n, rows.units, [workers.seed, 9])
        held = ranks < np.quantile(ranks, min(0.3, _HELD / n), method="higher")
        if held.sum() < _FEWEST // 5:
            return density
        return _with_mixtures(density, replace(rows, weights=weights), white, plain, held, workers)


def _with_mixtures(
    density: Density, rows: DensityRows, white: Array, plain: Array, held: Array, workers: Workers
) -> Density:
    p, mass = white.shape[1], rows.weights[held]
    columns = screen_features(rows.features, white, _FEATURES)
    scaling = Scaling.learn(rows.features[:, columns], indicators=True)
    features = single(scaling.compressed(rows.features[:, columns]))
    diagonal, own = np.einsum("njj->nj", rows.root), Scaling.learn(rows.y)
    logdet, step = np.log(diagonal[held]).sum(axis=1), _resolution(rows.y) / 2
    candidates: list[tuple[Array, Array, Array, int, Scaling | None]]
    candidates = [(white, np.median(diagonal, axis=0), logdet, _OF_RESIDUALS, None)]
    if len(own.used) == p:
        candidates += [(own.plain(rows.y), own.unit, np.log(own.unit).sum(), _OF_OUTPUTS, own)]
    parts, logs = list(density.parts), [plain[held] - logdet]
    for points, unit, log_unit, most, space in candidates:
        # No component is narrower than the rounding, or it would gain by sitting on single values.
        points, floor = np.clip(points, -1e3, 1e3), (step / unit) ** 2 + 1e-4
        components = fit_components(points, rows.weights, held, floor, most)
        shares, log = components.shares(monomials(points.T))
        log = log[held] - log_unit
        # No weights can add more than putting each row in its own component would.
        ceiling = log + np.log((shares[:, held].T / components.weight).max(axis=1))
        if mass @ np.clip(ceiling - logs[0], -10, 10) > 0:
            weights, gain = learn_weights(
                features, np.ascontiguousarray(shares.T), rows.weights, rows.units, held, workers
            )
            parts.append(MixturePart(components, weights, space))
            logs.append(log + gain)
    kept, (shares, best) = [0], _blend(logs[:1], mass)
    for number in sorted(
        range(1, len(logs)), key=lambda i: -mass @ _blend([logs[0], logs[i]], mass)[1]
    ):
        trial, found = _blend([logs[i] for i in (*kept, number)], mass)
        gain = mass * np.clip(found - best, -5, 5)
        if gain.mean() > max(2 * gain.std() / np.sqrt(len(gain)), 0.005 * p):
            kept, shares, best = [*kept, number], trial, found
    return Density(tuple(parts[i] for i in kept), shares, columns, scaling) if kept[1:] else density
