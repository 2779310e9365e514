"""Regression with several outputs, and prediction ellipsoids with a coverage guarantee."""

from . import datasets, exceptions
from .compare import compare
from .covariance import Constant, Forest, Kernel, LogCholesky, LowRank
from .elliptical import StudentT
from .mean import Prefit
from .model import ConformalRegression, mvreg
from .results import ConformalResults, Diagnostics, Ellipsoids

__version__ = "0.1.0"

__all__ = [
    "ConformalRegression",
    "ConformalResults",
    "Constant",
    "Diagnostics",
    "Ellipsoids",
    "Forest",
    "Kernel",
    "LogCholesky",
    "LowRank",
    "Prefit",
    "StudentT",
    "compare",
    "datasets",
    "exceptions",
    "mvreg",
]
