"""Regression and variable selection with covariates measured with error, after Ma and Li (2010).

``mevs`` builds a model from an R-style formula, its ``fit`` selects terms, and ``MEVSResults`` holds the outcome.
``help`` on each of the three is the manual. ``EstimatingEquations`` does the same for equations of your own.
"""

from . import datasets
from ._version import __version__ as __version__
from .equations import EstimatingEquations
from .exceptions import MEVSError, MEVSWarning
from .model import MEVS, mevs
from .results import MEVSResults
from .selection.penalties import MCP, SCAD, Lasso

__all__ = [
    "MCP",
    "MEVS",
    "SCAD",
    "EstimatingEquations",
    "Lasso",
    "MEVSError",
    "MEVSResults",
    "MEVSWarning",
    "datasets",
    "mevs",
]
