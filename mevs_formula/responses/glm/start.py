"""The ordinary fit of a GLM or a nonlinear mean, from a start of its own."""

import numpy as np
from scipy import optimize

from ..._arrays import Array, inverse
from ...design.data import ModelData
from ...design.matrices import Design
from ...exceptions import MEVSError, NoRootError
from ...fitting.assemble import blocks_of, error_free_system
from ...fitting.error_free import (
    POISSON_ADVICE,
    ROUGH,
    first_ridge,
    polished,
    refuse_no_overdispersion,
    refuse_separation,
)
from ...scores.glm import GLMScore
from ...scores.system import System
from ...solving.root import Root, Stalled, find_root

#: The search for a negative binomial's alpha is on the log scale, so it starts from no less than this.
LEAST_FIRST_ALPHA = 0.02
#: The descent for a nonlinear mean only finds a start, so it may stop after so many evaluations.
MAX_EVALUATIONS = 500
#: Its parameters cannot be told apart if the Jacobian's unit columns have a singular value below this.
UNIDENTIFIED = 1e-6
#: A parameter is named as one of them if its part in that direction passes this.
NOTABLE_PART = 0.05


def pearson_dispersion(data: ModelData, eta: Array) -> float:
    """The mean squared Pearson residual, kept above rounding error; 1 for a family with no scale."""
    family = data.family
    if not family.estimates_scale:
        return 1.0
    mu = family.mean(eta)
    variances = data.trials * family.variance(mu) + 1e-300
    rounding = 1e-13 * data.y**2
    squares = ((data.y - data.trials * mu) ** 2 + rounding) / variances
    return float(np.mean(data.weights * squares))


def solve_glm(data: ModelData, design: Design, final: bool, with_alpha: bool) -> Root[System]:
    """The root of a GLM's ordinary score; see ``solve_error_free``."""
    family = data.family
    blocks = blocks_of(data, design)
    first_information = None
    if design.remainder:
        params, ridge = _nonlinear_start(data, design)
    else:
        params, ridge, first_information = _linear_start(data, design)
    eta = design.observed_eta(blocks.local(params))
    noise = np.sqrt(pearson_dispersion(data, eta))
    rough = System(blocks, GLMScore(family, data.y, data.trials), data.weights, noise, ridge)
    if family.estimates_alpha and with_alpha:
        alpha = _first_alpha(data.y, family.mean(eta))
        params = np.append(params, np.log(alpha))
    try:
        root = polished(data, error_free_system(data, design, params, rough), params, final)
    except Stalled:
        raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}") from None
    refuse_no_overdispersion(data, root.equations, root.params)
    if first_information is not None and data.kernel_terms is None and not family.has_scale:
        refuse_separation(first_information, root.information[: data.size, : data.size], data.parameter_names)
    return root


def _first_alpha(y: Array, mu: Array) -> float:
    """A moment estimate of alpha, from var(y) = mu + alpha mu^2."""
    excess = (y - mu) ** 2 - mu
    return max(excess @ mu / np.sum(mu**3), LEAST_FIRST_ALPHA)


def _advice(data: ModelData, design: Design) -> str:
    if data.kernel_terms:
        return 'A kernel window may be too thin: raise bw=, or use the spline by dropping bs="kernel".'
    if data.family.estimates_alpha:
        return POISSON_ADVICE
    if design.remainder:
        return "Try other values in start=, and check that the data can tell every parameter apart."
    return "The link may not suit the data: try the log link, or fewer terms."


def _linear_start(data: ModelData, design: Design) -> tuple[Array, Array, Array]:
    """Fisher scoring from the data themselves: the parameters, the splines' ridge and the first information."""
    family = data.family
    blocks = blocks_of(data, design)
    score = GLMScore(family, data.y, data.trials, expected=True)
    level = data.y.sum() / data.trials.sum()
    guesses = [(data.y + level) / (data.trials + 1), np.full(data.nobs, level)]
    for eta in map(family.link, guesses):
        values, local_information = score.linearise(eta[None])
        values = values * data.weights / data.nobs
        local_information = local_information * data.weights / data.nobs
        information = blocks.information(local_information)
        if not np.isfinite(information).all():
            continue
        ridge = first_ridge(data, information)
        information += np.diag(ridge)
        target = blocks.total(values + local_information[0] * (eta - data.offset))
        params = inverse(information) @ target
        noise = np.sqrt(pearson_dispersion(data, blocks.local(params)[0]))
        equations = System(blocks, score, data.weights, noise, ridge)
        if not np.isfinite(noise * equations.mean(params)).all():
            continue
        if family.is_linear:
            return params, ridge, information
        try:
            return find_root(equations, params, ROUGH).params, ridge, information
        except Stalled as stalled:
            if not family.has_scale:
                _, last_information = equations.linearise(stalled.reached)
                refuse_separation(information, last_information, data.parameter_names)
    raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}")


def _nonlinear_start(data: ModelData, design: Design) -> tuple[Array, Array]:
    """The parameters and the splines' ridge, by a descent on the deviance that forgives a poor ``start=``."""
    family = data.family
    blocks = blocks_of(data, design)
    start = np.zeros(data.size)
    start[: len(data.names)] = [data.settings.start[name] for name in data.names]
    level = family.link(np.array([data.y.sum() / data.trials.sum()]))
    one_row = GLMScore(family, data.y[:1], np.ones(1), expected=True)
    information = one_row.linearise(level[None])[1].item()
    ridge = first_ridge(data, np.eye(data.size) * information / 100)
    proportion = data.response.per_trial
    root_weights = np.sqrt(data.weights * data.trials)

    def residuals(params: Array) -> Array:
        mu = family.mean(design.observed_eta(blocks.local(params)))
        mu = np.where(family.allows(mu), mu, np.nan)
        misfit = root_weights * family.statsmodels.resid_dev(proportion, mu)
        roughness = np.sqrt(data.nobs * ridge) * params
        return np.append(misfit, roughness)

    try:
        fit = optimize.least_squares(residuals, start, x_scale="jac", max_nfev=MAX_EVALUATIONS)
    except (ValueError, np.linalg.LinAlgError):
        raise MEVSError(f"The mean is outside the family's range at start=. {_advice(data, design)}") from None
    _refuse_unidentified(fit.jac, data.parameter_names)
    return fit.x, ridge


def _refuse_unidentified(jacobian: Array, names: list[str]) -> None:
    columns = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    if sizes[-1] < UNIDENTIFIED:
        culprits = dict.fromkeys(name for name, part in zip(names, directions[-1]) if abs(part) > NOTABLE_PART)
        raise MEVSError(f"The data cannot tell {', '.join(culprits)} apart. Fix one, or change start=.")
