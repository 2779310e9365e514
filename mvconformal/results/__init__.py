"""What users hold: results, sets and diagnostics, with their inference and tables."""

from ..sets.ellipsoids import Ellipsoids
from .anova import anova
from .backtest import Backtest
from .diagnostics import Diagnostics
from .equation import Equation
from .results import ConformalResults
from .table import table

__all__ = [
    "Backtest",
    "ConformalResults",
    "Diagnostics",
    "Ellipsoids",
    "Equation",
    "anova",
    "table",
]
