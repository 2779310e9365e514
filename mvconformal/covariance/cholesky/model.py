"""`LogCholesky` and `Constant`: parametric covariances in modified Cholesky form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ...core.basis import Basis, named_basis
from ...core.parallel import Workers
from ...core.rows import INTERCEPT, MEAN_TERMS, Rows
from ...elliptical import DenseMoments
from ...elliptical.family import DF_RANGE
from ...exceptions import ArgumentError, FormulaError, IdentificationWarning, warn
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
from ..shared.long_tails import (
    Transform,
    basis_on,
    choose_transform,
    extra_shrinkage,
    transform_notes,
    transformed,
)
from ..shared.penalty import anchor, bounded, choose_strength, ridge, unit_leverage_rows
from ..shared.pilot import Pilot, refuse_wild_rows, require_rows
from .form import covariance_root, linear_predictors
from .information import Derivatives
from .likelihood import FLOOR, Likelihood, Penalties, coefficients_near, constant_start


def role_of(argument: str, formula: str | None) -> str:
    """The design that a covariance's formula stands for."""
    if formula is None:
        return MEAN_TERMS
    return INTERCEPT if formula.replace(" ", "") in ("~1", "1") else argument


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

    def _follows_mean(self) -> bool:
        return self.scale is None

    def _formulas(self) -> dict[str, str]:
        written = {"scale": self.scale or "", "dependence": self.dependence}
        return {role: text for role, text in written.items() if role in self._roles()}

    def _transform(self, rows: Rows, z: Basis, x: Array, errors: Array) -> Transform:
        """How the mean's terms enter the log-variances, when they are the scale's."""
        if self.penalty == 0:
            return ()
        design, names = rows.design(MEAN_TERMS), rows.names(MEAN_TERMS)
        return choose_transform(design, z.kept, names, x, errors, rows.unit_weights())

    def _fit(
        self, rows: Rows, center: Array | None, df: float | None, workers: Workers
    ) -> CovarianceFit:
        scale, dependence = self._roles()
        penalty = "auto" if self.scale is None and self.penalty is None else self.penalty or 0.0
        k, weights = rows.y.shape[1], rows.unit_weights()
        p = len(rows.names("mean")) if center is None else 0
        q, w = len(rows.names(scale)), len(rows.names(dependence))
        require_rows(rows, p + (k if penalty else q + (k - 1) * w))
        pilot = Pilot.of(rows, center, df)
        if df == math.inf:
            refuse_wild_rows(rows, pilot)
        z, w_basis = pilot.basis(rows, scale), named_basis(rows, dependence)
        if not z.size:
            raise FormulaError(f"scale={self.scale!r} has no terms. Use '~ 1' for a constant.")
        root = constant_start(pilot, weights)
        if z.size == 1 and w_basis.size <= 1:
            penalty = 0.0
        design, default = rows.design(scale), self.scale is None and z.size > 1
        transform: Transform = ()
        if default or penalty == "auto":
            law = DenseMoments(np.zeros(rows.y.shape), math.inf, root[:, :, None])
            errors = law.innovations(pilot.clipped)
        if default and (transform := self._transform(rows, z, pilot.x.values, errors)):
            design = transformed(design, transform)
            z = basis_on(design, z.kept)
        parts = (scale, design, z), (dependence, rows.design(dependence), w_basis)
        ridges = [
            ridge(columns, basis) if penalty else np.zeros((basis.size,) * 2)
            for _, columns, basis in parts
        ]
        ties = [
            tie_unit_leverage_rows(rows.names(role), columns, basis)
            for role, columns, basis in parts
        ]
        strength = penalty
        if isinstance(strength, str):
            # Only the scale's slopes inform the choice; without any, the penalty is a mild one.
            strength = choose_strength(errors**2, z, ridges[0], weights) if z.size > 1 else 10.0
            strength *= extra_shrinkage(transform, pilot.x)
        later, earlier = np.tril_indices(k, -1)
        sd = np.diag(root)
        penalties = Penalties(
            strength * ridges[0] + ties[0],
            strength * ridges[1] + ties[1],
            (sd[earlier] / sd[later]) ** 2,
        )
        likelihood = Likelihood(pilot, z, w_basis, weights, df, penalties, sd)
        start = coefficients_near(root, pilot.x.size, z, w_basis)
        end = likelihood.maximise(start, self._gain, workers)

        coef = end.state.coef
        eta = linear_predictors(coef.gamma, z.values)
        phi = linear_predictors(coef.lam, w_basis.values)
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
                return replace(self, penalty="auto")._fit(rows, center, df, workers)
        ceiling = None
        if default and penalty:
            ceiling = ceilings(eta, likelihood.squared_errors(end.state), weights)[:, None]
        elif z.size > 1:
            squares, owners = likelihood.squared_errors(end.state), map(repr, rows.outputs)
            warn_of_runaway(coef.gamma, z, design, rows.names(scale), squares, weights, owners)
        fitted = FittedCholesky(
            gamma=coef.gamma @ z.to_design.T,
            lam=coef.lam @ w_basis.to_design.T,
            roles=(scale, dependence),
            kept=(z.kept, w_basis.kept),
            eta_range=np.stack([eta.min(axis=1), eta.max(axis=1)])[:, :, None],
            phi_range=np.stack([phi.min(axis=1), phi.max(axis=1)])[:, :, None],
            df=coef.df,
            df_estimated=df is None and DF_RANGE[0] < coef.df < DF_RANGE[1],
            strength=float(strength),
            penalties=penalties,
            transform=transform,
            ceiling=ceiling,
        )
        if center is not None:
            return CovarianceFit(fitted, end.history, end.converged)
        beta = pilot.x.to_design @ (pilot.coef + coef.beta.T)
        return CovarianceFit(fitted, end.history, end.converged, beta, pilot.x.kept)


@dataclass(frozen=True)
class Constant(Covariance):
    """One covariance matrix for all rows: the paper's ECM.

    With a linear mean and complete Gaussian outputs this is R's ``lm``: the covariance is divided
    by n - p, and tests use Student's t.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes()
    >>> model = mvc.mvreg("cbind(glucose, cholesterol) ~ age", data, covariance=mvc.Constant())
    >>> round(float(model.fit(calibration=None).params["glucose:age"]), 4)
    0.2646
    """

    parametric: ClassVar[bool] = True

    def _fit(
        self, rows: Rows, center: Array | None, df: float | None, workers: Workers
    ) -> CovarianceFit:
        estimate = LogCholesky(scale="~ 1")._fit(rows, center, df, workers)
        exact = df == math.inf and rows.weights is None and not np.isnan(rows.y).any()
        if estimate.kept is None or not exact:
            return estimate
        assert isinstance(estimate.covariance, FittedCholesky)
        inflation = len(rows) / (len(rows) - len(estimate.kept))
        return replace(estimate, covariance=replace(estimate.covariance, inflation=inflation))


@dataclass(frozen=True)
class FixedTransform(LogCholesky):
    """For a refit whose coefficients must mean what an earlier fit's do. None is a new choice."""

    transform: Transform | None = None

    def _transform(self, rows: Rows, z: Basis, x: Array, errors: Array) -> Transform:
        return super()._transform(rows, z, x, errors) if self.transform is None else self.transform


@dataclass(frozen=True)
class RoughCholesky(FixedTransform):
    """For a fit that serves another model, and whose coefficients nobody reads."""

    _gain: ClassVar[float] = 1e-3


def tie_unit_leverage_rows(names: tuple[str, ...], design: Array, basis: Basis) -> Array:
    """The penalty that keeps one row from deciding its own variance, with a warning."""
    lonely = unit_leverage_rows(basis) if basis.size > 1 else np.zeros(0, int)
    # With as many terms as rows every row is lonely, and only the ridge can help.
    if not 0 < len(lonely) < len(design):
        return np.zeros((basis.size,) * 2)
    pull = np.abs(basis.to_design @ basis.values[lonely].T) * np.ptp(design, 0)[:, None]
    terms = np.array(names, object)[(pull > 1e-6 * pull.max(axis=0)).any(axis=1)]
    warn(
        f"{len(lonely)} training row(s) alone would decide their own covariance, through "
        f"{', '.join(terms[:8])} (a level with one row?). It is tied to the average instead. "
        "Merge rare levels, or leave the term out of the covariance's formulas.",
        IdentificationWarning,
    )
    return anchor(basis, lonely)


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
        return "log-Cholesky, ridge", [
            f"The covariance's slopes are penalised (ridge, strength {self.strength:g}).",
            *notes,
        ]

    def parameters(self, rows: Rows) -> list[tuple[ParameterBlock, Array]]:
        names, result = rows.outputs, []
        z, w = (tuple(rows.names(r)[i] for i in kept) for r, kept in zip(self.roles, self.kept))
        for j, gamma in enumerate(self.gamma + math.log(self.inflation or 1.0)):
            label = f"logvar({names[j]}{'|earlier' if j else ''})"
            result.append(
                (ParameterBlock("logvar", names[j], label, z, self.roles[0]), gamma[self.kept[0]])
            )
        for later, earlier, lam in zip(*np.tril_indices(len(names), -1), self.lam):
            label = f"dep({names[later]}|{names[earlier]})"
            block = ParameterBlock("dependence", names[later], label, w, self.roles[1])
            result.append((block, lam[self.kept[1]]))
        if self.df_estimated:
            result.append((ParameterBlock("family", "", "", ("df",)), np.array([self.df])))
        return result

    def free_parameters(self) -> float:
        return 0.0

    def curvature(self, rows: Rows, center: Array, joint: bool) -> Curvature:
        scale, dependence = self.designs(rows)
        x = Basis.of(rows.design("mean") if joint else scale[:, :0])
        if self.transform:
            z = basis_on(scale, self.kept[0])
        else:
            z = x if joint and scale is rows.design("mean") else Basis.of(scale)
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
        bases = [x] * (k if joint else 0) + [z] * k + [w] * len(self.lam)
        maps = [basis.to_design[basis.kept] for basis in bases] + [np.eye(1)] * self.df_estimated
        return Curvature(derivatives.information(), penalty, derivatives.scores, maps)
