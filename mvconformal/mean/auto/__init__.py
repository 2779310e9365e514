"""``mean="auto"``: a stack of a linear model, extra trees, boosting and kernel ridge."""

from .stack import AutoMean

__all__ = ["AutoMean"]
