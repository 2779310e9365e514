"""The front door: formula, rows, split, fit, calibrate."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .conformal.splits import hold_out
from .core.arrays import Array
from .covariance import Covariance, as_covariance
from .elliptical import StudentT
from .estimation.calibration import (
    CalibrationBatch,
    assemble,
    own_caveats,
    refuse_continuous_strata,
)
from .estimation.checks.odd_values import warn_of_odd_values
from .estimation.cov_type import CovType, aligned
from .estimation.cross_validation import cross_validate
from .estimation.options import ELSEWHERE, FitOptions
from .estimation.procedure import Procedure
from .estimation.training import Training
from .estimation.update import RESPLITS, revise, same_split
from .exceptions import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    GuaranteeWarning,
    warn,
    within_memory,
)
from .formula import Outputs, Terms, as_frame, caller_namespace, parse_formula
from .frames.inputs import Layout, column_of, snapshot, with_label_columns
from .frames.reader import FRAME, Schema
from .mean import as_mean
from .results import ConformalResults
from .results.estimates import Estimates


class ConformalRegression:
    """Regression with several outputs, whose fit gives prediction sets with guaranteed coverage.

    Use `from_formula` (``mvc.mvreg``) for a formula. This constructor takes arrays or frames
    and, as in statsmodels, adds no constant to the mean.

    Parameters
    ----------
    endog : array_like, (n, k)
        The outputs, NaN where missing. Unnamed ones are called ``y1``, ``y2``, ...
    exog : array_like, (n, d)
        The predictors. Unnamed ones are called ``x1``, ``x2``, ..., and a column of ones ``const``.
    mean : "linear", "auto", regressor, statsmodels model class or Prefit
        The model of the mean.
    covariance : str or specification, optional
        `LogCholesky` (the default), `Constant`, `Kernel`, `Forest`, `LowRank` or ``"auto"``.
    family : "gaussian" or StudentT
        The law behind the likelihood. Coverage does not depend on its being right.
    missing : {"drop", "raise", "impute"}
        What to do with a missing predictor, in training, calibration and prediction alike.
    groups : str or array_like, optional
        Clusters of dependent rows. Coverage then holds for a row of a new group.
    time : str or array_like, optional
        The rows' dates. The latest rows then calibrate.
    sampling_weights : str or array_like, optional
        How many members of the population each row stands for.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> data = mvc.datasets.diabetes().assign(const=1.0)
    >>> res = mvc.ConformalRegression(data[["glucose", "ldl"]], data[["const", "age"]]).fit()
    >>> res.output_names
    ['glucose', 'ldl']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        mean: Any = "linear",
        covariance: Any = None,
        family: str | StudentT = "gaussian",
        missing: str = "drop",
        groups: Any = None,
        time: Any = None,
        sampling_weights: Any = None,
    ) -> None:
        layout, frame = Layout.of(endog, exog)
        labels = {"groups": groups, "time": time, "sampling_weights": sampling_weights}
        frame, names = with_label_columns(frame, labels)
        predictors = [name for name in layout.predictors if name not in names.values()]
        sides = Outputs.of_columns(layout.outputs), Terms.of_columns(predictors)
        options = {"mean": mean, "covariance": covariance, "family": family, "missing": missing}
        self._set_up(frame, sides, caller_namespace(0, 1), layout, {**options, **names})

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        mean: Any = "linear",
        covariance: Any = None,
        family: str | StudentT = "gaussian",
        missing: str = "drop",
        groups: Any = None,
        time: Any = None,
        sampling_weights: Any = None,
    ) -> ConformalRegression:
        """A model from an R-style formula. ``mvc.mvreg`` is this method.

        Parameters
        ----------
        formula : str
            Such as ``"cbind(y1, y2) ~ x + C(g)"``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or the index labels, of the rows to use.
        eval_env : int or dict
            Where the formula finds your functions and constants: so many frames above the caller.
        mean, covariance, family, missing, groups, time, sampling_weights
            As in `ConformalRegression`.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> res = mvc.mvreg("cbind(glucose, log(ldl)) ~ age + bmi", mvc.datasets.diabetes()).fit()
        >>> res.output_names
        ['glucose', 'log(ldl)']
        """
        if not isinstance(formula, str):
            raise ArgumentTypeError(
                f'The first argument is the formula, such as "cbind(y1, y2) ~ x"; got '
                f"{type(formula).__name__}. For arrays, call mvc.ConformalRegression(endog, exog)."
            )
        namespace = caller_namespace(eval_env, 1)
        labels = {"groups": groups, "time": time, "sampling_weights": sampling_weights}
        frame, names = with_label_columns(as_frame(data), labels)
        if subset is not None:
            frame = _subset(frame, subset)
        if not len(frame):
            raise DataError("The data have 0 rows; a fit needs at least 2. Check the filter.")
        reserved = [name for name in names.values() if name is not None]
        options = {"mean": mean, "covariance": covariance, "family": family, "missing": missing}
        model = cls.__new__(cls)
        sides = parse_formula(formula, frame, namespace, reserved)
        model._set_up(frame, sides, namespace, None, {**options, **names})
        model.formula = formula
        return model

    def _set_up(
        self,
        frame: pd.DataFrame,
        sides: tuple[Outputs, Terms],
        namespace: Mapping[str, object],
        layout: Layout | None,
        options: Mapping[str, Any],
        kept: Mapping[str, Terms] | None = None,
    ) -> None:
        outputs, terms = sides[0], {"mean": sides[1], **(kept or {})}
        if options["missing"] not in ("drop", "raise", "impute"):
            raise ArgumentError(
                f'missing must be "drop", "raise" or "impute"; got {options["missing"]!r}.'
            )
        mean, covariance = as_mean(options["mean"]), as_covariance(options["covariance"])
        procedure = Procedure(mean, covariance, _degrees_of_freedom(options["family"]))
        procedure.check_size(len(frame), len(outputs.names))
        labels = options["groups"], options["time"], options["sampling_weights"]
        omit = [*(s for sources in outputs.sources for s in sources), *filter(None, labels)]
        for role, text in covariance._formulas().items():
            if role not in terms:
                terms[role] = Terms.parse(text, frame, namespace, omit)
        labelled = [str(name) for name in frame.columns]
        raw = None if mean is None else mean._frame_columns(terms["mean"].variables, labelled)
        if raw is not None:
            terms[FRAME] = Terms.of_columns(list(dict.fromkeys(raw)))
        schema = Schema(outputs, terms, options["missing"], *labels, layout)
        self._take(snapshot(frame), schema, procedure)

    def _take(self, frame: pd.DataFrame, schema: Schema, procedure: Procedure) -> None:
        self._frame, self._schema, self._procedure = frame, schema, procedure
        self._screen, self.data = schema.screen(frame), SimpleNamespace()
        #: The formula as it was written; None for a model built from arrays.
        self.formula: str | None = None

    @property
    def endog_names(self) -> str:
        """The left side as text, which is how statsmodels' tables head a model."""
        return ", ".join(self._schema.outputs.names)

    def fit(
        self,
        calibration: Any = 0.25,
        *,
        alpha: float = 0.1,
        strata: str | None = None,
        random_state: Any = 0,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ConformalResults:
        """Fit the mean and the covariance, and calibrate on rows that they never saw.

        Parameters
        ----------
        calibration : float, DataFrame, (endog, exog), "cv" or None
            The share of rows to hold out, or separate rows to calibrate on. With ``"cv"`` all rows
            train and out-of-fold scores calibrate. With None all rows train, and
            `ConformalResults.calibrate` comes later.
        alpha : float
            The default miss rate of the sets: 0.1 gives 90% coverage.
        strata : str, optional
            A column within each of whose values coverage must hold.
        random_state : int
            Seeds the split, the folds and every learner that has no seed of its own.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}, optional
            The standard errors. By default ``"cluster"`` with groups, ``"HC0"`` with weights or a
            non-parametric covariance, and otherwise ``"nonrobust"``.
        cov_kwds : dict, optional
            ``groups`` (one or two columns, or an array), ``maxlags``, ``freq`` and ``use_t``.
        n_jobs : int, optional
            How many fits run side by side; by default one a core, unless
            ``joblib.parallel_config`` sets it. Results do not depend on it.
        progress : bool, optional
            Whether to show a bar; by default, when the fit is long and someone is watching.

        Returns
        -------
        ConformalResults
        """
        request = FitOptions.of(
            calibration=calibration,
            alpha=alpha,
            strata=strata,
            random_state=random_state,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            n_jobs=n_jobs,
            progress=progress,
        )
        return self._fit(request)

    def _hold_out(self, request: FitOptions) -> Array:
        screen, usable, held = self._screen, self._screen.usable, np.zeros(len(self._frame), bool)
        if request.source == "split":
            self._require_rows(usable)
            labels = (None if v is None else v[usable] for v in (screen.groups, screen.time))
            count = int(usable.sum())
            held[usable] = hold_out(count, request.calibration, request.random_state, *labels)
        return held

    def _require_rows(self, used: Array) -> None:
        if used.sum() < 2:
            screen, terms = self._screen, self._schema.terms["mean"]
            gaps = [v for v in self._schema.variables if column_of(self._frame, v, "").isna().all()]
            raise DataError(
                f"{used.sum()} of the {len(used)} rows can train, but each output's mean alone has "
                f"{len(terms.names) + terms.intercept} or more parameters. {screen.empty.sum()} "
                f"rows have no output, and {screen.incomplete.sum()} lack a predictor"
                + (f" ({', '.join(map(repr, gaps))} in every row)." if gaps else ".")
            )

    def _require_outputs(self, held: Array) -> None:
        """Refuse a split that leaves an output to the calibration rows alone."""
        screen, schema = self._screen, self._schema
        observed = ~np.isnan(screen.y) & screen.usable[:, None]
        lost = np.flatnonzero(~observed[~held].any(axis=0) & observed.any(axis=0))
        if not len(lost):
            return
        split, remedy = "The random split", "another random_state, or a smaller share"
        if schema.time is not None:
            split = f"The split by time='{schema.time}' holds out the latest dates, and so"
            remedy = "a smaller share or drop the dates before it starts"
        raise DataError(
            f"{split} put all {observed[:, lost[0]].sum()} value(s) of the output "
            f"'{schema.outputs.names[lost[0]]}' in the calibration rows, and none in training. "
            f"Pass {remedy}; or use fit(calibration=None) for estimates alone."
        )

    @within_memory
    def _fit(self, request: FitOptions, held: Array | None = None) -> ConformalResults:
        """Fit. `held` may say which rows do not train; under a split, they calibrate."""
        frame, screen, start = self._frame, self._screen, perf_counter()
        held = self._hold_out(request) if held is None else held
        strata, schema, procedure = request.strata, self._schema, self._procedure
        if isinstance(request.calibration, tuple) and request.calibration == ELSEWHERE:
            raise ArgumentError("The calibration data were not saved. Pass them as calibration=.")
        if strata is not None and request.source != "frame":
            refuse_continuous_strata(column_of(frame, strata, "strata"), strata)
        self._require_rows(screen.usable & ~held)
        self._require_outputs(held)
        for terms in (terms for role, terms in schema.terms.items() if role != FRAME):
            terms.check_finite(frame, screen.usable)
        positions = np.flatnonzero(screen.usable & ~held)
        request = replace(request, cov_kwds=aligned(request.cov_kwds, frame))
        errors = CovType.of(
            request.cov_type, request.cov_kwds, frame, screen, positions, schema, procedure
        )
        warn_of_odd_values(schema, frame, screen.usable)
        trained = Training.on(frame, positions, screen, schema, procedure, request.workers)
        results = ConformalResults(self, trained, errors, request)
        if note := results._serial_correlation_note():
            warn(note, GuaranteeWarning)
        if request.source == "cv":
            results = results._calibrated(cross_validate(trained, procedure, strata))
        elif request.source == "split":
            positions = np.flatnonzero(screen.usable & held)
            if not len(positions):
                raise DataError("None of the calibration rows can be used. Split the rows afresh.")
            portion = CalibrationBatch.at(trained, frame, screen, positions, strata)
            caveats = own_caveats(trained, positions, portion.moments.center)
            results = results._calibrated(assemble([portion], strata, caveats), _held=positions)
        elif request.source == "frame":
            results = results.calibrate(request.calibration, strata=strata or False)
            results._held = np.flatnonzero(screen.usable & held)
        results._seconds = perf_counter() - start
        results.model = self._naming(list(results.params.index))
        return results

    def _naming(self, names: list[str]) -> ConformalRegression:
        """This model with ``data.param_names``, where statsmodels' tables look for them.

        Two fits of one model can have different parameters; the later one then gets a copy.
        """
        model = self if getattr(self.data, "param_names", names) == names else copy.copy(self)
        model.data = SimpleNamespace(param_names=names)
        return model

    @classmethod
    def _of(cls, frame: pd.DataFrame, schema: Schema, procedure: Procedure) -> ConformalRegression:
        """A model from parts that have been read already."""
        model = cls.__new__(cls)
        model._take(frame, schema, procedure)
        return model

    def _save(self, results: ConformalResults, path: str | os.PathLike[str]) -> None:
        # io builds models, and so imports this module.
        from .io import save

        save(results, path)

    def _updated(
        self,
        results: Estimates,
        formula: str | None,
        changes: Mapping[str, Any],
        namespace: Mapping[str, object],
        covariance: Covariance | None = None,
        *,
        sets: bool = True,
    ) -> ConformalResults:
        """The work of `update`. A `covariance` takes the old one's place, with the same terms.

        Without `sets`, the same rows train and nothing calibrates.
        """
        schema, procedure = self._schema, self._procedure
        frame = schema.frame(changes["data"]) if "data" in changes else self._frame
        if changes.get("subset") is not None:
            frame = _subset(frame, changes["subset"])
        options = {
            "mean": procedure.mean or "linear",
            "covariance": covariance or procedure.covariance,
            "family": "gaussian" if procedure.df == math.inf else StudentT(procedure.df),
            "missing": schema.missing,
            "groups": schema.groups,
            "time": schema.time,
            "sampling_weights": schema.weights,
        }
        new = revise(frame, schema, options, results._request, formula, changes, namespace)
        model = type(self).__new__(type(self))
        model._set_up(new.frame, new.sides, namespace, schema.layout, new.options, new.kept)
        model.formula = new.formula or self.formula
        if not sets:
            held = ~np.isin(np.arange(len(frame)), results._trained.positions)
            return model._fit(replace(new.request, calibration=None, strata=None), held)
        if not len(results._held) or any(name in changes for name in RESPLITS):
            return model._fit(new.request)
        trained = results._trained.positions
        return model._fit(
            new.request, same_split(model._screen, trained, results._held, new.request)
        )


def _degrees_of_freedom(family: object) -> float | None:
    if isinstance(family, StudentT):
        return None if family.df is None else float(family.df)
    if isinstance(family, str) and family == "gaussian":
        return math.inf
    raise ArgumentError(f'family must be "gaussian" or mvc.StudentT(df=None); got {family!r}.')


def _subset(frame: pd.DataFrame, subset: Any) -> pd.DataFrame:
    if isinstance(subset, str):
        raise ArgumentTypeError("subset takes a boolean mask or index labels; or use data.query().")
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return frame[
            column_of(frame, subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
        ]
    try:
        return frame.loc[subset]
    except KeyError as error:
        raise DataError(f"subset names rows that the data do not have: {error}") from None


mvreg = ConformalRegression.from_formula
