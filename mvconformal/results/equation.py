"""`Equation`: one equation of a fit, shaped like the results of a single regression."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.basis import Basis
from ..core.rows import INTERCEPT
from ..exceptions import ArgumentError
from ..prediction.views import output_numbers
from ..reporting.summary import coefficient_tables
from ..reporting.tables import Summary
from ..reporting.verbs import no_coefficients

if TYPE_CHECKING:
    from .estimates import Estimates


class Equation:
    """One equation, with bare term names. It comes from `ConformalResults.equation`.

    It stands beside OLS fits in statsmodels' ``summary_col``, and in stargazer. It has
    ``params``, ``bse``, ``tvalues`` and ``pvalues``, as in the whole fit. ``nobs`` counts the
    training rows in which the output is observed, ``df_resid`` those less the coefficients, and
    ``df_model`` the slopes. A mean equation also has ``fittedvalues`` and ``resid`` on those rows,
    ``rsquared`` and ``rsquared_adj``.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age", mvc.datasets.diabetes()).fit()
    >>> list(res.equation("ldl").params.index)
    ['Intercept', 'age']
    """

    def __init__(self, res: Estimates, name: str) -> None:
        blocks = {block.label: (block, where) for block, where in res._inference.blocks}
        outputs = tuple(res.output_names)
        if name not in blocks:
            try:
                name = outputs[output_numbers([name], outputs, "equation")[0]]
            except ArgumentError:
                known = list(dict.fromkeys([*outputs, *filter(None, blocks)]))[:30]
                raise ArgumentError(f"There is no equation {name!r}. There are {known}.") from None
            if name not in blocks:
                raise no_coefficients(res, f"equation for {name!r}")
        self._res, (self._block, self._where) = res, blocks[name]
        self._terms = list(self._block.terms)
        self.params, self.bse, self.tvalues, self.pvalues = (
            values.iloc[self._where].set_axis(self._terms)
            for values in (res.params, res.bse, res.tvalues, res.pvalues)
        )
        self.cov_type, self.use_t = res.cov_type, res.use_t
        self.model = SimpleNamespace(
            endog_names=name, exog_names=self._terms, data=SimpleNamespace(param_names=self._terms)
        )
        response = self._block.response or outputs[0]
        seen = res.resid[response].notna().to_numpy()
        role = self._block.role or INTERCEPT
        # As in statsmodels, indicators that add up to one count as a constant.
        constant = Basis.of(res._trained.rows.design(role)).spans_constant()
        self.nobs, self.df_model = int(seen.sum()), len(self._terms) - constant
        self.df_resid = self.nobs - len(self._terms)
        if self._block.component == "mean":
            self.fittedvalues, self.resid = res.fittedvalues[name][seen], res.resid[name][seen]
            y, weights = self.fittedvalues + self.resid, res._trained.rows.unit_weights()[seen]
            y -= np.average(y, weights=weights) if constant else 0.0
            unexplained = float(weights @ self.resid**2 / (weights @ y**2))
            self.rsquared = 1 - unexplained
            self.rsquared_adj = 1 - unexplained * (self.nobs - constant) / max(self.df_resid, 1)

    def __repr__(self) -> str:
        return f"<Equation: {self.model.endog_names}; {len(self._terms)} terms>"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns 0 and 1."""
        return self._res.conf_int(alpha).iloc[self._where].set_axis(self._terms)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        block = self._res._cov.to_numpy()[self._where, self._where]
        return pd.DataFrame(block, index=self._terms, columns=self._terms, copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The equation's table of coefficients."""
        tables = coefficient_tables(self._res, [(self._block, self._where)], alpha)
        errors = self._res._errors
        return Summary(
            tables, [errors.describe(), *self._res._inference.notes(errors, self._where)]
        )
