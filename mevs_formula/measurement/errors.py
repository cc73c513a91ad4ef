"""The errors of a model's variables, as numbers."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .laws import Law


@dataclass(frozen=True)
class Measured:
    """One error-prone variable. Row i's error variance is ``variance * multipliers[i]``."""

    label: str
    source: str
    observed: Array
    variance: float
    law: Law
    #: Of length 1 when all rows are alike.
    multipliers: Array = field(default_factory=lambda: np.ones(1))
    #: How many readings each row's value averages.
    counts: Array = field(default_factory=lambda: np.ones(1, dtype=int))
    #: If the variance is estimated, its error is the mean of this over rows.
    influence: Array | None = None
    instruments: Array | None = None
    cautions: tuple[str, ...] = ()

    def unreliability(self, weights: Array) -> float:
        """The share of the observed variance that each unit of ``variance`` accounts for."""
        deviations = self.observed - np.average(self.observed, weights=weights)
        return float(np.mean(weights * self.multipliers) / np.mean(weights * deviations**2))


@dataclass(frozen=True)
class Errors:
    variables: list[Measured]
    correlation: Array

    @cached_property
    def observed(self) -> Array:
        """(variables, n)."""
        return np.array([variable.observed for variable in self.variables])

    @cached_property
    def sd(self) -> Array:
        """(variables, n), or (variables, 1) when all rows are alike."""
        return np.sqrt(np.broadcast_arrays(*(v.variance * v.multipliers for v in self.variables)))

    @cached_property
    def covariance(self) -> Array:
        """(variables, variables, n or 1)."""
        return self.correlation[:, :, None] * self.sd * self.sd[:, None]

    @property
    def all_normal(self) -> bool:
        return all(variable.law.is_normal for variable in self.variables)

    @property
    def correlated(self) -> bool:
        return bool(np.triu(self.correlation, 1).any())

    def scaled(self, factors: Array | float) -> "Errors":
        """With each variance multiplied by its factor."""
        pairs = zip(self.variables, np.broadcast_to(factors, len(self.variables)))
        return replace(self, variables=[replace(v, variance=v.variance * factor) for v, factor in pairs])

    def subset(self, chosen: list[int]) -> "Errors":
        return Errors([self.variables[j] for j in chosen], self.correlation[np.ix_(chosen, chosen)])

    def displaced(self, standard: Array) -> Array:
        """Errors in the variables' units from independent unit errors, both (variables, rows or 1, points)."""
        return self.sd[:, :, None] * np.tensordot(np.linalg.cholesky(self.correlation), standard, 1)

    def unbiasing_rule(self, half_width: int) -> tuple[Array, Array]:
        """Points (variables, n, q) around the observed values and their weights (n or 1, q); see ``Law``."""
        weights = np.ones((1, 1))
        for variable in self.variables:
            counts, position = np.unique(variable.counts, return_inverse=True)
            own = np.array([variable.law.of_mean(c).unbiasing_weights(half_width) for c in counts])
            weights = weights[:, :, None] * own[position][:, None, :]
            weights = weights.reshape(len(weights), -1)
        size = len(self.variables)
        nodes = np.indices([2 * half_width + 1] * size).reshape(size, 1, -1) - half_width
        return self.observed[:, :, None] + self.displaced(nodes), weights
