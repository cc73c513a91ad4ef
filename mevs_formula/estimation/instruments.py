"""Errors identified by an instrument: the first stage, and the error variance that the fit implies."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..scores.choose import Situation
from ..scores.instrumental import first_stage
from ..scores.system import Blocks
from ..selection.sandwich import Influence
from .assembly import Assembly
from .full import ModelFit

WEAK_F = 10


def instrumented_blocks(assembly: Assembly, situation: Situation, blocks: Blocks) -> tuple[Blocks, list[str]]:
    """The blocks with first-stage fitted values as their tests, and cautions about weak instruments."""
    problem, h = assembly.problem, situation.affine_parts[0]
    exact = assembly.exact_columns(problem.design)
    if not (problem.recipe.spec.intercept or problem.curves) and len(exact) > 1:
        exact = exact[1:]
    variable_of = {k: situation.errors.variables[situation.variables(k)[0]] for k in situation.instrumented}
    excluded = np.vstack(
        [blocks.matrices[k] * t for k, variable in variable_of.items() for t in variable.instruments]  # type: ignore[union-attr]
    )
    tests, cautions = list(blocks.tests), []
    for k, variable in variable_of.items():
        tests[k], strength = first_stage(blocks.matrices[k] * h[k], exact, excluded, problem.row_weights)
        if strength.min() < WEAK_F:
            cautions.append(
                f"The instrument of {variable.label} is weak (first-stage F = {strength.min():.1f}), so the "
                f"estimate may be biased and its interval too short."
            )
    used = np.vstack([blocks.matrices[0], *(tests[k] for k in variable_of)])
    if np.linalg.matrix_rank(used / (np.linalg.norm(used, axis=1)[:, None] + 1e-300), tol=1e-8) < len(used):
        raise MEVSError(
            "The instruments add nothing to the exact covariates, or are too few. Each me(instrument=) needs "
            "one of its own that is not otherwise in the formula."
        )
    return replace(blocks, tests=tests), cautions


def variances_from_instruments(fit: ModelFit, situation: Situation) -> dict[str, tuple[float, float]]:
    """With g the slope in the true value, the mean of g W (Y - eta(W)) is -g^2 times the error variance."""
    h, derivative = situation.affine_parts
    system, weights, params = fit.solved.system, fit.problem.row_weights, fit.root.params
    influence = fit.influence(params, fit.bread).dense()[:, : len(params)]
    steps = 1e-2 * np.sqrt(np.diag(fit.full_covariance))[: len(params)]
    found = {}
    for j, variable in enumerate(situation.errors.variables):
        if variable.instruments is None:
            continue

        def moments(at: Array, j: int = j, observed: Array = variable.observed) -> tuple[float, Array]:
            c = system.local(at)
            slope, residual = (c * derivative[:, j]).sum(axis=0), fit.assembly.y - (c * h).sum(axis=0)
            products = -weights * slope * (observed - observed.mean()) * residual
            variance = products.sum() / (weights @ slope**2)
            return variance, (products - variance * weights * slope**2) / (weights @ slope**2)

        variance, own = moments(params)
        rates = [(moments(params + s)[0] - moments(params - s)[0]) / (2 * s.sum()) for s in np.diag(steps)]
        total = Influence([(own + influence @ rates)[:, None]], np.ones((1, 1)))
        found[variable.label] = float(variance), float(np.sqrt(total.covariance(fit.clusters).item()))
    return found
