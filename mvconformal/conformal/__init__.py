"""Every set is a view of the local moments, then a score, then a radius."""

from .calibration import Calibration, weakest
from .calibrator import Calibrator, Labels
from .views import View

__all__ = ["Calibration", "Calibrator", "Labels", "View", "weakest"]
