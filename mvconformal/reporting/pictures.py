"""The numbers behind the plots of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import plots
from ..elliptical.family import distance_at, is_gaussian, surprisal
from ..exceptions import ArgumentError
from ..formula import as_frame
from ..frames.inputs import column_of
from ..inference import spreads

if TYPE_CHECKING:
    from ..results.estimates import Estimates

_OUTPUTS, _POINTS, _GRID = 6, 5000, 60


def residuals(res: Estimates, ax: Any) -> Any:
    """A row with missing outputs is shown at the distance that is as likely in full dimension."""
    module, trained, k = plots.load("fit"), res._trained, len(res.output_names)
    law, df = trained.own_moments, trained.fit.covariance.df
    seen = law.measure(trained.rows.y)
    d2, partial = seen.d2.copy(), seen.dim < k
    d2[partial] = distance_at(surprisal(d2[partial], seen.dim[partial], df), k, df) ** 2
    # Every one of the largest, where the interest is, and the rest evenly.
    n, gaussian = len(d2), is_gaussian(df)
    ranks = np.unique(np.r_[np.linspace(0, n - 1, _POINTS).astype(int), max(n - 200, 0) : n])
    levels = (ranks + 0.5) / n
    expected = stats.chi2.ppf(levels, k) if gaussian else k * stats.f.ppf(levels, k, df)
    reference = f"χ²({k})" if gaussian else f"{k} × F({k}, {df:.3g})"
    some, size = trained.rows.sample(_POINTS, 0), np.exp(law.logdet() / (2 * k))
    along = size, "Fitted spread (geometric mean sd)"
    if np.ptp(size) < 1e-6 * size.max():
        along = law.center[:, 0], f"Fitted {res.output_names[0]}"
    located = along[0][some], np.sqrt(d2[some]), along[1]
    return module.residuals((expected, np.sort(d2)[ranks], reference), located, ax)


def _is_continuous(res: Estimates, name: str, column: pd.Series) -> bool:
    designs = res._trained.reader.designs.values()
    levelled = any(
        factor.levels is not None and len(factor.levels) >= column.nunique()
        for design in designs
        for factor in design.factors
        if factor.expression.columns == (name,)
    )
    return column.dtype.kind in "iufmM" and not levelled and column.nunique() > 2


def covariance(res: Estimates, predictor: str, at: Mapping[str, Any], ax: Any) -> Any:
    """Along one predictor, with the others held fixed."""
    module, trained = plots.load("fit"), res._trained
    variables = trained.schema.variables
    for name in {predictor, *at} - set(variables):
        raise ArgumentError(
            f"{name!r} is not a predictor of this model, which has {list(variables)[:30]}."
        )
    train, values = trained.frame.iloc[trained.positions], {}
    for name in variables:
        column = column_of(train, name, "").dropna()
        continuous = _is_continuous(res, name, column)
        if name != predictor:
            values[name] = at.get(name, column.median() if continuous else column.mode().iloc[0])
        elif not continuous:
            grid, line = pd.Index(pd.factorize(column, sort=True)[1]), False
        else:
            low, high = column.quantile([0.01, 0.99])
            grid, line = pd.Index([low + (high - low) * t for t in np.linspace(0, 1, _GRID)]), True
    frame = as_frame({predictor: grid, **{name: [v] * len(grid) for name, v in values.items()}})
    batch, shown = trained.reader.read(frame), res.output_names[:_OUTPUTS]
    cov = (
        trained.model.moments(batch).select(np.arange(len(shown))).cov() * res._covariance_factor()
    )
    columns = pd.MultiIndex.from_tuples(spreads.labels(shown))
    curves, errors = pd.DataFrame(spreads.of_cov(cov), index=grid, columns=columns), None
    if res._inference.cholesky and res._inference.joint and len(shown) == len(res.output_names):
        rows = (batch.rows.take(slice(i, i + 1)) for i in range(len(grid)))
        gradients = (spreads.weighted_sum(res, row, np.ones(1))[1] for row in rows)
        errors = pd.DataFrame([spreads.standard_errors(res, g) for g in gradients], grid, columns)
    return module.covariance(curves, errors, predictor, line, ax)
