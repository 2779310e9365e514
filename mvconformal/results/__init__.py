"""What users hold: results, sets and diagnostics, with their inference and tables."""

from .backtest import Backtest
from .diagnostics import Diagnostics
from .ellipsoids import Ellipsoids
from .equation import Equation
from .likelihood_ratio import anova
from .results import ConformalResults

__all__ = ["Backtest", "ConformalResults", "Diagnostics", "Ellipsoids", "Equation", "anova"]
