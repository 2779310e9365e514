"""A Gaussian mixture whose weights and scales depend on x, fitted by EM.

Component m has weight softmax(z'a_m), and ``T_m (r - mean_m)`` has independent entries with
log-variances z'γ_mj: each component is a `LogCholesky` with constant dependence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from sklearn.cluster import KMeans

from ..core.arrays import Array, cross
from ..core.basis import Basis, solve_positive
from ..covariance.cholesky.equation import CholeskyEquation
from ..covariance.shared.em import Completed
from ..covariance.shared.penalty import bounded, choose_strength
from ..elliptical import Distances

_ROWS, _SIZES, _ITERATIONS = 10_000, (2, 3, 5, 8), 40
#: Added to each squared error, so that no component collapses on tied residuals.
_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Local:
    """The mixtures of n rows: ``log_weight (n, M)`` and the errors' ``sd (n, M, p)``."""

    mean: Array
    unit: Array
    log_weight: Array
    sd: Array

    def errors(self, points: Array) -> Array:
        """``points (n, S, p)`` standardised under each component: (n, M, S, p)."""
        centred = points[:, None] - self.mean[:, None]
        return centred @ self.unit.transpose(0, 2, 1) / self.sd[:, :, None]

    def peaks(self) -> Array:
        """The log of each component's weighted density at its mean, (n, M)."""
        return self.log_weight - np.log(self.sd * np.sqrt(2 * np.pi)).sum(axis=2)

    def joint(self, points: Array) -> Array:
        """The log of each component's weighted density, (n, M, S)."""
        errors = self.errors(points)
        return self.peaks()[:, :, None] - np.einsum("nmsp,nmsp->nms", errors, errors) / 2

    def log_density(self, points: Array) -> Array:
        """(n, S)."""
        return np.logaddexp.reduce(self.joint(points), axis=1)

    def place(self, component: Array, errors: Array) -> Array:
        """The points (n, S, p) with these standardised `errors` in each ``component (n, S)``."""
        scaled = errors * np.take_along_axis(self.sd, component[:, :, None], axis=1)
        points = np.empty(scaled.shape)
        for m, inverse in enumerate(np.linalg.inv(self.unit)):
            points[component == m] = self.mean[m] + scaled[component == m] @ inverse.T
        return points

    def draw(self, uniform: Array, normal: Array) -> Array:
        """Each row's sample (n, S, p), from the same ``uniform (S,)`` and ``normal (S, p)``."""
        return self.place(pick(self.log_weight, uniform), normal)


def pick(log_weight: Array, uniform: Array) -> Array:
    """Components (n, S) with chances ``exp(log_weight) (n, M)``."""
    return (uniform[..., None] > np.cumsum(np.exp(log_weight), axis=1)[:, None, :-1]).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """``gate (M, q)``, ``mean (M, p)``, ``unit (M, p, p)`` (T), and ``gamma (M, p, q)``.

    ``limits (2, M, p)`` is the training range of the log-variances.
    """

    gate: Array
    mean: Array
    unit: Array
    gamma: Array
    limits: Array

    def at(self, z: Array) -> Local:
        """The rows' own mixtures."""
        eta = bounded(np.tensordot(z, self.gamma, (1, 2)), *self.limits)
        log_weight = special.log_softmax(z @ self.gate.T, axis=1)
        return Local(self.mean, self.unit, log_weight, np.exp(eta / 2))


def _start(resid: Array, size: int, by_length: bool, seed: int) -> Array:
    """First responsibilities (n, M): clusters of the residuals, or shells of their length."""
    if by_length:
        labels = (resid**2).sum(axis=1).argsort().argsort() * size // len(resid)
    else:
        labels = KMeans(size, n_init=1, random_state=seed).fit_predict(np.clip(resid, -3, 3))
    return 0.02 / size + 0.98 * np.eye(size)[labels]


def _fit(resid: Array, z: Array, weights: Array, share: Array, strength: float) -> Mixture:
    """EM from the responsibilities `share`. Each M-step is one Newton step on each equation."""
    (n, p), size, q = resid.shape, share.shape[1], z.shape[1]
    ridge, ones = np.diag(np.append(1e-6, np.full(q - 1, strength))), np.ones((n, 1))
    gate, gamma = np.zeros((size, q)), np.zeros((size, p, q))
    mass = share * weights[:, None]
    mean, unit = mass.T @ resid / mass.sum(axis=0)[:, None], np.tile(np.eye(p), (size, 1, 1))
    for m in range(size):
        cov = cross(resid - mean[m], mass[:, m], resid - mean[m]) / mass[:, m].sum()
        root = np.linalg.cholesky(cov + _FLOOR * np.eye(p))
        unit[m], gamma[m, :, 0] = np.linalg.inv(root / np.diag(root)), 2 * np.log(np.diag(root))
    before, nothing = -np.inf, Distances(ones, ones, ones, np.inf)
    for _ in range(_ITERATIONS):
        for m in range(size):
            data = Completed(
                (resid - mean[m]).T, ones[:, 0], np.zeros(0, int), np.zeros((p, p, 0)), nothing
            )
            shift = np.zeros(p)
            for j in range(p):
                equation = CholeskyEquation(
                    j, ones, ones, z, mass[:, m] + 1e-8, _FLOOR, 1e-6 * np.eye(j), ridge
                )
                b, lam, gamma[m, j] = equation.step(data, -unit[m, j, :j, None], gamma[m, j])
                unit[m, j, :j], shift[j] = -lam[:, 0], b[0] + lam[:, 0] @ shift[:j]
            mean[m] += shift
        # Böhning's bound on the curvature makes this step safe; it is cheap, so it is repeated.
        inverse = solve_positive(
            cross(z, weights, z) / 2 + np.diag(np.diag(ridge).clip(max=2.0)), np.eye(q)
        )
        for _ in range(8 * (size > 1)):
            slope = (mass - weights[:, None] * special.softmax(z @ gate.T, axis=1)).T @ z
            gate += (slope - gate * np.diag(ridge).clip(max=2.0)) @ inverse
        eta = np.tensordot(z, gamma, (1, 2))
        mixture = Mixture(gate, mean, unit, gamma, np.stack([eta.min(axis=0), eta.max(axis=0)]))
        joint = mixture.at(z).joint(resid[:, None])[:, :, 0]
        density = np.logaddexp.reduce(joint, axis=1)
        mass, after = np.exp(joint - density[:, None]) * weights[:, None], weights @ density / n
        if abs(after - before) < (1e-8 if size == 1 else 3e-4 * p):
            break
        before = after
    return mixture


def choose_mixture(resid: Array, z: Array, weights: Array, seed: int, size: int | None) -> Mixture:
    """Add components while the likelihood of held-out rows clearly rises; or fit `size` of them."""
    resid, z, weights = resid[:_ROWS], np.asfortranarray(z[:_ROWS]), weights[:_ROWS]
    (n, p), q = resid.shape, z.shape[1]
    white = np.linalg.solve(np.linalg.cholesky(resid.T @ resid / n), resid.T).T
    plain, form = Basis(z, np.arange(q), np.eye(q)), np.diag(np.arange(q) > 0).astype(float)
    capped = np.minimum(white**2, 25.0)
    strength = choose_strength(capped, plain, form, weights) if q > 1 else 0.0
    cut = n if size else n * 4 // 5

    def trial(count: int, by_length: bool) -> tuple[Array, Mixture]:
        share = _start(resid[:cut], count, by_length or count == 1, seed)
        mixture = _fit(resid[:cut], z[:cut], weights[:cut], share, strength)
        return mixture.at(z[cut:]).log_density(resid[cut:, None])[:, 0], mixture

    if size:
        return trial(size, False)[1]
    best, by_length, distinct = trial(1, True), None, len(np.unique(resid[:cut], axis=0))
    for count in (count for count in _SIZES if distinct >= count * (20 + 10 * p)):
        starts = (False, True) if by_length is None else (by_length,)
        found = {start: trial(count, start) for start in starts}
        by_length = max(found, key=lambda start: weights[cut:] @ found[start][0])
        gain = weights[cut:] * np.clip(found[by_length][0] - best[0], -10, 10)
        if gain.sum() < np.sqrt(len(gain)) * gain.std():
            break
        best = found[by_length]
    share = special.softmax(best[1].at(z).joint(resid[:, None])[:, :, 0], axis=1)
    return _fit(resid, z, weights, share + 1e-6, strength)
