"""The locally efficient score of Ma and Li's section 2, for any model with a density."""

import ast
from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from .._arrays import Array
from .._threads import one_thread
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..families.family import KINDS
from ..fitting.assemble import likelihood_blocks, likelihood_of
from ..fitting.continuation import Local, ParamsTest, solve_corrected
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.response_distribution import require_distribution, with_distribution_checked
from ..formula.syntax import called, names_in
from ..measurement.errors import Errors
from ..offers import Offer
from ..scores.base import Score
from ..scores.efficient.budget import Budget
from ..scores.efficient.score import MAX_VARIABLES, efficient_score
from ..scores.likelihood import Likelihood
from ..scores.predictor import EVERY_ROW
from . import structural
from .method import Method, Problem, has_only_misclassification

#: The lattice is laid again once the model is steeper than it was laid for by this share.
RELAY = 0.25
#: The functions of a formula that make a spline's basis.
BASES = ("bs", "ns", "cr", "cc")
#: Evaluations that the search for a root may use, for each local coefficient and one more. Kernel curves need more.
EVALUATIONS = 75
FOR_KERNELS = 4
#: So does a dispersion, which falls as the error is corrected, so that even a sound search needs ever finer lattices.
FOR_DISPERSION = 3
#: Where another method can step in, the search may take this many array elements, which is some 20 seconds.
MOST_WORK = 5e8
#: SEs this many times the structural score's get a warning.
IMPRECISE = 3.0
#: Steepness is the change in the predictor over this many of the error's SDs.
STEEPNESS_STEP = 0.1


def _may_fall_back(data: ModelData) -> bool:
    return data.settings.working_density is None and not data.misclassified


def _has_basis_of_true_value(data: ModelData) -> bool:
    for predictor in data.spec.formula.predictors():
        for node in ast.walk(predictor):
            if called(node) in BASES and set(names_in(node)) & set(data.latent):
                return True
    return False


def _is_suited(data: ModelData) -> bool:
    """The paper's kind of model. On real data the score does badly with splines of a true value and curved counts."""
    if _has_basis_of_true_value(data) or data.design.has_curve_of_true_value:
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
    data.errors.require_joint_distribution()
    require_distribution(data, "The efficient score")
    if family.density is None:
        described = f"{family.kind} family"
        if family.kind in KINDS:
            described += " with its variance replaced"
        raise MEVSError(f'The {described} has no density to correct with. Use method="structural".')
    if len(data.latent) > MAX_VARIABLES:
        raise MEVSError(
            f"This model needs the efficient score, which handles at most {MAX_VARIABLES} error-prone "
            f'variables; it has {", ".join(data.latent)}. Use method="structural".'
        )


def _budget(data: ModelData, likelihood: Likelihood) -> Budget:
    """The work that the search for a root may do."""
    if not data.settings.conventions.budgets_efficient_score:
        return Budget()
    size = likelihood.predictor.size
    if likelihood.joint:
        evaluations = FOR_DISPERSION * EVALUATIONS * (size + 2)
    else:
        evaluations = EVALUATIONS * (size + 1)
    if data.kernel_terms:
        evaluations *= FOR_KERNELS
    evaluations *= prod(len(variable.levels) for variable in data.misclassified)
    if data.settings.method is None and _may_fall_back(data):
        return Budget(evaluations, MOST_WORK)
    return Budget(evaluations, np.inf)


def _outgrows(problem: Problem, likelihood: Likelihood, local: Local, pilot: Array) -> ParamsTest:
    """A test of whether the model has become too steep for a lattice that was laid at the ``pilot``."""
    data = problem.data
    sd = data.errors.sd.mean(axis=1)
    reach = sd[:, None, None] * np.array([0.0, STEEPNESS_STEP])
    surface = likelihood.predictor.at(data.dependence.plug_in[:, :, None] + reach, EVERY_ROW)

    def steepness(params: Array) -> float:
        problem.tick()
        c, phi = likelihood.split(local(params))
        rises = np.diff(surface.evaluate(c)[0])
        return float(np.nanmean(np.abs(rises)) / np.sqrt(phi))

    most = (1 + RELAY) * steepness(pilot)
    return lambda params: steepness(params) > most


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    plug_in = data.dependence.plug_in
    joint = data.family.has_scale or data.family.estimates_alpha
    naive = solve_error_free(data, data.observed_design, final=False)
    likelihood = likelihood_of(data, data.design, joint, naive.equations.noise**2)
    budget = _budget(data, likelihood)
    density = data.settings.working_density or "normal"
    # Badly conditioned models magnify a table's error.
    even = not (data.settings.conventions.interpolates_by_chebyshev and _is_suited(data))
    blocks = likelihood_blocks(data, data.design, joint)
    outgrows = partial(_outgrows, problem, likelihood)

    def score(errors: Errors, pilot: Callable[[], Array]) -> Score:
        return efficient_score(likelihood, errors, data.errors, plug_in, pilot(), density, budget, even)

    def solve() -> ModelFit:
        # Every evaluation asks for one thread, which is cheap only while the limit is already held.
        with one_thread():
            fit = solve_corrected(data, problem.method, score, blocks, naive, outgrows)
        # The budget is for the search, and not for what is asked of the fit afterwards.
        budget.left = np.inf
        return fit

    fit = with_distribution_checked(data, likelihood, solve)
    fit.cautions += _imprecision(fit, ModelFit(data, naive, problem.method))
    return fit


def _se_ratios(fit: ModelFit, other: ModelFit) -> Array:
    variances = np.diag(fit.full_covariance)[: fit.reported]
    other_variances = np.diag(other.full_covariance)[: fit.reported]
    return np.sqrt(variances / other_variances)


def _imprecision(fit: ModelFit, naive: ModelFit) -> list[str]:
    """A caution if assuming nothing about the true values has cost far more precision than users expect."""
    # The structural SEs are hardly ever below the naive ones, which cost nothing more to find.
    if fit.data.misclassified or not _se_ratios(fit, naive).max(initial=0) > IMPRECISE:
        return []
    try:
        ratios = _se_ratios(fit, structural.METHOD.fit(fit.data))
    except (MEVSError, np.linalg.LinAlgError):
        return []
    if not ratios.max() > IMPRECISE:
        return []
    return [
        f"The efficient score's SE for {fit.data.names[ratios.argmax()]} is {ratios.max():.1f} times the structural "
        f'score\'s, because it assumes nothing about the true values. Consider method="structural"; see compare().'
    ]


METHOD = Method(
    name="efficient",
    title="locally efficient score",
    assumes="the error's distribution; nothing about the true values",
    assumes_of_response="the response's distribution",
    solve=_solve,
    allows=frozenset({Offer.VARIANCE, Offer.MATRIX}),
    check=_check,
    is_default=_is_default,
    gives_way=has_only_misclassification,
    may_fall_back=_may_fall_back,
    is_repeated_by_request=True,
)
