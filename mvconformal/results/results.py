"""`ConformalResults`: the public face of a fit. The work is done in the modules beside it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from ..conformal import View
from ..conformal.quantile import check_alpha
from ..core import partitions
from ..core.arguments import seed_of
from ..core.arrays import Array
from ..core.types import Axes, Data, Figure, Label, Names, Seed, Transform
from ..estimation import fitting
from ..estimation.appending import append
from ..estimation.state import FitState
from ..estimation.update import update
from ..exceptions import GuaranteeWarning, NotAvailableError, warn, within_memory
from ..formula import caller_namespace
from ..inference.mean_errors import MeanErrors
from ..prediction.back_transform import inverses_of
from ..prediction.evaluation import evaluate
from ..prediction.new_rows import means
from ..prediction.predictor import Predictor
from ..prediction.views import view_of
from ..reporting import broom, plot_data
from ..reporting.numbers import check_digits
from ..reporting.simulation import simulate
from ..reporting.summary import summarise
from ..reporting.tables import Summary
from ..sets.ellipsoids import Ellipsoids, dense_cov
from ..storage import files
from .backtest import Backtest, walk_forward
from .diagnostics import Diagnostics
from .estimates import Estimates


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

    def __repr__(self) -> str:
        return f"<ConformalResults: {self.model.endog_names}; {self.nobs} training rows>"

    @property
    def alpha(self) -> float:
        """The default miss rate of the sets."""
        return self._state.options.alpha

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor.of(self._state)

    def _parts(self) -> tuple[FitState, Predictor | None]:
        return self._state, None if self._state.calibration is None else self._predictor

    def _view(self, given: Names | None = None, transform: Transform | None = None) -> View:
        return view_of(self._training.schema.outputs.names, given, transform)

    def _level(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else check_alpha(alpha)

    def _frame(self, data: Data) -> pd.DataFrame:
        return self._training.schema.frame(data)

    @within_memory
    def _apply(self, task: Callable[..., Any], data: Data, view: View | None) -> Any:
        """``task(owner, frame)``; lazily, on each partition, for a Dask frame.

        The owner is the fit with its calibration for `view`, or without a view the fit alone.
        """
        owner = self._training.model if view is None else self._predictor
        if not partitions.is_dask(data):
            return task(owner, self._frame(data))
        self._training.model.check_partitions()
        # This call checks the columns here, and leaves the view's calibration with `owner`.
        meta = task(owner, partitions.empty_like(data))
        sent = self._training.model.serial() if view is None else self._predictor.portable(view)
        return partitions.lazily(partial(task, sent), data, meta)

    # Reporting

    @within_memory
    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """The fit as a statsmodels ``Summary``, which prints as text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            The coefficients get ``1 - alpha`` intervals.
        digits : int, optional
            The decimals in its tables. By default, each column gets those that its numbers need.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.summary().tables[1].title
        'Mean of glucose'
        """
        alpha = check_alpha(alpha, of_sets=False)
        digits = None if digits is None else check_digits(digits)
        return summarise(self._inference, parts_of(self)[1], alpha, digits)

    def glance(self) -> pd.DataFrame:
        """The fit in one row, as R's broom gives it.

        Returns
        -------
        DataFrame
            With NaN for what the fit does not have.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.glance()[["nobs", "n.calibration", "guarantee"]]
           nobs  n.calibration      guarantee
        0   255             85  finite-sample
        """
        return broom.glance(self._inference, parts_of(self)[1])

    @within_memory
    def augment(self, data: Data | None = None, *, alpha: float | None = None) -> pd.DataFrame:
        """`data` with the fit's answers as new columns, whose names start with a dot.

        Each output gets ``.fitted_y``; its own interval, ``.lower_y`` and ``.upper_y``; and where
        it is present, ``.resid_y``. ``.p.value`` and ``.inside`` judge the row's outputs together.
        Rows that trained look too ordinary, and get a warning.

        Without `data`, the model's own rows get ``.split``, fitted values and residuals. They also
        get ``.p.value`` and ``.inside`` where those are honest: for the calibration rows, each
        against the others, and under ``calibration="cv"`` for all rows.

        Parameters
        ----------
        data : DataFrame, optional
            Rows, with or without their outputs. By default, the model's own.
        alpha : float, optional
            The miss rate; by default, that of `fit`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.augment(data[340:342])[["ldl", ".fitted_ldl", ".p.value"]].round(2)
               ldl  .fitted_ldl  .p.value
        340  113.0       111.97      0.87
        341  116.2       130.15      0.65
        """
        new = None if data is None else self._frame(data)
        return broom.augment(*parts_of(self), new, self._level(alpha))

    def plot_diagnostics(self, *, ax: Axes | None = None) -> Figure:
        """The Q-Q plot of the training rows' squared distances, and their scale-location plot.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            A single one gets the Q-Q plot alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> len(res.plot_diagnostics().axes)
        2
        """
        return plot_data.residuals(self._training, ax)

    def plot_covariance(
        self, predictor: str, *, at: Mapping[str, object] | None = None, ax: Axes | None = None
    ) -> Figure:
        """Standard deviations and correlations along a predictor, for up to six outputs.

        A parametric fit gets 95% bands.

        Parameters
        ----------
        predictor : str
            The source column to move along.
        at : dict, optional
            Values for the other predictors; by default, their median or commonest level.
        ax : Axes or pair of Axes, optional
            A single one gets the standard deviations alone.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.plot_covariance("age", at={"bmi": 30}).axes[0].get_xlabel()
        'age'
        """
        return plot_data.covariance(self._inference, predictor, at or {}, ax)

    # Other fits

    def get_robustcov_results(self, cov_type: str = "HC1", **kwds: object) -> ConformalResults:
        """These results with other standard errors. Nothing is refitted.

        Parameters
        ----------
        cov_type : str
            As in `ConformalRegression.fit`.
        **kwds
            The ``cov_kwds`` of `ConformalRegression.fit`, such as ``groups="firm"``.

        Returns
        -------
        ConformalResults

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_robustcov_results("HC1").cov_type
        'HC1'
        """
        cov_kwds = {**cast(dict, kwds.pop("cov_kwds", None) or {}), **kwds}
        return self._around(fitting.with_cov_type(self._state, cov_type, cov_kwds))

    def update(self, formula: str | None = None, **changes: object) -> ConformalResults:
        """Refit with a changed formula, or any changed argument of `mvreg` or `fit`.

        The split is kept unless ``data``, ``subset``, ``groups``, ``time``, ``calibration`` or
        ``random_state`` changes. The variance terms are kept unless ``covariance`` does, even
        where they had only followed the mean's. ``subset`` picks among the rows that the model
        has now.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for the old side: ``". ~ . + x"``.
        **changes
            Arguments of `mvreg` or of `ConformalRegression.fit`.

        Returns
        -------
        ConformalResults

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> list(res.update(". ~ . - age + bp").coef().index)
        ['Intercept', 'bmi', 'bp']
        """
        namespace = caller_namespace(changes.pop("eval_env", 0), 1)
        return warn_if_unbounded(self._around(update(self._state, formula, changes, namespace)))

    def append(self, data: Data, refit: bool = False) -> ConformalResults:
        """New results that know of later rows, for a model with ``time=``.

        A moving covariance's state moves on, and the rows' scores join the calibration. With a
        horizon h, the last h - 1 dates wait for a later call: the next date could not know them.

        Parameters
        ----------
        data : DataFrame
            Rows with their outputs, dated after all that the fit has seen.
        refit : bool
            Whether to fit and calibrate afresh on all rows. By default the estimates stay.

        Returns
        -------
        ConformalResults

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.macro()
        >>> res = mvc.mvreg("cbind(growth, infl) ~ unemp", data[:140], time="date").fit()
        >>> res.append(data[140:150]).glance()["n.calibration"].item()
        45
        """
        return warn_if_unbounded(self._around(append(self._state, self._frame(data), bool(refit))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these results to a file that `mvconformal.load` opens, in this or a later release.

        The file holds the model's rows, in the columns that it uses.

        Parameters
        ----------
        path : str or path
            The file. An older one is replaced only once the new one is whole.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> res.save(f"{folder.name}/fit.mvc")
        >>> mvc.load(f"{folder.name}/fit.mvc").nobs
        255
        >>> folder.cleanup()
        """
        files.save(self._state, path)

    # Moments

    def predict(
        self, new: Data, *, given: Names | None = None, se_fit: bool = False
    ) -> pd.DataFrame:
        """The mean of the outputs.

        Parameters
        ----------
        new : DataFrame
            New rows. One with a missing predictor gets NaN.
        given : list of str, optional
            Outputs whose values are read from `new`. The answer is then the conditional mean of
            the others.
        se_fit : bool
            Add the standard error of a linear mean, under `cov_type`. It measures how well the
            mean is known, not where an outcome will fall: for that, use `get_intervals`.

        Returns
        -------
        DataFrame
            A column for each output; with `se_fit`, the columns ``(output, "fit" / "se")``.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.predict({"age": 50, "bmi": 25.0}).round(1)
           glucose    ldl
        0     90.2  115.1
        """
        view = self._view(given)
        if not se_fit:
            return self._apply(partial(means, view=view), new, None)
        if view.given:
            raise NotAvailableError(
                "se_fit does not go with given: a conditional mean also rests on the covariance. "
                "Drop one of them, or use get_intervals(new, given=...)."
            )
        return self._apply(MeanErrors.of(self._inference).predict, new, None)

    @within_memory
    def predict_cov(self, new: Data) -> Array:
        """The covariance of the outputs. Under Student's t it is df/(df - 2) times Σ.

        Parameters
        ----------
        new : DataFrame
            New rows.

        Returns
        -------
        ndarray
            (n, k, k).

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.predict_cov({"age": 50, "bmi": 25.0}).shape
        (1, 2, 2)
        """
        factor, model = self._covariance_factor(), self._training.model
        cov = dense_cov(model.moments(model.read(self._frame(new))))
        return cov if factor == 1 else np.multiply(cov, factor, out=cov)

    @within_memory
    def simulate(self, new: Data, nsim: int = 1, *, random_state: Seed = 0) -> pd.DataFrame:
        """Draws from the fitted distribution of each new row. They have no coverage guarantee.

        Parameters
        ----------
        new : DataFrame
            New rows.
        nsim : int
            The number of draws for each row.
        random_state : int
            The seed.

        Returns
        -------
        DataFrame
            With the columns ``(output, "sim_1")``, ``(output, "sim_2")``, ...

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.simulate(data[340:], 100)["ldl"].shape
        (102, 100)
        """
        return simulate(self._training.model, self._frame(new), nsim, seed_of(random_state))

    # Sets

    @property
    def guarantee(self) -> str:
        """What the sets for all outputs promise; `summary` gives the reasons."""
        return self._predictor.guarantee()

    def calibrate(
        self, data: Data, *, strata: str | Literal[False] | None = None
    ) -> ConformalResults:
        """New results, calibrated on `data` in place of any earlier rows. Nothing is refitted.

        Parameters
        ----------
        data : DataFrame or (endog, exog)
            Rows with outputs that did not train the model.
        strata : str or False, optional
            A column within each of whose values coverage must hold. Earlier strata are not kept:
            leaving this out then warns, and False says that dropping them is meant.

        Returns
        -------
        ConformalResults

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.calibrate(data[340:]).glance()["n.calibration"].item()
        102
        """
        if strata is None and (earlier := self._state.options.strata) is not None:
            warn(
                f"These results were calibrated within strata of '{earlier}', and the new ones "
                f"are not, so a stratum may be covered far less often. Pass strata='{earlier}' to "
                "keep them, or strata=False to drop them.",
                GuaranteeWarning,
            )
        return warn_if_unbounded(self._around(fitting.calibrate(self._state, data, strata or None)))

    @within_memory
    def get_prediction(
        self,
        new: Data,
        *,
        alpha: float | None = None,
        given: Names | None = None,
        transform: Transform | None = None,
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

        Returns
        -------
        Ellipsoids

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_prediction(data[340:], given="glucose")
        <Ellipsoids: 102 sets for (ldl) at 90%, guarantee 'finite-sample'>
        """
        found = self._predictor.predict(self._frame(new), self._view(given, transform))
        return cast(Ellipsoids, found.sets(self._level(alpha)))

    def get_intervals(
        self,
        new: Data,
        *,
        alpha: float | None = None,
        given: Names | None = None,
        transform: Transform | None = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """An interval for each output, calibrated by itself.

        Each covers its own output at the level. For bounds that hold for all outputs at once, use
        `Ellipsoids.lower` and `Ellipsoids.upper`.

        Parameters
        ----------
        new : DataFrame
            New rows.
        alpha, given, transform
            As in `get_prediction`.
        back_transform : bool
            Give an output under logs, roots, shifts and scalings in its source's units, under
            its own name. Its centre is then a median.

        Returns
        -------
        DataFrame
            With the columns ``(output, "center" / "lower" / "upper")``, and the guarantee in
            ``attrs["guarantee"]``.

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.get_intervals(data[340:342])["ldl"].round(0)
             center  lower  upper
        340   112.0   69.0  155.0
        341   130.0   84.0  176.0
        """
        view = self._view(given, transform)
        inverses = inverses_of(self._training.schema.outputs, view) if back_transform else None
        task = partial(Predictor.intervals, alpha=self._level(alpha), view=view, inverses=inverses)
        return self._apply(task, new, view)

    def impute(
        self, data: Data, *, alpha: float | None = None, back_transform: bool = False
    ) -> pd.DataFrame:
        """An interval for each missing output, given the rest of its row.

        The frame is that of `get_intervals`; an observed cell is its own centre and bounds. Each
        output's radius comes from the calibration rows where it is observed, so the intervals can
        miss badly unless cells are missing completely at random.

        Parameters
        ----------
        data : DataFrame
            Rows with some outputs missing.
        alpha, back_transform
            As in `get_intervals`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.impute(data[340:342].assign(ldl=None))["ldl"].round(0)
             center  lower  upper
        340   108.0   63.0  154.0
        341   123.0   75.0  172.0
        """
        outputs = self._training.schema.outputs
        inverses = inverses_of(outputs, self._view()) if back_transform else None
        task = partial(Predictor.imputations, alpha=self._level(alpha), inverses=inverses)
        return self._apply(task, data, self._view())

    def conformal_pvalues(self, data: Data) -> pd.Series:
        """How ordinary each row's outputs are. A row is outside its set when p ≤ alpha.

        Rows that trained get a warning; `augment` has honest p-values for the model's own rows.

        Parameters
        ----------
        data : DataFrame
            Rows with their outputs.

        Returns
        -------
        Series

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> res.conformal_pvalues(data[340:343]).round(2).tolist()
        [0.87, 0.65, 1.0]
        """
        return self._apply(partial(Predictor.pvalues, view=self._view()), data, self._view())

    @within_memory
    def diagnose(
        self,
        test: Data,
        *,
        alpha: float | None = None,
        given: Names | None = None,
        transform: Transform | None = None,
        by: Names | Label | None = None,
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

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.diabetes()
        >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age + bmi", data[:340]).fit()
        >>> round(res.diagnose(data[340:]).coverage, 2)
        0.75
        """
        view, level = self._view(given, transform), self._level(alpha)
        return Diagnostics(
            evaluate(self._training, self._predictor, self._frame(test), level, view, by)
        )

    @within_memory
    def backtest(
        self,
        data: Data,
        *,
        alpha: float | None = None,
        gamma: float = 0.01,
        horizon: int = 1,
        given: Names | None = None,
        transform: Transform | None = None,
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

        Returns
        -------
        Backtest

        Examples
        --------
        >>> import mvconformal as mvc
        >>> data = mvc.datasets.macro()
        >>> res = mvc.mvreg("cbind(growth, infl) ~ unemp", data[:140], time="date").fit()
        >>> res.backtest(data[140:])
        <Backtest: coverage 0.871 over 62 dates>
        """
        view, level = self._view(given, transform), self._level(alpha)
        return walk_forward(
            self._training, self._predictor, self._frame(data), level, gamma, horizon, view
        )


def parts_of(res: ConformalResults) -> tuple[FitState, Predictor | None]:
    """For the package's own functions that take results: what stands behind them."""
    return res._parts()  # noqa: SLF001 (this module's own class)


def warn_if_unbounded(res: ConformalResults) -> ConformalResults:
    """`res`, after any warning of too few calibration rows: its maker is who can mend that."""
    predictor = parts_of(res)[1]
    if predictor is not None:
        predictor.radii(res.alpha, quiet=False)
    return res
