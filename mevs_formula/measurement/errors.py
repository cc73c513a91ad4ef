"""The errors of a model's variables, as numbers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .laws import Law


@dataclass(frozen=True)
class Readings:
    """The values of one ``me()``: its readings (replicates, n), with blanks, and its other arguments."""

    label: str
    values: Array
    arguments: dict[str, Any]
    #: Case weights with mean 1.
    weights: Array


@dataclass(frozen=True)
class MeasurementError(ABC):
    """One variable's error. Row i's error variance is ``variance * multipliers[i]``.

    A subclass is a kind of error. It reads its own declaration, checks it against the data, and says which
    methods can correct it.
    """

    #: The arguments of ``me()`` that it adds to the usual ones.
    ARGUMENTS: ClassVar[tuple[str, ...]] = ()

    #: Whether the readings vary more than the true values do, and not less.
    widens_readings: ClassVar[bool] = True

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
    cautions: tuple[str, ...] = ()
    #: Where the data show the error itself: a level of the variable, above a draw with one reading's variance.
    evidence: Array | None = None

    @classmethod
    @abstractmethod
    def read(cls, readings: Readings) -> "MeasurementError | None":
        """None if the declaration is of another kind."""

    @abstractmethod
    def check(self, noise: float, total: float, left: float) -> list[str]:
        """Refuse or caution, from the error's variance and the readings', in all and given the covariates."""

    def method_for(self, requested: str) -> str:
        """The method to take when the user asks for ``requested``, or a refusal."""
        return requested

    @property
    def is_zero(self) -> bool:
        return not (self.variance * self.multipliers).any()

    def assuming(self, variance: float) -> "MeasurementError":
        """With its size taken as known."""
        return replace(self, variance=variance, source="assumed", influence=None)

    def unreliability(self, weights: Array) -> float:
        """The share of the observed variance that each unit of ``variance`` accounts for."""
        deviations = self.observed - np.average(self.observed, weights=weights)
        return float(np.mean(weights * self.multipliers) / np.mean(weights * deviations**2))


@dataclass(frozen=True)
class Errors:
    """The errors of several variables, with their correlation."""

    variables: list[MeasurementError]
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

    def check(self, total: Array, left: Array, weights: Array) -> list[str]:
        """``total`` is the readings' covariance, and ``left`` what the exact covariates leave of it. Gives cautions."""
        noise = (self.covariance * weights).mean(axis=2)
        sizes = zip(self.variables, np.diag(noise), np.diag(total), np.diag(left))
        cautions = [caution for variable, *own in sizes for caution in variable.check(*own)]
        widens = np.array([variable.widens_readings for variable in self.variables])
        if self.correlation[np.ix_(widens, ~widens)].any():
            raise MEVSError("error_corr= cannot join a classical error to a Berkson one. Drop that pair.")
        signal = (left - noise * np.outer(widens, widens)) / np.sqrt(np.outer(np.diag(left), np.diag(left)))
        if len(noise) > 1 and noise.any() and np.linalg.eigvalsh(signal)[0] <= 0:
            raise MEVSError(
                f"The error variances of {', '.join(v.label for v in self.variables)} are together at or above what "
                f"the data allow: their true values would be collinear. Check the sizes and error_corr=, or drop one."
            )
        return cautions

    def require_joint_law(self) -> None:
        if self.correlated and not self.all_normal:
            raise MEVSError("error_corr= needs normal errors here: other laws have no one joint form. Drop dist=.")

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
            own = np.array(
                [variable.law.of_mean(c).unbiasing_weights(half_width, variable.widens_readings) for c in counts]
            )
            weights = weights[:, :, None] * own[position][:, None, :]
            weights = weights.reshape(len(weights), -1)
        size = len(self.variables)
        nodes = np.indices([2 * half_width + 1] * size).reshape(size, 1, -1) - half_width
        return self.observed[:, :, None] + self.displaced(nodes), weights
