"""Newton steps and updated breads, without inverting an information matrix."""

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


def with_more_information(bread: Array, added: Array) -> Array:
    """The inverse of the information plus ``added``. Dropped parameters, whose bread is 0, stay dropped."""
    scale = np.sqrt(np.abs(np.diag(bread)))
    is_free = scale > 0
    block = np.ix_(is_free, is_free)
    # Working in units of the SEs keeps the columns' own units from costing accuracy.
    scales = np.outer(scale, scale)[block]
    scaled = bread[block] / scales
    changed = np.zeros_like(bread)
    changed[block] = np.linalg.solve(np.eye(len(scaled)) + scaled @ (added[block] * scales), scaled) * scales
    return changed
