"""Corrected scores, which need only the response's mean to be right."""

import numpy as np

from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..fitting.absorbing import AbsorbingFit
from ..fitting.continuation import solve_corrected
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..offers import Offer
from ..scores.corrected import GaussianCorrected
from . import weighted
from .method import Method, Problem, has_instrument, has_only_misclassification, may_fall_back_if_linear

#: A corrected residual variance this many SEs below 0 is not put down to chance.
OVERSTATED_SES = 2.5


def _solve(problem: Problem) -> ModelFit:
    data, method = problem.data, problem.method
    if data.error_bars:
        return weighted.solve_both_axes(data, method, weigh=False)
    if not data.latent:
        return ModelFit(data, solve_error_free(data, data.observed_design, final=True), method)
    try:
        fit = _solve_continuous(data, method)
    except NoRootError as error:
        if weighted.could_gain(data):
            raise NoRootError(f"{error} {weighted.advice(data)}") from None
        raise
    fit.cautions += _overstated_error(fit)
    if weighted.could_gain(data):
        fit.cautions += weighted.gain_over(fit)
    return fit


def _solve_continuous(data: ModelData, method: Method) -> ModelFit:
    absorbing = data.absorbing_columns(np.ones(len(data.names), dtype=bool))
    if len(absorbing) and data.family.is_linear and not data.has_misclassification:
        return AbsorbingFit.solved(data, method, absorbing)
    scores = data.response.closed_forms
    return solve_corrected(data, method, lambda errors, _: scores.corrected(data, errors))


def _variance_se(fit: ModelFit, score: GaussianCorrected, variance: float) -> float:
    """The SE of the corrected residual ``variance``, with the uncertainty of any estimated error size."""
    nobs = fit.nobs
    c = fit.system.local(fit.root.params)
    weights = fit.data.row_weights
    inflation = weights * score.parts(c)[2]
    influence = weights * (score.squared_residuals(c) - variance)
    external_variance = 0.0
    for error in fit.data.errors.variables:
        if error.influence is not None:
            through_size = inflation.mean() * (error.influence / error.variance)
            influence -= through_size[:nobs]
            external_variance += np.sum((through_size[nobs:] / nobs) ** 2)
        for estimate in error.estimates:
            external_variance += (inflation.mean() * estimate.stated_se) ** 2
    se = np.sqrt(fit.sampling.standard_error(influence) ** 2 + external_variance)
    if fit.nuisances:
        return se
    # Small squares also make their own SE small, so it is held to what normal error alone would give.
    return max(se, np.sqrt(2 * np.mean(inflation**2) / nobs))


def _overstated_error(fit: ModelFit) -> list[str]:
    """A caution if a Gaussian fit's corrected residual variance is negative by more than chance."""
    score = fit.system.score
    if not isinstance(score, GaussianCorrected):
        return []
    variance = fit.corrected_dispersion(fit.root.params)
    if variance >= 0 or variance > -OVERSTATED_SES * _variance_se(fit, score, variance):
        return []
    return [
        "The corrected residual variance is negative, by more than chance allows: the stated error alone would "
        "scatter the response more than it is scattered. The error is probably overstated, and the slopes with it."
    ]


def _check(data: ModelData) -> None:
    """Any ordinary score can be corrected for misclassification alone."""
    if Offer.CLOSED_FORMS in data.response.OFFERS:
        data.response.closed_forms.check_corrected(data)
    elif not has_only_misclassification(data):
        raise MEVSError(f'method="corrected" does not allow for {data.response.DESCRIPTION}. Use method="auto".')


def _is_default(data: ModelData) -> bool:
    if Offer.CLOSED_FORMS in data.response.OFFERS:
        return data.response.closed_forms.prefers_corrected(data)
    return has_only_misclassification(data)


def _may_fall_back(data: ModelData) -> bool:
    is_curved = bool(data.latent) and max(data.dependence.degrees) > 1
    return is_curved or may_fall_back_if_linear(data)


METHOD = Method(
    name="corrected",
    title="corrected score",
    assumes="the error's distribution; nothing about the true values",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset(
        {Offer.VARIANCE, Offer.MATRIX, Offer.RESPONSE_RATES, Offer.ERROR_BARS, Offer.CORRELATED_ERROR_BARS}
    ),
    check=_check,
    is_default=_is_default,
    # Two-stage least squares is the corrected score of a model with an instrument.
    gives_way=has_instrument,
    may_fall_back=_may_fall_back,
)
