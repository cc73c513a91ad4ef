"""Quantities that were estimated beforehand, and whose uncertainty the sandwich must carry."""

from collections.abc import Callable, Sequence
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

#: The step for a central difference of the equations in a nuisance: small for truncation, and far above rounding.
NUISANCE_STEP = 1e-3


@dataclass(frozen=True)
class Nuisance:
    """A quantity estimated beforehand, such as an error variance.

    Its own equation does not involve the coefficients, so stacking it with theirs comes to adding
    its influence, times their derivative in it, to each row. ``moved(t)`` builds the equations with
    it changed by t. A ``stated_se`` is that of a part of its error which no row accounts for.
    """

    influence: Array
    step: float
    moved: Callable[[float], System]
    stated_se: float = 0.0


def error_nuisances(errors: Errors, step: float, build: Callable[[Errors], System]) -> list[Nuisance]:
    """A nuisance for everything about the errors that was estimated. ``build`` makes the equations for any errors."""

    def moved(move: Callable[[float], Errors], change: float) -> System:
        return build(move(change))

    nuisances = []
    for estimate, move in errors.moves():
        nuisances.append(Nuisance(estimate.influence, step, partial(moved, move), estimate.stated_se))
    return nuisances


def stated_influence(nuisances: Sequence[Nuisance], nobs: int) -> Array:
    """For each stated SE, the influence of one independent row that would give as much, (those, nuisances)."""
    ses = np.array([nuisance.stated_se for nuisance in nuisances])
    return nobs * np.diag(ses)[ses > 0]


def rate_nuisances(data: ModelData, system: System) -> list[Nuisance]:
    """A nuisance for each estimated rate of misclassification. The equations are linear in the weights it moves."""
    score = system.score
    if not isinstance(score, MatrixCorrected):
        return []

    def moved(changed: Misclassification, direction: Array, change: float) -> System:
        each = []
        for variable in data.misclassified:
            weights = variable.weights
            if variable is changed:
                weights = weights + change * variable.rate_of_weights(direction)
            each.append(weights)
        moved_score = replace(score, weights=level_weights(each))
        return smoothed_like(data, system.blocks, moved_score, system)

    nuisances = []
    for variable in data.misclassified:
        for influence, direction in variable.estimates:
            nuisances.append(Nuisance(influence, NUISANCE_STEP, partial(moved, variable, direction)))
    return nuisances


def split_by_sample(influences: list[Array], sample: Sample) -> tuple[Array, Array]:
    """The influences of the model's rows, (influences, n), and of independent external clusters, (clusters, them).

    An external row that is in one of the model's clusters adds to that cluster's first row.
    """
    nobs = sample.nobs
    inside = np.array([influence[:nobs] for influence in influences]).reshape(-1, nobs)
    outside = np.zeros((sample.nobs_with_external - nobs, len(influences)))
    for column, influence in zip(outside.T, influences):
        external = influence[nobs:]
        if len(external):
            column[:] = external - external.mean()
    if sample.external is None or not outside.size:
        return inside, outside
    shared, independent = sample.sampling.split_external(outside, sample.external.sampling)
    return inside + shared.T, independent
