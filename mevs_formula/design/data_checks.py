"""The checks that a model's data must pass before any fit, in the order in which they are made."""

from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..measurement.continuous import ContinuousError
from ..measurement.validation import strata_cautions
from ..scores.predictor import EVERY_ROW
from . import checks
from .conditioning import holds_strata
from .spec import SAME_VALUE, probe_rows, require_finite

if TYPE_CHECKING:
    from .data import ModelData

#: A finite-population correction for a smaller sampled fraction changes no SE by over 3%.
NOTABLE_FRACTION = 0.05


def check_terms(data: "ModelData") -> None:
    """Refuse a mean that these rows cannot estimate."""
    _refuse_too_few_rows(data)
    if data.observed_design.remainder:
        _check_nonlinear_mean(data)
    checks.refuse_terms_inside_smooths(data.spec, data.observed_design, data.curves, data.curve_inputs)
    data.response.check_design(data)


def _refuse_too_few_rows(data: "ModelData") -> None:
    if not (data.size or data.curves or data.spec.formula.left.absorbs_constant):
        raise MEVSError("The formula has no terms to estimate. Add one, or keep the intercept.")
    parameters = data.size
    if data.curves:
        parameters += 1
    if data.nobs > parameters:
        return
    dropped = ""
    if data.sample.dropped:
        dropped = f", after {data.sample.dropped} were dropped as incomplete"
    raise MEVSError(f"Too few rows: {data.nobs} for {data.size} coefficients{dropped}. Use fewer terms or more data.")


def _check_nonlinear_mean(data: "ModelData") -> None:
    design = data.observed_design
    at_start = design.remainder_at(design.observed(), EVERY_ROW, data.start)
    require_finite(at_start, "The nonlinear mean, at the values in start=,")
    rows = probe_rows(data.nobs)
    alone = design.remainder_at(design.observed()[:, rows], rows, data.start)
    if not np.allclose(alone, at_start[rows], rtol=SAME_VALUE, atol=0):
        raise MEVSError("The nonlinear mean depends on other rows. Compute that part as a column first.")


def reading_cautions(data: "ModelData") -> list[str]:
    """What was noticed in learning each continuous error."""
    cautions: list[str] = []
    for variable in data.declared.continuous.variables:
        cautions += variable.cautions
        cautions += checks.outlier_cautions(variable, data.sample.index)
    return cautions


def check_error_bars(data: "ModelData") -> None:
    """Refuse error bars on a response that cannot use them."""
    if not data.error_bars:
        return
    if data.misclassified:
        raise MEVSError(
            f"The error bars of {data.error_bars.label} cannot be used beside a misclassified covariate. Write "
            f"the response bare, which stays consistent; weights= favours precise rows."
        )
    if data.family.kind != "gaussian":
        raise MEVSError(
            f"sd= and var= of {data.error_bars.label} are for a Gaussian response. The {data.family.name} "
            f"family has its own variance; write the response bare."
        )


def fitting_weights(data: "ModelData") -> Array:
    """The weights that the fit will give the rows, with mean 1: (n,), or (1,) if they are all alike."""
    weights = data.weights
    if data.asks_for_weighting:
        weights = weights * data.errors.precision()
    return weights / weights.mean()


def reading_covariances(data: "ModelData", weights: Array) -> tuple[Array, Array]:
    """The readings' covariance, in all and given the model's exact columns. Both are (latent, latent)."""
    formula = data.spec.formula
    exact = [data.design.matrices[0], data.smooth_columns[data.exact_smooth_columns(data.design)]]
    may_span_constant = data.spec.learnt.has_constant is not False
    has_constant = bool(formula.left.absorbs_constant or may_span_constant or formula.nonlinear)
    strata = None
    if data.settings.conventions.conditions_on_everything:
        strata = data.response.strata
    working = np.array([error.working for error in data.errors.variables])
    total, residual = checks.reading_covariances(working, exact, weights, has_constant, strata)
    hidden = np.diag([_hidden_noise(error, weights) for error in data.errors.variables])
    total, residual = total + hidden, residual + hidden

    absorbing = data.absorbing_columns(np.ones(len(data.names), dtype=bool))
    if len(absorbing):
        share_not_absorbed = 1 - len(absorbing) / data.readings_count
        residual = residual / max(share_not_absorbed, 1 / data.nobs)
    return total, residual


def _hidden_noise(error: ContinuousError, weights: Array) -> float:
    """The part of an error's variance that its readings do not show, because they are only limits."""
    likelihood = error.likelihood
    if likelihood is None:
        return 0.0
    return float(np.mean(weights * error.variances * likelihood.is_censored))


def unheld_strata_cautions(data: "ModelData") -> list[str]:
    """Cautions about errors that differ between strata, where those are too many to be held fixed."""
    strata = data.response.strata
    if not strata or holds_strata(data.response, data.study):
        return []
    return strata_cautions(data.study, strata.numbers)


def finite_population_cautions(data: "ModelData") -> list[str]:
    """A caution if fpc= takes away variance that comes from the errors, which even a census would leave."""
    fraction = data.sample.sampling.sampled_fraction
    has_error = bool(data.declared.nonzero.every)
    if fraction < NOTABLE_FRACTION or not has_error or data.settings.ignores_errors:
        return []
    return [
        f"fpc= takes {fraction:.0%} off all the variance, though even a census would leave the part that comes from "
        f"measurement error. So the SEs are too small. Those without fpc= are on the safe side."
    ]
