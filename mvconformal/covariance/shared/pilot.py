"""Least-squares starting values, and the checks that a likelihood has a maximum at all."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, complete_rows, cross, take_rows
from ...core.basis import Basis, independent_columns, named_basis, triangular_factor
from ...core.mean_design import MeanDesign
from ...core.rows import Rows
from ...exceptions import DataError, IdentificationWarning, warn
from ..protocol import CovarianceFit, FittedCovariance
from .em import EMResult, S
from .outliers import clip_outliers, outlying_cells, resistant_fit

_TRANSFORM = "Leave it off the left side; get_prediction(transform=...) gives sets for"


def require_rows(rows: Rows, parameters: int) -> None:
    """Refuse an equation with more parameters than training rows."""
    if len(rows) < parameters:
        raise DataError(
            f"There are {len(rows)} training rows, but one equation has {parameters} parameters "
            "(its mean, its variance and its dependence on the other outputs). Use fewer terms "
            "or more rows."
        )


@dataclass(frozen=True, eq=False)
class Pilot:
    """``resid (n, k)`` about the mean's offset, after least squares with ``coef (m, k)`` on `x`.

    Starting values, floors and tolerances follow `clipped` and its root mean square ``sd (k,)``.
    It is `resid` itself, except that under Student's t outliers are clipped.
    """

    mean: MeanDesign
    x: Basis
    coef: Array
    resid: Array
    clipped: Array
    sd: Array

    @classmethod
    def of(cls, rows: Rows, mean: MeanDesign, df: float | None) -> Pilot:
        """Fit the mean output by output."""
        weights, observed = rows.unit_weights(), ~np.isnan(rows.y)
        x = named_basis(mean.values, mean.terms, "mean")
        coef, resid = _least_squares(x.values, rows, mean.offset)
        clipped, y = resid, rows.y
        outlying = [] if df == math.inf else _outputs_with_outliers(y, resid)
        if len(outlying):
            clipped, y = resid.copy(order="F"), y.copy(order="F")
        for j in outlying:
            own = observed[:, j]
            values, design = rows.y[own, j], take_rows(x.values, own)
            if (
                fit := resistant_fit(design, values, mean.offset[own, j], weights[own])
            ) is not None:
                coef[:, j], fitted, spread = fit
                resid[own, j] = values - fitted
                clipped[own, j] = clip_outliers(resid[own, j], spread)
                y[own, j] = fitted + clipped[own, j]
        sd = np.sqrt(weights @ np.where(observed, clipped, 0.0) ** 2 / (weights @ observed))
        rounding = 1e-14 * np.nanmax(np.abs(y), axis=0)
        if (exact := sd <= rounding + 1e-12 * np.nanstd(y, axis=0)).any():
            j = int(exact.argmax())
            raise DataError(
                f"The mean fits the output '{rows.outputs[j]}' exactly in its "
                f"{observed[:, j].sum()} training rows, so there is no error to model. "
                f"{_TRANSFORM} combinations of the others."
            )
        return cls(mean, x, coef, resid, clipped, sd)

    def result(self, fitted: FittedCovariance, end: EMResult[S], shift: Array) -> CovarianceFit:
        """A finished fit, whose likelihood moved `coef` by ``shift (m, k)``."""
        coef = self.x.to_design @ (self.coef + shift)
        return CovarianceFit(fitted, end.history, end.converged, coef, self.x.kept)


def _outputs_with_outliers(y: Array, resid: Array) -> list[int]:
    """Many outliers spread into all residuals, and a steep mean hides one among the outputs."""
    return np.flatnonzero(
        outlying_cells(y).any(axis=0) | outlying_cells(resid).any(axis=0)
    ).tolist()


def _least_squares(x: Array, rows: Rows, offset: Array) -> tuple[Array, Array]:
    weights, observed = rows.unit_weights(), ~np.isnan(rows.y)
    coef, resid = np.zeros((x.shape[1], observed.shape[1])), np.subtract(rows.y, offset, order="F")
    if not x.shape[1]:
        return coef, resid
    complete = observed.all(axis=0)
    batches = [np.flatnonzero(complete)] if complete.any() else []
    for batch in batches + [np.array([j]) for j in np.flatnonzero(~complete)]:
        used = weights * observed[:, batch[0]]
        values, vectors = np.linalg.eigh(cross(x, used, x))
        known = values > 1e-12 * values[-1]
        if not known.all():
            warn(
                f"The rows where '{rows.outputs[batch[0]]}' is observed do not determine all of "
                "its mean coefficients (a level where it is always missing?). Its predictions "
                "there are arbitrary: merge such levels, or drop the term.",
                IdentificationWarning,
            )
        inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T
        # The second pass removes the rounding that a large offset leaves in the first.
        for _ in range(2):
            update = inverse @ cross(x, used, np.nan_to_num(resid[:, batch], copy=False))
            coef[:, batch] += update
            resid[:, batch] -= x @ update
    return coef, resid


def check_varying(rows: Rows) -> None:
    """Refuse an output that is never observed, or constant."""
    for name, column in zip(rows.outputs, rows.y.T):
        values = column[~np.isnan(column)]
        if not len(values):
            raise DataError(
                f"The output '{name}' is never observed in the {len(rows)} training rows. "
                "Leave it off the left side."
            )
        if len(values) > 1 and np.ptp(values) <= 4e-16 * np.abs(values).max():
            raise DataError(
                f"The output '{name}' is constant ({values[0]:g}) in the training rows. "
                f"{_TRANSFORM} combinations of the others, shifted by any constant."
            )


def check_dependence(rows: Rows, role: str) -> None:
    """Refuse outputs that are collinear given a design, and warn of pairs never both observed."""
    observed, names = ~np.isnan(rows.y), np.array(rows.outputs, object)
    complete = complete_rows(rows.y)
    if not complete.any():
        first, second = np.nonzero(np.triu(observed.T.astype(float) @ observed == 0))
        if len(first):
            pairs = "; ".join(f"'{a}' and '{b}'" for a, b in zip(names[first], names[second]))
            warn(
                f"These outputs are never observed together, so their dependence is not "
                f"identified: {pairs}. Sets that involve both rest on an arbitrary correlation; "
                "add rows where both are observed.",
                IdentificationWarning,
            )
    design, y = rows.design(role), rows.y
    if not complete.all():
        design, y = take_rows(design, complete), take_rows(y, complete)
    if (message := _collinearity(design, y, names)) is None:
        return
    # Outputs with outliers in the same row look collinear, since that row outweighs all others.
    ordinary = ~outlying_cells(y).any(axis=1)
    if ordinary.all() or len(y[ordinary]) < design.shape[1] + len(names):
        raise DataError(message)
    if (message := _collinearity(design[ordinary], y[ordinary], names)) is not None:
        raise DataError(message)


def refuse_outlying_rows(rows: Rows, pilot: Pilot) -> None:
    """Refuse a Gaussian covariance that a few outlying rows make singular."""
    complete = complete_rows(rows.y)
    standard = take_rows(pilot.resid, complete) / pilot.sd
    if len(standard) < pilot.x.size + len(pilot.sd):
        return
    if np.linalg.eigvalsh(standard.T @ standard / len(standard))[0] > 1e-12:
        return
    y = take_rows(rows.y, complete)
    outlying = outlying_cells(y)
    outputs = np.flatnonzero(outlying[outlying.sum(axis=1) > 1].any(axis=0))
    if len(outputs):
        far = [y[np.abs(y[:, j] - np.median(y[:, j])).argmax(), j] for j in outputs]
        listed = ", ".join(f"'{rows.outputs[j]}' = {v:g}" for j, v in zip(outputs[:8], far))
        raise DataError(
            f"Outliers in the same rows ({listed}) outweigh all other rows, so the covariance "
            "is singular. Correct them, set them to NaN, or use family=mvc.StudentT()."
        )


def _collinearity(design: Array, y: Array, names: Array) -> str | None:
    """What to say of the first output that is a combination of earlier ones and the design."""
    if len(names) < 2 or len(y) < design.shape[1] + len(names):
        return None
    x, resid = Basis.of(design).values, y
    for _ in range(2):
        resid = resid - x @ (x.T @ resid / len(y))
    upper = triangular_factor(resid, np.zeros(len(names))) / np.sqrt(len(y))
    size, rounding = np.linalg.norm(upper, axis=0), 1e-14 * np.abs(y).max(axis=0)
    kept = independent_columns(upper, 1e-6 * size + rounding)
    # An output with no residual at all is the pilot's to report.
    dependent = np.setdiff1d(np.flatnonzero(size > rounding + 1e-12 * y.std(axis=0)), kept)
    if not len(dependent):
        return None
    j = dependent[0]
    earlier = kept[kept < j]
    share = np.linalg.lstsq(upper[:, earlier] / size[earlier], upper[:, j], rcond=None)[0]
    others = ", ".join(f"'{name}'" for name in names[earlier[np.abs(share) > 1e-5 * size[j]]])
    return (
        f"The output '{names[j]}' is a linear combination of {others} (and perhaps of the "
        f"predictors), so the covariance is singular. {_TRANSFORM} such combinations."
    )
