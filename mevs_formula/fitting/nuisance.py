"""Quantities that were estimated beforehand, and whose uncertainty the sandwich must carry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..design.sample import Sample
from ..measurement.errors import Errors
from ..measurement.misclassification import Misclassification
from ..scores.matrix_method import MatrixCorrected
from ..scores.system import System
from .assemble import level_weights, smoothed_like


@dataclass(frozen=True)
class Nuisance:
    """A quantity estimated beforehand, such as an error variance.

    Its own equation does not involve the coefficients, so stacking it with theirs comes to adding
    its influence, times their derivative in it, to each row. ``moved(t)`` builds the equations with
    it changed by t.
    """

    influence: Array
    step: float
    moved: Callable[[float], System]


def error_nuisances(errors: Errors, step: float, build: Callable[[Errors], System]) -> list[Nuisance]:
    """One for everything about the errors that was estimated."""

    def moved(move: Callable[[float], Errors], change: float) -> System:
        return build(move(change))

    return [Nuisance(influence, step, partial(moved, move)) for influence, move in errors.moves()]


def rate_nuisances(data: ModelData, system: System) -> list[Nuisance]:
    """One for each estimated rate of misclassification. The equations are linear in the weights that it moves."""
    if not isinstance(score := system.score, MatrixCorrected):
        return []

    def moved(variable: Misclassification, direction: Array, change: float) -> System:
        each = [
            own.weights + (change * own.rate_of_weights(direction) if own is variable else 0)
            for own in data.misclassified
        ]
        return smoothed_like(data, system.blocks, replace(score, weights=level_weights(each)), system)

    return [
        Nuisance(influence, 1e-3, partial(moved, variable, direction))
        for variable in data.misclassified
        for influence, direction in variable.estimates
    ]


def split_by_sample(influences: list[Array], sample: Sample) -> tuple[Array, Array]:
    """The influences of the model's rows, (influences, n), and of independent external clusters, (clusters, them).

    An external row that is in one of the model's clusters adds to that cluster's first row.
    """
    nobs, extra = sample.nobs, sample.with_external - sample.nobs
    own = np.array([influence[:nobs] for influence in influences]).reshape(-1, nobs)
    outside = np.zeros((extra, len(influences)))
    for column, influence in zip(outside.T, influences):
        if len(influence) > nobs:
            column[:] = influence[nobs:] - influence[nobs:].mean()
    if sample.external is None or not outside.size:
        return own, outside
    shared, independent = sample.sampling.split_external(outside, sample.external.sampling)
    return own + shared.T, independent
