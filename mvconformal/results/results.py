"""`ConformalResults`: the public face of a fit. The work is done in the modules beside it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..conformal import Calibration, Caveat, View
from ..conformal.quantile import check_alpha
from ..core import partitions
from ..core.arguments import seed_of
from ..core.arrays import Array
from ..estimation.calibration import CalibrationBatch, of_separate_data
from ..estimation.checks.odd_values import warn_of_odd_values
from ..estimation.checks.scarcity import warn_of_rare_calibration
from ..estimation.cov_type import CovType, aligned
from ..estimation.cross_validation import fold_numbers
from ..estimation.options import checked_strata
from ..exceptions import GuaranteeWarning, NotCalibratedError, warn, within_memory
from ..formula import caller_namespace
from ..frames.inputs import snapshot
from ..prediction import back_transform as links
from ..prediction import predictor as prediction
from ..prediction.predictor import Predictor
from ..prediction.views import view_of
from ..reporting import pictures, verbs
from ..reporting.summary import summarise
from ..reporting.tables import Summary
from ..sets.ellipsoids import Ellipsoids, dense_cov
from .backtest import Backtest
from .diagnostics import Diagnostics
from .estimates import Estimates

_STATE = ("model", "_trained", "_errors", "_request", "_calibration", "_held", "_seconds")


class ConformalResults(Estimates):
    """A fitted model, as returned by `ConformalRegression.fit`.

    Wherever a method takes new rows, they may be a frame, a dict of columns or of scalars, or,
    for a model built from arrays, ``exog`` or ``(endog, exog)``. Every answer has their index.

    Attributes
    ----------
    model : ConformalRegression
        The model that was fitted.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> res = mvc.mvreg("cbind(glucose, cholesterol) ~ age + bmi", mvc.datasets.diabetes()).fit()
    >>> res.nobs, res.guarantee
    (331, 'finite-sample')
    >>> res.predict({"age": 50, "bmi": 25.0}).shape
    (1, 2)
    """

    _calibration: Calibration | None = None
    _seconds = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def __repr__(self) -> str:
        return f"<ConformalResults: {self.model.endog_names}; {self.nobs} training rows>"

    @property
    def alpha(self) -> float:
        """The default miss rate of the sets."""
        return self._request.alpha

    def _changed(self, **state: Any) -> ConformalResults:
        """A copy with some state replaced, which shares what the fit has computed so far."""
        new = object.__new__(type(self))
        vars(new).update({**self.__getstate__(), "_inference": self._inference, **state})
        for caveat in new._dependence_caveats():
            warn(caveat.sentence, GuaranteeWarning)
        return new

    def _calibrated(self, calibration: Calibration, **state: Any) -> ConformalResults:
        new = self._changed(_calibration=calibration, **state)
        # Asked now, so that too few rows are reported by the call that can mend it.
        new._predictor.radii(self.alpha, quiet=False)
        warn_of_rare_calibration(calibration.y, self._trained.schema.outputs.names, self.alpha)
        return new

    def _dependence_caveats(self) -> list[Caveat]:
        """Errors that allow for dependent rows contradict a split that ignores the dependence."""
        errors, trained = self._errors, self._trained
        at_random = self._request.source == "split" and trained.schema.time is None
        if not at_random or errors.kind not in ("cluster", "HAC"):
            return []
        groups = trained.rows.groups
        if (
            groups is not None
            and errors.clusters
            and all(
                pd.Series(groups).groupby(cluster).nunique().max() == 1
                for cluster in errors.clusters
            )
        ):
            return []
        remedy = "groups=" if errors.kind == "cluster" else "time="
        return [Caveat("dependent errors", {"cov_type": errors.kind, "remedy": remedy})]

    def _serial_correlation_note(self) -> str | None:
        """Errors that allow for dependent rows show that the user knows of it."""
        declared = self._errors.kind in ("cluster", "HAC") and self._request.cov_type is not None
        return None if declared else self._trained.serial_correlation_note

    def _own_pvalues(self) -> Array:
        """For each of the model's rows, its p-value if a fit without it scored it; else NaN."""
        trained, positions = self._trained, self._held
        if self._request.source == "cv":
            folds = fold_numbers(trained, self.model._procedure)
            positions = trained.positions[np.argsort(folds, kind="stable")]
        view, values = self._view(), np.full(len(trained.frame), np.nan)
        values[positions] = self._predictor.own_pvalues(view)
        return values

    @cached_property
    def _predictor(self) -> Predictor:
        if self._calibration is None:
            raise NotCalibratedError(
                "These results are not calibrated, because fit had calibration=None. Call "
                "res = res.calibrate(data) with rows that did not train, or fit with a share."
            )
        return Predictor(
            self._trained, self._calibration, self._request.strata, self._dependence_caveats()
        )

    def _view(self, given: Any = None, transform: Any = None) -> View:
        return view_of(self._trained.schema.outputs.names, given, transform)

    def _level(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else check_alpha(alpha)

    def _frame(self, data: Any) -> pd.DataFrame:
        return self._trained.schema.frame(data)

    @within_memory
    def _apply(self, task: Callable[..., Any], data: Any, view: View | None) -> Any:
        """``task(owner, frame)``; lazily, on each partition, for a Dask frame.

        The owner is the fit with its calibration for `view`, or without a view the fit alone.
        """
        owner = self._trained if view is None else self._predictor
        if not partitions.is_dask(data):
            return task(owner, self._frame(data))
        # This call checks the columns here, and leaves the view's calibration with `owner`.
        meta = task(owner, partitions.empty_like(data))
        sent = self._trained.portable() if view is None else self._predictor.portable(view)
        return partitions.lazily(partial(task, sent), data, meta)

    @property
    def split(self) -> pd.Series:
        """For each input row: ``"train"``, ``"calibration"`` or ``"dropped"``.

        A row that was held out is ``"unused"`` once other data calibrate in its place.
        """
        split = super().split
        return split if self._request.source == "split" else split.replace("calibration", "unused")

    # Reporting

    @within_memory
    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a statsmodels ``Summary``, with ``1 - alpha`` intervals for coefficients."""
        return summarise(self, check_alpha(alpha, of_sets=False))

    def glance(self) -> pd.DataFrame:
        """The fit in one row, as R's broom gives it."""
        return verbs.glance(self)

    @within_memory
    def augment(self, data: Any = None, *, alpha: float | None = None) -> pd.DataFrame:
        """`data` with the fit's answers as new columns, whose names start with a dot.

        Each output gets ``.fitted_y``; its own interval, ``.lower_y`` and ``.upper_y``; and where
        it is present, ``.resid_y``. ``.p.value`` and ``.inside`` judge the row's outputs together.
        Rows that trained look too ordinary, and get a warning.

        Without `data`, the model's own rows get ``.split``, fitted values and residuals. They also
        get ``.p.value`` and ``.inside`` where those are honest: for the calibration rows, each
        against the others, and under ``calibration="cv"`` for all rows.
        """
        return verbs.augment(self, data, alpha)

    def plot_diagnostics(self, *, ax: Any = None) -> Any:
        """The Q-Q plot of the training rows' squared distances, and their scale-location plot.

        `ax` is a pair of axes, or one for the Q-Q plot alone. Returns the figure.
        """
        return pictures.residuals(self, ax)

    def plot_covariance(self, predictor: str, *, at: Any = None, ax: Any = None) -> Any:
        """Standard deviations and correlations along a predictor, for up to six outputs.

        The others are held at their median or commonest level, or as in the dict `at`. A
        parametric fit gets 95% bands. `ax` is a pair of axes, or one for the standard deviations
        alone. Returns the figure.
        """
        return pictures.covariance(self, predictor, at or {}, ax)

    # Other fits

    def get_robustcov_results(self, cov_type: str = "HC1", **kwds: Any) -> ConformalResults:
        """These results with other standard errors. `kwds` are the ``cov_kwds`` of `fit`."""
        trained = self._trained
        options = aligned({**(kwds.pop("cov_kwds", None) or {}), **kwds}, trained.frame)
        errors = CovType.of(
            cov_type, options, trained.frame, trained.screen, trained.positions,
            trained.schema, self.model._procedure,
        )  # fmt: skip
        request = replace(self._request, cov_type=cov_type, cov_kwds=options)
        return self._changed(_errors=errors, _request=request)

    def update(self, formula: str | None = None, **changes: Any) -> ConformalResults:
        """Refit with a changed formula, or any changed argument of `mvreg` or `fit`.

        The split is kept unless ``data``, ``subset``, ``groups``, ``time``, ``calibration`` or
        ``random_state`` changes. The variance terms are kept unless ``covariance`` does, even
        where they had only followed the mean's. ``subset`` picks among the rows that the model
        has now.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for the old side: ``". ~ . + x"``.
        """
        namespace = caller_namespace(changes.pop("eval_env", 0), 1)
        return self.model._updated(self, formula, changes, namespace)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these results to a file that `mvconformal.load` opens, in this or a later release.

        The file holds the model's rows, in the columns that it uses.
        """
        self.model._save(self, path)

    # Moments

    def predict(self, new: Any, *, given: Any = None) -> pd.DataFrame:
        """The mean of the outputs.

        Parameters
        ----------
        new : DataFrame
            New rows. One with a missing predictor gets NaN.
        given : list of str, optional
            Outputs whose values are read from `new`. The answer is then the conditional mean of
            the others.
        """
        return self._apply(partial(prediction.means, view=self._view(given)), new, None)

    @within_memory
    def predict_cov(self, new: Any) -> Array:
        """The covariance of the outputs, (n, k, k). Under Student's t, df/(df - 2) times Σ."""
        factor = self._covariance_factor()
        cov = dense_cov(self._trained.moments(self._trained.read(self._frame(new))))
        return cov if factor == 1 else np.multiply(cov, factor, out=cov)

    @within_memory
    def simulate(self, new: Any, nsim: int = 1, *, random_state: Any = 0) -> pd.DataFrame:
        """Draws from the fitted law of each new row, in the columns ``(output, "sim_1")``, ...

        They rest on the family, and have no coverage guarantee.
        """
        return verbs.simulate(self, self._frame(new), nsim, seed_of(random_state))

    # Sets

    @property
    def guarantee(self) -> str:
        """What the sets for all outputs promise; `summary` gives the reasons."""
        return self._predictor.guarantee([self._predictor.calibrator(self._view())])

    @within_memory
    def calibrate(
        self, data: Any, *, strata: str | Literal[False] | None = None
    ) -> ConformalResults:
        """New results, calibrated on `data` in place of any earlier rows. Nothing is refitted.

        Parameters
        ----------
        data : DataFrame or (endog, exog)
            Rows with outputs that did not train the model.
        strata : str or False, optional
            A column within each of whose values coverage must hold. Earlier strata are not kept:
            leaving this out then warns, and False says that dropping them is meant.
        """
        if strata is None and (earlier := self._request.strata) is not None:
            warn(
                f"These results were calibrated within strata of '{earlier}', and the new ones "
                f"are not, so a stratum may be covered far less often. Pass strata='{earlier}' to "
                "keep them, or strata=False to drop them.",
                GuaranteeWarning,
            )
        strata = checked_strata(strata)
        if partitions.is_dask(data):
            task = partial(CalibrationBatch.of_frame, self._trained.portable(), strata=strata)
            portions = partitions.gathered(task, data)
        else:
            data = snapshot(self._frame(data))
            warn_of_odd_values(self._trained.schema, data, self._trained.schema.screen(data).usable)
            portions = [CalibrationBatch.of_frame(self._trained, data, strata)]
        request = replace(self._request, calibration=data, strata=strata)
        return self._calibrated(of_separate_data(self._trained, portions, strata), _request=request)

    @within_memory
    def get_prediction(
        self, new: Any, *, alpha: float | None = None, given: Any = None, transform: Any = None
    ) -> Ellipsoids:
        """A prediction ellipsoid for each new row.

        Parameters
        ----------
        new : DataFrame
            New rows.
        alpha : float, optional
            The miss rate; by default, that of `fit`.
        given : list of str, optional
            Outputs whose values are read from `new`. The set is for the others.
        transform : list of str, matrix, DataFrame or dict, optional
            The set's axes: names of outputs, a p × k matrix, or expressions that are linear in
            the outputs, such as ``{"gap": "y2 - 2 * y1"}``.
        """
        predictor, view = self._predictor, self._view(given, transform)
        return predictor.sets(
            predictor.read(self._frame(new), view.given, ()), self._level(alpha), view
        )

    def get_intervals(
        self,
        new: Any,
        *,
        alpha: float | None = None,
        given: Any = None,
        transform: Any = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """An interval for each output, calibrated by itself.

        Each covers its own output at the level. For bounds that hold for all outputs at once, use
        `Ellipsoids.lower` and `Ellipsoids.upper`. The arguments are those of `get_prediction`.
        With `back_transform`, an output under logs, roots, shifts and scalings is given in its
        source's units, under its own name; its centre is then a median, not a mean.

        Returns
        -------
        DataFrame
            With the columns ``(output, "center" / "lower" / "upper")``, and the guarantee in
            ``attrs["guarantee"]``.
        """
        view = self._view(given, transform)
        inverses = links.inverses(self._trained.schema.outputs, view) if back_transform else None
        task = partial(Predictor.intervals, alpha=self._level(alpha), view=view, inverses=inverses)
        return self._apply(task, new, view)

    def impute(
        self, data: Any, *, alpha: float | None = None, back_transform: bool = False
    ) -> pd.DataFrame:
        """An interval for each missing output, given the rest of its row.

        The frame is that of `get_intervals`; an observed cell is its own centre and bounds. Each
        output's radius comes from the calibration rows where it is observed, so the intervals can
        miss badly unless cells are missing completely at random.
        """
        outputs = self._trained.schema.outputs
        inverses = links.inverses(outputs, self._view()) if back_transform else None
        task = partial(Predictor.imputations, alpha=self._level(alpha), inverses=inverses)
        return self._apply(task, data, self._view())

    def conformal_pvalues(self, data: Any) -> pd.Series:
        """How ordinary each row's outputs are. A row is outside its set when p ≤ alpha.

        Rows that trained get a warning; `augment` has honest p-values for the model's own rows.
        """
        return self._apply(partial(Predictor.pvalues, view=self._view()), data, self._view())

    @within_memory
    def diagnose(
        self,
        test: Any,
        *,
        alpha: float | None = None,
        given: Any = None,
        transform: Any = None,
        by: Any = None,
    ) -> Diagnostics:
        """Coverage and width on rows that neither trained nor calibrated.

        Parameters
        ----------
        test : DataFrame
            Rows with their outputs.
        alpha, given, transform
            As in `get_prediction`.
        by : str, list of str or array_like, optional
            Columns to break the figures down by. A number is cut into five quantile bins.
        """
        view = self._view(given, transform)
        return Diagnostics._of(self._predictor, self._frame(test), self._level(alpha), view, by)

    @within_memory
    def backtest(
        self,
        data: Any,
        *,
        alpha: float | None = None,
        gamma: float = 0.01,
        horizon: int = 1,
        given: Any = None,
        transform: Any = None,
    ) -> Backtest:
        """Walk forward through later data, with adaptive conformal inference.

        Once a date's outcomes are known, the running miss rate moves by ``gamma * (alpha - share
        missed)``. It is never clipped, so a set may be the whole space, or empty. The model and
        the calibration scores stay as they are.

        Parameters
        ----------
        data : DataFrame
            Rows with their outputs, dated after all that trained or calibrated.
        gamma : float
            The step. With 0 the radius is fixed.
        horizon : int
            A date's outcomes are known this many dates later.
        alpha, given, transform
            As in `get_prediction`.
        """
        view, level = self._view(given, transform), self._level(alpha)
        return Backtest._of(self._predictor, self._frame(data), level, gamma, horizon, view)
