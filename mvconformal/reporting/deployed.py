"""The summary of a fit that was saved without its rows."""

from __future__ import annotations

import pandas as pd

from ..estimation.state import FitState
from ..prediction.predictor import Predictor
from .numbers import check_digits
from .summary import guarantee_notes
from .tables import Summary, Table


def summarise_digest(
    state: FitState,
    predictor: Predictor | None,
    bounds: pd.DataFrame | None,
    alpha: float,
    digits: int | None,
) -> Summary:
    """The estimates as they were saved, with their `bounds`, and the calibration as it is now."""
    training, digest, level = state.training, state.training.digest, state.options.alpha
    assert digest is not None
    left = {
        "Mean": training.fit.mean.describe()[0],
        "Covariance": training.fit.covariance.describe()[0],
        "Std. errors": state.cov_type.kind,
        "Log-likelihood": f"{digest.figures['llf']:.2f}",
    }
    right = {
        "Rows trained": str(digest.nobs),
        "Rows calibrated": str(0 if predictor is None else len(predictor.calibration)),
        "Level": f"{100 * (1 - level):g}%",
        "Guarantee": "not calibrated" if predictor is None else predictor.guarantee(),
    }
    tables = [Summary.header("Multivariate Conformal Regression", left, right)]
    if digest.tidy is not None and bounds is not None:
        table = digest.tidy[["estimate", "std.error"]].set_axis(bounds.index)
        table = pd.concat([table, bounds], axis=1)
        table.columns = ["coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        digits = None if digits is None else check_digits(digits)
        tables.append(Table.of_numbers("Coefficients", table.to_dict(), digits))
    notes = [] if training.spec.formula is None else [f"Formula: {training.spec.formula}"]
    notes.append("Saved with data=False. The original's summary has the notes on these estimates.")
    return Summary(tables, notes + ([] if predictor is None else guarantee_notes(predictor, level)))
