"""The fit that takes the covariates as they are. Every corrected fit starts from it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from .._arrays import Array, inverse, symmetric, whitener
from ..design.data import ModelData
from ..design.matrices import Design
from ..exceptions import MEVSError, NoRootError, Overloaded
from ..sampling.rows import IndependentRows
from ..scores.corrected import Corrected
from ..scores.glm import GLMScore
from ..scores.system import System
from ..smoothing.smoothness import choose_smoothness
from ..solving.root import Root, Stalled, continue_root, find_root
from .assemble import blocks_of, error_free_system, roughness_of

#: Precision, in row SDs, of a root that is only a starting point.
ROUGH = 1e-4
POISSON_ADVICE = 'The counts may not be overdispersed, which puts alpha at 0: use family="poisson".'


def pearson_dispersion(data: ModelData, eta: Array) -> float:
    """The mean squared Pearson residual, kept above rounding error; 1 for a family with no scale."""
    family = data.family
    if not family.estimates_scale:
        return 1.0
    mu, trials = family.mean(eta), data.trials
    squares = ((data.y - trials * mu) ** 2 + 1e-13 * data.y**2) / (trials * family.variance(mu) + 1e-300)
    return float(np.mean(data.weights * squares))


def scale_of(data: ModelData, system: System, params: Array, edf: float) -> float:
    """The dispersion that a spline's penalty is weighed against."""
    mean_only = isinstance(system.score.base, Corrected) and not data.settings.legacy
    if not (data.family.estimates_scale or mean_only):
        return 1.0
    return max(abs(system.overdispersion(params)), 1e-12 * system.noise**2) * system.nobs / max(system.nobs - edf, 1)


def smoothed(
    data: ModelData, root: Root[System], tolerance: float, solve: Callable[[System, Array], Root[System]] = find_root
) -> Root[System]:
    if (roughness := roughness_of(data, len(root.params))) is None:
        return root
    sampling = IndependentRows(data.nobs) if data.settings.legacy else data.sample.sampling
    return choose_smoothness(root, roughness, partial(scale_of, data, root.equations), sampling, tolerance, solve)


@np.errstate(all="ignore")
def solve_error_free(data: ModelData, design: Design, final: bool, with_alpha: bool = True) -> Root[System]:
    """Unless ``final``, the root and the smoothness are only as precise as a starting point needs."""
    if data.has_misclassification and data.undone:
        return _undo_misclassification(
            data, design, final, solve_error_free(data.undoing(0.0), design, False, with_alpha)
        )
    if data.risk_sets:
        return _solve_cox(data, design, final)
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
        root = find_root(error_free_system(data, design, params, rough), params, 0.0 if final else ROUGH)
        root = smoothed(data, root, 1e-5 if final else 0.1)
    except Stalled:
        raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}") from None
    refuse_no_overdispersion(data, root.equations, root.params)
    if first_information is not None and data.kernel_terms is None and not family.has_scale:
        _refuse_separation(first_information, root.information[: data.size, : data.size], _parameter_names(data))
    return root


def _solve_cox(data: ModelData, design: Design, final: bool) -> Root[System]:
    zero, names = np.zeros(data.size), _parameter_names(data)
    blank = System(blocks_of(data, design), GLMScore(data.family, data.y, data.trials), data.weights, 1.0, zero)
    equations = error_free_system(data, design, zero, blank)
    first_information = equations.linearise(zero)[1]
    equations.ridge = _first_ridge(data, first_information)
    first_information += np.diag(equations.ridge)
    varying = np.diag(first_information) > 1e-13 * np.concatenate(
        [(own**2).mean(axis=1) for own in blank.blocks.matrices]
    )
    if not varying.all():
        raise MEVSError(
            f"{names[int(varying.argmin())]} does not vary among the rows at risk at any event, so its effect cannot "
            f"be told from the baseline hazard. Remove it."
        )
    try:
        root = smoothed(data, find_root(equations, zero, 0.0 if final else ROUGH), 1e-5 if final else 0.1)
    except Stalled as stalled:
        _refuse_separation(first_information, equations.linearise(stalled.reached)[1], names, "the order of the events")
        raise NoRootError(
            "No root was found even with the error ignored. A coefficient may be infinite: use fewer terms."
        ) from None
    _refuse_separation(first_information, root.information, names, "the order of the events")
    return root


def _undo_misclassification(data: ModelData, design: Design, final: bool, naive: Root[System]) -> Root[System]:
    def solve_at(share: float, params: Array) -> Root[System]:
        equations = error_free_system(data.undoing(share), design, params, naive.equations)
        return find_root(equations, params, 0.0 if final and share == 1 else ROUGH)

    try:
        root = smoothed(data, continue_root(solve_at, naive.params), 1e-5 if final else 0.1)
    except NoRootError:
        labels = ", ".join(own.label for own in data.declared_rates if not own.is_zero)
        raise NoRootError(
            f"No root was found with the misclassification of {labels} undone. In some group of rows the rates leave "
            f"no true cases at all, so a coefficient is infinite. Check the rates, or simplify the formula."
        ) from None
    refuse_no_overdispersion(data, root.equations, root.params)
    return root


def refuse_no_overdispersion(data: ModelData, system: System, params: Array) -> None:
    """The equation for log(alpha) also vanishes as alpha does, which is no root."""
    if data.family.estimates_alpha and system.dispersion(params, np.inf) * data.y.mean() < 1e-3:
        raise NoRootError(f"No root was found. {POISSON_ADVICE}")


def _refuse_separation(
    first_information: Array, last_information: Array, names: list[str], what: str = "the response"
) -> None:
    """Under separation the information in some direction drains away as Newton's method runs."""
    try:
        rotation = whitener(first_information)
        ratios, directions = np.linalg.eigh(symmetric(rotation.T @ last_information @ rotation))
    except np.linalg.LinAlgError:
        return
    if (ratios > 1e-8).all():
        return
    drained = rotation @ directions[:, ratios <= 1e-8]
    share = np.linalg.norm(drained, axis=1) * np.sqrt(np.diag(first_information))
    share[[i for i, name in enumerate(names) if name == "Intercept" and len(names) > 1]] = 0
    culprits = list(dict.fromkeys(names[i] for i in np.argsort(-share) if share[i] > 0.05 * share.max()))
    raise Overloaded(
        f"Separation: {', '.join(culprits[:6])} predicts {what} perfectly in some rows, so a coefficient "
        f"is infinite. Remove the term, merge its levels or collect more data."
    )


def _advice(data: ModelData, design: Design) -> str:
    if data.kernel_terms:
        return 'A kernel window may be too thin: raise bw=, or use the spline by dropping bs="kernel".'
    if data.family.estimates_alpha:
        return POISSON_ADVICE
    if design.remainder:
        return "Try other values in start=, and check that the data can tell every parameter apart."
    return "The link may not suit the data: try the log link, or fewer terms."


def _parameter_names(data: ModelData) -> list[str]:
    names = dict(enumerate(data.names))
    names |= {index: curve.label for curve in data.curves for index in curve.indices}
    return [names[index] for index in range(data.size)]


def _first_ridge(data: ModelData, information: Array) -> Array:
    roughness = roughness_of(data, data.size)
    return roughness.first_ridge(information) if roughness else np.zeros(data.size)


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
        ridge = _first_ridge(data, information)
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
                _refuse_separation(information, equations.linearise(stalled.reached)[1], _parameter_names(data))
    raise NoRootError(f"No root was found even with the error ignored. {_advice(data, design)}")


def _nonlinear_start(data: ModelData, design: Design) -> tuple[Array, Array, Array | None]:
    """Levenberg-Marquardt-type descent on the deviance, which forgives a poor ``start=``."""
    family = data.family
    blocks, start = blocks_of(data, design), np.zeros(data.size)
    start[: len(data.names)] = [data.settings.start[name] for name in data.names]
    level = family.link(np.array([data.y.sum() / data.trials.sum()]))
    information = GLMScore(family, data.y[:1], np.ones(1), expected=True).linearise(level[None])[1].item()
    ridge = _first_ridge(data, np.eye(data.size) * information / 100)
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
        names = [n for n, part in zip(_parameter_names(data), directions[-1]) if abs(part) > 0.05]
        raise MEVSError(f"The data cannot tell {', '.join(dict.fromkeys(names))} apart. Fix one, or change start=.")
    return fit.x, ridge, None
