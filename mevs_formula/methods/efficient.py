"""The locally efficient score of Ma and Li's section 2, for any model with a density."""

import ast
from collections.abc import Callable
from math import prod

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..families.family import KINDS
from ..fitting.assemble import blocks_of, likelihood_of
from ..fitting.continuation import solve_corrected
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.response_distribution import require_law, with_law_checked
from ..formula.syntax import called, names_in
from ..measurement.errors import Errors
from ..offers import Offer
from ..scores.base import Score
from ..scores.efficient.budget import Budget
from ..scores.efficient.score import MAX_VARIABLES, efficient_score
from ..scores.predictor import EVERY_ROW
from ..scores.system import LOG_DISPERSION
from . import structural
from .method import Method, Problem, has_only_misclassification

#: The lattice is laid again once the model is steeper than it was laid for by this share.
RELAY = 0.25
BASES = ("bs", "ns", "cr", "cc")
#: Evaluations that the search for a root may use, for each local coefficient and one more. Kernel curves need more.
EVALUATIONS, FOR_KERNELS = 75, 4
#: So does a dispersion, which falls as the error is corrected, so that even a sound search needs ever finer lattices.
FOR_DISPERSION = 3
#: Where another method can step in, the search may take this many array elements, which is some 20 seconds.
MOST_WORK = 5e8
#: SEs this many times the structural score's get a warning.
IMPRECISE = 3.0


def _may_fall_back(data: ModelData) -> bool:
    return data.settings.working_density is None and not data.misclassified


def _is_suited(data: ModelData) -> bool:
    """The paper's kind of model. On real data the score does badly with splines of a true value and curved counts."""
    calls = (part for node in data.spec.formula.predictors() for part in ast.walk(node) if called(part) in BASES)
    if any(set(names_in(call)) & set(data.latent) for call in calls) or data.design.has_curve_of_true_value:
        return False
    return data.family.kind not in ("poisson", "negativebinomial") or max(data.dependence.degrees) <= 1


def _is_default(data: ModelData) -> bool:
    if not data.settings.conventions.prefers_structural or data.settings.working_density is not None:
        return True
    if not (data.misclassified or _is_suited(data)):
        return False
    try:
        _check(data)
    except MEVSError:
        return False
    return True


def _check(data: ModelData) -> None:
    family = data.family
    data.errors.require_joint_law()
    require_law(data, "The efficient score")
    if family.density is None:
        raise MEVSError(
            f"The {family.kind} family{' with its variance replaced' * (family.kind in KINDS)} has no density to "
            f'correct with. Use method="structural".'
        )
    if len(data.latent) > MAX_VARIABLES:
        raise MEVSError(
            f"This model needs the efficient score, which handles at most {MAX_VARIABLES} error-prone "
            f'variables; it has {", ".join(data.latent)}. Use method="structural".'
        )


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data, conventions = problem.data, problem.data.settings.conventions
    plug_in, joint = data.dependence.plug_in, data.family.has_scale or data.family.estimates_alpha
    naive = solve_error_free(data, data.observed_design, final=False)
    likelihood = likelihood_of(data, data.design, joint, naive.equations.noise**2)
    evaluations = EVALUATIONS * (likelihood.predictor.size + joint + 1) * (FOR_KERNELS if data.kernel_terms else 1)
    evaluations *= (FOR_DISPERSION if joint else 1) * prod(len(own.levels) for own in data.misclassified)
    most_work = MOST_WORK if data.settings.method is None and _may_fall_back(data) else np.inf
    budget = Budget(evaluations, most_work) if conventions.budgets_efficient_score else Budget()
    reach = data.errors.sd.mean(axis=1)[:, None, None] * np.array([0.0, 0.1])
    # Badly conditioned models magnify a table's error.
    density, even = (
        data.settings.working_density or "normal",
        not (conventions.interpolates_by_chebyshev and _is_suited(data)),
    )

    def score(errors: Errors, pilot: Callable[[], Array]) -> Score:
        return efficient_score(likelihood, errors, data.errors, plug_in, pilot(), density, budget, even)

    def outgrows(local: Callable[[Array], Array], pilot: Array) -> Callable[[Array], bool]:
        surface = likelihood.predictor.at(plug_in[:, :, None] + reach, EVERY_ROW)

        def steepness(params: Array) -> float:
            problem.tick()
            c, phi = likelihood.split(local(params))
            return float(np.nanmean(np.abs(np.diff(surface.evaluate(c)[0]))) / np.sqrt(phi))

        most = (1 + RELAY) * steepness(pilot)
        return lambda params: steepness(params) > most

    blocks = blocks_of(data, data.design, [LOG_DISPERSION] * joint)

    def solve() -> ModelFit:
        fit = solve_corrected(data, problem.method, score, blocks, naive, outgrows)
        budget.left = np.inf
        return fit

    fit = with_law_checked(data, likelihood, solve)
    fit.cautions += _imprecision(fit, ModelFit(data, naive, problem.method))
    return fit


def _imprecision(fit: ModelFit, naive: ModelFit) -> list[str]:
    """Assuming nothing about the true values can cost far more precision than users expect."""

    def ratios(other: ModelFit) -> Array:
        return np.sqrt(np.diag(fit.full_covariance)[: fit.reported] / np.diag(other.full_covariance)[: fit.reported])

    # The structural SEs are hardly ever below the naive ones, which cost nothing more to find.
    if fit.data.misclassified or not ratios(naive).max(initial=0) > IMPRECISE:
        return []
    try:
        found = ratios(structural.METHOD.fit(fit.data))
    except (MEVSError, np.linalg.LinAlgError):
        return []
    if not found.max() > IMPRECISE:
        return []
    return [
        f"The efficient score's SE for {fit.data.names[found.argmax()]} is {found.max():.1f} times the structural "
        f'score\'s, because it assumes nothing about the true values. Consider method="structural"; see compare().'
    ]


METHOD = Method(
    name="efficient",
    title="locally efficient score",
    assumes="the laws of the response and the error; nothing about the true values' law",
    solve=_solve,
    allows=frozenset({Offer.VARIANCE, Offer.MATRIX}),
    check=_check,
    is_default=_is_default,
    gives_way=has_only_misclassification,
    may_fall_back=_may_fall_back,
    is_repeated_by_request=True,
)
