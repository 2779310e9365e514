"""From rows to fitted moments, jointly or in two stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.parallel import Workers, one_thread
from ..core.rows import INTERCEPT, Rows
from ..covariance import Constant, Covariance
from ..covariance.protocol import CovarianceFit, FittedCovariance
from ..covariance.shared.em import MAX_ITERATIONS
from ..covariance.shared.pilot import check_dependence, check_varying, require_rows
from ..exceptions import ConvergenceWarning, DataError, TooLargeError, warn
from ..mean import FittedLinear, FittedMean, Mean
from ..mean.statsmodel import StatsmodelsMean
from .checks.scarcity import warn_of_rare_training, warn_of_ties

#: A dense covariance holds k × k numbers a row, and fits k(k - 1)/2 dependence coefficients.
MAX_DENSE_OUTPUTS = 200
MAX_DENSE_NUMBERS = 500_000_000


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted mean and covariance.

    ``center (n, k)`` is the mean of the training rows, out of fold if the mean is flexible.
    `likelihood` is the model behind the coefficients and their standard errors: the covariance
    itself, or the constant one under which a linear mean was fitted for a smoother.
    """

    mean: FittedMean
    covariance: FittedCovariance
    likelihood: FittedCovariance
    center: Array
    history: tuple[float, ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class Procedure:
    """What is to be fitted. No `mean` is the linear one; no `df` is an estimated one."""

    mean: Mean | None
    covariance: Covariance
    df: float | None

    @property
    def threadsafe(self) -> bool:
        """Whether several fits may run in threads side by side."""
        return not isinstance(self.mean, StatsmodelsMean)

    def check_size(self, n: int, k: int) -> None:
        """Refuse a dense model that would exhaust memory."""
        if self.covariance.dense and (k > MAX_DENSE_OUTPUTS or n * k * k > MAX_DENSE_NUMBERS):
            raise TooLargeError(
                f"A dense covariance for {k:,} outputs and {n:,} rows is too large: the limits "
                f"are {MAX_DENSE_OUTPUTS} outputs, and {MAX_DENSE_NUMBERS:,} for rows × outputs². "
                "Use covariance=mvc.LowRank(rank), which is linear in the outputs."
            )

    def fit(self, rows: Rows, workers: Workers) -> Fit:
        """Fit on `rows`, and on nothing else."""
        k = rows.y.shape[1]
        p = len(rows.names("mean")) if self.mean is None else 1
        parameters = p + (k if self.covariance.dense else 1)
        require_rows(rows, parameters)
        check_varying(rows)
        with one_thread():
            if self.covariance.dense:
                check_dependence(rows, "mean" if self.mean is None else INTERCEPT)
            fit = self._linear(rows, workers) if self.mean is None else self._on_top(rows, workers)
        warn_of_rare_training(rows, parameters)
        warn_of_ties(rows, fit.covariance.df)
        if not fit.converged:
            warn(
                f"The fit did not converge in {len(fit.history) - 1} iterations (the limit is "
                f"{MAX_ITERATIONS}). The sets keep their guarantee, but coefficients and standard "
                "errors are unreliable. Use fewer terms in the covariance, or a penalty.",
                ConvergenceWarning,
            )
        return fit

    def _linear(self, rows: Rows, workers: Workers) -> Fit:
        joint = self.covariance if self.covariance.parametric else Constant()
        estimate = joint._fit(rows, None, self.df, workers)
        assert estimate.coef is not None and estimate.kept is not None
        mean = FittedLinear(estimate.coef, estimate.kept)
        fit = _assemble(mean, mean.predict(rows, workers), estimate)
        if joint is self.covariance:
            return fit
        local = self.covariance._fit(rows, fit.center, self.df, workers)
        return replace(fit, covariance=local.covariance)

    def _on_top(self, rows: Rows, workers: Workers) -> Fit:
        assert self.mean is not None
        mean, center = self.mean._fit(rows, workers)
        return _assemble(
            mean, center, self.covariance._fit(rows, checked_center(center), self.df, workers)
        )


def _assemble(mean: FittedMean, center: Array, estimate: CovarianceFit) -> Fit:
    covariance = estimate.covariance
    return Fit(mean, covariance, covariance, center, estimate.history, estimate.converged)


def checked_center(center: Array) -> Array:
    """`center`, unless the mean model gave NaN or infinity."""
    if not np.isfinite(center).all():
        count = (~np.isfinite(center)).any(axis=1).sum()
        raise DataError(
            f"The mean model predicts NaN or infinity in {count} row(s) whose predictors are "
            "present. Mend the model, or drop those rows."
        )
    return center
