"""Regression calibration: the true value is replaced by its best linear predictor."""

from itertools import combinations_with_replacement

import numpy as np

from .._arrays import Array, orthonormal
from ..design.data import ModelData
from ..design.matrices import Design
from ..exceptions import MEVSError
from ..fitting.assemble import conditioning_columns, error_free_system, exact_columns
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.nuisance import Nuisance, error_nuisances
from ..measurement.errors import Errors
from ..offers import Offer
from ..scores.system import System
from .method import Method, Problem, has_only_error_bars

STEP = 1e-4


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    """The SEs carry the uncertainty of the regression of W on the exact covariates, and of its variance."""
    data, errors = problem.data, problem.data.errors
    weights = data.row_weights if errors.units is None else errors.variables[0].once_each(data.row_weights)
    if not any(error.widens_readings for error in errors.variables):
        return _from_validation(data, problem.method)
    whole = data.settings.conventions.conditions_on_everything
    exact = orthonormal(conditioning_columns(data) if whole else exact_columns(data), weights)
    expected = (errors.observed * weights) @ exact.T / data.nobs @ exact
    residuals = errors.observed - expected
    squares = residuals[:, None] * residuals
    covariance = (squares * weights).mean(axis=2)
    if whole and (np.diag(covariance) <= np.diag((errors.covariance * weights).mean(axis=2))).any():
        raise MEVSError(
            f"Given the covariates, the readings of {', '.join(data.latent)} vary no more than their errors do, so "
            f'calibration cannot predict the true values. Check the sizes, or use method="auto".'
        )

    def calibrated(errors: Errors, expected: Array, covariance: Array) -> Design:
        if (moves := errors.observed - data.errors.observed).any():
            expected = expected + (moves * weights) @ exact.T / data.nobs @ exact
            left = errors.observed - expected
            covariance = covariance + ((left[:, None] * left - squares) * weights).mean(axis=2)
        noise = errors.covariance.transpose(2, 0, 1)
        signal = covariance - (errors.covariance * weights).mean(axis=2)
        gain = signal @ np.linalg.inv(signal + noise)
        best = expected + (gain @ (errors.observed - expected).T[:, :, None])[:, :, 0].T
        values = dict(zip(data.latent, best))
        values |= {v: np.clip(values[v], data.values[v].min(), data.values[v].max()) for v in data.moved}
        return data.design_at(data.values | values)

    root = solve_error_free(data, calibrated(errors, expected, covariance), final=True)

    def equations(errors: Errors = errors, expected: Array = expected, covariance: Array = covariance) -> System:
        return error_free_system(data, calibrated(errors, expected, covariance), root.params, root.equations)

    nuisances = error_nuisances(errors, STEP, equations)
    units, sd = np.eye(len(covariance)), np.sqrt(np.diag(covariance))
    for j, unit in enumerate(units):
        for column in exact:

            def moved_mean(change: float, unit: Array = unit, column: Array = column) -> System:
                return equations(expected=expected + change * np.outer(unit, column))

            nuisances.append(Nuisance(weights * column * residuals[j], STEP * sd[j], moved_mean))
    for j, k in combinations_with_replacement(range(len(covariance)), 2):

        def moved_covariance(change: float, cell: Array = np.outer(units[j], units[k])) -> System:  # noqa: B008
            return equations(covariance=covariance + change * np.maximum(cell, cell.T))

        signal = squares[j, k] - errors.covariance[j, k]
        influence = weights * (signal - np.average(signal, weights=weights))
        nuisances.append(Nuisance(influence, STEP * sd[j] * sd[k], moved_covariance))
    return ModelFit(data, root, problem.method, nuisances)


def _from_validation(data: ModelData, method: Method) -> ModelFit:
    """Standard regression calibration: the observed values are already the true values' predictions."""
    root = solve_error_free(data, data.observed_design, final=True)

    def equations(errors: Errors) -> System:
        moves = zip(data.latent, errors.observed - data.errors.observed)
        design = data.design_at(data.values | {label: data.values[label] + move for label, move in moves})
        return error_free_system(data, design, root.params, root.equations)

    return ModelFit(data, root, method, error_nuisances(data.errors, STEP, equations))


METHOD = Method(
    name="calibration",
    title="regression calibration (approximate)",
    assumes="the response's mean, and true values that are nearly linear in the readings",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.PREDICTION, Offer.ERROR_BARS}),
    gives_way=has_only_error_bars,
    is_approximate=True,
)
