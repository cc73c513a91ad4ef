"""Penalties, each given by its derivative: a broken line in the size of a coefficient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, require_choice, shown


class Penalty(ABC):
    """A penalty, given by its derivative p'(t) in the size t of a term. Subclass it and define ``corners``."""

    @abstractmethod
    def corners(self) -> tuple[list[float], list[float]]:
        """The corners of the broken line p', for lambda = 1.

        p' is constant after the last, and must fall more slowly than t rises.

        Returns
        -------
        sizes, pulls : list of float
            Sizes t, from 0, and p'(t) at each.
        """

    def derivative(self, size: Array, lam: Array | float) -> Array:
        """The pull p' of the penalty.

        Parameters
        ----------
        size : ndarray
            Sizes of terms, 0 or more.
        lam : float or ndarray
            The penalty's strength.

        Returns
        -------
        ndarray
            p' at each size.
        """
        sizes, pulls = self.corners()
        relative_size = size / np.maximum(lam, 1e-150)
        return lam * np.interp(relative_size, sizes, pulls)


def _require_above(penalty: str, a: float, bound: int) -> None:
    if not (isinstance(a, int | float | np.number) and bound < a < np.inf):
        raise MEVSError(f"{penalty}(a={shown(a)}) is not defined: a must be a number above {bound}.")


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation penalty of Fan and Li (2001), Ma and Li's (2.3).

    p'(t) = lam for t <= lam, and max(a lam - t, 0) / (a - 1) beyond, so large effects are not shrunk.

    Parameters
    ----------
    a : float, default 3.7
        The multiple of lambda at which the pull ends; above 2.

    Examples
    --------
    >>> mf.SCAD(a=3).derivative(np.array([0.5, 2, 4]), 1.0).tolist()
    [1.0, 0.5, 0.0]
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        _require_above("SCAD", self.a, 2)

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0, 1.0, self.a], [1.0, 1.0, 0.0]


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty of Zhang (2010): p'(t) = max(lam - t / a, 0).

    Parameters
    ----------
    a : float, default 3
        The multiple of lambda at which the pull ends; above 1.
    """

    a: float = 3.0

    def __post_init__(self) -> None:
        _require_above("MCP", self.a, 1)

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0, self.a], [1.0, 0.0]


@dataclass(frozen=True)
class Lasso(Penalty):
    """The lasso of Tibshirani (1996): p'(t) = lam. It shrinks every effect, however large."""

    def corners(self) -> tuple[list[float], list[float]]:
        return [0.0], [1.0]


PENALTIES: dict[str, type[Penalty]] = {"scad": SCAD, "mcp": MCP, "lasso": Lasso}


def as_penalty(penalty: str | Penalty | None) -> Penalty | None:
    """The penalty that ``penalty=`` names or is."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    require_choice("penalty", penalty, PENALTIES)
    return PENALTIES[penalty]()
