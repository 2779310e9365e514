"""`ConformalResults`: the public face of a fit. The work is done in the modules beside it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import calibrating
from ..arrays import Array
from ..conformal import Calibration, Labels, View
from ..conformal.quantile import check_alpha
from ..elliptical.family import is_gaussian
from ..exceptions import GuaranteeWarning, NotAvailableError, NotCalibratedError, warn
from ..training import Trained
from .axes import view_of
from .diagnostics import Diagnostics
from .ellipsoids import Ellipsoids, dense_cov
from .inference import Inference
from .prediction import Predictor
from .robust import Errors
from .summary import summarise
from .tables import Summary

if TYPE_CHECKING:
    from ..model import ConformalRegression

_STATE = (
    "model",
    "alpha",
    "_trained",
    "_errors",
    "_calibration",
    "_strata",
    "_source",
    "_held",
    "_seconds",
)


class ConformalResults:
    """A fitted model, as returned by `ConformalRegression.fit`.

    Wherever a method takes new rows, they may be a frame, a dict of columns or of scalars, or,
    for a model built from arrays, ``exog`` or ``(endog, exog)``. Every answer has their index.

    Attributes
    ----------
    model : ConformalRegression
        The model that was fitted.
    alpha : float
        The default miss rate of the sets.

    Examples
    --------
    >>> import mvconformal as mvc
    >>> res = mvc.mvreg("cbind(glucose, cholesterol) ~ age + bmi", mvc.datasets.diabetes()).fit()
    >>> res.nobs, res.guarantee
    (331, 'finite-sample')
    >>> res.predict({"age": 50, "bmi": 25.0}).shape
    (1, 2)
    """

    def __init__(
        self, model: ConformalRegression, trained: Trained, errors: Errors, alpha: float
    ) -> None:
        self.model, self.alpha = model, alpha
        self._trained, self._errors = trained, errors
        self._calibration: Calibration | None = None
        self._strata: str | None = None
        #: Where the calibration came from: "split" (the rows at `_held`), "frame" or "cv".
        self._source: str | None = None
        self._held: Array = np.zeros(0, int)
        self._seconds = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def __repr__(self) -> str:
        return f"<ConformalResults: {self.model.endog_names}; {self.nobs} training rows>"

    def _changed(self, **state: Any) -> ConformalResults:
        """A copy with some state replaced, which shares what the fit has computed so far."""
        new = object.__new__(type(self))
        vars(new).update(self.__getstate__(), _inference=self._inference, **state)
        for _, reason in new._dependence_caveats():
            warn(reason, GuaranteeWarning)
        return new

    def _calibrated(
        self, calibration: Calibration, strata: str | None, source: str, held: Array
    ) -> ConformalResults:
        new = self._changed(_calibration=calibration, _strata=strata, _source=source, _held=held)
        labels = calibration.labels
        own = Labels(labels.weights, None, labels.strata)
        # Asked now, so that too few rows are reported by the call that can mend it.
        new._predictor.calibrator(new._view()).threshold(self.alpha, own, len(calibration))
        return new

    def _dependence_caveats(self) -> list[tuple[str, str]]:
        """Errors that allow for dependent rows contradict a split that ignores the dependence."""
        errors, trained = self._errors, self._trained
        if self._source != "split" or trained.schema.time or errors.kind not in ("cluster", "HAC"):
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
        reason = (
            f"cov_type={errors.kind!r} says that rows are dependent, but the calibration rows were "
            f"drawn at random, so coverage is only approximate. Give the model {remedy}."
        )
        return [("approximate", reason)]

    @cached_property
    def _inference(self) -> Inference:
        return Inference(self._trained)

    @cached_property
    def _predictor(self) -> Predictor:
        if self._calibration is None:
            raise NotCalibratedError(
                "These results are not calibrated, because fit had calibration=None. Call "
                "res = res.calibrate(data) with rows that did not train, or fit with a share."
            )
        return Predictor(self._trained, self._calibration, self._strata, self._dependence_caveats())

    def _view(self, given: Any = None, transform: Any = None) -> View:
        return view_of(self._trained.schema.outputs.names, given, transform)

    def _level(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else check_alpha(alpha)

    def _frame(self, data: Any) -> pd.DataFrame:
        return self._trained.schema.frame(data)

    # Estimates

    @property
    def output_names(self) -> list[str]:
        """The names of the outputs, as ``given`` and ``transform`` use them."""
        return list(self._trained.schema.outputs.names)

    @property
    def params(self) -> pd.Series:
        """The coefficients, named like ``y1:x``, ``logvar(y1):x`` and ``dep(y2|y1):Intercept``."""
        return self._inference.params.copy()

    @cached_property
    def _cov(self) -> pd.DataFrame:
        return self._inference.cov(self._errors)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, under `cov_type`."""
        return self._cov.copy()

    @property
    def cov_type(self) -> str:
        """The kind of standard errors."""
        return self._errors.kind

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self._cov)), index=self._cov.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def _df_inference(self) -> float:
        return self._inference.df_inference(self._errors)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t, as ``lm`` does, or else the normal law."""
        return math.isfinite(self._df_inference)

    @property
    def df_resid(self) -> int:
        """Training rows less the coefficients of one linear mean equation."""
        return self._inference.df_resid

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params`."""
        tvalues = self.tvalues
        return pd.Series(2 * stats.t.sf(tvalues.abs(), self._df_inference), index=tvalues.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`, in the columns 0 and 1, as in statsmodels."""
        half = self.bse * stats.t.isf(check_alpha(alpha, of_sets=False) / 2, self._df_inference)
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def llf(self) -> float:
        """The log-likelihood of the training rows, without any penalty."""
        return self._inference.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every parameter as R does; NaN for a flexible model."""
        return self._inference.criterion("AIC", 2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion; see `aic`."""
        return self._inference.criterion("BIC", math.log(self.nobs))

    @property
    def converged(self) -> bool:
        """Whether the likelihood reached its maximum."""
        return self._trained.fit.converged

    @property
    def llf_history(self) -> Array:
        """The objective being maximised, penalty included, at each iteration."""
        return np.array(self._trained.fit.history or [self.llf])

    @property
    def mean_estimators(self) -> dict[str, Any]:
        """For each output, the fitted scikit-learn or statsmodels object behind its mean."""
        return self._trained.fit.mean.estimators(self.output_names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a statsmodels ``Summary``, with ``1 - alpha`` intervals for coefficients."""
        return summarise(self, check_alpha(alpha, of_sets=False))

    # Rows

    @property
    def split(self) -> pd.Series:
        """For each input row: ``"train"``, ``"calibration"`` or ``"dropped"``."""
        codes = np.full(len(self._trained.frame), 2)
        codes[self._held], codes[self._trained.positions] = 1, 0
        labels = np.array(["train", "calibration", "dropped"], object)[codes]
        return pd.Series(labels, index=self._trained.frame.index, name="split")

    @property
    def nobs(self) -> int:
        """The number of training rows."""
        return len(self._trained.positions)

    def _on_training_rows(self, values: Array) -> pd.DataFrame:
        index = self._trained.frame.index[self._trained.positions]
        return pd.DataFrame(values, index=index, columns=self.output_names, copy=True)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The mean of the training rows; out of fold for a flexible mean."""
        return self._on_training_rows(self._trained.fit.center)

    @property
    def resid(self) -> pd.DataFrame:
        """The outputs of the training rows less `fittedvalues`."""
        return self._on_training_rows(self._trained.rows.y - self._trained.fit.center)

    @property
    def resid_standardized(self) -> pd.DataFrame:
        """`resid` whitened by the Cholesky factor of Σ(x).

        Each column is standardised given the observed columns before it, so a row's sum of
        squares is its squared Mahalanobis distance.
        """
        return self._on_training_rows(self._trained.own_moments.innovations(self._trained.rows.y))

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
        frame, trained, view = self._frame(new), self._trained, self._view(given)
        batch = trained.reader.read(frame)
        if view.given:
            y = trained.schema.outputs.evaluate(frame, view.given)
            center = view.law(trained.moments(batch), y).center
        else:
            center = trained.predict(batch)
        return pd.DataFrame(center, index=frame.index, columns=list(view.names))

    def predict_cov(self, new: Any) -> Array:
        """The covariance of the outputs, (n, k, k). Under Student's t, df/(df - 2) times Σ."""
        factor = self._covariance_factor()
        cov = dense_cov(self._trained.moments(self._trained.reader.read(self._frame(new))))
        return cov if factor == 1 else np.multiply(cov, factor, out=cov)

    def _covariance_factor(self) -> float:
        df = self._trained.fit.covariance.df
        if df <= 2:
            raise NotAvailableError(
                f"Student's t with df = {df:.3g} has no covariance. get_prediction(new).cov holds "
                "its scatter matrix; or fix df above 2 with mvc.StudentT(df)."
            )
        return 1.0 if is_gaussian(df) else df / (df - 2)

    # Sets

    @property
    def guarantee(self) -> str:
        """What the sets for all outputs promise; `summary` gives the reasons."""
        return self._predictor.guarantee([self._predictor.calibrator(self._view())])

    def calibrate(self, data: Any, *, strata: str | None = None) -> ConformalResults:
        """New results, calibrated on `data` in place of any earlier rows. Nothing is refitted.

        Parameters
        ----------
        data : DataFrame or (endog, exog)
            Rows with outputs that did not train the model.
        strata : str, optional
            A column within each of whose values coverage must hold.
        """
        calibration = calibrating.on_frame(self._trained, data, strata)
        return self._calibrated(calibration, strata, "frame", self._held)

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
            predictor.read(self._frame(new), view.given), self._level(alpha), view
        )

    def get_intervals(
        self, new: Any, *, alpha: float | None = None, given: Any = None, transform: Any = None
    ) -> pd.DataFrame:
        """An interval for each output, calibrated by itself.

        Each covers its own output at the level. For bounds that hold for all outputs at once, use
        `Ellipsoids.lower` and `Ellipsoids.upper`. The arguments are those of `get_prediction`.

        Returns
        -------
        DataFrame
            With the columns ``(output, "center" / "lower" / "upper")``, and the guarantee in
            ``attrs["guarantee"]``.
        """
        predictor, view = self._predictor, self._view(given, transform)
        rows = predictor.read(self._frame(new), view.given)
        return predictor.intervals(rows, self._level(alpha), view)

    def impute(self, data: Any, *, alpha: float | None = None) -> pd.DataFrame:
        """An interval for each missing output, given the rest of its row.

        The frame is that of `get_intervals`; an observed cell is its own centre and bounds. Each
        output's radius comes from the calibration rows where it is observed, so the intervals can
        miss badly unless cells are missing completely at random.
        """
        predictor = self._predictor
        return predictor.imputations(predictor.read(self._frame(data), None), self._level(alpha))

    def conformal_pvalues(self, data: Any) -> pd.Series:
        """How ordinary each row's outputs are. A row is outside its set when p ≤ alpha."""
        predictor = self._predictor
        return predictor.pvalues(predictor.read(self._frame(data), None), self._view())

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
