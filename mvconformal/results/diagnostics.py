"""`Diagnostics`: how sets fare on test rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import plots
from ..conformal import View
from ..conformal.calibrator import shares_of_groups
from ..core.arrays import Array, members_of
from ..diagnostics.coverage import Coverage, effective_size
from ..diagnostics.ert import Estimate, ert
from ..diagnostics.slabs import worst_slab
from ..estimation.calibration import seen_before
from ..exceptions import ArgumentError, DataError, GuaranteeWarning, warn
from ..frames.inputs import column_of, has_column
from ..prediction.predictor import NewRows, Predictor
from ..reporting.tables import Summary, Table, number

#: A number with more distinct values than `_LEVELS` is cut into `_BINS` quantile bins.
_LEVELS, _BINS = 10, 5


def binned(column: pd.Series) -> pd.Series:
    """A column as categories, with a category of its own for missing values."""
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > _LEVELS:
        values = column.astype(float)
        edges = np.nanquantile(values, np.arange(1, _BINS) / _BINS, method="lower")
        # A value that would fill a bin gets one to itself.
        shares = values.value_counts(normalize=True)
        heavy = shares.index[shares > 1 / _BINS].to_numpy()
        edges = np.unique(np.concatenate([edges, heavy, np.nextafter(heavy, -np.inf)]))
        code = np.where(values.isna(), -1, np.searchsorted(edges, values))
        ranges = values[code >= 0].groupby(code[code >= 0]).agg(["min", "max"])
        labels: list[str] = []
        for digits in (4, 8, 17):
            labels = [f"{a:.{digits}g} to {b:.{digits}g}" for a, b in ranges.to_numpy()]
            if len(set(labels)) == len(labels):
                break
        code = np.where(code < 0, -1, np.searchsorted(ranges.index, code))
        column = pd.Series(pd.Categorical.from_codes(code, labels), column.index, name=column.name)
    elif pd.api.types.is_datetime64_any_dtype(column) and column.nunique() > _LEVELS:
        column = pd.qcut(column, _BINS, duplicates="drop")
    column = column.astype("category").cat.remove_unused_categories()
    if column.isna().any():
        column = column.cat.add_categories("(missing)").fillna("(missing)")
    return column


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Coverage and size of the sets on test rows. It comes from `ConformalResults.diagnose`.

    Only rows with a set and something observed to judge are counted.

    Attributes
    ----------
    alpha : float
        The miss rate aimed at.
    guarantee : str
        What the sets promise.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes()
    >>> res = mvc.mvreg("cbind(glucose, cholesterol) ~ age + bmi", data[:300]).fit()
    >>> check = res.diagnose(data[300:], by="sex")
    >>> check.nobs, list(check.by_group.columns)
    (142, ['nobs', 'coverage', 'lower', 'upper', 'width'])
    """

    alpha: float
    guarantee: str
    _axes: tuple[str, ...]
    _inside: Array
    _widths: Array
    _weights: Array | None
    _groups: Array | None
    _by: pd.DataFrame | None
    _features: pd.DataFrame
    _variables: pd.DataFrame
    _calibration_size: float
    _left_out: int
    _reused: int
    _seed: int
    #: Whether the promise gives each group the same mass.
    _over_groups: bool

    @classmethod
    def _of(
        cls, predictor: Predictor, frame: pd.DataFrame, alpha: float, view: View, by: Any
    ) -> Diagnostics:
        trained, schema = predictor.trained, predictor.trained.schema
        new = predictor.read(frame, view.given, view.outputs_used())
        sets = predictor.sets(new, alpha, view)
        seen = view.score(sets._law, view.target(new.y))
        judged, weights = seen.dim > 0, schema.read_weights(frame)
        if weights is not None:
            judged &= weights > 0
        if not judged.any():
            raise DataError(
                f"Of the {len(frame)} test rows, 0 have their predictors and an output to judge."
            )
        reused = seen_before(trained, predictor.calibration, frame)
        if reused:
            warn(
                f"{reused} of the {len(frame)} test rows trained or calibrated this fit, so their "
                "coverage is no evidence. Diagnose on other rows.",
                GuaranteeWarning,
            )
        groups = None
        if schema.groups is not None and has_column(frame, schema.groups):
            groups = pd.factorize(column_of(frame, schema.groups, "groups"))[0][judged]
        named = isinstance(by, list) and (
            len(by) != len(frame) or all(isinstance(v, str) and has_column(frame, v) for v in by)
        )
        keys = by if named else [] if by is None else [by]
        split = None
        if keys:
            columns = [binned(column_of(frame, key, "by")[judged]) for key in keys]
            split = pd.concat([column.reset_index(drop=True) for column in columns], axis=1)
        labels = predictor.calibration.labels
        size: float = sum(map(len, sets._calibrator.samples))
        if labels.groups is not None:
            size = len(np.unique(labels.groups))
        elif labels.weights is not None:
            size *= effective_size(labels.weights) / len(labels.weights)
        return cls(
            alpha,
            sets.guarantee,
            view.names,
            sets._calibrator.contains(seen, sets._threshold)[judged],
            sets.width.to_numpy()[judged],
            None if weights is None else weights[judged],
            groups,
            split,
            _features(new, view, judged),
            _variables(frame, schema.variables, new, view, judged),
            size,
            int((~judged).sum()),
            reused,
            trained.workers.seed,
            groups is not None and labels.groups is not None and weights is None,
        )

    def __repr__(self) -> str:
        return (
            f"<Diagnostics: coverage {self.coverage:.3f} on {self.nobs} rows, aimed at "
            f"{1 - self.alpha:g}; mean width {self.width:.4g}>"
        )

    def _coverage(self, rows: Array | slice = slice(None)) -> Coverage:
        weights, groups = (None if v is None else v[rows] for v in (self._weights, self._groups))
        return Coverage.of(self._inside[rows], weights, groups)

    def _promised(self) -> Coverage:
        """The coverage that the guarantee is about."""
        if self._groups is None or not self._over_groups:
            return self._coverage()
        return Coverage.of(self._inside, shares_of_groups(self._groups), self._groups)

    def _width(self, rows: Array | slice = slice(None)) -> float:
        weights = None if self._weights is None else self._weights[rows]
        return float(np.average(self._widths[rows], weights=weights))

    @property
    def nobs(self) -> int:
        """The number of rows judged."""
        return len(self._inside)

    @property
    def coverage(self) -> float:
        """The share of rows inside their sets."""
        return self._coverage().share

    @property
    def coverage_ci(self) -> tuple[float, float]:
        """The exact binomial 95% interval for the coverage of this fitted set.

        With weights or groups it uses the effective number of rows.
        """
        return self._coverage().interval()

    @property
    def width(self) -> float:
        """The mean of ``volume ** (1 / p)``."""
        return self._width()

    def _table(self, by: pd.DataFrame) -> pd.DataFrame:
        grouped = by.groupby([by.iloc[:, j] for j in range(by.shape[1])], observed=True)
        code, lines = grouped.ngroup().to_numpy(), []
        for rows in members_of(code):
            coverage = self._coverage(rows)
            lines.append((len(rows), coverage.share, *coverage.interval(), self._width(rows)))
        columns = ["nobs", "coverage", "lower", "upper", "width"]
        return pd.DataFrame(lines, index=grouped.size().index, columns=columns)

    @cached_property
    def by_group(self) -> pd.DataFrame | None:
        """Rows, coverage, its 95% interval and width for each value of ``by``; None without it."""
        return None if self._by is None else self._table(self._by)

    @cached_property
    def _ert(self) -> Estimate:
        features = self._features.to_numpy(float)
        return ert(features, self._inside, self.alpha, self._weights, self._groups, self._seed)

    @property
    def ert(self) -> float:
        """How uneven coverage is: a lower bound on ``E|P(covered | x) - (1 - alpha)|``.

        It is cross-fitted: near 0, on either side, when coverage is even, and NaN with fewer than
        50 rows. x is the predictors, and any outputs that are given.
        """
        return self._ert.value

    @property
    def ert_se(self) -> float:
        """A conservative standard error of `ert`."""
        return self._ert.error

    @cached_property
    def _slab(self) -> Coverage | None:
        features = self._features.to_numpy(float)
        return worst_slab(features, self._inside, self._weights, self._groups, self._seed)

    @property
    def wsc(self) -> float:
        """Coverage in the worst slab that holds a tenth of the rows; NaN with fewer than 100 rows.

        The slab is searched on one half of the rows and measured on the other. The paper's figure
        does both on the same rows, which makes it much lower, so the two are not comparable.
        """
        return np.nan if self._slab is None else self._slab.share

    @cached_property
    def _along(self) -> list[tuple[float, str, pd.DataFrame]]:
        """For each predictor, a p-value for even coverage and its table; the least even first."""
        found, overall = [], self._coverage()
        variance = overall.share * (1 - overall.share)
        for name in self._variables:
            bins = binned(self._variables[name])
            parts = [self._coverage(rows) for rows in members_of(bins.cat.codes.to_numpy())]
            # A bin that expects under two misses would look significant on one or two.
            parts = [part for part in parts if part.size * variance >= 2]
            chi2 = sum(part.size * (part.share - overall.share) ** 2 for part in parts)
            p = stats.chi2.sf(chi2 / variance, len(parts) - 1) if len(parts) > 1 else 1.0
            found.append((float(p) * self._variables.shape[1], name, self._table(bins.to_frame())))
        return sorted(found, key=lambda item: item[0])

    def _evenness(self) -> str:
        if np.isnan(self.ert):
            return "There are too few rows to tell whether coverage is even."
        clear = [
            f"{name} (from {table['coverage'].min():.0%} where it is "
            f"{table['coverage'].idxmin()}, to {table['coverage'].max():.0%})"
            for p, name, table in self._along[:3]
            if p < 0.025
        ]
        remedy = 'Try covariance="auto", more terms in scale, or strata=.'
        if clear:
            return f"Coverage is uneven along {'; '.join(clear)}. {remedy}"
        # ERT also counts a shortfall that is the same everywhere.
        if self.ert - abs(self.coverage - 1 + self.alpha) > 1.96 * self.ert_se:
            return f"Coverage is uneven, though along no one predictor by itself. {remedy}"
        if self.ert > 1.96 * self.ert_se:
            return (
                f"ERT is above zero by more than chance, but it also counts the overall gap of "
                f"{100 * abs(self.coverage - 1 + self.alpha):.1f} points from the level. Beyond "
                "that gap, these rows cannot tell whether coverage is even."
            )
        if self.ert < -1.96 * self.ert_se:
            return (
                "ERT is below zero by more than chance, which happens when the test rows depend "
                "on each other. It then says nothing of whether coverage is even."
            )
        return "There is no sign that coverage is uneven along the predictors."

    def plot(self, along: Any = None, *, ax: Any = None) -> Any:
        """Coverage with 95% bands, by group and along predictors.

        Parameters
        ----------
        along : str or list of str, optional
            Predictors, or columns of the design. By default, the three predictors along which
            coverage is least even.
        ax : Axes or array of Axes, optional
            One for each panel. A single one gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tables = {name: table for _, name, table in self._along}
        names = list(tables)[:3] if along is None else [along] if isinstance(along, str) else along
        for name in set(names) - set(tables):
            if name not in self._features:
                raise ArgumentError(f"along names {name!r}, but the predictors are {list(tables)}.")
            tables[name] = self._table(binned(self._features[name]).to_frame())
        panels = [(name, tables[name]) for name in names]
        if self.by_group is not None:
            group = _flat(self.by_group)
            first = [(group.index.name, group)]
            panels = first + panels if along is None else panels + first
        panels = panels or [("", self._table(pd.DataFrame({"": ["all rows"] * self.nobs})))]
        return plots.load("coverage").coverage(panels, 1 - self.alpha, ax)

    def _verdict(self) -> str:
        if self._reused:
            return (
                f"{self._reused} of these rows trained or calibrated the fit, so this coverage is "
                "no evidence."
            )
        z, level = self._promised().z_score(self.alpha, self._calibration_size), 1 - self.alpha
        what = "The mean over groups" if self._over_groups else "Coverage"
        chance = "chance in the calibration and test rows"
        if abs(z) < 1.96:
            return f"{what} is consistent with {100 * level:g}%, allowing for {chance}."
        return (
            f"{what} is {'above' if z > 0 else 'below'} {100 * level:g}% by more than {chance} "
            f"explains (z = {z:.1f}). The test rows may differ from the calibration rows"
            + (", or scores may be tied, as with counts." if z > 0 else ".")
        )

    def summary(self) -> Summary:
        """The figures as a statsmodels ``Summary``, with a verdict in words."""
        low, high = self.coverage_ci
        left = {
            "Level": f"{100 * (1 - self.alpha):g}%",
            "Coverage": f"{self.coverage:.1%}",
            "95% interval": f"{low:.1%} to {high:.1%}",
            "Guarantee": self.guarantee,
        }
        if self._over_groups:
            left["Mean over groups"] = f"{self._promised().share:.1%}"
        right = {"Test rows": str(self.nobs), "Mean width": number(self.width)}
        notes = [self._verdict(), self._evenness()]
        if not np.isnan(self.ert):
            right["ERT (std. err.)"] = f"{self.ert:.1%} ({self.ert_se:.1%})"
            notes.append(
                "ERT is a lower bound on the mean gap between local coverage and the level."
            )
        if not np.isnan(self.wsc):
            right["Worst slab"] = f"{self.wsc:.1%}"
            notes[-1] += " The worst slab is found on half of the rows, and measured on the rest."
        tables = [Summary.header("Coverage on Test Rows", left, right)]
        if self.by_group is not None:
            table = _flat(self.by_group).rename(
                columns={"nobs": "rows", "lower": "[0.025", "upper": "0.975]"}
            )
            tables.append(Table.of_numbers(f"By {table.index.name}", table.to_dict()))
        if self._left_out:
            notes.append(
                f"{self._left_out} row(s) had no set or nothing to judge, and are left out."
            )
        return Summary(tables, notes)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table by group, with one level of text as its index."""
    name = ", ".join(str(name or "group") for name in table.index.names)
    labels = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in table.index]
    return table.set_axis(pd.Index(labels, name=name))


def _variables(
    frame: pd.DataFrame, names: Sequence[str], new: NewRows, view: View, judged: Array
) -> pd.DataFrame:
    """The predictors as the user knows them, and any revealed outputs."""
    columns = {name: column_of(frame, name, "").array[judged] for name in names}
    columns |= {new.rows.outputs[j]: new.y[judged, j] for j in view.given}
    return pd.DataFrame(columns, index=pd.RangeIndex(judged.sum()))


def _features(new: NewRows, view: View, judged: Array) -> pd.DataFrame:
    """What coverage should not depend on: the predictors, and any revealed outputs."""
    rows = new.rows
    columns: dict[str, Array] = {}
    for role, names in rows.columns.items():
        columns.update(zip(names, rows.designs[role].T))
    columns.pop("Intercept", None)
    columns.update({rows.outputs[j]: new.y[:, j] for j in view.given})
    kept = {name: values[judged] for name, values in columns.items()}
    return pd.DataFrame(kept, index=pd.RangeIndex(judged.sum()))
