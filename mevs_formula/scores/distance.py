"""The least-distance score of Deming (1943) and York (1966), and any score's tangent."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .base import ClosedForm


class Adjustment(NamedTuple):
    """How each row stands to the line."""

    residuals: Array
    #: The residuals' variances, up to a common factor.
    variances: Array
    #: The move from h to the nearest point on the line, (K, n).
    moves: Array


@dataclass(frozen=True)
class LeastDistance(ClosedForm):
    """Minus half the gradient of the squared distance r^2 / v, where r = y - c'h and v is the variance of r.

    With v = response_variance + c'omega c - 2 c'shared, it is u = r (h + r (omega c - shared) / v) / v. Its mean is 0
    even if all the variances are wrong by one factor, so their ratios are enough. ``unit`` scales u.
    """

    y: Array
    h: Array
    omega: Array
    response_variance: Array
    shared: Array
    unit: float = 1.0

    def adjustment(self, c: Array) -> Adjustment:
        residuals = self.y - (c * self.h).sum(axis=0)
        pull = (self.omega * c).sum(axis=1) - self.shared
        variances = self.response_variance + (c * (pull - self.shared)).sum(axis=0)
        return Adjustment(residuals, variances, pull * residuals / variances)

    def values(self, c: Array) -> Array:
        residuals, variances, moves = self.adjustment(c)
        return self.unit * (self.h + moves) * residuals / variances

    def linearise(self, c: Array) -> tuple[Array, Array]:
        residuals, variances, moves = self.adjustment(c)
        mirrored = self.h + 2 * moves
        information = mirrored[:, None] * mirrored / variances - self.omega * (residuals / variances) ** 2
        return self.values(c), self.unit * information

    def standardised(self, c: Array) -> tuple[Array, Array]:
        """The signed distances (n,), and minus their derivatives in c, (K, n): the nearest points over sqrt(v)."""
        residuals, variances, moves = self.adjustment(c)
        sd = np.sqrt(variances)
        return residuals / sd, (self.h + moves) / sd


@dataclass(frozen=True)
class Tangent(ClosedForm):
    """The linear score that agrees with another, in value and slope, where the local coefficients are ``at``."""

    at: Array
    values_there: Array
    information: Array

    @classmethod
    def of(cls, score: ClosedForm, c: Array) -> "Tangent":
        return cls(c, *score.linearise(c))

    @property
    def is_linear(self) -> bool:
        return True

    def linearise(self, c: Array) -> tuple[Array, Array]:
        change = (self.information * (c - self.at)).sum(axis=1)
        return self.values_there - change, self.information
