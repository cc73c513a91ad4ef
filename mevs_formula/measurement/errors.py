"""The errors of a model's continuous covariates, taken together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._arrays import Array, condensed, lower_root, times, whitener
from ..exceptions import InsufficientDataError, MEVSError, listed
from .continuous import ContinuousError, EstimatedQuantity
from .learning.copies import Copies


@dataclass(frozen=True)
class LearntCovariance:
    """The estimated covariance of two errors. Each estimate's ``on_variances`` moves the rows' correlations."""

    labels: tuple[str, str]
    covariance: float
    correlation: float
    influence: Array
    estimates: tuple[EstimatedQuantity, ...]


@dataclass(frozen=True)
class Errors:
    """The errors of several variables, with their correlation."""

    variables: list[ContinuousError]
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
            raise InsufficientDataError(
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

    def _with_variable_moved(self, j: int, estimate: EstimatedQuantity, change: float) -> "Errors":
        """A covariance that was estimated has its own equation, and so stays as it is."""
        before, after = self.variables[j], self.variables[j].moved(estimate, change)
        errors = replace(self, variables=[after if own is before else own for own in self.variables])
        for pair in (pair for pair in self.learnt if before.label in pair.labels):
            ratio = np.sqrt((before.variances + 1e-300) / (after.variances + 1e-300))
            errors = errors.with_correlation(pair.labels, errors.correlation_of(pair.labels) * ratio)
        return errors

    def _with_pair_moved(self, pair: LearntCovariance, estimate: EstimatedQuantity, change: float) -> "Errors":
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
