"""Every set is a view of the local moments, then a score, then a threshold."""

from .calibration import Calibration
from .calibrator import Calibrator, Labels
from .caveats import Caveat, weakest
from .views import View

__all__ = ["Calibration", "Calibrator", "Caveat", "Labels", "View", "weakest"]
