"""When the corrected scores apply, and the moments that the Gaussian one needs."""

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..measurement.errors import Errors
from ..scores.corrected import polynomial_moments


def gaussian_moments(data: ModelData, errors: Errors) -> tuple[Array, Array]:
    """h and omega for ``GaussianCorrected``."""
    dependence = data.dependence
    if not data.latent:
        return np.ones((1, data.nobs)), np.zeros((1, 1, 1))
    if max(dependence.degrees) <= 1:
        return dependence.affine(errors)
    return polynomial_moments(dependence.linear, errors, list(map(int, dependence.degrees)), dependence.variables)


def has_corrected_score(data: ModelData) -> bool:
    if not data.latent:
        return data.has_misclassification or (data.family.is_linear and not data.design.remainder)
    if data.response_rates:
        return False
    family, degree = data.family, max(data.dependence.degrees)
    if family.is_linear:
        return degree <= 1 or (degree < np.inf and all(v.law.is_light_tailed for v in data.errors.variables))
    return family.canonical and data.dependence.is_affine_with_normal_error and not data.is_binary
