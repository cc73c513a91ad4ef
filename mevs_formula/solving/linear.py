"""Newton steps from an information matrix, without its inverse."""

import numpy as np
from scipy.linalg import lapack

from .._arrays import Array


class Solver:
    """The LU factors of an ``information`` (d, d), scaled to a unit diagonal. Raises LinAlgError if it is singular."""

    def __init__(self, information: Array) -> None:
        self._scale = np.sqrt(np.abs(information.diagonal()))
        self._scale[self._scale == 0] = 1.0
        scaled = information / self._scale / self._scale[:, None]
        self._factors, self._pivots, zero_pivot = lapack.dgetrf(scaled)
        if zero_pivot:
            raise np.linalg.LinAlgError("Singular matrix")

    def step(self, mean: Array) -> Array:
        """The inverse information times the equations' ``mean``, (d,)."""
        solution, _ = lapack.dgetrs(self._factors, self._pivots, mean / self._scale)
        return solution / self._scale
