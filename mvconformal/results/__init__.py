"""What users hold: results, sets and diagnostics, with their inference and tables."""

from ..inference.likelihood_ratio import anova
from ..sets.ellipsoids import Ellipsoids
from .backtest import Backtest
from .diagnostics import Diagnostics
from .equation import Equation
from .results import ConformalResults

__all__ = ["Backtest", "ConformalResults", "Diagnostics", "Ellipsoids", "Equation", "anova"]
