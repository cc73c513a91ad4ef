"""When the corrected scores apply, and the moments that the Gaussian one needs."""

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..measurement.errors import Errors
from ..scores.corrected import polynomial_moments


def gaussian_moments(data: ModelData, errors: Errors) -> tuple[Array, Array]:
    """h (K, n) and omega (K, K, n or 1) for ``GaussianCorrected``."""
    dependence = data.dependence
    if not data.latent:
        return np.ones((1, data.nobs)), np.zeros((1, 1, 1))
    if max(dependence.degrees) <= 1:
        return dependence.affine(errors)
    degrees = [int(degree) for degree in dependence.degrees]
    return polynomial_moments(dependence.linear, errors, degrees, dependence.variables)


def has_corrected_score(data: ModelData) -> bool:
    """Whether some function of the readings is unbiased for the ordinary score at the true values."""
    family = data.family
    if not data.latent:
        return data.has_misclassification or (family.is_linear and not data.design.remainder)
    if data.response_rates:
        return False
    degree = max(data.dependence.degrees)
    if not family.is_linear:
        return family.canonical and data.dependence.is_affine_with_normal_error and not data.is_binary
    if degree <= 1:
        return True
    is_polynomial = degree < np.inf
    return is_polynomial and all(error.law.is_light_tailed for error in data.errors.variables)
