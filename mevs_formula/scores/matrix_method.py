"""Undoing misclassification in any score, by a signed sum over the true levels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, Rows
from .base import Score


@dataclass(frozen=True)
class MatrixCorrected(Score):
    """A score with misclassified covariates: u = sum over x of inv(P)[x, W] u(x) (Akazawa et al., 1998).

    P[w, x] is the chance of observing w when the truth is x, so the sum's mean over W is u at the true level. The
    first ``size`` local coefficients are those at the observed levels. The rest are changes to them: combination x
    adds the coefficients at ``changes[x][1]`` to those at ``changes[x][0]``.
    """

    inner: Score
    size: int
    changes: list[tuple[list[int], list[int]]]
    #: (combinations, n).
    weights: Array

    def __post_init__(self) -> None:
        vars(self).update(precision=self.inner.precision, separable=self.inner.separable)

    @property
    def base(self) -> Score:
        return self.inner

    def coarser(self) -> Score:
        return self.around(self.inner.coarser())

    def around(self, other: Score) -> Score:
        return replace(self, inner=other)

    def take(self, rows: Rows) -> Score:
        return replace(self, inner=self.inner.take(rows), weights=self.weights[:, rows])

    def _each(self, c: Array) -> Iterator[tuple[Array, Array, list[int], list[int]]]:
        """The weights, the inner score's c, and which of its entries goes to which of this score's."""
        first = list(range(self.size))
        for weights, (changed, sources) in zip(self.weights, self.changes):
            true_c = c[: self.size].copy()
            true_c[changed] += c[sources]
            yield weights, true_c, first + changed, first + sources

    def unbiased(self, measure: Callable[[Any, Array], Array], c: Array) -> Array:
        terms = [weights * measure(self.inner, true_c) for weights, true_c, _, _ in self._each(c)]
        return np.sum(terms, axis=0)

    def values(self, c: Array) -> Array:
        values = np.zeros(c.shape)
        for weights, true_c, inner, outer in self._each(c):
            values[outer] += weights * self.inner.values(true_c)[inner]
        return values

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values = np.zeros(c.shape)
        information = np.zeros((len(c), *c.shape))
        for weights, true_c, inner, outer in self._each(c):
            inner_values, inner_information = self.inner.linearise(true_c)
            values[outer] += weights * inner_values[inner]
            information[np.ix_(outer, outer)] += weights * inner_information[np.ix_(inner, inner)]
        return values, information

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        values, information = self.unbiased(lambda score, true_c: np.array(score.linearise_level(true_c)), c)
        return values, information


@dataclass(frozen=True)
class MatrixCorrectedResponse(Score):
    """The same for a misclassified 0/1 response: ``scores`` are those for a true 0 and a true 1."""

    scores: tuple[Score, ...]
    #: (2, n).
    weights: Array

    def take(self, rows: Rows) -> Score:
        return MatrixCorrectedResponse(tuple(score.take(rows) for score in self.scores), self.weights[:, rows])

    def values(self, c: Array) -> Array:
        return np.sum([weights * score.values(c) for weights, score in zip(self.weights, self.scores)], axis=0)

    def linearise(self, c: Array) -> tuple[Array, Array]:
        if_zero, if_one = self.scores
        zero_values, zero_information = if_zero.linearise(c)
        one_values, one_information = if_one.linearise(c)
        zero_weight, one_weight = self.weights
        values = zero_weight * zero_values + one_weight * one_values
        information = zero_weight * zero_information + one_weight * one_information
        return values, information
