"""Corrected scores, which need only the response's mean to be right."""

from typing import Any

import numpy as np

from ..design.data import MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL, ModelData
from ..exceptions import MEVSError, NoRootError
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.corrected import GaussianCorrected, LogisticCorrected, PoissonCorrected
from . import cox, weighted
from .absorbing import AbsorbingFit
from .continuation import solve_corrected
from .error_free import solve_error_free
from .method import Method, may_fall_back_if_linear
from .model_fit import ModelFit
from .moments import gaussian_moments, has_corrected_score


def _is_default(data: ModelData) -> bool:
    """Binomial counts have the more precise conditional score, as Poisson counts had in release 0.1.0."""
    if data.family.is_cox:
        return not data.latent
    return has_corrected_score(data) and (
        not data.latent or data.family.name not in ("binomial", "poisson" * data.settings.legacy)
    )


def _check(data: ModelData) -> None:
    if data.family.is_cox:
        return cox.check(data, METHOD.name)
    if not has_corrected_score(data):
        raise MEVSError(
            'method="corrected" needs a Gaussian model with the identity link, polynomial in the true values, or a '
            "log-linear model of counts or a logistic model of proportions, linear in them, with normal error. "
            'Use method="auto".'
        )
    if data.latent and max(data.dependence.degrees) > 1:
        data.errors.require_joint_law()


def _solve(data: ModelData, seed: Any, tick: Any) -> ModelFit:
    family = data.family

    def score(errors: Errors, pilot: Any) -> Score:
        if family.is_linear:
            return GaussianCorrected(data.y, *gaussian_moments(data, errors))
        if family.kind == "binomial":
            return LogisticCorrected(data.y, *data.dependence.affine(errors), data.trials)
        return PoissonCorrected(data.y, *data.dependence.affine(errors))

    if data.response_error:
        return weighted.solve_both_axes(data, METHOD, weigh=False)
    if not data.latent:
        return ModelFit(data, solve_error_free(data, data.observed_design, final=True), METHOD)
    if family.is_cox:
        return cox.solve(data, METHOD)
    may_gain = (
        not data.needs and data.settings.method == "auto" and not data.settings.legacy and weighted.could_gain(data)
    )
    absorbing = data.absorbing_columns(np.ones(len(data.names), dtype=bool))
    try:
        if len(absorbing) and family.is_linear and not data.needs:
            fit: ModelFit = AbsorbingFit.solved(data, METHOD, absorbing)
        else:
            fit = solve_corrected(data, METHOD, score)
    except NoRootError as error:
        raise NoRootError(f"{error} {weighted.advice(data)}" if may_gain else str(error)) from None
    fit.cautions += _overstated_error(fit) + (weighted.gain_over(fit) if may_gain else [])
    return fit


def _overstated_error(fit: ModelFit) -> list[str]:
    """A Gaussian fit's corrected residual variance may be negative by chance, but not by much."""
    system, params = fit.system, fit.root.params
    if not isinstance(system.score, GaussianCorrected) or (variance := fit.corrected_dispersion(params)) >= 0:
        return []
    c, weights = system.local(params), fit.data.row_weights
    inflation = weights * system.score.parts(c)[2]
    influence = weights * (system.score.squared_residuals(c) - variance)
    outside = 0.0
    for own in (v.influence / v.variance for v in fit.data.errors.variables if v.influence is not None):
        influence -= inflation.mean() * own[: fit.nobs]
        outside += np.sum((inflation.mean() * own[fit.nobs :] / fit.nobs) ** 2)
    # Small squares also make their own SE small, so it is held to what normal error alone would give.
    least = np.sqrt(2 * np.mean(inflation**2) / fit.nobs) if not fit.nuisances else 0.0
    if variance > -2.5 * max(np.sqrt(fit.sampling.standard_error(influence) ** 2 + outside), least):
        return []
    return [
        "The corrected residual variance is negative, by more than chance allows: the stated error alone would "
        "scatter the response more than it is scattered. The error is probably overstated, and the slopes with it."
    ]


def _fallback(data: ModelData) -> str | None:
    is_curved = bool(data.latent) and max(data.dependence.degrees) > 1
    return "structural" if is_curved or may_fall_back_if_linear(data) else None


METHOD = Method(
    "corrected",
    "corrected score",
    "the response's mean, and the law of the error; nothing about the true values' law",
    _solve,
    _check,
    _is_default,
    allows={MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL},
    fallback=_fallback,
)
