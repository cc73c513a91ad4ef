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


def pearson_dispersion(data: ModelData, eta: Array) -> float:
    """The mean squared Pearson residual, kept above rounding error; 1 for a family with no scale."""
    family = data.family
    if not family.estimates_scale:
        return 1.0
    mu, trials = family.mean(eta), data.trials
    squares = ((data.y - trials * mu) ** 2 + 1e-13 * data.y**2) / (trials * family.variance(mu) + 1e-300)
    return float(np.mean(data.weights * squares))


def solve_glm(data: ModelData, design: Design, final: bool, with_alpha: bool) -> Root[System]:
    """See ``solve_error_free``."""
    family, blocks = data.family, blocks_of(data, design)
    params, ridge, first_information = (_nonlinear_start if design.remainder else _linear_start)(data, design)
    eta = design.observed_eta(blocks.local(params))
    rough = System(
        blocks, GLMScore(family, data.y, data.trials), data.weights, np.sqrt(pearson_dispersion(data, eta)), ridge
    )
    if family.estimates_alpha and with_alpha:
        mu = family.mean(eta)
        params = np.append(params, np.log(max(((data.y - mu) ** 2 - mu) @ mu / np.sum(mu**3), 0.02)))
    try:
        root = polished(data, error_free_system(data, design, params, rough), params, final)
    except Stalled:
        raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}") from None
    refuse_no_overdispersion(data, root.equations, root.params)
    if first_information is not None and data.kernel_terms is None and not family.has_scale:
        refuse_separation(first_information, root.information[: data.size, : data.size], data.parameter_names)
    return root


def _advice(data: ModelData, design: Design) -> str:
    if data.kernel_terms:
        return 'A kernel window may be too thin: raise bw=, or use the spline by dropping bs="kernel".'
    if data.family.estimates_alpha:
        return POISSON_ADVICE
    if design.remainder:
        return "Try other values in start=, and check that the data can tell every parameter apart."
    return "The link may not suit the data: try the log link, or fewer terms."


def _linear_start(data: ModelData, design: Design) -> tuple[Array, Array, Array | None]:
    """Fisher scoring from the data themselves: the parameters, the splines' ridge and the first information."""
    family = data.family
    blocks = blocks_of(data, design)
    score = GLMScore(family, data.y, data.trials, expected=True)
    level = data.y.sum() / data.trials.sum()
    guesses = [(data.y + level) / (data.trials + 1), np.full(data.nobs, level)]
    for eta in map(family.link, guesses):
        values, local_information = (part * data.weights / data.nobs for part in score.linearise(eta[None]))
        information = blocks.information(local_information)
        if not np.isfinite(information).all():
            continue
        ridge = first_ridge(data, information)
        information += np.diag(ridge)
        params = inverse(information) @ blocks.total(values + local_information[0] * (eta - data.offset))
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
                refuse_separation(information, equations.linearise(stalled.reached)[1], data.parameter_names)
    raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}")


def _nonlinear_start(data: ModelData, design: Design) -> tuple[Array, Array, Array | None]:
    """Levenberg-Marquardt-type descent on the deviance, which forgives a poor ``start=``."""
    family = data.family
    blocks, start = blocks_of(data, design), np.zeros(data.size)
    start[: len(data.names)] = [data.settings.start[name] for name in data.names]
    level = family.link(np.array([data.y.sum() / data.trials.sum()]))
    information = GLMScore(family, data.y[:1], np.ones(1), expected=True).linearise(level[None])[1].item()
    ridge = first_ridge(data, np.eye(data.size) * information / 100)
    proportion, root_weights = data.response.per_trial, np.sqrt(data.weights * data.trials)

    def residuals(params: Array) -> Array:
        mu = family.mean(design.observed_eta(blocks.local(params)))
        misfit = root_weights * family.statsmodels.resid_dev(proportion, np.where(family.allows(mu), mu, np.nan))
        return np.append(misfit, np.sqrt(data.nobs * ridge) * params)

    try:
        fit = optimize.least_squares(residuals, start, x_scale="jac", max_nfev=500)
    except (ValueError, np.linalg.LinAlgError):
        raise MEVSError(f"The mean is outside the family's range at start=. {_advice(data, design)}") from None
    columns = fit.jac / (np.linalg.norm(fit.jac, axis=0) + 1e-300)
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    if sizes[-1] < 1e-6:
        names = [n for n, part in zip(data.parameter_names, directions[-1]) if abs(part) > 0.05]
        raise MEVSError(f"The data cannot tell {', '.join(dict.fromkeys(names))} apart. Fix one, or change start=.")
    return fit.x, ridge, None
