"""The conditional score, for models that are linear in the true values and whose response has one."""

from ..design.data import ModelData
from ..fitting.assemble import likelihood_of
from ..fitting.continuation import solve_corrected
from ..fitting.model_fit import ModelFit
from ..fitting.response_distribution import with_distribution_checked
from ..offers import Offer
from .method import Method, Problem, has_only_misclassification, may_fall_back_if_linear


def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    scores = data.response.closed_forms

    def solve() -> ModelFit:
        return solve_corrected(data, problem.method, lambda errors, _: scores.conditional(data, errors))

    if data.family.density is None:
        return solve()
    return with_distribution_checked(data, likelihood_of(data, data.design, joint=False), solve)


def _may_fall_back(data: ModelData) -> bool:
    return data.response_rates is not None or may_fall_back_if_linear(data)


METHOD = Method(
    name="conditional",
    title="conditional score",
    assumes="the error's distribution; nothing about the true values",
    assumes_of_response="the response's distribution",
    solve=_solve,
    needs=Offer.CLOSED_FORMS,
    allows=frozenset({Offer.VARIANCE, Offer.MATRIX, Offer.RESPONSE_RATES}),
    check=lambda data: data.response.closed_forms.check_conditional(data),
    is_default=lambda data: data.response.closed_forms.prefers_conditional(data),
    gives_way=has_only_misclassification,
    may_fall_back=_may_fall_back,
)
