"""What the readings of the classical errors say of their true values, in the form that the mixture takes."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError
from ..errors import Errors
from .normals import NormalErrors
from .pieces import pieces_of
from .pilot import Pilot


@dataclass(frozen=True)
class Evidence:
    """A reader of errors as readings plus normal pieces, on their working scales.

    An error whose likelihood has a shape of its own has a pilot, by its position, and gets readings that stand for it.
    """

    pilots: dict[int, Pilot]

    @classmethod
    def fitted(cls, errors: Errors, exact: Array, weights: Array) -> "Evidence":
        """``exact`` (d, n) are the covariates, orthonormal in the mean under the ``weights``."""
        pilots = {}
        for j, error in enumerate(errors.variables):
            likelihood = error.likelihood
            if likelihood is None:
                continue
            if np.delete(errors.correlation[j], j, axis=0).any():
                raise MEVSError(f"error_corr= cannot be used with {error.description}. Drop that pair.")
            pilots[j] = Pilot.fitted(likelihood, error.working, error.variances, exact, weights)
        return cls(pilots)

    def readings(self, errors: Errors, nobs: int) -> Array:
        """The readings, (variables, n)."""
        readings = np.empty((len(errors.variables), nobs))
        for j, error in enumerate(errors.variables):
            readings[j] = self.pilots[j].readings if j in self.pilots else error.working
        return readings

    def normals(self, errors: Errors) -> NormalErrors:
        """The readings less the true values."""
        given = {}
        sides = {}
        for j, pilot in self.pilots.items():
            error = errors.variables[j]
            likelihood = error.likelihood
            assert likelihood is not None
            shares, centres, variances = pieces_of(likelihood, pilot, error.working, error.variances)
            given[j] = np.array([shares, pilot.readings - centres, variances])
            sides[j] = likelihood.open_side
        normals = NormalErrors.of(errors, given)
        if not any(map(np.any, sides.values())):
            return normals
        by_variable = [sides.get(j, 0) for j in range(len(errors.variables))]
        return replace(normals, sides=np.array(np.broadcast_arrays(*by_variable)))

    def noise(self, errors: Errors, weights: Array) -> Array | None:
        """``noise`` for ``fit_mixture``, in the variables' own units."""
        if not self.pilots:
            return None
        noise = (errors.covariance * weights).mean(axis=2)
        for j, pilot in self.pilots.items():
            noise[j, j] = np.mean(weights * (pilot.readings - pilot.means) ** 2) - pilot.variance
        return noise

    def columns_for_influence(self, j: int, exact: Array) -> Array:
        """Columns whose mean product with variable j's residuals is the error in the coefficients of its t."""
        if j not in self.pilots:
            return exact
        pilot = self.pilots[j]
        return pilot.information * pilot.solver @ exact
