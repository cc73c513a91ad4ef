"""The conditional score, for logistic and Poisson models that are linear in the true values."""

from typing import Any

import numpy as np

from ..design.data import MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL, ModelData
from ..exceptions import MEVSError
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.conditional import CountConditional, LogisticConditional
from ..scores.unmixed import UnmixedOutcome
from . import cox
from .assemble import likelihood_of
from .continuation import solve_corrected
from .method import Method, may_fall_back_if_linear
from .model_fit import ModelFit
from .response_law import require_law, with_law_checked


def _applies(data: ModelData) -> bool:
    if data.family.is_cox:
        return True
    if data.response_rates and not data.is_binary:
        return False
    return data.family.canonical and not data.family.is_linear and data.dependence.is_affine_with_normal_error


def _check(data: ModelData) -> None:
    if data.family.is_cox:
        return cox.check(data, METHOD.name)
    if not _applies(data):
        raise MEVSError(
            'method="conditional" needs a logistic or log-linear Poisson model, linear in the true values, with '
            'normal error. Use method="auto".'
        )
    require_law(data, "conditional")


def _solve(data: ModelData, seed: Any, tick: Any) -> ModelFit:
    if data.family.is_cox:
        return cox.solve(data, METHOD)
    trials = data.trials if data.family.kind == "binomial" else None

    def score(errors: Errors, pilot: Any) -> Score:
        if data.response_rates:
            outcomes = (LogisticConditional(np.full(data.nobs, y), *data.dependence.affine(errors)) for y in (0.0, 1.0))
            return UnmixedOutcome(tuple(outcomes), data.response_rates.weights)
        if trials is not None and (trials == 1).all():
            return LogisticConditional(data.y, *data.dependence.affine(errors))
        return CountConditional(data.y, *data.dependence.affine(errors), trials)

    return with_law_checked(data, likelihood_of(data, data.design, False), lambda: solve_corrected(data, METHOD, score))


METHOD = Method(
    "conditional",
    "conditional score",
    "the laws of the response and the error; nothing about the true values' law",
    _solve,
    _check,
    _applies,
    allows={MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL},
    fallback=lambda data: "structural" if data.response_rates or may_fall_back_if_linear(data) else None,
)
