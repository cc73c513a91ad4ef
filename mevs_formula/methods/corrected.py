"""Corrected scores, which need only the response's mean to be right."""

from typing import Any

import numpy as np

from ..design.data import ModelData
from ..exceptions import MEVSError
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.corrected import GaussianCorrected, LogisticCorrected, PoissonCorrected, polynomial_moments
from ..solving.sandwich import standard_error
from .continuation import solve_corrected
from .method import Method
from .model_fit import ModelFit


def applies(data: ModelData) -> bool:
    family, degree = data.family, max(data.dependence.degrees)
    if family.is_linear:
        return degree <= 1 or (degree < np.inf and all(v.law.is_light_tailed for v in data.errors.variables))
    return family.canonical and data.dependence.is_affine_with_normal_error and not data.is_binary


def _is_default(data: ModelData) -> bool:
    """Binomial counts have the more precise conditional score, as Poisson counts had in release 0.1.0."""
    return applies(data) and data.family.name not in ("binomial", "poisson" * data.settings.legacy)


def _check(data: ModelData) -> None:
    if not applies(data):
        raise MEVSError(
            'method="corrected" needs a Gaussian model with the identity link, polynomial in the true values, or a '
            "log-linear model of counts or a logistic model of proportions, linear in them, with normal error. "
            'Use method="auto".'
        )
    if max(data.dependence.degrees) > 1:
        data.errors.require_joint_law()


def _solve(data: ModelData, seed: Any, tick: Any) -> ModelFit:
    dependence, family = data.dependence, data.family

    def score(errors: Errors, pilot: Any) -> Score:
        if max(dependence.degrees) > 1:
            degrees = [int(degree) for degree in dependence.degrees]
            return GaussianCorrected(
                data.y, *polynomial_moments(dependence.linear, errors, degrees, dependence.variables)
            )
        if family.kind == "binomial":
            return LogisticCorrected(data.y, *dependence.affine(errors), data.trials)
        return (GaussianCorrected if family.is_linear else PoissonCorrected)(data.y, *dependence.affine(errors))

    fit = solve_corrected(data, METHOD, score)
    fit.cautions += _overstated_error(fit)
    return fit


def _overstated_error(fit: ModelFit) -> list[str]:
    """A Gaussian fit's corrected residual variance may be negative by chance, but not by much."""
    system, params = fit.system, fit.root.params
    if not isinstance(system.score, GaussianCorrected) or (variance := fit.corrected_dispersion(params)) >= 0:
        return []
    c, weights = system.local(params), fit.data.row_weights
    inflation = weights * system.score.parts(c)[2]
    influence = weights * (system.score.squared_residuals(c) - variance)
    for nuisance in fit.nuisances:
        influence -= inflation.mean() * nuisance.influence
    # Small squares also make their own SE small, so it is held to what normal error alone would give.
    least = np.sqrt(2 * np.mean(inflation**2) / fit.nobs) if not fit.nuisances else 0.0
    if variance > -2.5 * max(standard_error(influence, fit.clusters), least):
        return []
    return [
        "The corrected residual variance is negative, by more than chance allows: the stated error alone would "
        "scatter the response more than it is scattered. The error is probably overstated, and the slopes with it."
    ]


METHOD = Method(
    "corrected",
    "corrected score",
    "the response's mean, and the law of the error; nothing about the true values' law",
    _solve,
    _check,
    _is_default,
    fallback=lambda data: "structural" if max(data.dependence.degrees) > 1 else None,
)
