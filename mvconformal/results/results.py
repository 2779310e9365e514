"""`ConformalResults`: the public face of a fit. The work is done in the modules beside it."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from ..conformal import View
from ..conformal.quantile import check_alpha
from ..core import partitions
from ..core.arguments import seed_of
from ..core.arrays import Array
from ..estimation import fitting
from ..estimation.state import FitState
from ..estimation.update import update
from ..exceptions import GuaranteeWarning, warn, within_memory
from ..formula import caller_namespace
from ..prediction.back_transform import inverses_of
from ..prediction.evaluation import evaluate
from ..prediction.new_rows import means
from ..prediction.predictor import Predictor
from ..prediction.views import view_of
from ..reporting import pictures, verbs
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
        owner = self._trained.model if view is None else self._predictor
        if not partitions.is_dask(data):
            return task(owner, self._frame(data))
        # This call checks the columns here, and leaves the view's calibration with `owner`.
        meta = task(owner, partitions.empty_like(data))
        sent = self._trained.model.serial() if view is None else self._predictor.portable(view)
        return partitions.lazily(partial(task, sent), data, meta)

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
        cov_kwds = {**(kwds.pop("cov_kwds", None) or {}), **kwds}
        return self._around(fitting.with_cov_type(self._state, cov_type, cov_kwds))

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
        return warn_if_unbounded(self._around(update(self._state, formula, changes, namespace)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these results to a file that `mvconformal.load` opens, in this or a later release.

        The file holds the model's rows, in the columns that it uses.
        """
        files.save(self._state, path)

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
        return self._apply(partial(means, view=self._view(given)), new, None)

    @within_memory
    def predict_cov(self, new: Any) -> Array:
        """The covariance of the outputs, (n, k, k). Under Student's t, df/(df - 2) times Σ."""
        factor, model = self._covariance_factor(), self._trained.model
        cov = dense_cov(model.moments(model.read(self._frame(new))))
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
        return self._predictor.guarantee()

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
        found = self._predictor.predict(self._frame(new), self._view(given, transform))
        return cast(Ellipsoids, found.sets(self._level(alpha)))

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
        inverses = inverses_of(self._trained.schema.outputs, view) if back_transform else None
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
        inverses = inverses_of(outputs, self._view()) if back_transform else None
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
        view, level = self._view(given, transform), self._level(alpha)
        return Diagnostics(
            evaluate(self._trained, self._predictor, self._frame(test), level, view, by)
        )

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
        return walk_forward(
            self._trained, self._predictor, self._frame(data), level, gamma, horizon, view
        )


def parts_of(res: ConformalResults) -> tuple[FitState, Predictor | None]:
    """For the package's own functions that take results: what stands behind them."""
    state = res._state
    return state, None if state.calibration is None else res._predictor


def warn_if_unbounded(res: ConformalResults) -> ConformalResults:
    """`res`, after any warning of too few calibration rows: its maker is who can mend that."""
    predictor = parts_of(res)[1]
    if predictor is not None:
        predictor.radii(res.alpha, quiet=False)
    return res
