"""One Newton step on one equation of the modified Cholesky form.

    r_j = X b + Σ_l r_l W λ_l + e,   log Var(e) = Z γ

is a weighted least squares in (b, λ) and a gamma GLM in γ. Both move in the same step, because
alternating between them is slow under skewed noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, chunks, cross
from ...core.basis import solve_positive
from ..shared.em import Completed

#: No step moves a row's log-variance by more than this.
_LARGEST_MOVE = 6.0


@dataclass(frozen=True, eq=False)
class CholeskyEquation:
    """The designs (n, ·) and penalties of output j's equation.

    `floor` is added to each squared error, which keeps the variance of an exact fit above zero.
    `offset` is added to the log-variance, and scales the floor with it.
    """

    j: int
    x: Array
    w: Array
    z: Array
    weights: Array
    floor: float
    dependence_penalty: Array
    scale_penalty: Array
    offset: Array | float = 0.0

    def step(self, data: Completed, lam: Array, gamma: Array) -> tuple[Array, Array, Array]:
        """From ``b = 0``, ``lam (j, w)`` and ``gamma (q,)`` to a better (b, lam, gamma)."""
        j, p, gaps = self.j, self.x.shape[1], data.gaps
        m = p + lam.size
        eta = self.z @ gamma
        error = data.resid[j] - self._explained(lam, data.resid[:j], slice(None))
        # Cov(r_l, e) and Var(e) in the rows with gaps.
        cov_error = data.cov[: j + 1, j] - self._explained(lam, data.cov[: j + 1, :j], gaps)
        var_error = cov_error[j] - self._explained(lam, cov_error[:j], gaps)
        floor = np.broadcast_to(self.floor * np.exp(self.offset), eta.shape)
        squares = data.omega * error**2 + floor
        squares[gaps] += var_error
        precision = self.weights * np.exp(-eta - self.offset)

        gradient, hessian = self._observed_part(data, error, precision * data.omega)
        gradient[m:] = 0.5 * (precision * squares - self.weights) @ self.z
        if var_error.size:
            self._add_gaps(
                gradient, hessian, data, cov_error[:j], var_error + floor[gaps], precision[gaps]
            )
        elif self.floor * np.exp(-eta.min()) > 1e-6:
            hessian[m:, m:] += 0.5 * cross(self.z, precision * floor, self.z)
        gradient[p:m] -= self.dependence_penalty @ lam.ravel()
        gradient[m:] -= self.scale_penalty @ gamma
        hessian[p:m, p:m] += self.dependence_penalty
        hessian[m:, m:] += self.scale_penalty

        move = _ascent(hessian, gradient, m)
        db, dlam, dgamma = move[:p], move[p:m].reshape(lam.shape), move[m:]
        deta = self.z @ dgamma
        derror = self.x @ db + self._explained(dlam, data.resid[:j], slice(None))
        # The expected squared error is a quadratic in the length of the step.
        slope, bend = data.omega * error * derror, data.omega * derror**2
        slope[gaps] += self._explained(dlam, cov_error[:j], gaps)
        bend[gaps] += self._explained(dlam, self._explained(dlam, data.cov[:j, :j], gaps), gaps)

        before = precision @ squares + self._penalty(lam, gamma)
        length = _LARGEST_MOVE / max(np.abs(deta).max(), _LARGEST_MOVE)
        for _ in range(30):
            trial = lam + length * dlam, gamma + length * dgamma
            moved = squares + length * (length * bend - 2 * slope)
            after = (precision * np.exp(-length * deta)) @ moved + self._penalty(*trial)
            if after + length * (self.weights @ deta) <= before * (1 + 1e-14):
                return length * db, *trial
            length /= 2
        return np.zeros(p), lam, gamma

    def _explained(self, lam: Array, values: Array, rows: Array | slice) -> Array:
        """``Σ_l φ_l values[..., l, :]``, where ``φ = lam w'`` on `rows`."""
        if self.w.shape[1] == 1:
            return (lam[:, 0] @ values) * self.w[rows, 0]
        return np.einsum("ln,...ln->...n", lam @ self.w[rows].T, values)

    def _penalty(self, lam: Array, gamma: Array) -> float:
        flat = lam.ravel()
        return flat @ self.dependence_penalty @ flat + gamma @ self.scale_penalty @ gamma

    def _observed_part(self, data: Completed, error: Array, weight: Array) -> tuple[Array, Array]:
        """The gradient in (b, λ) and the whole Hessian, from a single Gram matrix."""
        j, p, w = self.j, self.x.shape[1], self.w.shape[1]
        m = p + j * w
        size = m + self.z.shape[1]
        gradient, hessian, root = np.zeros(size), np.zeros((size, size)), np.sqrt(weight)
        for part in chunks(len(error), min(size, 128)):
            scaled = error[part] * root[part]
            stack = np.empty((size, len(scaled)))
            np.multiply(self.x[part].T, root[part], out=stack[:p])
            earlier = data.resid[:j, None, part] * (self.w[part].T * root[part])
            stack[p:m] = earlier.reshape(j * w, len(scaled))
            np.multiply(self.z[part].T, scaled, out=stack[m:])
            hessian += stack @ stack.T
            gradient[:m] += stack[:m] @ scaled
        hessian[m:, m:] *= 0.5
        return gradient, hessian

    def _add_gaps(
        self,
        gradient: Array,
        hessian: Array,
        data: Completed,
        cov_error: Array,
        var_error: Array,
        precision: Array,
    ) -> None:
        """Add what the conditional covariance of the missing outputs contributes."""
        j, p, z, w = self.j, self.x.shape[1], self.z[data.gaps], self.w[data.gaps]
        size = j * w.shape[1]
        m = p + size
        hessian[m:, m:] += 0.5 * cross(z, precision * var_error, z)
        if not size:
            return
        weighted = w.T * precision
        score = (cov_error[:, None] * weighted).reshape(size, -1)
        gradient[p:m] += score.sum(axis=1)
        mixed = score @ z
        hessian[p:m, m:] += mixed
        hessian[m:, p:m] += mixed.T
        inner = np.array([data.cov[:j, :j] @ (column * w.T).T for column in weighted])
        hessian[p:m, p:m] += inner.transpose(1, 0, 2, 3).reshape(size, size)


def _ascent(hessian: Array, gradient: Array, m: int) -> Array:
    """Newton's direction. Far from the maximum the two blocks are coupled less, to ascend."""
    for coupling in (1.0, 0.7, 0.0):
        matrix = hessian.copy()
        matrix[:m, m:] *= coupling
        matrix[m:, :m] *= coupling
        try:
            return solve_positive(matrix, gradient)
        except np.linalg.LinAlgError:
            continue
    return np.linalg.lstsq(matrix, gradient, rcond=None)[0]
