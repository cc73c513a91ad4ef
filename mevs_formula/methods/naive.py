"""The ordinary fit: right if no variable has error, and otherwise there for comparison."""

from dataclasses import replace

from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..offers import Offer
from .method import Method, Problem


def _solve(problem: Problem) -> ModelFit:
    """The usual fit to a response with error bars weights each row by its inverse variance, if none is 0."""
    data = problem.data
    bars = data.error_bars
    are_weights = Offer.LIKELIHOOD not in data.response.OFFERS
    if bars and are_weights and bars.variances.all() and data.settings.conventions.trusts_error_bars:
        data = data.reweighted(1 / bars.variances)
    root = solve_error_free(data, data.observed_design, final=True)
    return ModelFit(data, root, problem.method)


METHOD = Method(
    name="naive",
    title="naive: the error is ignored (approximate, biased)",
    assumes="no error",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset(Offer),
    corrects=False,
)
ORDINARY = replace(
    METHOD,
    name="glm",
    title="ordinary score (no covariate has error)",
    assumes="",
    can_be_requested=False,
)
