"""Maximum likelihood for the modified Cholesky form, with or without a linear mean.

With complete Gaussian outputs and a constant dependence, the likelihood splits into one equation
an output, and the iteration is Newton's method. Otherwise the same steps are the M-step of EM.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, cross
from ...core.basis import Basis, solve_positive
from ...core.parallel import Workers
from ...elliptical import DenseMoments
from ...elliptical.family import DF_RANGE, best_df, em_weights
from ..shared.em import Completed, EMResult, EMState, complete, run_em
from ..shared.pilot import Pilot
from .equation import CholeskyEquation
from .form import covariance_root, linear_predictors, pairs_of, unit_lower

#: The smallest variance, as a share of the output's variance under a constant covariance.
FLOOR = 1e-14


@dataclass(frozen=True, eq=False)
class Coefficients:
    """``beta (k, p)``, ``gamma (k, q)`` and ``lam (pairs, w)`` on the bases, and df."""

    beta: Array
    gamma: Array
    lam: Array
    df: float

    def flat(self) -> Array:
        """All but df, which follows from the rest, in one vector."""
        return np.concatenate([self.beta.ravel(), self.gamma.ravel(), self.lam.ravel()])


@dataclass(frozen=True, eq=False)
class CholeskyState(EMState):
    """Coefficients, with the objective and the E-step there."""

    coef: Coefficients
    data: Completed


@dataclass(frozen=True, eq=False)
class Penalties:
    """Quadratic forms: `scale` on each γ_j, and `dependence` times ``pair_weights`` on each λ."""

    scale: Array
    dependence: Array
    pair_weights: Array

    def value(self, coef: Coefficients) -> float:
        """What is taken off the log-likelihood."""
        pairs = np.einsum("aw,wv,av->a", coef.lam, self.dependence, coef.lam)
        return 0.5 * (np.sum(coef.gamma @ self.scale * coef.gamma) + self.pair_weights @ pairs)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The penalised likelihood of a pilot's residuals. `df` is None when it is estimated.

    ``innovation_sd (k,)`` is the rough size of each e_j.
    """

    pilot: Pilot
    z: Basis
    w: Basis
    weights: Array
    df: float | None
    penalties: Penalties
    innovation_sd: Array

    def maximise(
        self, start: Coefficients, gain: float, workers: Workers
    ) -> EMResult[CholeskyState]:
        """Iterate from `start`, until a step adds less than `gain` a row."""
        newton = self.df == math.inf and self._splits() and not np.isnan(self.pilot.resid).any()
        later, earlier = np.tril_indices(len(start.beta), -1)
        sd, ones = self.innovation_sd, np.ones_like
        units = Coefficients(
            ones(start.beta) * self.pilot.sd[:, None],
            ones(start.gamma),
            ones(start.lam) * (sd[later] / sd[earlier])[:, None],
            start.df,
        )
        tolerance, sizes = gain * len(self.weights), None if newton else units.flat()
        return run_em(self.expect, self.improve, start.flat(), tolerance, sizes, workers)

    def _splits(self) -> bool:
        """Whether each equation can carry its own share of the mean."""
        w = self.w.values
        return not self.pilot.x.size or (self.w.size <= 1 and bool((w == w[0]).all()))

    def moments(self, coef: Coefficients) -> DenseMoments:
        """The moments of the pilot's residuals."""
        eta = linear_predictors(coef.gamma, self.z.values)
        root = covariance_root(eta, linear_predictors(coef.lam, self.w.values))
        return DenseMoments((coef.beta @ self.pilot.x.values.T).T, coef.df, root)

    def expect(self, theta: Array) -> CholeskyState:
        """The E-step at `theta`. An estimated df moves to its best value for the rest (ECME)."""
        k = len(self.innovation_sd)
        beta, gamma, lam = np.split(theta, np.cumsum([k * self.pilot.x.size, k * self.z.size]))
        lam = lam.reshape(k * (k - 1) // 2, self.w.size)
        df = DF_RANGE[1] if self.df is None else self.df
        coef = Coefficients(beta.reshape(k, -1), gamma.reshape(k, -1), lam, df)
        data = complete(self.moments(coef), self.pilot.resid)
        d2, dim = data.distances.d2, data.distances.dim
        if self.df is None and np.isfinite(d2).all():
            coef = replace(coef, df=best_df(d2, dim, self.weights))
            distances = replace(data.distances, df=coef.df)
            data = replace(data, omega=em_weights(d2, dim, coef.df), distances=distances)
        precision = np.exp(-linear_predictors(coef.gamma, self.z.values))
        floor = 0.5 * FLOOR * self.innovation_sd**2 @ precision
        loglik = self.weights @ (data.distances.log_density() - floor)
        return CholeskyState(theta, float(loglik - self.penalties.value(coef)), coef, data)

    def improve(self, state: CholeskyState) -> Array:
        """The M-step: one Newton step on each equation."""
        coef, splits = state.coef, self._splits()
        x = self.pilot.x.values if splits else self.pilot.x.values[:, :0]
        shift, gamma, lam = np.zeros(coef.beta.shape), coef.gamma.copy(), coef.lam.copy()
        for j, sd in enumerate(self.innovation_sd):
            own = pairs_of(j)
            on_pairs = np.kron(np.diag(self.penalties.pair_weights[own]), self.penalties.dependence)
            equation = CholeskyEquation(
                j, x, self.w.values, self.z.values, self.weights, FLOOR * sd**2,
                on_pairs, self.penalties.scale,
            )  # fmt: skip
            b, lam[own], gamma[j] = equation.step(state.data, lam[own], gamma[j])
            if splits:
                # Equation j regresses on the earlier outputs: b = β_j - Σ φ_jl β_l.
                shift[j] = b + (lam[own] @ self.w.values[0]) @ shift[:j]
        if not splits:
            shift = self._generalised_least_squares(state.data, gamma, lam)
        return Coefficients(coef.beta + shift, gamma, lam, coef.df).flat()

    def squared_errors(self, state: CholeskyState) -> Array:
        """``ω e_j²`` (k, n), NaN where j is missing.

        Where an earlier output is missing, the standardised innovation stands in for e_j's.
        """
        standard = self.moments(state.coef).innovations(self.pilot.resid).T
        eta = linear_predictors(state.coef.gamma, self.z.values)
        return state.data.omega * standard**2 * np.exp(eta)

    def _generalised_least_squares(self, data: Completed, gamma: Array, lam: Array) -> Array:
        """The best change (k, p) in all mean coefficients at once, for a given Σ(x)."""
        x, k = self.pilot.x.values, len(gamma)
        root = np.sqrt(self.weights * data.omega * np.exp(-gamma @ self.z.values.T))
        whiten = unit_lower(lam @ self.w.values.T, k) * root[:, None]
        score = np.einsum("jln,jn->ln", whiten, np.einsum("jln,ln->jn", whiten, data.resid))
        p = x.shape[1]
        gram = np.empty((k, p, k, p))
        for a, b in zip(*np.tril_indices(k)):
            precision = np.einsum("jn,jn->n", whiten[a:, a], whiten[a:, b])
            gram[a, :, b] = gram[b, :, a] = cross(x, precision, x)
        return solve_positive(gram.reshape(k * p, -1), (score @ x).ravel()).reshape(k, p)


def constant_start(pilot: Pilot, weights: Array) -> Array:
    """The Cholesky factor (k, k) of a first covariance, from the pairs that are observed."""
    observed = ~np.isnan(pilot.resid)
    standard = np.where(observed, pilot.clipped / pilot.sd, 0.0)
    products = cross(standard, weights, standard)
    if observed.all():
        correlation = products / weights.sum()
    else:
        # Pair by pair, correlations need not fit together: mend them to a safe distance.
        own = cross(standard**2, weights, observed.astype(float))
        values, vectors = np.linalg.eigh(products / np.sqrt(own * own.T + 1e-300))
        correlation = (vectors * np.maximum(values, 0.02)) @ vectors.T
    try:
        return pilot.sd[:, None] * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return np.diag(pilot.sd)


def coefficients_near(root: Array, p: int, z: Basis, w: Basis) -> Coefficients:
    """The coefficients that come closest to a constant covariance with this Cholesky factor."""
    k, sd = len(root), np.diag(root)
    unit = root / sd
    phi = np.zeros((k, k))
    for j in range(1, k):
        phi[j, :j] = unit[j, :j] - unit[j, :j] @ phi[:j, :j]
    gamma = np.outer(2 * np.log(sd), z.constant())
    lam = np.outer(phi[np.tril_indices(k, -1)], w.constant())
    return Coefficients(np.zeros((k, p)), gamma, lam, math.inf)
