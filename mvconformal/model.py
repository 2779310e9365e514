"""The front door: formula, rows, split, fit, calibrate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral, Real
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from . import calibrating
from .arrays import Array
from .conformal.quantile import check_alpha
from .conformal.splits import hold_out
from .covariance import as_covariance
from .cross_validating import cross_validate
from .elliptical import StudentT
from .exceptions import ArgumentError, ArgumentTypeError, DataError
from .fitting import Procedure
from .formula import Outputs, Terms, as_frame, caller_namespace, parse_formula
from .inputs import Layout, column_of, with_label_columns
from .mean import as_mean
from .parallel import Workers
from .reader import FRAME, Schema
from .results import ConformalResults
from .results.robust import Errors
from .training import Trained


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
    ) -> None:
        outputs, terms = sides[0], {"mean": sides[1]}
        if options["missing"] not in ("drop", "raise", "impute"):
            raise ArgumentError(
                f'missing must be "drop", "raise" or "impute"; got {options["missing"]!r}.'
            )
        mean, covariance = as_mean(options["mean"]), as_covariance(options["covariance"])
        self._procedure = Procedure(mean, covariance, _degrees_of_freedom(options["family"]))
        self._procedure.check_size(len(frame), len(outputs.names))
        labels = options["groups"], options["time"], options["sampling_weights"]
        omit = [*(s for sources in outputs.sources for s in sources), *filter(None, labels)]
        for role, text in covariance._formulas().items():
            terms[role] = Terms.parse(text, frame, namespace, omit)
        raw = None if mean is None else mean._frame_columns(terms["mean"].variables)
        if raw is not None:
            terms[FRAME] = Terms.of_columns(list(dict.fromkeys(raw)))
        self._schema = Schema(outputs, terms, options["missing"], *labels, layout)
        # From pandas 3 on, a shallow copy is already safe from the user's later edits.
        self._frame = frame.copy(deep=pd.__version__ < "3")
        self._screen = self._schema.screen(self._frame)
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
            ``groups`` (one or two columns, or an array), ``maxlags`` and ``use_t``.
        n_jobs : int, optional
            How many fits run side by side; by default, one a core. Results do not depend on it.
        progress : bool, optional
            Whether to show a bar; by default, when the fit is long and someone is watching.

        Returns
        -------
        ConformalResults
        """
        alpha = check_alpha(alpha)
        if n_jobs is not None and (not isinstance(n_jobs, Real) or n_jobs % 1 or n_jobs == 0):
            raise ArgumentError(f"n_jobs must be None, -1 or a positive integer; got {n_jobs!r}.")
        workers = Workers(_seed(random_state), None if n_jobs is None else int(n_jobs), progress)
        held = np.zeros(len(self._frame), bool)
        if isinstance(calibration, Real | str) and calibration != "cv":
            held[self._screen.usable] = self._hold_out(calibration, workers.seed)
            calibration = "split"
        return self._fit(calibration, held, alpha, strata, (cov_type, cov_kwds), workers)

    def _hold_out(self, share: Any, seed: int) -> Array:
        if isinstance(share, str | bool) or not 0 < share < 1:
            raise ArgumentError(
                'calibration must be a share strictly between 0 and 1, a frame, "cv" or None; '
                f"got {share!r}."
            )
        screen, usable = self._screen, self._screen.usable
        self._require_rows(usable)
        labels = (None if v is None else v[usable] for v in (screen.groups, screen.time))
        return hold_out(int(usable.sum()), float(share), seed, *labels)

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

    def _fit(
        self,
        calibration: Any,
        held: Array,
        alpha: float,
        strata: str | None,
        robust: tuple[str | None, Mapping[str, Any] | None],
        workers: Workers,
    ) -> ConformalResults:
        """Fit with the split decided: `calibration` is "split" (by `held`), "cv", data or None."""
        frame, screen, start = self._frame, self._screen, perf_counter()
        if strata is not None:
            if not isinstance(strata, str):
                raise ArgumentTypeError("strata must be a column name: new rows need it too.")
            if calibration is None:
                raise ArgumentError("strata= needs calibration rows; pass it to calibrate().")
        self._require_rows(screen.usable & ~held)
        positions = np.flatnonzero(screen.usable & ~held)
        errors = Errors.of(*robust, frame, screen, positions, self._schema, self._procedure)
        trained = Trained.on(frame, positions, screen, self._schema, self._procedure, workers)
        results = ConformalResults(self, trained, errors, alpha)
        if isinstance(calibration, str) and calibration == "cv":
            rows = cross_validate(trained, self._procedure, strata)
            results = results._calibrated(rows, strata, "cv", np.zeros(0, int))
        elif isinstance(calibration, str):
            positions = np.flatnonzero(screen.usable & held)
            rows = calibrating.on_held_out(trained, frame, screen, positions, strata)
            results = results._calibrated(rows, strata, "split", positions)
        elif calibration is not None:
            results = results.calibrate(calibration, strata=strata)
        results._seconds = perf_counter() - start
        return results


def _degrees_of_freedom(family: object) -> float | None:
    if isinstance(family, StudentT):
        return None if family.df is None else float(family.df)
    if isinstance(family, str) and family == "gaussian":
        return math.inf
    raise ArgumentError(f'family must be "gaussian" or mvc.StudentT(df=None); got {family!r}.')


def _seed(random_state: Any) -> int:
    """A seed that scikit-learn accepts too. R passes whole numbers as floats."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    whole = isinstance(random_state, Integral | float) and random_state % 1 == 0
    if not whole or not 0 <= random_state < 2**32:
        raise ArgumentError(
            f"random_state must be an integer from 0 to 2**32 - 1, a generator or None; got "
            f"{random_state!r}."
        )
    return int(random_state)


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
