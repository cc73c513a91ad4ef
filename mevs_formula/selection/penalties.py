"""Penalties, each given by its derivative: a broken line in the size of a coefficient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, require_choice, shown


class Penalty(ABC):
    @abstractmethod
    def corners(self) -> tuple[list[float], list[float]]:
        """Sizes t, from 0, and p'(t) at each, for lambda = 1. p' is constant after the last.

        p' must fall more slowly than t rises.
        """

    def derivative(self, size: Array, lam: Array | float) -> Array:
        """p'(size) for each ``size`` >= 0."""
        return lam * np.interp(size / np.maximum(lam, 1e-150), *self.corners())


def _require_above(penalty: str, a: float, bound: int) -> None:
    if not (isinstance(a, int | float | np.number) and bound < a < np.inf):
        raise MEVSError(f"{penalty}(a={shown(a)}) is not defined: a must be a number above {bound}.")


@dataclass(frozen=True)
class SCAD(Penalty):
    """Fan and Li's penalty: p'(t) = lam up to t = lam, then falling straight to 0 at t = a lam."""

    a: float = 3.7

    def __post_init__(self) -> None:
        _require_above("SCAD", self.a, 2)

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0, 1.0, self.a], [1.0, 1.0, 0.0]


@dataclass(frozen=True)
class MCP(Penalty):
    """Zhang's minimax concave penalty: p'(t) = max(lam - t / a, 0)."""

    a: float = 3.0

    def __post_init__(self) -> None:
        _require_above("MCP", self.a, 1)

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0, self.a], [1.0, 0.0]


@dataclass(frozen=True)
class Lasso(Penalty):
    """p'(t) = lam."""

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0], [1.0]


PENALTIES: dict[str, type[Penalty]] = {"scad": SCAD, "mcp": MCP, "lasso": Lasso}


def as_penalty(penalty: str | Penalty | None) -> Penalty | None:
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    require_choice("penalty", penalty, PENALTIES)
    return PENALTIES[penalty]()
