"""Regression with several outputs, and prediction ellipsoids with a coverage guarantee."""

from . import datasets, exceptions
from .covariance import Constant, Kernel, LogCholesky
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
    "Kernel",
    "LogCholesky",
    "Prefit",
    "StudentT",
    "datasets",
    "exceptions",
    "mvreg",
]
