"""Rates of misclassification by maximum likelihood, from a table of group, reading and true level.

The rates are the same in every group, and the prevalences may differ. A row whose true level is unknown counts too.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._arrays import Array

#: EM stops when no rate moves by this much, or after so many steps.
CONVERGED = 1e-11
MOST_STEPS = 20_000
#: EM cannot leave a rate of 0, so it starts with this share of each column spread evenly.
EVEN_START = 0.01
#: A rate or prevalence below this is taken as 0, and known.
TINY = 1e-6
#: Eigenvalues of the information below this share of the largest belong to scores that repeat others.
REDUNDANT = 1e-12


class _Fit(NamedTuple):
    """The maximum of the likelihood."""

    #: P(reading, given true level), (levels, levels).
    matrix: Array
    #: Of the true levels, (groups, levels).
    prevalences: Array
    #: P(true level, given group and reading), (groups, levels, levels).
    posterior: Array


def most_likely_rates(
    observed: Array, truth: Array, groups: Array, weights: Array
) -> tuple[Array, dict[tuple[int, int], Array]]:
    """The matrix of rates, and the influence on each rate of error by (reading, true level), whose sum is its error.

    ``observed`` and ``truth`` are indicators, (levels, rows); ``truth`` has none set where it is unknown.
    """
    size = len(observed)
    # An unknown true level is one more level, the last.
    shape = (groups.max() + 1, size, size + 1)
    true = np.where(truth.any(axis=0), truth.argmax(axis=0), size)
    cells = np.ravel_multi_index((groups, observed.argmax(axis=0), true), shape)
    table = np.bincount(cells, weights / weights.sum(), np.prod(shape)).reshape(shape)
    fit = _maximised(table)
    rates = _free_rates(fit.matrix)
    scores = _scores(fit, rates)
    information = (np.array(scores) * table.ravel()) @ np.transpose(scores)
    covariance = np.linalg.pinv(information, REDUNDANT, hermitian=True)
    of_cells = covariance[: len(rates)] @ scores
    influence = of_cells[:, cells] * weights / weights.sum()
    return fit.matrix, dict(zip(rates, influence))


def _maximised(table: Array) -> _Fit:
    """EM on the table's proportions, (groups, levels, levels + 1)."""
    count, size, _ = table.shape
    known = table[:, :, :size]
    unknown = table[:, :, size:]
    matrix = known.sum(axis=0) / known.sum(axis=(0, 1))
    if unknown.any():
        # A kind of error that no validated row shows may still be needed to explain the other rows.
        matrix = (1 - EVEN_START) * matrix + EVEN_START / size
    prevalences = np.full((count, 1, size), 1 / size)
    for _ in range(MOST_STEPS):
        joint = matrix * prevalences
        posterior = joint / (joint.sum(axis=2, keepdims=True) + 1e-300)
        filled = known + unknown * posterior
        before = matrix
        matrix = filled.sum(axis=0) / filled.sum(axis=(0, 1))
        group_sizes = filled.sum(axis=(1, 2), keepdims=True)
        prevalences = filled.sum(axis=1, keepdims=True) / (group_sizes + 1e-300)
        if np.abs(matrix - before).max() < CONVERGED:
            break
    return _Fit(matrix, prevalences[:, 0], posterior)


def _free_rates(matrix: Array) -> list[tuple[int, int]]:
    """The (reading, true level) of each rate of error that is not on the boundary."""
    rates = []
    for reading, true in product(range(len(matrix)), repeat=2):
        if reading != true and min(matrix[reading, true], matrix[true, true]) > TINY:
            rates.append((reading, true))
    return rates


def _scores(fit: _Fit, rates: list[tuple[int, int]]) -> list[Array]:
    """Every cell's score for each of the ``rates``, and then for each prevalence."""
    count, size = fit.prevalences.shape
    # Each cell's expected indicators of (group, reading, true level) give its score.
    expected = np.zeros((count, size, size + 1, count, size, size))
    for group, reading in product(range(count), range(size)):
        expected[group, reading, :, group, reading] = np.vstack([np.eye(size), fit.posterior[group, reading]])
    expected = expected.reshape(-1, count, size, size)
    on_rates = expected.sum(axis=1) / np.maximum(fit.matrix, TINY)
    on_prevalences = expected.sum(axis=2) / np.maximum(fit.prevalences, TINY)
    scores = [on_rates[:, reading, true] - on_rates[:, true, true] for reading, true in rates]
    for group, prevalences in enumerate(fit.prevalences):
        commonest = prevalences.argmax()
        for level in np.flatnonzero(prevalences > TINY):
            scores.append(on_prevalences[:, group, level] - on_prevalences[:, group, commonest])
    return scores
