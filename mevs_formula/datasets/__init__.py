"""Simulated data sets, and the paper's measures of model error."""

from .cohort import heart
from .paper import ame, example1, example2, rame

__all__ = ["ame", "example1", "example2", "heart", "rame"]
