"""The structural score, which fits a distribution for the true values, and averages a mean or a likelihood over it."""

import numpy as np

from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..fitting.error_free import solve_error_free
from ..fitting.extrapolation import extrapolation_cautions
from ..fitting.marginal import solve_marginal
from ..fitting.model_fit import ModelFit
from ..fitting.over_posterior import asks_for_normal
from ..fitting.quasi_structural import solve_quasi_score
from ..offers import Offer
from ..solving.root import Stalled
from .method import Method, Problem, always


def _check(data: ModelData) -> None:
    data.errors.require_joint_distribution()
    if data.settings.working_density is not None and not asks_for_normal(data):
        raise MEVSError(
            'The structural score fits the true values\' distribution itself. Drop working_density=, or give "normal".'
        )


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    naive = solve_error_free(data, data.observed_design, final=False, with_alpha=False)
    solve = solve_quasi_score if Offer.MEAN in data.response.OFFERS else solve_marginal
    try:
        fit = solve(data, problem.method, naive, problem.tick)
    except Stalled:
        raise NoRootError(
            "No root of the structural equations was found: some coefficient runs off to infinity. The data may not "
            "support so large an error, or so many terms. Check the error's size, simplify the formula, or put a "
            "penalty on a curve by writing it as s()."
        ) from None
    fit.cautions += extrapolation_cautions(fit)
    fit.naive = naive.params
    return fit


METHOD = Method(
    name="structural",
    title="structural score",
    assumes="the error's distribution; that of the true values is fitted",
    solve=_solve,
    needs=Offer.MEAN | Offer.LIKELIHOOD,
    allows=frozenset({Offer.POSTERIOR, Offer.RESPONSE_RATES, Offer.ERROR_BARS}),
    check=_check,
    is_default=always,
    # With no continuous error there is no distribution to fit.
    gives_way=lambda data: not data.latent,
    is_repeated_by_request=True,
)
