"""The arguments of a model that are not data."""

from dataclasses import dataclass, field
from typing import Any

from ..conventions import Conventions
from ..families.family import Family
from .error_cov import NO_ERROR_COV, ErrorCov


@dataclass(frozen=True)
class Settings:
    """The arguments of ``mevs`` that are not data."""

    family: Family
    method: str
    error_corr: Any
    start: dict[str, float]
    #: None unless the user gave one.
    working_density: Any
    #: Set on a model saved by release 0.1.0, which keeps that release's choices.
    legacy: bool = False
    ties: str = "efron"
    error_cov: ErrorCov = NO_ERROR_COV
    conventions: Conventions = field(default_factory=Conventions)
