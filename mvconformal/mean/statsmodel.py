"""A statsmodels model class as the mean, fitted output by output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array
from ..basis import Basis, named_basis
from ..exceptions import MeanModelWarning, NotAvailableError, warn
from ..parallel import Workers
from ..rows import Rows
from .crossfit import cross_fit
from .protocol import FittedMean, Mean


def is_model_class(value: object) -> bool:
    """Whether `value` is a statsmodels model class, or a partial of one."""
    from statsmodels.base.model import Model

    inner = value.func if isinstance(value, partial) else value
    return isinstance(inner, type) and issubclass(inner, Model)


_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.positive,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
}


def _predict(fitted: tuple[Any, Array], rows: Rows) -> Array:
    results, kept = fitted
    return np.asarray(results.predict(rows.design("mean")[:, kept]), float)


def _needs_trust(what: str) -> NotAvailableError:
    return NotAvailableError(
        f"{what} needs statsmodels' own objects, which a saved fit keeps as a pickle. Open it with "
        "mvc.load(path, trusted=True), or refit with update(mean=...)."
    )


@dataclass(frozen=True, eq=False)
class Estimated:
    """One output's fit as plain numbers, on the design columns `kept`. `df` is that of its tests.

    `link` is None unless the prediction is a known function of ``design @ coef``.
    """

    kept: Array
    coef: Array
    errors: Array
    df: float
    link: str | None

    @classmethod
    def of(cls, fitted: tuple[Any, Array], rows: Rows) -> Estimated:
        """From statsmodels' results, whose link is told by their predictions for `rows`."""
        results, kept = fitted
        coef, errors = (np.asarray(v, float)[: len(kept)] for v in (results.params, results.bse))
        index, predicted = rows.design("mean")[:, kept] @ coef, _predict(fitted, rows)
        with np.errstate(over="ignore"):
            same = (n for n, f in _LINKS.items() if np.allclose(f(index), predicted, 1e-12, 0))
            link = next(same, None)
        return cls(kept, coef, errors, float(results.df_resid) if results.use_t else np.inf, link)

    def table(self, alpha: float) -> dict[str, Array]:
        """The columns of a table of coefficients."""
        letter, ratio = "t" if np.isfinite(self.df) else "z", self.coef / self.errors
        half = self.errors * stats.t.isf(alpha / 2, self.df)
        return {
            "coef": self.coef,
            "std err": self.errors,
            letter: ratio,
            f"P>|{letter}|": 2 * stats.t.sf(np.abs(ratio), self.df),
            f"[{alpha / 2:g}": self.coef - half,
            f"{1 - alpha / 2:g}]": self.coef + half,
        }


@dataclass(frozen=True, eq=False)
class StatsmodelsMean(Mean):
    """``factory(endog, exog).fit()`` for each output, on the design with its intercept."""

    factory: Any

    def _optional(self) -> tuple[str, ...]:
        return ("factory",)

    def _fit_one(self, rows: Rows, batch: Sequence[int]) -> tuple[Any, Array]:
        from statsmodels.discrete.discrete_model import DiscreteModel

        design = rows.design("mean")
        kept = Basis.of(design).kept
        model = self.factory(rows.y[:, batch[0]], design[:, kept])
        return model.fit(**({"disp": 0} if isinstance(model, DiscreteModel) else {})), kept

    def _fit(self, rows: Rows, workers: Workers) -> tuple[FittedStatsmodels, Array]:
        if self.factory is None:
            raise _needs_trust("A refit")
        named_basis(rows, "mean")
        if rows.weights is not None:
            warn(
                "A statsmodels mean is fitted without the sampling weights. The covariance and "
                'the calibration still use them; mean="linear" uses them throughout.',
                MeanModelWarning,
            )
        batches = [[j] for j in range(rows.y.shape[1])]
        # statsmodels changes the warning filters as it works, which is not safe in threads.
        models, center = cross_fit(rows, batches, self._fit_one, _predict, workers.serial())
        equations = tuple(Estimated.of(model, rows) for model in models)
        name, results = type(models[0][0].model).__name__, tuple(model[0] for model in models)
        return FittedStatsmodels(name, rows.names("mean"), equations, results), center


@dataclass(frozen=True, eq=False)
class FittedStatsmodels(FittedMean):
    """An equation for each output. `results` are statsmodels' own; None after an untrusted load."""

    name: str
    terms: tuple[str, ...]
    equations: tuple[Estimated, ...]
    results: tuple[Any, ...] | None

    def _optional(self) -> tuple[str, ...]:
        return ("results",) if all(equation.link for equation in self.equations) else ()

    def predict(self, rows: Rows, workers: Workers) -> Array:
        design, columns = rows.design("mean"), []
        for j, equation in enumerate(self.equations):
            if equation.link is not None:
                columns.append(_LINKS[equation.link](design[:, equation.kept] @ equation.coef))
            else:
                assert self.results is not None
                columns.append(_predict((self.results[j], equation.kept), rows))
        return np.column_stack(columns)

    def describe(self) -> tuple[str, list[str]]:
        return self.name, [f"The mean's coefficients and standard errors are {self.name}'s own."]

    def estimators(self, outputs: Sequence[str]) -> dict[str, Any]:
        if self.results is None:
            raise _needs_trust("mean_estimators")
        return dict(zip(outputs, self.results))

    def tables(
        self, outputs: Sequence[str], alpha: float
    ) -> dict[str, dict[str, dict[str, float]]]:
        return {
            f"Mean of {name}": {
                column: {self.terms[i]: value for i, value in zip(equation.kept, values)}
                for column, values in equation.table(alpha).items()
            }
            for name, equation in zip(outputs, self.equations)
        }
