"""What users hold: results, sets and diagnostics, with their inference and tables."""

from .diagnostics import Diagnostics
from .ellipsoids import Ellipsoids
from .results import ConformalResults

__all__ = ["ConformalResults", "Diagnostics", "Ellipsoids"]
