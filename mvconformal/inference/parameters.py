"""The parameters and the likelihood of a fit: what does not depend on its `cov_type`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Array
from ..core.mean_design import MeanDesign
from ..core.parallel import one_thread
from ..core.rows import INTERCEPT
from ..covariance.cholesky.model import FittedCholesky
from ..covariance.protocol import Curvature, ParameterBlock
from ..elliptical.family import is_gaussian
from ..estimation.training import Training
from ..exceptions import NotAvailableError, TooLargeError
from ..mean import FittedLinear, Prefit

#: The covariance of the parameters is a dense matrix, and several are held at once.
MAX_PARAMETERS = 10_000


@dataclass(frozen=True, kw_only=True)
class PlacedBlock(ParameterBlock):
    """A block, `where` it stands among the parameters, and its `columns` of `designs`."""

    values: Array = field(compare=False)
    where: slice = field(compare=False)
    columns: Array | slice = field(compare=False)


class Parameters:
    """The estimates of a fit. Each is computed when first asked for, and shared by its results."""

    def __init__(self, training: Training) -> None:
        self.training, self.fit, self.rows = training, training.fit, training.rows
        self.linear = isinstance(self.fit.mean, FittedLinear)
        self.given_mean = isinstance(self.fit.mean, Prefit)
        #: Whether the covariance that is used is the one whose likelihood was maximised.
        self.joint = self.fit.likelihood is self.fit.covariance
        likelihood = self.fit.likelihood
        cholesky = likelihood if isinstance(likelihood, FittedCholesky) else None
        #: The covariance, if its coefficients are among the parameters.
        self.cholesky = cholesky if self.joint else None
        #: n/(n - p) where the fit is R's ``lm``, and otherwise None.
        self.inflation = None if cholesky is None else cholesky.inflation
        self.penalised = likelihood.penalised
        self.weighted = training.schema.weights is not None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def mean_columns(self) -> Array:
        """The columns of the mean's design that have a coefficient in some equation."""
        return self.fit.mean.kept if isinstance(self.fit.mean, FittedLinear) else np.zeros(0, int)

    @cached_property
    def blocks(self) -> list[PlacedBlock]:
        """Each linear predictor: those of the mean, then those of the covariance."""
        rows, mean, end, blocks = self.rows, self.fit.mean, 0, []
        estimates: list[tuple[ParameterBlock, Array, Array | slice]] = []
        if isinstance(mean, FittedLinear):
            for name, kept, coef in zip(rows.outputs, [mean.kept] * len(rows.outputs), mean.coef.T):
                terms = tuple(rows.names("mean")[i] for i in kept)
                block = ParameterBlock("mean", name, name, terms, "mean")
                estimates.append((block, coef[kept], np.searchsorted(self.mean_columns, kept)))
        estimates += [(*own, slice(None)) for own in self.fit.covariance.parameters(rows)]
        for block, values, columns in estimates:
            where, end = slice(end, end + len(values)), end + len(values)
            blocks.append(PlacedBlock(**vars(block), values=values, where=where, columns=columns))
        return blocks

    def blocks_of(self, component: str) -> list[PlacedBlock]:
        """The blocks of one component."""
        return [block for block in self.blocks if block.component == component]

    @property
    def mean_count(self) -> int:
        """The number of the mean's coefficients, which come first."""
        return sum(len(block.terms) for block in self.blocks_of("mean"))

    @cached_property
    def values(self) -> pd.Series:
        """All parameters, by name."""
        names = pd.Series([name for block in self.blocks for name in block.names()], dtype=object)
        # An output "a" with a term "b:c" would share its name with an output "a:b" and "c".
        repeat = names.groupby(names).cumcount()
        unique = [f"{name}#{i + 1}" if i else name for name, i in zip(names, repeat)]
        return pd.Series(np.concatenate([[], *(b.values for b in self.blocks)]), index=unique)

    def formula_terms(self, block: ParameterBlock) -> list[str]:
        """The formula's term behind each of a block's parameters."""
        if block.role in ("", INTERCEPT):
            return list(block.terms)
        designs = self.training.reader.designs
        design = designs.get(block.role, designs["mean"])
        owner = {design.columns[i]: term for term, own in design.term_columns.items() for i in own}
        return [owner.get(column, column) for column in block.terms]

    def no_coefficients(self, wanted: str) -> NotAvailableError:
        """The error for asking a black-box mean for what only coefficients can give."""
        available = "its out-of-fold error in summary(), predict(), diagnose(), mvc.compare()"
        if self.fit.mean.estimators(self.rows.outputs):
            available += ", the fitted objects in mean_estimators"
        if len(self):
            available += ", tests of the covariance's parameters in params"
        return NotAvailableError(
            f"The mean is a black box ({self.fit.mean.describe()[0]}) with no coefficients "
            f'here, so there is no {wanted}. Use mean="linear" for that. Available: {available}.'
        )

    # The training rows

    def labelled(self, values: Array) -> pd.DataFrame:
        """A copy of ``values (n, k)``, with the rows' index and the outputs' names."""
        index = self.training.frame.index[self.training.positions]
        return pd.DataFrame(values, index=index, columns=list(self.rows.outputs), copy=True)

    @cached_property
    def designs(self) -> dict[str, Array]:
        """For each component, the columns that its blocks use."""
        designs = {"mean": self.rows.design("mean")[:, self.mean_columns]} if self.linear else {}
        if self.cholesky:
            pairs = zip(self.cholesky.designs(self.rows), self.cholesky.kept)
            designs["logvar"], designs["dependence"] = (design[:, kept] for design, kept in pairs)
        return designs

    def design(self, block: PlacedBlock) -> Array:
        """(n, terms): a column for each of the block's parameters."""
        if not block.role:
            return np.ones((len(self.rows), len(block.terms)))
        return self.designs[block.component][:, block.columns]

    @cached_property
    def observed(self) -> dict[str, Array]:
        """For each block's response, a mask of the rows that have it."""
        rows = self.rows
        return dict(zip(rows.outputs, ~np.isnan(rows.y).T)) | {"": np.ones(len(rows), bool)}

    @property
    def resid(self) -> Array:
        """(n, k); NaN where an output is missing."""
        return self.rows.y - self.fit.center

    @cached_property
    def innovations(self) -> Array:
        """(n, k): each residual, standardised given the observed ones before it."""
        return self.training.own_moments.innovations(self.rows.y)

    @property
    def df_resid(self) -> int:
        """Rows less the coefficients of the longest linear mean equation."""
        return len(self.rows) - max((len(b.terms) for b in self.blocks_of("mean")), default=0)

    # The likelihood

    @cached_property
    def curvature(self) -> Curvature:
        """The derivatives of the likelihood behind the parameters."""
        if len(self) > MAX_PARAMETERS:
            raise TooLargeError(
                f"Standard errors for {len(self):,} parameters would exhaust memory: the "
                f"limit is {MAX_PARAMETERS:,}. Use fewer terms or outputs. Sets are not affected."
            )
        with one_thread():
            rows, center = self.rows, self.fit.center
            own = self.fit.likelihood.curvature(rows, center, self.fit.mean.design(rows, center))
            if self.joint or len(self) == self.mean_count:
                return own
            second = self.fit.covariance.curvature(rows, center, MeanDesign.fixed(center))
            return own.followed_by(second, len(self.blocks_of("mean")))

    @cached_property
    def bread(self) -> tuple[Array, Array]:
        """The inverse of the penalised information, and the directions (P, m) where it has none."""
        matrix, penalty = self.curvature.information, self.curvature.penalty
        matrix = matrix if penalty is None else matrix + penalty
        scale = np.abs(np.diag(matrix))
        scale = np.where(scale > 0, scale, 1.0) ** -0.5
        balanced = matrix * scale * scale[:, None]
        factor, failed = linalg.lapack.dpotrf(balanced, lower=True)
        if not failed and np.diag(factor).min() > 1e-4:
            inverse = np.tril(linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0])
            inverse += np.tril(inverse, -1).T
            return inverse * scale * scale[:, None], np.zeros((len(scale), 0))
        values, vectors = np.linalg.eigh(balanced)
        vectors, known = vectors * scale[:, None], values > 1e-12
        return (vectors[:, known] / values[known]) @ vectors[:, known].T, vectors[:, ~known]

    def reported(self, matrix: Array) -> Array:
        """The rows of `matrix`, mapped from the likelihood's coordinates to the parameters."""
        maps = self.curvature.to_params
        return np.vstack([to @ matrix[block.where] for to, block in zip(maps, self.blocks)])

    @cached_property
    def llf(self) -> float:
        """The log-likelihood of the training rows' observed outputs."""
        moments = self.training.own_moments
        if self.joint and self.inflation is not None:
            moments = moments.scaled(np.array([1 / self.inflation]))
        return float(self.rows.unit_weights() @ moments.measure(self.rows.y).log_density())

    @property
    def edf(self) -> float:
        """The effective number of parameters; NaN for a flexible mean or covariance."""
        return self._effective_count if self.linear or self.given_mean else np.nan

    @cached_property
    def _effective_count(self) -> float:
        count = len(self) + self.fit.covariance.free_parameters()
        if self.penalised and self.cholesky:
            count -= np.sum(self.bread[0] * self.curvature.penalty)
        return float(count)

    @cached_property
    def covariance_parameters(self) -> float:
        """The effective number of parameters of the likelihood's covariance, for each output."""
        k = len(self.rows.outputs)
        return (self._effective_count - self.mean_count) / k if self.joint else (k + 1) / 2

    @property
    def variance_slopes(self) -> float:
        """The effective number of slopes in the covariance, for each output."""
        constant = (len(self.rows.outputs) + 1) / 2
        return max(self.covariance_parameters - constant, 0.0) if self.cholesky else 0.0

    def criterion(self, name: str) -> float:
        """``"AIC"`` or ``"BIC"``."""
        if self.weighted:
            raise NotAvailableError(
                f"With sampling_weights this is a pseudo-likelihood, which has no {name}. "
                "Compare models with wald_test, or on test rows with mvc.compare."
            )
        return -2 * self.llf + (2.0 if name == "AIC" else math.log(len(self.rows))) * self.edf

    def covariance_factor(self) -> float:
        """The outputs' covariance over their scatter matrix."""
        df = self.fit.covariance.df
        if df <= 2:
            raise NotAvailableError(
                f"Student's t with df = {df:.3g} has no covariance. get_prediction(new).cov holds "
                "its scatter matrix; or fix df above 2 with mvc.StudentT(df)."
            )
        return 1.0 if is_gaussian(df) else df / (df - 2)
