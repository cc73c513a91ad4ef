"""Two-stage least squares, for errors that an instrument identifies."""

from collections.abc import Callable
from dataclasses import replace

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

#: The usual rule of thumb: an instrument is weak if its first-stage F is below this.
WEAK_F = 10
#: Columns of unit length are collinear, up to rounding, if they have a singular value below this.
COLLINEAR = 1e-8
#: The step, in SEs, for differencing an implied error variance in the parameters.
STEP = 1e-2


def _instrumented(data: ModelData) -> dict[int, ContinuousError]:
    """The variable with an instrument in each function of the true values that has one."""
    variable_of = {}
    for block in range(len(data.design.indices)):
        for j in data.design.variables(block):
            error = data.errors.variables[j]
            if Offer.INSTRUMENT in error.offers:
                variable_of[block] = error
    return variable_of


def _check(data: ModelData) -> None:
    if not data.family.is_linear or max(data.dependence.degrees) > 1:
        raise MEVSError(
            "instrument= is consistent only for a Gaussian model that is linear in the true values; "
            "elsewhere two-stage fitting is biased. Give var= or replicates instead."
        )
    instrumented = [Offer.INSTRUMENT in error.offers for error in data.errors.variables]
    with_response = data.error_bars and data.error_bars.correlated
    # Each error counts once for its correlation with itself.
    correlated_counts = data.errors.correlation[instrumented].any(axis=2).sum(axis=1)
    if with_response or (correlated_counts > 1).any():
        raise MEVSError("instrument= cannot be combined with error_corr=. Drop one.")
    if any(len(data.design.variables(k)) > 1 for k in _instrumented(data)):
        raise MEVSError("A variable with instrument= cannot share a term with another me(). Separate them.")


def _solve(problem: Problem) -> ModelFit:
    data = problem.data

    def score(errors: Errors, pilot: Callable[[], Array]) -> Score:
        h, omega = data.dependence.affine(errors)
        multiplier = h.copy()
        multiplier[list(_instrumented(data))] = 1.0
        return InstrumentalScore(data.y, h, omega, multiplier)

    blocks, cautions = _first_stage(data)
    fit = solve_corrected(data, problem.method, score, blocks)
    fit.fitted_errors = _implied_variances(fit)
    fit.cautions = cautions
    return fit


def _excluded_instruments(blocks: Blocks, variable_of: dict[int, ContinuousError]) -> Array:
    """Each instrument times the columns that its variable multiplies, (columns, n)."""
    columns = []
    for k, variable in variable_of.items():
        columns += [blocks.matrices[k] * instrument for instrument in variable.instruments]
    return np.vstack(columns)


def _first_stage(data: ModelData) -> tuple[Blocks, list[str]]:
    """The blocks with first-stage fitted values as their tests, and cautions about weak instruments."""
    blocks = blocks_of(data, data.design)
    h, _ = data.dependence.affine_parts
    variable_of = _instrumented(data)
    exact = exact_columns(data)
    has_constant = data.spec.formula.intercept or data.curves
    if not has_constant and (len(exact) > 1 or data.settings.conventions.instruments_as_written):
        exact = exact[1:]
    excluded = _excluded_instruments(blocks, variable_of)
    tests = list(blocks.tests)
    cautions = []
    for k, variable in variable_of.items():
        tests[k], strength = first_stage(blocks.matrices[k] * h[k], exact, excluded, data.row_weights)
        if strength.min() < WEAK_F:
            cautions.append(
                f"The instrument of {variable.label} is weak (first-stage F = {strength.min():.1f}), so the "
                f"estimate may be biased and its interval too short."
            )
    used = np.vstack([blocks.matrices[0], *(tests[k] for k in variable_of)])
    lengths = np.linalg.norm(used, axis=1)[:, None] + 1e-300
    if np.linalg.matrix_rank(used / lengths, tol=COLLINEAR) < len(used):
        raise MEVSError(
            "The instruments add nothing to the exact covariates, or are too few. Each me(instrument=) needs "
            "one of its own that is not otherwise in the formula."
        )
    return replace(blocks, tests=tests), cautions


def _implied_variance(fit: ModelFit, j: int, params: Array) -> tuple[float, Array]:
    """The error variance of variable j at those parameters, and each row's influence on it.

    With g the slope in the true value, the mean of g W (Y - eta(W)) is -g^2 times the error variance.
    """
    data = fit.data
    weights = data.row_weights
    observed = data.errors.variables[j].observed
    h, derivative = data.dependence.affine_parts
    c = fit.system.local(params)
    slope = (c * derivative[:, j]).sum(axis=0)
    residual = data.y - (c * h).sum(axis=0)
    products = -weights * slope * (observed - observed.mean()) * residual
    total_square = weights @ slope**2
    variance = products.sum() / total_square
    return variance, (products - variance * weights * slope**2) / total_square


def _implied_variances(fit: ModelFit) -> dict[str, tuple[float, float]]:
    """The error variance that the fit implies for each variable with an instrument, and its SE."""
    params = fit.root.params
    on_params = fit.influence(params, fit.bread).dense()[:, : len(params)]
    steps = STEP * np.sqrt(np.diag(fit.full_covariance))[: len(params)]
    implied = {}
    for j, variable in enumerate(fit.data.errors.variables):
        if Offer.INSTRUMENT not in variable.offers:
            continue
        variance, direct = _implied_variance(fit, j, params)
        rates = []
        for step in np.diag(steps):
            above, _ = _implied_variance(fit, j, params + step)
            below, _ = _implied_variance(fit, j, params - step)
            rates.append((above - below) / (2 * step.sum()))
        se = fit.sampling.standard_error(direct + on_params @ rates) * fit.nobs
        implied[variable.label] = float(variance), se
    return implied


METHOD = Method(
    name="instrumental",
    title="instrumental variables (two-stage least squares)",
    assumes="an instrument unrelated to the error and the noise",
    solve=_solve,
    allows=frozenset({Offer.INSTRUMENT, Offer.VARIANCE, Offer.ERROR_BARS, Offer.CORRELATED_ERROR_BARS}),
    check=_check,
    is_default=has_instrument,
    can_be_requested=False,
)
