"""Regression calibration: the true value is replaced by its best linear predictor."""

from itertools import combinations_with_replacement

import numpy as np

from .._arrays import Array
from ..formula.design import Design
from ..measurement.errors import Errors
from ..smoothing.smoothness import Ridged
from .assembly import Assembly
from .correction import variance_nuisances
from .full import ModelFit, Nuisance
from .naive import equations_like, solve_naive

STEP = 1e-4


def _orthonormal(columns: Array, weights: Array) -> Array:
    """Rows that span ``columns`` and are orthonormal in the weighted mean."""
    scaled = columns / (np.sqrt(columns**2 @ weights)[:, None] + 1e-300)
    vectors, sizes, _ = np.linalg.svd(scaled * np.sqrt(weights), full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    return (vectors[:, kept] / sizes[kept]).T @ scaled * np.sqrt(len(weights))


@np.errstate(all="ignore")
def fit_calibration(assembly: Assembly) -> ModelFit:
    """The SEs carry the uncertainty of the regression of W on the exact covariates, and of its variance."""
    problem = assembly.problem
    errors, weights = problem.errors, problem.row_weights
    exact = _orthonormal(assembly.exact_columns(problem.design), weights)
    expected = (errors.observed * weights) @ exact.T / problem.nobs @ exact
    residuals = errors.observed - expected
    squares = residuals[:, None] * residuals
    spread = (squares * weights).mean(axis=2)

    def calibrated(errors: Errors, expected: Array, spread: Array) -> Design:
        noise = errors.covariance.transpose(2, 0, 1)
        signal = spread - (errors.covariance * weights).mean(axis=2)
        gain = signal @ np.linalg.inv(signal + noise)
        best = expected + (gain @ (errors.observed - expected).T[:, :, None])[:, :, 0].T
        values = dict(zip(problem.latent, best))
        values |= {v: np.clip(values[v], problem.values[v].min(), problem.values[v].max()) for v in problem.moved}
        return problem.design_at(problem.values | values)

    solved = solve_naive(assembly, calibrated(errors, expected, spread), final=True)

    def equations(errors: Errors = errors, expected: Array = expected, spread: Array = spread) -> Ridged:
        return equations_like(assembly, calibrated(errors, expected, spread), solved)

    nuisances = variance_nuisances(errors, STEP, equations)
    units, sd = np.eye(len(spread)), np.sqrt(np.diag(spread))
    for j, unit in enumerate(units):
        for column in exact:

            def moved_mean(change: float, unit: Array = unit, column: Array = column) -> Ridged:
                return equations(expected=expected + change * np.outer(unit, column))

            nuisances.append(Nuisance(weights * column * residuals[j], STEP * sd[j], moved_mean))
    for j, k in combinations_with_replacement(range(len(spread)), 2):

        def moved_spread(change: float, cell: Array = np.outer(units[j], units[k])) -> Ridged:  # noqa: B008
            return equations(spread=spread + change * np.maximum(cell, cell.T))

        signal = squares[j, k] - errors.covariance[j, k]
        influence = weights * (signal - np.average(signal, weights=weights))
        nuisances.append(Nuisance(influence, STEP * sd[j] * sd[k], moved_spread))
    return ModelFit(assembly, solved, "calibration", nuisances)
