"""The package as a scikit-learn regressor, for pipelines, cross-validation and searches."""

from .regressor import ConformalRegressor
from .scorers import coverage_scorer, width_scorer

__all__ = ["ConformalRegressor", "coverage_scorer", "width_scorer"]
