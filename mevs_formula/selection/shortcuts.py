"""The points of a path that need only be solved roughly, when evaluations of psi are dear."""

import numpy as np

from .._arrays import Array

#: Within this many row SDs of the root, psi is all but linear.
NEAR = 0.12
#: No criterion would pay this many times log n, in Wald distance, for each coefficient that it saves.
HIGHEST_PRICE = 2.0
#: The share of its distance from the root to which a point is solved, if it is near and if it is too far to be chosen.
NEAR_SHARE = 0.02
FAR_SHARE = 0.08


class Shortcuts:
    """A judge of which points may be rough: those near the root, and those that an earlier point is sure to beat.

    ``root`` (d,) and its ``information`` (d, d) are in the penalty's coordinates.
    """

    def __init__(self, root: Array, information: Array, nobs: int, row_sd: float) -> None:
        self.root = root
        self.information = information
        self.nobs = nobs
        self.row_sd = row_sd
        self._too_far = np.inf

    def _wald_distance(self, gamma: Array) -> float:
        step = gamma - self.root
        return float(self.nobs * abs(step @ self.information @ step) / self.row_sd**2)

    def passed(self, gamma: Array, coefficients: int) -> None:
        """Take note of a solved point, which has so many penalised coefficients left to save."""
        price = HIGHEST_PRICE * np.log(self.nobs)
        self._too_far = min(self._too_far, self._wald_distance(gamma) + price * coefficients)

    def roughness(self, gamma: Array, distance: float) -> float:
        """The share of its ``distance`` from the root, in row SDs, to which a point is solved; 0 is in full."""
        if self._wald_distance(gamma) > self._too_far:
            return FAR_SHARE
        if distance < NEAR:
            return NEAR_SHARE
        return 0.0
