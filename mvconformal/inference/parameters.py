"""Parameters, their covariance, and the likelihood of a fit, each computed when asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Array, cross
from ..core.basis import Basis
from ..core.parallel import one_thread
from ..covariance.cholesky.model import FittedCholesky
from ..covariance.protocol import Curvature, ParameterBlock
from ..estimation.cov_type import CovType
from ..estimation.training import Training
from ..exceptions import IdentificationWarning, NotAvailableError, TooLargeError, warn
from ..mean import FittedLinear, Prefit
from .pvalues import small_sample_note
from .wald_laws import WaldLaws

#: The covariance of the parameters is a dense matrix, and several are held at once.
MAX_PARAMETERS = 10_000


class Inference:
    """The estimates of a fit, for any choice of standard errors."""

    def __init__(self, trained: Training) -> None:
        self.trained, self.fit = trained, trained.fit
        self.linear = isinstance(self.fit.mean, FittedLinear)
        #: Whether the covariance that is used is the one whose likelihood was maximised.
        self.joint = self.fit.likelihood is self.fit.covariance
        likelihood = self.fit.likelihood
        self.cholesky = likelihood if isinstance(likelihood, FittedCholesky) else None
        #: n/(n - p) where the fit is R's ``lm``, and otherwise None.
        self.inflation = None if self.cholesky is None else self.cholesky.inflation
        self.penalised = likelihood.penalised
        self._nested: dict[CovType, Array] = {}

    @cached_property
    def _estimates(self) -> list[tuple[ParameterBlock, Array]]:
        rows, mean = self.trained.rows, self.fit.mean
        estimates = []
        if isinstance(mean, FittedLinear):
            terms = tuple(rows.names("mean")[i] for i in mean.kept)
            for name, coef in zip(rows.outputs, mean.coef[mean.kept].T):
                estimates.append((ParameterBlock("mean", name, name, terms, "mean"), coef))
        return estimates + self.fit.covariance.parameters(rows)

    @cached_property
    def blocks(self) -> list[tuple[ParameterBlock, slice]]:
        """Each linear predictor, and where its parameters stand."""
        ends = np.cumsum([len(values) for _, values in self._estimates], dtype=int).tolist()
        return [(b, slice(end - len(v), end)) for (b, v), end in zip(self._estimates, ends)]

    @cached_property
    def params(self) -> pd.Series:
        """All parameters, by name."""
        names = pd.Series([n for block, _ in self.blocks for n in block.names()], dtype=object)
        # An output "a" with a term "b:c" would share its name with an output "a:b" and "c".
        repeat = names.groupby(names).cumcount()
        unique = [f"{name}#{i + 1}" if i else name for name, i in zip(names, repeat)]
        return pd.Series(np.concatenate([[], *(v for _, v in self._estimates)]), index=unique)

    @cached_property
    def designs(self) -> dict[str, Array]:
        """For each component, its design in the training rows, with a column for each term."""
        rows, mean, designs = self.trained.rows, self.fit.mean, {}
        if isinstance(mean, FittedLinear):
            designs["mean"] = rows.design("mean")[:, mean.kept]
        if self.cholesky and self.joint:
            pairs = zip(self.cholesky.designs(rows), self.cholesky.kept)
            designs["logvar"], designs["dependence"] = (design[:, kept] for design, kept in pairs)
        return designs | {"family": np.ones((len(rows), 1))}

    @cached_property
    def observed(self) -> dict[str, Array]:
        """For each block's response, a mask of the training rows that have it."""
        rows = self.trained.rows
        return dict(zip(rows.outputs, ~np.isnan(rows.y).T)) | {"": np.ones(len(rows), bool)}

    @cached_property
    def innovations(self) -> Array:
        """(n, k): each training residual, standardised given the observed ones before it."""
        return self.trained.own_moments.innovations(self.trained.rows.y)

    def nested(self, errors: CovType) -> Array:
        """A mask of the parameters that rest on one cluster, date or row: they have no sandwich."""
        if errors.kind == "nonrobust":
            return np.zeros(len(self.params), bool)
        if errors not in self._nested:
            pairs, found = errors.pairs(len(self.trained.rows)), {}
            mask = np.zeros(len(self.params), bool)
            for block, where in self.blocks:
                observed = self.observed[block.response]
                key = block.component, np.packbits(observed).tobytes()
                if key not in found:
                    found[key] = pairs.nested_columns(self.designs[block.component], observed)
                mask[where] = found[key]
            self._nested[errors] = mask
        return self._nested[errors]

    def nested_note(self, errors: CovType, among: Array | slice = slice(None)) -> str:
        """Why some of the parameters `among` all have no standard error; empty if that is none."""
        terms = np.array([term for block, _ in self.blocks for term in block.terms], object)
        names = list(dict.fromkeys(terms[among][self.nested(errors)[among]]))
        if not names:
            return ""
        more = f" and {len(names) - 4} more" if len(names) > 4 else ""
        return (
            f"The coefficients of {', '.join(names[:4])}{more} rest on a single {errors.unit}, so "
            f"their {errors.kind} standard errors cannot be estimated, and are NaN. The others "
            'are not affected. Only cov_type="nonrobust" can test these.'
        )

    def notes(self, errors: CovType, among: slice = slice(None)) -> list[str]:
        """Sentences for a summary, on the standard errors that cannot be had or trusted."""
        notes = self.nested_note(errors, among), small_sample_note(WaldLaws(self, errors), among)
        return list(filter(None, notes))

    @cached_property
    def curvature(self) -> Curvature:
        """The derivatives of the likelihood behind the parameters."""
        if len(self.params) > MAX_PARAMETERS:
            raise TooLargeError(
                f"Standard errors for {len(self.params):,} parameters would exhaust memory: the "
                f"limit is {MAX_PARAMETERS:,}. Use fewer terms or outputs. Sets are not affected."
            )
        with one_thread():
            rows, center = self.trained.rows, self.fit.center
            return self.fit.likelihood.curvature(rows, center, self.fit.mean.design(rows, center))

    @cached_property
    def _bread(self) -> tuple[Array, Array]:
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

    def _reported(self, matrix: Array) -> Array:
        """The rows of `matrix`, mapped from the likelihood's coordinates to the parameters."""
        maps = self.curvature.to_params
        parts = [to @ matrix[where] for to, (_, where) in zip(maps, self.blocks)]
        return np.vstack(parts)

    def cov(self, errors: CovType) -> pd.DataFrame:
        """The covariance of `params`."""
        index, n = self.params.index, len(self.trained.rows)
        if not len(index):
            return pd.DataFrame(index=index, columns=index, dtype=float)
        (bread, flat), penalty = self._bread, self.curvature.penalty
        sizes = np.array([len(block.terms) for block, _ in self.blocks])
        if errors.kind == "nonrobust":
            inner = bread
            factor = np.array(
                [(b.component == "mean" and self.inflation) or 1.0 for b, _ in self.blocks]
            )
        else:
            meat = errors.meat(self._scores(errors.kind), n, len(bread))
            inner = bread @ (meat if penalty is None else meat + penalty) @ bread
            factor = self._corrections(errors, sizes)
        root = np.sqrt(np.repeat(factor, sizes))
        matrix = self._reported(self._reported(inner).T) * root * root[:, None]
        unknown = ~(np.diag(matrix) >= 0)
        if flat.size:
            plain = np.diag(self._reported(self._reported(bread).T))
            unknown |= (self._reported(flat) ** 2).sum(axis=1) > 1e-6 * plain
        nested = self.nested(errors)
        unknown &= ~nested
        if unknown.any():
            cause = "The likelihood is flat in" if flat.size else "Too few clusters for"
            warn(
                f"{cause} {', '.join(index[unknown][:8])}: their standard errors are NaN. Use a "
                "simpler model, or more data.",
                IdentificationWarning,
            )
        matrix[unknown | nested], matrix[:, unknown | nested] = np.nan, np.nan
        return pd.DataFrame((matrix + matrix.T) / 2, index=index, columns=index)

    def _corrections(self, errors: CovType, sizes: Array) -> Array:
        """For each block, the small-sample factor from the rows in which its output is observed."""
        seen, factors = self.observed, np.empty(len(self.blocks))
        responses = [block.response for block, _ in self.blocks]
        for name in dict.fromkeys(responses):
            own = np.array(responses) == name
            factors[own] = errors.correction(seen[name], sizes[own])
            errors.warn_if_rare(name, seen[name], int(sizes[own].max()))
        return factors

    def _scores(self, kind: str) -> Callable[[slice], Array]:
        """Each row's score; under HC2 and HC3, with the mean's part raised by its leverage."""
        if kind not in ("HC2", "HC3"):
            return self.curvature.scores
        rows = self.trained.rows
        x, weights = Basis.of(rows.design("mean")).values, rows.unit_weights()
        leverage = np.empty(rows.y.shape)
        for j, own in enumerate(weights * ~np.isnan(rows.y).T):
            leverage[:, j] = own * np.einsum("np,np->n", x @ np.linalg.pinv(cross(x, own, x)), x)
        if leverage.max() > 1 - 1e-9:
            raise NotAvailableError(
                f"{kind} is not defined where a row has leverage 1 (a level with one row). Use "
                '"HC1", or merge rare levels.'
            )
        raised = (1 - leverage) ** (-0.5 if kind == "HC2" else -1.0)

        def scores(part: slice) -> Array:
            values = self.curvature.scores(part)
            values[:, : x.shape[1] * len(rows.outputs)] *= raised[part].repeat(x.shape[1], axis=1)
            return values

        return scores

    def df_inference(self, errors: CovType) -> float:
        """The degrees of freedom of tests and intervals; infinite for the normal law."""
        exact = self.inflation is not None and self.joint
        if not (exact if errors.use_t is None else errors.use_t):
            return np.inf
        groups = errors.group_count()
        return float(self.df_resid if groups is None else groups - 1)

    @property
    def df_resid(self) -> int:
        """Training rows less the coefficients of one linear mean equation."""
        mean = self.fit.mean
        return len(self.trained.positions) - (
            len(mean.kept) if isinstance(mean, FittedLinear) else 0
        )

    @cached_property
    def llf(self) -> float:
        """The log-likelihood of the training rows' observed outputs."""
        rows, moments = self.trained.rows, self.trained.own_moments
        if self.joint and self.inflation is not None:
            moments = moments.scaled(np.array([1 / self.inflation]))
        return float(rows.unit_weights() @ moments.measure(rows.y).log_density())

    @cached_property
    def edf(self) -> float:
        """The effective number of parameters; NaN for a flexible mean or covariance."""
        if not (self.linear or isinstance(self.fit.mean, Prefit)):
            return np.nan
        return self._effective_count

    @cached_property
    def _effective_count(self) -> float:
        count = len(self.params) + self.fit.covariance.free_parameters()
        if self.penalised and self.joint and self.cholesky:
            count -= np.sum(self._bread[0] * self.curvature.penalty)
        return float(count)

    @cached_property
    def covariance_parameters(self) -> float:
        """The effective number of parameters of the likelihood's covariance, for each output."""
        k = len(self.trained.rows.outputs)
        if not self.joint:
            return (k + 1) / 2
        means = sum(len(block.terms) for block, _ in self.blocks if block.component == "mean")
        return (self._effective_count - means) / k

    @cached_property
    def variance_slopes(self) -> float:
        """The effective number of slopes in the covariance, for each output."""
        if self.cholesky is None or not self.joint:
            return 0.0
        k = len(self.trained.rows.outputs)
        return max(self.covariance_parameters - (k + 1) / 2, 0.0)

    def criterion(self, name: str, cost: float) -> float:
        """``-2 llf + cost * edf``."""
        if self.trained.schema.weights is not None:
            raise NotAvailableError(
                f"With sampling_weights this is a pseudo-likelihood, which has no {name}. "
                "Compare models with wald_test, or on test rows with mvc.compare."
            )
        return -2 * self.llf + cost * self.edf
