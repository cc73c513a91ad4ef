"""The errors of a model's variables, as numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array, condensed, lower_root, times, whitener
from ..exceptions import MEVSError, Overloaded, listed
from .copies import Copies
from .laws import Law
from .study import Readings


@dataclass(frozen=True)
class Estimate:
    """A quantity that was estimated from the data, in units in which 1 is a large change.

    A unit change in it moves each row's observed value and error variance by ``on_observed`` and ``on_variances``.
    """

    influence: Array
    on_observed: Array | float = 0.0
    on_variances: Array | float = 0.0

    def in_every_copy(self, copies: Copies) -> "Estimate":
        moves = (copies.by_row(own) for own in (self.on_observed, self.on_variances))
        return Estimate(copies.influence(self.influence), *moves)


@dataclass(frozen=True)
class MeasurementError(ABC):
    """One variable's error. Row i's error variance is ``variance * multipliers[i]``.

    A subclass is a kind of error. It reads its own declaration, checks it against the data, and says which
    methods can correct it.
    """

    #: The arguments of ``me()`` that it adds to the usual ones.
    ARGUMENTS: ClassVar[tuple[str, ...]] = ()

    #: What ``kind=`` calls it, if it can be asked for.
    KIND: ClassVar[str | None] = None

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
    #: If the variance is estimated, its influence; see ``Study``.
    influence: Array | None = None
    cautions: tuple[str, ...] = ()
    #: Where the data show the error itself: a level of the variable, above a draw with one reading's variance.
    evidence: Array | None = None
    #: Everything that was estimated, if that is more than ``variance``.
    estimates: tuple[Estimate, ...] = ()
    #: How the error was learnt and why, for the summary.
    design: str = ""
    #: What a fit that ignores the error would use, if ``observed`` has been rescaled.
    reading: Array | None = None
    #: What shows its covariance with another variable's error; see ``covariance.py``.
    repeats: Any = None
    #: How far the reading moves with a unit of the true value, if ``observed`` has been rescaled.
    slope: float = 1.0
    #: Which rows share a reading, if some do.
    copies: Copies | None = None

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
    def variances(self) -> Array:
        return self.variance * self.multipliers

    @property
    def is_zero(self) -> bool:
        return not self.variances.any()

    def assuming(self, variance: float) -> "MeasurementError":
        """With its size taken as known."""
        # How the reading was put on the true value's scale is still an estimate.
        scale = [own for own in self.estimates if self.reading is not None and np.any(own.on_observed)]
        estimates = tuple(replace(own, on_variances=0.0) for own in scale)
        return replace(self, variance=variance, source="assumed", influence=None, estimates=estimates, design="")

    def in_every_copy(self, copies: Copies) -> "MeasurementError":
        """From the units that it was learnt from to their rows."""
        return replace(
            self,
            observed=copies.by_row(self.observed),
            multipliers=copies.by_row(self.multipliers),
            counts=copies.by_row(self.counts),
            influence=None if self.influence is None else copies.influence(self.influence),
            estimates=tuple(own.in_every_copy(copies) for own in self.estimates),
            design=f"{self.design} Rows of a cluster that share a reading count once.".strip() if self.design else "",
            reading=None if self.reading is None else copies.by_row(self.reading),
            repeats=None,
            copies=copies,
        )

    def once_each(self, weights: Array) -> Array:
        """The rows' ``weights``, shared among the copies of a reading."""
        if self.copies is None:
            return weights
        shared = weights * self.copies.row_shares
        return shared / shared.mean()

    def what_was_estimated(self) -> tuple[Estimate, ...]:
        if self.estimates or self.influence is None:
            return self.estimates
        return (Estimate(self.influence / self.variance, on_variances=self.variances),)

    def moved(self, estimate: Estimate, change: float) -> "MeasurementError":
        return replace(
            self,
            observed=self.observed + change * estimate.on_observed,
            multipliers=self.multipliers + change * estimate.on_variances / self.variance,
        )

    def reliability(self, weights: Array) -> float:
        return 1 - self.variance * self.unreliability(weights)

    def unreliability(self, weights: Array) -> float:
        """The share of the observed variance that each unit of ``variance`` accounts for."""
        weights = self.once_each(weights)
        deviations = self.observed - np.average(self.observed, weights=weights)
        return float(np.mean(weights * self.multipliers) / np.mean(weights * deviations**2))


@dataclass(frozen=True)
class LearntCovariance:
    """The estimated covariance of two errors. Each estimate's ``on_variances`` moves the rows' correlations."""

    labels: tuple[str, str]
    covariance: float
    correlation: float
    influence: Array
    estimates: tuple[Estimate, ...]


@dataclass(frozen=True)
class Errors:
    """The errors of several variables, with their correlation."""

    variables: list[MeasurementError]
    #: (variables, variables, n or 1).
    correlation: Array
    learnt: tuple[LearntCovariance, ...] = ()

    @property
    def labels(self) -> list[str]:
        return [variable.label for variable in self.variables]

    @cached_property
    def observed(self) -> Array:
        """(variables, n)."""
        return np.array([variable.observed for variable in self.variables])

    @cached_property
    def sd(self) -> Array:
        """(variables, n), or (variables, 1) when all rows are alike."""
        return np.sqrt(np.broadcast_arrays(*(v.variances for v in self.variables)))

    @cached_property
    def covariance(self) -> Array:
        """(variables, variables, n or 1)."""
        return self.correlation * self.sd * self.sd[:, None]

    @property
    def all_normal(self) -> bool:
        return all(variable.law.is_normal for variable in self.variables)

    @property
    def correlated(self) -> bool:
        return bool(np.triu(self.correlation.any(axis=2), 1).any())

    def precision(self) -> Array:
        """Weights under which a few very noisy rows do not swamp the rest."""
        typical = np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in self.sd])
        return 1 / (1 + ((self.sd / typical[:, None]) ** 2).mean(axis=0) / 4)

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
            raise Overloaded(
                f"The error variances of {listed(self.labels)} are together at or above what "
                f"the data allow: their true values would be collinear. Check the sizes and error_corr=, or drop one."
            )
        return cautions

    def least_reliability(self, left: Array, weights: Array) -> float:
        """That of the least reliable combination of the variables, given the exact covariates."""
        widens = np.array([variable.widens_readings for variable in self.variables])
        noise, rotation = (self.covariance * weights).mean(axis=2) * np.outer(widens, widens), whitener(left)
        return float(1 - np.linalg.eigvalsh(rotation.T @ np.nan_to_num(noise) @ rotation)[-1])

    def require_joint_law(self) -> None:
        if self.correlated and not self.all_normal:
            raise MEVSError(
                "Errors that are correlated, by error_corr= or as the replicates show, must be normal here: other "
                "laws have no one joint form. Drop dist=."
            )

    def scaled(self, factors: Array | float) -> "Errors":
        """With each variance multiplied by its factor."""
        pairs = zip(self.variables, np.broadcast_to(factors, len(self.variables)))
        return replace(self, variables=[replace(v, variance=v.variance * factor) for v, factor in pairs])

    def moves(self) -> Iterator[tuple[Array, Callable[[float], "Errors"]]]:
        """For each estimated quantity: its influence, and a function that gives the errors with it changed."""
        for j, variable in enumerate(self.variables):
            for estimate in variable.what_was_estimated():
                yield estimate.influence, partial(self._with_variable_moved, j, estimate)
        for pair in self.learnt:
            for estimate in pair.estimates:
                yield estimate.influence, partial(self._with_pair_moved, pair, estimate)

    def _with_variable_moved(self, j: int, estimate: Estimate, change: float) -> "Errors":
        """A covariance that was estimated has its own equation, and so stays as it is."""
        before, after = self.variables[j], self.variables[j].moved(estimate, change)
        errors = replace(self, variables=[after if own is before else own for own in self.variables])
        for pair in (pair for pair in self.learnt if before.label in pair.labels):
            ratio = np.sqrt((before.variances + 1e-300) / (after.variances + 1e-300))
            errors = errors.with_correlation(pair.labels, errors.correlation_of(pair.labels) * ratio)
        return errors

    def _with_pair_moved(self, pair: LearntCovariance, estimate: Estimate, change: float) -> "Errors":
        return self.with_correlation(pair.labels, self.correlation_of(pair.labels) + change * estimate.on_variances)

    def correlation_of(self, labels: tuple[str, str]) -> Array:
        return self.correlation[tuple(map(self.labels.index, labels))]

    def with_correlation(self, labels: tuple[str, str], values: Array) -> "Errors":
        values, (a, b) = condensed(values), map(self.labels.index, labels)
        correlation = self.correlation * np.ones(len(values))
        correlation[a, b] = correlation[b, a] = values
        return replace(self, correlation=correlation)

    def subset(self, chosen: list[int]) -> "Errors":
        labels = {self.labels[j] for j in chosen}
        learnt = tuple(pair for pair in self.learnt if labels >= set(pair.labels))
        return Errors([self.variables[j] for j in chosen], self.correlation[np.ix_(chosen, chosen)], learnt)

    def in_every_copy(self, copies: Copies) -> "Errors":
        learnt = tuple(
            replace(
                pair,
                influence=copies.influence(pair.influence),
                estimates=tuple(own.in_every_copy(copies) for own in pair.estimates),
            )
            for pair in self.learnt
        )
        return Errors([own.in_every_copy(copies) for own in self.variables], copies.by_row(self.correlation), learnt)

    @property
    def units(self) -> Array | None:
        """If rows share all their readings, a number from 0 for each row's set of them."""
        each = [own.copies for own in self.variables]
        return each[0].main if all(each) and each and each[0] else None

    def displaced(self, standard: Array) -> Array:
        """Errors in the variables' units from independent unit errors, both (variables, rows or 1, points)."""
        return self.sd[:, :, None] * times(lower_root(self.correlation)[..., None], standard)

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
