"""Two-stage least squares, for errors that an instrument identifies."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..fitting.assemble import blocks_of, exact_columns
from ..fitting.continuation import solve_corrected
from ..fitting.model_fit import ModelFit
from ..measurement.continuous import ContinuousError
from ..measurement.errors import Errors
from ..offers import Offer
from ..scores.base import Score
from ..scores.instrumental import InstrumentalScore, first_stage
from ..scores.system import Blocks
from .method import Method, Problem, has_instrument

WEAK_F = 10


def _instrumented(data: ModelData) -> dict[int, ContinuousError]:
    """The variable with an instrument in each function of the true values that has one."""
    pairs = ((k, data.errors.variables[j]) for k in range(len(data.design.indices)) for j in data.design.variables(k))
    return {k: error for k, error in pairs if Offer.INSTRUMENT in error.offers}


def _check(data: ModelData) -> None:
    if not data.family.is_linear or max(data.dependence.degrees) > 1:
        raise MEVSError(
            "instrument= is consistent only for a Gaussian model that is linear in the true values; "
            "elsewhere two-stage fitting is biased. Give var= or replicates instead."
        )
    instrumented = [Offer.INSTRUMENT in error.offers for error in data.errors.variables]
    with_response = data.error_bars and data.error_bars.correlated
    if with_response or (data.errors.correlation[instrumented].any(axis=2).sum(axis=1) > 1).any():
        raise MEVSError("instrument= cannot be combined with error_corr=. Drop one.")
    if any(len(data.design.variables(k)) > 1 for k in _instrumented(data)):
        raise MEVSError("A variable with instrument= cannot share a term with another me(). Separate them.")


def _solve(problem: Problem) -> ModelFit:
    data = problem.data

    def score(errors: Errors, pilot: Any) -> Score:
        h, omega = data.dependence.affine(errors)
        multiplier = h.copy()
        multiplier[list(_instrumented(data))] = 1.0
        return InstrumentalScore(data.y, h, omega, multiplier)

    blocks, cautions = _first_stage(data)
    fit = solve_corrected(data, problem.method, score, blocks)
    fit.cautions, fit.fitted_errors = cautions, _implied_variances(fit)
    return fit


def _first_stage(data: ModelData) -> tuple[Blocks, list[str]]:
    """The blocks with first-stage fitted values as their tests, and cautions about weak instruments."""
    blocks, h, variable_of = blocks_of(data, data.design), data.dependence.affine_parts[0], _instrumented(data)
    exact = exact_columns(data)
    has_constant = data.spec.formula.intercept or data.curves
    if not has_constant and (len(exact) > 1 or data.settings.conventions.instruments_as_written):
        exact = exact[1:]
    excluded = np.vstack([blocks.matrices[k] * t for k, error in variable_of.items() for t in error.instruments])
    tests, cautions = list(blocks.tests), []
    for k, variable in variable_of.items():
        tests[k], strength = first_stage(blocks.matrices[k] * h[k], exact, excluded, data.row_weights)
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


def _implied_variances(fit: ModelFit) -> dict[str, tuple[float, float]]:
    """With g the slope in the true value, the mean of g W (Y - eta(W)) is -g^2 times the error variance."""
    h, derivative = fit.data.dependence.affine_parts
    system, weights, params = fit.system, fit.data.row_weights, fit.root.params
    influence = fit.influence(params, fit.bread).dense()[:, : len(params)]
    steps = 1e-2 * np.sqrt(np.diag(fit.full_covariance))[: len(params)]
    found = {}
    for j, variable in enumerate(fit.data.errors.variables):
        if Offer.INSTRUMENT not in variable.offers:
            continue

        def moments(at: Array, j: int = j, observed: Array = variable.observed) -> tuple[float, Array]:
            c = system.local(at)
            slope, residual = (c * derivative[:, j]).sum(axis=0), fit.data.y - (c * h).sum(axis=0)
            products = -weights * slope * (observed - observed.mean()) * residual
            variance = products.sum() / (weights @ slope**2)
            return variance, (products - variance * weights * slope**2) / (weights @ slope**2)

        variance, own = moments(params)
        rates = [(moments(params + s)[0] - moments(params - s)[0]) / (2 * s.sum()) for s in np.diag(steps)]
        found[variable.label] = float(variance), fit.sampling.standard_error(own + influence @ rates) * fit.nobs
    return found


METHOD = Method(
    name="instrumental",
    title="instrumental variables (two-stage least squares)",
    assumes="the response's mean, and an instrument unrelated to the error and the noise",
    solve=_solve,
    allows=frozenset({Offer.INSTRUMENT, Offer.VARIANCE, Offer.ERROR_BARS, Offer.CORRELATED_ERROR_BARS}),
    check=_check,
    is_default=has_instrument,
    can_be_requested=False,
)
