"""Batches of local moments, and the distributions of their Mahalanobis distances."""

from .dense import DenseMoments
from .family import StudentT
from .lowrank import LowRankMoments
from .moments import Distances, Moments

__all__ = ["DenseMoments", "Distances", "LowRankMoments", "Moments", "StudentT"]
