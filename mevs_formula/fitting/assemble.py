"""Joining a design, the smooths and a score into equations.

Parameters run: the parametric coefficients, the curves' constants and splines, then any named extras.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._arrays import Array
from ..design.conditioning import beside_the_terms
from ..design.data import LevelChange, ModelData
from ..design.matrices import Design
from ..scores.base import Score
from ..scores.likelihood import Likelihood, ShiftedScore
from ..scores.matrix_method import MatrixCorrected
from ..scores.system import LOG_DISPERSION, Blocks, System
from ..smoothing.profile import Profile
from ..smoothing.smoothness import Roughness
from ..smoothing.spline import DEFAULT_SIZE, Spline, learn_spline


def blocks_of(data: ModelData, design: Design, extras: Sequence[str] = ()) -> Blocks:
    """Each of the ``extras`` is one more parameter, with a block of its own."""
    indices, matrices = list(design.indices), list(design.matrices)
    if (exact := data.exact_smooth_columns(design)).any():
        indices[0] = np.append(indices[0], len(data.names) + np.flatnonzero(exact))
        matrices[0] = np.vstack([matrices[0], data.smooth_columns[exact]])
    named = {name: np.array([data.size + k]) for k, name in enumerate(extras)}
    matrices += [np.ones((1, data.nobs))] * len(named)
    return Blocks([*indices, *named.values()], matrices, matrices, data.offset, named)


def likelihood_of(data: ModelData, design: Design, joint: bool, dispersion: float = 1.0) -> Likelihood:
    if data.family.kind == "negativebinomial" and not data.family.estimates_alpha:
        dispersion = data.family.statsmodels.alpha
    return Likelihood(data.family, design.predictor(data.start), data.y, data.trials, joint, dispersion)


def system_of(data: ModelData, blocks: Blocks, score: Score, like: System, design: Design | None = None) -> System:
    """Equations for the blocks of ``design``, by default the model's, with any misclassification undone."""
    if data.misclassified and data.corrected_share:
        blocks, score = _matrix_corrected(data, design or data.design, blocks, score)
    return smoothed_like(data, blocks, score, like)


def level_weights(each: list[Array]) -> Array:
    """On the combinations of levels, from each variable's own."""
    return reduce(lambda total, own: (total[:, None] * own).reshape(-1, own.shape[1]), each)


def _matrix_corrected(data: ModelData, design: Design, blocks: Blocks, score: Score) -> tuple[Blocks, Score]:
    """With a further block for whatever a combination of true levels changes in a block's columns."""
    if (key := len(design.latent)) not in data.level_changes:
        found: list[LevelChange] = []
        for other in map(data.with_values, data.values_at_levels()):
            matrices = blocks_of(other, other.design if design.latent else other.observed_design).matrices
            gaps = [(k, own - blocks.matrices[k]) for k, own in enumerate(matrices)]
            found.append([(k, np.asarray(gap.any(axis=1)), gap[gap.any(axis=1)]) for k, gap in gaps if gap.any()])
        data.level_changes[key] = found
    indices, matrices, changes = list(blocks.indices), list(blocks.matrices), []
    for own in data.level_changes[key]:
        changes.append(([k for k, _, _ in own], list(range(len(indices), len(indices) + len(own)))))
        indices += [blocks.indices[k][columns] for k, columns, _ in own]
        matrices += [gap for _, _, gap in own]
    weights = level_weights(
        [own.observed + data.corrected_share * (own.weights - own.observed) for own in data.misclassified]
    )
    wider = replace(blocks, indices=indices, matrices=matrices, tests=matrices)
    return wider, MatrixCorrected(score, len(blocks.indices), changes, weights)


def smoothed_like(data: ModelData, blocks: Blocks, score: Score, like: System) -> System:
    """Equations with the smoothing of ``like``, whose kernel curves are the starting point for these."""
    arguments = (blocks, score, data.weights, like.noise, like.ridge[: data.size])
    if data.kernel_terms is None:
        return data.response.system(*arguments)
    terms = replace(like.terms if isinstance(like, Profile) else data.kernel_terms)
    if terms.params is not None and len(terms.params) != blocks.size:
        terms.params = terms.rates = None
    return Profile(*arguments, terms)


def error_free_system(data: ModelData, design: Design, params: Array, like: System) -> System:
    """The ordinary equations, for a design that has no latent variables."""
    joint = len(params) > data.size
    blocks = blocks_of(data, design, [LOG_DISPERSION] * joint)
    if not (design.remainder or joint):
        return system_of(data, blocks, data.response.ordinary_score(data), like, design)
    likelihood, x = likelihood_of(data, design, joint), design.observed()
    units = likelihood.units(blocks.local(params), x[:, :, 0])
    return system_of(
        data, blocks, ShiftedScore(likelihood, units, np.arange(data.nobs), x, np.ones((1, 1))), like, design
    )


def roughness_of(data: ModelData, size: int) -> Roughness | None:
    rows = []
    for curve in data.curves:
        if isinstance(curve.basis, Spline) and curve.basis.penalty.any():
            rows.append(np.zeros(size))
            rows[-1][curve.shape] = curve.basis.penalty
    return Roughness(np.array(rows)) if rows else None


def conditioning_columns(data: ModelData) -> Array:
    """All that the distribution of the true values is conditioned on, with a constant."""
    columns = [exact_columns(data), *data.design.matrices[1:], data.offset]
    if data.settings.conventions.conditions_on_everything:
        columns.append(beside_the_terms(data.spec, data.sample, data.response, data.study)[:, : data.nobs])
    return np.vstack(columns)


def exact_columns(data: ModelData) -> Array:
    """Every exactly measured regressor, with a constant, and with splines standing in for kernel curves."""
    columns = [np.ones((1, data.nobs)), blocks_of(data, data.design).matrices[0]]
    if (strata := data.response.strata) and strata.count <= data.nobs // 100:
        columns.append(strata.numbers == np.arange(1, strata.count)[:, None])
    for curve, (z, multiplier) in zip(data.curves, data.curve_inputs):
        if curve.is_kernel:
            columns.append(learn_spline(z, data.row_weights, min(DEFAULT_SIZE, len(np.unique(z))))(z).T * multiplier)
    return np.vstack(columns)
