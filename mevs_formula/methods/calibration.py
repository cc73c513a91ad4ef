"""Regression calibration: the true value is replaced by its best linear predictor."""

from functools import partial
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
from ..solving.root import Root
from .method import Method, Problem, has_only_error_bars

#: The step, in SDs, for differencing the equations in what was estimated beforehand.
STEP = 1e-4


class _Calibration:
    """The regression of the readings on the exact covariates, and the predictions of the true values that follow.

    For p variables, ``expected`` (p, n) is its fitted values and ``covariance`` (p, p) is that of its residuals.
    """

    def __init__(self, data: ModelData) -> None:
        errors = data.errors
        self.data = data
        self.weights = data.row_weights
        if errors.units is not None:
            self.weights = errors.variables[0].once_each(data.row_weights)
        if data.settings.conventions.conditions_on_everything:
            self.basis = orthonormal(conditioning_columns(data), self.weights)
        else:
            self.basis = orthonormal(exact_columns(data), self.weights)
        self.expected = self._projected(errors.observed)
        residuals = errors.observed - self.expected
        self.squares = residuals[:, None] * residuals
        self.covariance = self._mean(self.squares)

    def _projected(self, values: Array) -> Array:
        coefficients = (values * self.weights) @ self.basis.T / self.data.nobs
        return coefficients @ self.basis

    def _mean(self, matrices: Array) -> Array:
        """The weighted mean of (p, p, n or 1) over the rows."""
        return (matrices * self.weights).mean(axis=2)

    def require_signal(self) -> None:
        noise = self._mean(self.data.errors.covariance)
        if (np.diag(self.covariance) <= np.diag(noise)).any():
            raise MEVSError(
                f"Given the covariates, the readings of {', '.join(self.data.latent)} vary no more than their errors "
                f'do, so calibration cannot predict the true values. Check the sizes, or use method="auto".'
            )

    def design(self, errors: Errors, expected: Array, covariance: Array) -> Design:
        """The design at the predicted true values, if the errors and the regression were these."""
        data = self.data
        moves = errors.observed - data.errors.observed
        if moves.any():
            expected = expected + self._projected(moves)
            residuals = errors.observed - expected
            covariance = covariance + self._mean(residuals[:, None] * residuals - self.squares)
        noise = errors.covariance.transpose(2, 0, 1)
        signal = covariance - self._mean(errors.covariance)
        gain = signal @ np.linalg.inv(signal + noise)
        shrunk = gain @ (errors.observed - expected).T[:, :, None]
        predicted = dict(zip(data.latent, expected + shrunk[:, :, 0].T))
        for label in data.moved:
            readings = data.values[label]
            predicted[label] = np.clip(predicted[label], readings.min(), readings.max())
        return data.design_at(data.values | predicted)

    def nuisances(self, root: Root[System]) -> list[Nuisance]:
        """What was estimated of the errors; the regression's coefficients; and its residuals' covariance."""
        errors = self.data.errors
        weights = self.weights
        count = len(self.covariance)
        units = np.eye(count)
        sd = np.sqrt(np.diag(self.covariance))

        def equations(errors: Errors, expected: Array = self.expected, covariance: Array = self.covariance) -> System:
            design = self.design(errors, expected, covariance)
            return error_free_system(self.data, design, root.params, root.equations)

        def moved_mean(j: int, column: Array, change: float) -> System:
            return equations(errors, expected=self.expected + change * np.outer(units[j], column))

        def moved_covariance(j: int, k: int, change: float) -> System:
            cells = np.zeros((count, count))
            cells[j, k] = cells[k, j] = 1.0
            return equations(errors, covariance=self.covariance + change * cells)

        nuisances = error_nuisances(errors, STEP, equations)
        for j in range(count):
            residuals = errors.observed[j] - self.expected[j]
            for column in self.basis:
                influence = weights * column * residuals
                nuisances.append(Nuisance(influence, STEP * sd[j], partial(moved_mean, j, column)))
        for j, k in combinations_with_replacement(range(count), 2):
            signal = self.squares[j, k] - errors.covariance[j, k]
            influence = weights * (signal - np.average(signal, weights=weights))
            nuisances.append(Nuisance(influence, STEP * sd[j] * sd[k], partial(moved_covariance, j, k)))
        return nuisances


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    """The SEs carry the uncertainty of the regression of W on the exact covariates, and of its variance."""
    data = problem.data
    if not any(error.widens_readings for error in data.errors.variables):
        return _from_validation(data, problem.method)
    calibration = _Calibration(data)
    if data.settings.conventions.conditions_on_everything:
        calibration.require_signal()
    design = calibration.design(data.errors, calibration.expected, calibration.covariance)
    root = solve_error_free(data, design, final=True)
    return ModelFit(data, root, problem.method, calibration.nuisances(root))


def _from_validation(data: ModelData, method: Method) -> ModelFit:
    """Standard regression calibration: the observed values are already the true values' predictions."""
    root = solve_error_free(data, data.observed_design, final=True)

    def equations(errors: Errors) -> System:
        moves = zip(data.latent, errors.observed - data.errors.observed)
        moved = {label: data.values[label] + move for label, move in moves}
        design = data.design_at(data.values | moved)
        return error_free_system(data, design, root.params, root.equations)

    return ModelFit(data, root, method, error_nuisances(data.errors, STEP, equations))


METHOD = Method(
    name="calibration",
    title="regression calibration (approximate)",
    assumes="true values that are nearly linear in the readings",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.PREDICTION, Offer.ERROR_BARS}),
    gives_way=has_only_error_bars,
    is_approximate=True,
)
