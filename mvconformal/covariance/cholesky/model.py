"""`LogCholesky` and `Constant`: parametric covariances in modified Cholesky form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ...core.basis import Basis
from ...core.mean_design import MeanDesign
from ...core.parallel import Workers
from ...core.rows import INTERCEPT, Rows
from ...elliptical import DenseMoments
from ...elliptical.family import DF_RANGE
from ...exceptions import ArgumentError, IdentificationWarning, warn
from ..protocol import (
    Covariance,
    CovarianceFit,
    Curvature,
    FittedCovariance,
    ParameterBlock,
    check_formula,
)
from ..shared.ceiling import ceiling_notes, ceilings, warn_of_runaway
from ..shared.em import GAIN_PER_ROW
from ..shared.long_tails import Transform, basis_on, extra_shrinkage, transform_notes, transformed
from ..shared.penalty import bounded, choose_strength, ridge
from ..shared.pilot import Pilot, refuse_outlying_rows, require_rows
from ..shared.terms import PredictorTerms, role_of
from .form import covariance_root, linear_predictors
from .information import Derivatives
from .likelihood import FLOOR, Likelihood, Penalties, coefficients_near, constant_start


@dataclass(frozen=True)
class LogCholesky(Covariance):
    """A covariance whose log-variances and dependence are linear in predictors.

    With residuals r, in the order of the left side, ``r_j = Σ_{l<j} φ_jl r_l + e_j``,
    ``log Var(e_j) = z'γ_j`` and ``φ_jl = w'λ_jl``. The fit depends on the order of the outputs.

    Parameters
    ----------
    scale : str, optional
        The formula for z. By default, the mean's terms with ``penalty="auto"``: long-tailed ones
        then enter through an arcsinh, which `summary` spells out, and the variance is capped at
        what the residuals support. A written formula is used as it stands.
    dependence : str
        The formula for w.
    penalty : float or "auto", optional
        The strength of a ridge penalty on the standardised slopes in z and w. ``"auto"`` chooses
        it by approximate leave-one-out likelihood on the training rows. By default a written
        `scale` has no penalty. With the default `scale`, 0 gives plain maximum likelihood on the
        mean's terms: no penalty, no transform and no cap.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> covariance = mvc.LogCholesky(scale="~ age")
    >>> data = mvc.datasets.diabetes()
    >>> res = mvc.mvreg("cbind(glucose, cholesterol) ~ age", data, covariance=covariance).fit()
    >>> list(res.params.index[4:6])
    ['logvar(glucose):Intercept', 'logvar(glucose):age']
    """

    scale: str | None = None
    dependence: str = "~ 1"
    penalty: float | str | None = None

    parametric: ClassVar[bool] = True
    _gain: ClassVar[float] = GAIN_PER_ROW

    def __post_init__(self) -> None:
        check_formula("scale", self.scale)
        check_formula("dependence", self.dependence)
        number = isinstance(self.penalty, Real) and not isinstance(self.penalty, bool)
        if not (0 <= self.penalty < math.inf if number else self.penalty in (None, "auto")):  # type: ignore[operator]
            raise ArgumentError(
                f'penalty must be None, "auto" or a number from 0 up; got {self.penalty!r}.'
            )

    def _roles(self) -> tuple[str, str]:
        return role_of("scale", self.scale), role_of("dependence", self.dependence or "~ 1")

    def follows_mean(self) -> bool:
        return self.scale is None

    def formulas(self) -> dict[str, str]:
        written = {"scale": self.scale or "", "dependence": self.dependence}
        return {role: text for role, text in written.items() if role in self._roles()}

    def _transform(self, z: PredictorTerms, x: Basis, errors: Array, weights: Array) -> Transform:
        """How the mean's terms enter the log-variances, when they are the scale's."""
        return () if self.penalty == 0 else z.choose_transform(x, errors, weights)

    def estimate(
        self, rows: Rows, mean: MeanDesign, df: float | None, workers: Workers
    ) -> CovarianceFit:
        roles = self._roles()
        penalty = "auto" if self.scale is None and self.penalty is None else self.penalty or 0.0
        k, weights = rows.y.shape[1], rows.unit_weights()
        sizes = [len(rows.names(role)) for role in roles]
        require_rows(rows, len(mean.terms) + (k if penalty else sizes[0] + (k - 1) * sizes[1]))
        pilot = Pilot.of(rows, mean, df)
        if df == math.inf:
            refuse_outlying_rows(rows, pilot)
        scale, dependence = (PredictorTerms.of(rows, role, pilot) for role in roles)
        root = constant_start(pilot, weights)
        if scale.basis.size == 1 and dependence.basis.size <= 1:
            penalty = 0.0
        default = self.scale is None and scale.basis.size > 1
        if default or penalty == "auto":
            constant = DenseMoments(np.zeros(rows.y.shape), math.inf, root[:, :, None])
            errors = constant.innovations(pilot.clipped)
        if default:
            scale = scale.under(self._transform(scale, pilot.x, errors, weights))
        parts, z, w = (scale, dependence), scale.basis, dependence.basis
        ties = [part.tie_unit_leverage_rows() for part in parts]
        ridges = [
            ridge(t.design, t.basis) if penalty else np.zeros((t.basis.size,) * 2) for t in parts
        ]
        strength = penalty
        if isinstance(strength, str):
            # Only the scale's slopes inform the choice; without any, the penalty is a mild one.
            strength = choose_strength(errors**2, z, ridges[0], weights) if z.size > 1 else 10.0
            strength *= extra_shrinkage(scale.transform, pilot.x)
        later, earlier = np.tril_indices(k, -1)
        sd = np.diag(root)
        on_scale, on_dependence = (strength * form + tie for form, tie in zip(ridges, ties))
        penalties = Penalties(on_scale, on_dependence, (sd[earlier] / sd[later]) ** 2)
        likelihood = Likelihood(pilot, z, w, weights, df, penalties, sd)
        start = coefficients_near(root, pilot.x.size, z, w)
        end = likelihood.maximise(start, self._gain, workers)

        coef = end.state.coef
        eta = linear_predictors(coef.gamma, z.values)
        phi = linear_predictors(coef.lam, w.values)
        collapsed = eta.min(axis=1) < np.log(100 * FLOOR * sd**2)
        if collapsed.any() and z.size > 1:
            names = ", ".join(f"'{rows.outputs[j]}'" for j in np.flatnonzero(collapsed))
            action = "held at a floor" if penalty else 'bounded by penalty="auto"'
            warn(
                f"The mean fits {names} exactly in some training rows that the scale terms single "
                f"out, so the likelihood has no maximum. The variance there is {action}. Use "
                "fewer terms in scale, or merge rare levels.",
                IdentificationWarning,
            )
            if not penalty:
                return replace(self, penalty="auto").estimate(rows, mean, df, workers)
        ceiling = None
        if default and penalty:
            ceiling = ceilings(eta, likelihood.squared_errors(end.state), weights)[:, None]
        elif z.size > 1:
            squares, owners = likelihood.squared_errors(end.state), map(repr, rows.outputs)
            warn_of_runaway(coef.gamma, scale, squares, weights, owners)
        fitted = FittedCholesky(
            gamma=coef.gamma @ z.to_design.T,
            lam=coef.lam @ w.to_design.T,
            roles=roles,
            kept=(z.kept, w.kept),
            eta_range=np.stack([eta.min(axis=1), eta.max(axis=1)])[:, :, None],
            phi_range=np.stack([phi.min(axis=1), phi.max(axis=1)])[:, :, None],
            df=coef.df,
            df_estimated=df is None and DF_RANGE[0] < coef.df < DF_RANGE[1],
            strength=float(strength),
            penalties=penalties,
            transform=scale.transform,
            ceiling=ceiling,
        )
        return pilot.result(fitted, end, coef.beta.T)


@dataclass(frozen=True)
class Constant(Covariance):
    """One covariance matrix for all rows: the paper's ECM.

    With a linear mean and complete Gaussian outputs this is R's ``lm``: the covariance is divided
    by n - p, and tests use Student's t. It takes no parameters.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes()
    >>> model = mvc.mvreg("cbind(glucose, cholesterol) ~ age", data, covariance=mvc.Constant())
    >>> round(float(model.fit(calibration=None).params["glucose:age"]), 4)
    0.2646
    """

    parametric: ClassVar[bool] = True

    def estimate(
        self, rows: Rows, mean: MeanDesign, df: float | None, workers: Workers
    ) -> CovarianceFit:
        estimate = LogCholesky(scale="~ 1").estimate(rows, mean, df, workers)
        exact = df == math.inf and rows.weights is None and not np.isnan(rows.y).any()
        if not (mean.joint and exact):
            return estimate
        assert isinstance(estimate.covariance, FittedCholesky) and estimate.kept is not None
        inflation = len(rows) / (len(rows) - len(estimate.kept))
        return replace(estimate, covariance=replace(estimate.covariance, inflation=inflation))


@dataclass(frozen=True)
class FixedTransform(LogCholesky):
    """For a refit whose coefficients must mean what an earlier fit's do. None is a new choice."""

    transform: Transform | None = None

    def _transform(self, z: PredictorTerms, x: Basis, errors: Array, weights: Array) -> Transform:
        fixed = self.transform
        return super()._transform(z, x, errors, weights) if fixed is None else fixed


@dataclass(frozen=True)
class RoughCholesky(FixedTransform):
    """For a fit that serves another model, and whose coefficients nobody reads."""

    _gain: ClassVar[float] = 1e-3


@dataclass(frozen=True, eq=False)
class FittedCholesky(FittedCovariance):
    """``gamma (k, q)`` and ``lam (pairs, w)``, on the designs named by `roles`.

    The ranges are those of the linear predictors in training. `inflation` is n/(n - p) for
    ``lm``'s unbiased covariance, which is what is reported and used for prediction.
    `transform` applies to the scale's design, and no log-variance exceeds ``ceiling (k, 1)``.
    """

    gamma: Array
    lam: Array
    roles: tuple[str, str]
    kept: tuple[Array, Array]
    eta_range: Array
    phi_range: Array
    df: float
    df_estimated: bool
    strength: float
    penalties: Penalties
    inflation: float | None = None
    transform: Transform = ()
    ceiling: Array | None = None

    @property
    def constant(self) -> bool:
        """Whether Σ is the same for all rows."""
        return self.roles == (INTERCEPT, INTERCEPT)

    @property
    def penalised(self) -> bool:
        return bool(self.penalties.scale.any() or self.penalties.dependence.any())

    def designs(self, rows: Rows) -> tuple[Array, Array]:
        """The scale's design (n, q) and the dependence's (n, w), as the coefficients use them."""
        return transformed(rows.design(self.roles[0]), self.transform), rows.design(self.roles[1])

    def without_penalty(self, spec: LogCholesky) -> LogCholesky:
        """The specification of this fit, with the same columns and no penalty."""
        return FixedTransform(spec.scale, spec.dependence, 0, self.transform)

    def moments(self, rows: Rows, center: Array, workers: Workers) -> DenseMoments:
        scale, dependence = self.designs(rows)
        eta, phi = linear_predictors(self.gamma, scale), linear_predictors(self.lam, dependence)
        low, high = self.phi_range
        phi = np.clip(phi, 2 * low - high, 2 * high - low)
        low, high = self.eta_range
        eta = bounded(eta, low, high, self.ceiling) + math.log(self.inflation or 1.0)
        return DenseMoments(center, self.df, covariance_root(eta, phi))

    def describe(self) -> tuple[str, list[str]]:
        if self.constant:
            return "constant", []
        notes = transform_notes(self.transform) + ceiling_notes(self.ceiling, self.eta_range[1])
        if not self.strength:
            return "log-Cholesky", notes
        note = f"The covariance's slopes are penalised (ridge, strength {self.strength:g})."
        return "log-Cholesky, ridge", [note, *notes]

    def parameters(self, rows: Rows) -> list[tuple[ParameterBlock, Array]]:
        names, result = rows.outputs, []
        z, w = (tuple(rows.names(r)[i] for i in kept) for r, kept in zip(self.roles, self.kept))
        for j, gamma in enumerate(self.gamma + math.log(self.inflation or 1.0)):
            label = f"logvar({names[j]}{'|earlier' if j else ''})"
            block = ParameterBlock("logvar", names[j], label, z, self.roles[0])
            result.append((block, gamma[self.kept[0]]))
        for later, earlier, lam in zip(*np.tril_indices(len(names), -1), self.lam):
            label = f"dep({names[later]}|{names[earlier]})"
            block = ParameterBlock("dependence", names[later], label, w, self.roles[1])
            result.append((block, lam[self.kept[1]]))
        if self.df_estimated:
            result.append((ParameterBlock("family", "", "", ("df",)), np.array([self.df])))
        return result

    def free_parameters(self) -> float:
        return 0.0

    def curvature(self, rows: Rows, center: Array, mean: MeanDesign) -> Curvature:
        scale, dependence = self.designs(rows)
        x = Basis.of(mean.values)
        if self.transform:
            z = basis_on(scale, self.kept[0])
        else:
            z = x if scale is mean.values else Basis.of(scale)
        w, k = Basis.of(dependence), len(self.gamma)
        derivatives = Derivatives(
            rows.y - center,
            self.gamma @ scale.T,
            self.lam @ dependence.T,
            (x.values, z.values, w.values),
            rows.unit_weights(),
            self.df,
            self.df_estimated,
        )
        penalty = None
        if self.penalised:
            penalty = linalg.block_diag(
                np.zeros((k * x.size,) * 2),
                np.kron(np.eye(k), self.penalties.scale),
                np.kron(np.diag(self.penalties.pair_weights), self.penalties.dependence),
                np.zeros((int(self.df_estimated),) * 2),
            )
        bases = [x] * (k if mean.joint else 0) + [z] * k + [w] * len(self.lam)
        maps = [basis.to_design[basis.kept] for basis in bases]
        maps += [np.eye(1)] if self.df_estimated else []
        return Curvature(derivatives.information(), penalty, derivatives.scores, maps)
