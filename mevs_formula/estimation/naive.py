"""The fit that takes the covariates as they are. Every corrected fit starts from it."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._arrays import Array, inverse
from ..exceptions import MEVSError, NoRootError
from ..formula.design import Design
from ..scores.corrected import Corrected
from ..scores.glm import GLMScore
from ..scores.predictor import EVERY_ROW
from ..scores.system import System
from ..selection.root import Root, Stalled, find_root
from ..smoothing.smoothness import Ridged, choose_smoothness
from .assembly import Assembly
from .checks import refuse_separation

#: Precision, in row SDs, of a root that is only a starting point.
ROUGH = 1e-4
POISSON_ADVICE = 'The counts may not be overdispersed, which puts alpha at 0: use family="poisson".'


@dataclass(frozen=True)
class Solved:
    equations: Ridged
    root: Root
    #: False if the splines' smoothness was still moving when the search stopped.
    settled: bool = True
    #: For each parameter, the factor by which clustering raises the dispersion that its spline is smoothed against.
    clustering: Array | float = 1.0

    @property
    def system(self) -> System:
        assert isinstance(self.equations.inner, System)
        return self.equations.inner


def observed_eta(design: Design, c: Array) -> Array:
    """eta from the local coefficients of a design with no latent variables."""
    if not design.remainder:
        return c[0]
    return c[0] + design.remainder_at(design.observed(), EVERY_ROW, c[1 : len(design.indices), 0])[:, 0]


def pearson_dispersion(assembly: Assembly, eta: Array) -> float:
    """The mean squared Pearson residual, kept above rounding error; 1 for a family with no scale."""
    family = assembly.family
    if not family.estimates_scale:
        return 1.0
    mu, trials = family.mean(eta), assembly.trials
    squares = ((assembly.y - trials * mu) ** 2 + 1e-13 * assembly.y**2) / (trials * family.variance(mu) + 1e-300)
    return float(np.mean(assembly.problem.weights * squares))


def scale_of(assembly: Assembly, system: System, params: Array, edf: float) -> float:
    """The dispersion that a spline's penalty is weighed against."""
    mean_only = isinstance(system.score, Corrected) and not assembly.problem.settings.legacy
    if not (assembly.family.estimates_scale or mean_only):
        return 1.0
    return max(abs(system.overdispersion(params)), 1e-12 * system.noise**2) * system.nobs / max(system.nobs - edf, 1)


def smoothed(assembly: Assembly, solved: Solved, tolerance: float) -> Solved:
    roughness = assembly.roughness(len(solved.root.params))
    if roughness is None:
        return solved

    def scale(params: Array, edf: float) -> float:
        return scale_of(assembly, solved.system, params, edf)

    clusters = None if assembly.problem.settings.legacy else assembly.problem.sample.clusters
    return Solved(*choose_smoothness(solved.equations, solved.root, roughness, scale, clusters, tolerance))


@np.errstate(all="ignore")
def solve_naive(assembly: Assembly, design: Design, final: bool) -> Solved:
    """Unless ``final``, the root and the smoothness are only as precise as a starting point needs."""
    family = assembly.family
    params, ridge, first_slope = (_nonlinear_start if design.remainder else _linear_start)(assembly, design)
    eta = observed_eta(design, assembly.blocks(design, False).local(params))
    noise = np.sqrt(pearson_dispersion(assembly, eta))
    if family.estimates_alpha:
        mu = family.mean(eta)
        params = np.append(params, np.log(max(((assembly.y - mu) ** 2 - mu) @ mu / np.sum(mu**3), 0.02)))
    score = assembly.error_free_score(design, params)
    equations = assembly.equations(assembly.blocks(design, family.estimates_alpha), score, noise, ridge, None)
    try:
        root = find_root(equations, params, 0.0 if final else ROUGH)
        solved = smoothed(assembly, Solved(equations, root), 1e-5 if final else 0.1)
    except Stalled:
        raise NoRootError(f"No root was found even with the error ignored. {_advice(assembly, design)}") from None
    refuse_no_overdispersion(assembly, solved.root.params)
    if first_slope is not None and assembly.kernel_terms is None and not family.has_scale:
        size = assembly.size
        refuse_separation(first_slope, solved.root.slope[:size, :size], _parameter_names(assembly))
    return solved


def refuse_no_overdispersion(assembly: Assembly, params: Array) -> None:
    """The equation for log(alpha) also vanishes as alpha does, which is no root."""
    if assembly.family.estimates_alpha and np.exp(params[-1]) * assembly.y.mean() < 1e-3:
        raise NoRootError(f"No root was found. {POISSON_ADVICE}")


def _advice(assembly: Assembly, design: Design) -> str:
    if assembly.kernel_terms:
        return 'A kernel window may be too thin: raise bw=, or use the spline by dropping bs="kernel".'
    if assembly.family.estimates_alpha:
        return POISSON_ADVICE
    if design.remainder:
        return "Try other values in start=, and check that the data can tell every parameter apart."
    return "The link may not suit the data: try the log link, or fewer terms."


def _parameter_names(assembly: Assembly) -> list[str]:
    names = dict(enumerate(assembly.problem.names))
    names |= {index: curve.label for curve in assembly.problem.curves for index in curve.indices}
    return [names[index] for index in range(assembly.size)]


def _first_ridge(assembly: Assembly, slope: Array) -> Array:
    roughness = assembly.roughness(assembly.size)
    return roughness.first_ridge(slope) if roughness else np.zeros(assembly.size)


def _linear_start(assembly: Assembly, design: Design) -> tuple[Array, Array, Array | None]:
    """Fisher scoring from the data themselves: the parameters, the splines' ridge and the first slope."""
    family, problem = assembly.family, assembly.problem
    blocks = assembly.blocks(design, False)
    score = GLMScore(family, assembly.y, assembly.trials, expected=True)
    level = assembly.y.sum() / assembly.trials.sum()
    guesses = [(assembly.y + level) / (assembly.trials + 1), np.full(problem.nobs, level)]
    for eta in map(family.link, guesses):
        values, slopes = (part * problem.weights / problem.nobs for part in score.slopes(eta[None]))
        slope = blocks.slope(slopes)
        if not np.isfinite(slope).all():
            continue
        ridge = _first_ridge(assembly, slope)
        slope += np.diag(ridge)
        params = inverse(slope) @ blocks.total(values + slopes[0] * (eta - problem.offset))
        noise = np.sqrt(pearson_dispersion(assembly, blocks.local(params)[0]))
        equations = Ridged(System(blocks, score, problem.weights, noise), ridge)
        if not np.isfinite(noise * equations.mean(params)).all():
            continue
        try:
            return find_root(equations, params, ROUGH).params, ridge, slope
        except Stalled as stalled:
            if not family.has_scale:
                refuse_separation(slope, equations.linearise(stalled.reached)[1], _parameter_names(assembly))
    raise NoRootError(f"No root was found even with the error ignored. {_advice(assembly, design)}")


def _nonlinear_start(assembly: Assembly, design: Design) -> tuple[Array, Array, Array | None]:
    """Levenberg-Marquardt-type descent on the deviance, which forgives a poor ``start=``."""
    family, problem = assembly.family, assembly.problem
    blocks, start = assembly.blocks(design, False), np.zeros(assembly.size)
    start[: len(problem.names)] = [problem.settings.start[name] for name in problem.names]
    level = family.link(np.array([assembly.y.sum() / assembly.trials.sum()]))
    information = GLMScore(family, assembly.y[:1], np.ones(1), expected=True).slopes(level[None])[1].item()
    ridge = _first_ridge(assembly, np.eye(assembly.size) * information / 100)
    proportion, root_weights = (
        assembly.y / np.maximum(assembly.trials, 1),
        np.sqrt(problem.weights * assembly.trials),
    )

    def residuals(params: Array) -> Array:
        mu = family.mean(observed_eta(design, blocks.local(params)))
        data = root_weights * family.statsmodels.resid_dev(proportion, np.where(family.allows(mu), mu, np.nan))
        return np.append(data, np.sqrt(problem.nobs * ridge) * params)

    try:
        fit = optimize.least_squares(residuals, start, x_scale="jac", max_nfev=500)
    except (ValueError, np.linalg.LinAlgError):
        raise MEVSError(f"The mean is outside the family's range at start=. {_advice(assembly, design)}") from None
    columns = fit.jac / (np.linalg.norm(fit.jac, axis=0) + 1e-300)
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    if sizes[-1] < 1e-6:
        names = [n for n, part in zip(_parameter_names(assembly), directions[-1]) if abs(part) > 0.05]
        raise MEVSError(f"The data cannot tell {', '.join(dict.fromkeys(names))} apart. Fix one, or change start=.")
    return fit.x, ridge, None


def equations_like(assembly: Assembly, design: Design, solved: Solved) -> Ridged:
    """The error-free equations for another design, with the smoothing of ``solved``."""
    blocks = assembly.blocks(design, assembly.family.estimates_alpha)
    score = assembly.error_free_score(design, solved.root.params)
    return assembly.equations(blocks, score, solved.system.noise, solved.equations.ridge, solved.equations)
