"""Least-squares starting values, and the checks that a likelihood has a maximum at all."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, cross, observed, take_rows
from ...core.basis import Basis, independent_columns, named_basis, triangular_factor
from ...core.rows import MEAN_TERMS, Rows
from ...exceptions import DataError, IdentificationWarning, warn
from .wild_values import clipped, resistant_fit, wild_cells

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
    """``resid (n, k)`` about a given center, or after least squares with ``coef (m, k)`` on `x`.

    Starting values, floors and tolerances follow `clipped` and its root mean square ``sd (k,)``.
    It is `resid` itself, except that under Student's t wild values are drawn in.
    """

    x: Basis
    coef: Array
    resid: Array
    clipped: Array
    sd: Array

    @classmethod
    def of(cls, rows: Rows, center: Array | None, df: float | None) -> Pilot:
        """Fit the linear mean output by output, unless a `center` is given."""
        weights, seen = rows.unit_weights(), ~np.isnan(rows.y)
        if center is None:
            x = named_basis(rows, "mean")
            coef, resid = _least_squares(x.values, rows, seen)
        else:
            x = Basis.of(np.empty((len(rows), 0)))
            coef, resid = np.empty((0, rows.y.shape[1])), np.asfortranarray(rows.y - center)
        calm, y = resid, rows.y
        wild = [] if df == math.inf else _wild_outputs(y, resid)
        if len(wild):
            calm, y = resid.copy(order="F"), y.copy(order="F")
        for j in wild:
            own = seen[:, j]
            given = 0.0 if center is None else center[own, j]
            values, design = rows.y[own, j], take_rows(x.values, own)
            if (fit := resistant_fit(design, values, given, weights[own])) is not None:
                coef[:, j], fitted, spread = fit
                resid[own, j] = values - fitted
                calm[own, j] = clipped(resid[own, j], spread)
                y[own, j] = fitted + calm[own, j]
        sd = np.sqrt(weights @ np.where(seen, calm, 0.0) ** 2 / (weights @ seen))
        rounding = 1e-14 * np.nanmax(np.abs(y), axis=0)
        for j in np.flatnonzero(sd <= rounding + 1e-12 * np.nanstd(y, axis=0)).tolist():
            raise DataError(
                f"The mean fits the output '{rows.outputs[j]}' exactly in its {seen[:, j].sum()} "
                f"training rows, so there is no error to model. {_TRANSFORM} combinations of the "
                "others."
            )
        return cls(x, coef, resid, calm, sd)

    def basis(self, rows: Rows, role: str) -> Basis:
        """The basis of a design, which is the mean's own if the design is."""
        same = self.x.size and rows.design(role) is rows.design("mean") and role == MEAN_TERMS
        return self.x if same else named_basis(rows, role)


def _wild_outputs(y: Array, resid: Array) -> list[int]:
    """Many wild values spread into all residuals, and a steep mean hides one among the outputs."""
    return np.flatnonzero(wild_cells(y).any(axis=0) | wild_cells(resid).any(axis=0)).tolist()


def _least_squares(x: Array, rows: Rows, seen: Array) -> tuple[Array, Array]:
    weights, k = rows.unit_weights(), seen.shape[1]
    coef, resid = np.zeros((x.shape[1], k)), rows.y.copy(order="F")
    if not x.shape[1]:
        return coef, resid
    whole = seen.all(axis=0)
    batches = [np.flatnonzero(whole)] if whole.any() else []
    for batch in batches + [np.array([j]) for j in np.flatnonzero(~whole)]:
        used = weights * seen[:, batch[0]]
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
    """Refuse outputs that are collinear given a design, and warn of pairs never seen together."""
    seen, names = ~np.isnan(rows.y), np.array(rows.outputs, object)
    whole = observed(rows.y)
    if not whole.any():
        first, second = np.nonzero(np.triu(seen.T.astype(float) @ seen == 0))
        if len(first):
            pairs = "; ".join(f"'{a}' and '{b}'" for a, b in zip(names[first], names[second]))
            warn(
                f"These outputs are never observed together, so their dependence is not "
                f"identified: {pairs}. Sets that involve both rest on an arbitrary correlation; "
                "add rows where both are observed.",
                IdentificationWarning,
            )
    design, y = rows.design(role), rows.y
    if not whole.all():
        design, y = take_rows(design, whole), take_rows(y, whole)
    if (message := _collinearity(design, y, names)) is None:
        return
    # Outputs that are wild in the same row look collinear, since that row outweighs all others.
    calm = ~wild_cells(y).any(axis=1)
    if calm.all() or len(y[calm]) < design.shape[1] + len(names):
        raise DataError(message)
    if (message := _collinearity(design[calm], y[calm], names)) is not None:
        raise DataError(message)


def refuse_wild_rows(rows: Rows, pilot: Pilot) -> None:
    """Refuse a Gaussian covariance that a few wild rows make singular."""
    whole = observed(rows.y)
    standard = take_rows(pilot.resid, whole) / pilot.sd
    if len(standard) < pilot.x.size + len(pilot.sd):
        return
    if np.linalg.eigvalsh(standard.T @ standard / len(standard))[0] > 1e-12:
        return
    y = take_rows(rows.y, whole)
    wild = wild_cells(y)
    outputs = np.flatnonzero(wild[wild.sum(axis=1) > 1].any(axis=0))
    if len(outputs):
        far = [y[np.abs(y[:, j] - np.median(y[:, j])).argmax(), j] for j in outputs]
        listed = ", ".join(f"'{rows.outputs[j]}' = {v:g}" for j, v in zip(outputs[:8], far))
        raise DataError(
            f"Wild values in the same rows ({listed}) outweigh all other rows, so the covariance "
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
    for j in np.setdiff1d(np.flatnonzero(size > rounding + 1e-12 * y.std(axis=0)), kept):
        earlier = kept[kept < j]
        share = np.linalg.lstsq(upper[:, earlier] / size[earlier], upper[:, j], rcond=None)[0]
        others = ", ".join(f"'{name}'" for name in names[earlier[np.abs(share) > 1e-5 * size[j]]])
        return (
            f"The output '{names[j]}' is a linear combination of {others} (and perhaps of the "
            f"predictors), so the covariance is singular. {_TRANSFORM} such combinations."
        )
    return None
