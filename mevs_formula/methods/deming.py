"""Deming's and York's regressions, which know how the scatter about the line divides between the axes."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError, listed
from ..fitting.assemble import blocks_of, system_of
from ..fitting.error_free import FINAL_SMOOTHNESS, smoothed, solve_error_free
from ..fitting.least_distance import NO_LINE, LeastDistanceFit, distance_score, nearest_line
from ..fitting.model_fit import ModelFit
from ..measurement.classical import LOW_RELIABILITY
from ..offers import Offer
from ..solving.root import Stalled
from .method import Method, Problem


def _with_ratio(data: ModelData) -> list[str]:
    """The labels of the errors that are known by their ratio."""
    return [error.label for error in data.errors.variables if Offer.RATIO in error.offers]


def _has_no_scatter(data: ModelData) -> bool:
    return data.error_bars is not None and Offer.ONLY_ERROR_BARS in data.error_bars.offers


def _is_declared(data: ModelData) -> bool:
    return bool(_with_ratio(data)) or _has_no_scatter(data)


def _check(data: ModelData) -> None:
    if not _is_declared(data):
        raise MEVSError(
            "Deming's and York's fits need me(x, ratio=), or me(y, sd=, scatter=0) on the response. Declare one of "
            'those, or use method="auto".'
        )
    with_ratio = _with_ratio(data)
    if with_ratio and data.error_bars:
        raise MEVSError(
            f"The response has error bars, so give the size of the error in {listed(with_ratio)} too: sd= is theirs "
            f"times the square root of the ratio. Or write the response bare."
        )
    if with_ratio and with_ratio != data.latent:
        others = [label for label in data.latent if label not in with_ratio]
        raise MEVSError(
            f"{listed(with_ratio)} has a ratio= and {listed(others)} a size, and one fit cannot use both. Give them "
            f"all a ratio, or all a size."
        )
    argument, remedy = ("ratio=", "give sd= or var=") if with_ratio else ("scatter=0", "drop scatter=")
    is_straight = not data.design.remainder and (not data.latent or max(data.dependence.degrees) <= 1)
    if not (data.family.is_linear and is_straight):
        raise MEVSError(
            f"{argument} needs a Gaussian model with the identity link that is linear in its coefficients and in the "
            f"true values. For this model, {remedy}."
        )
    if any(curve.is_kernel for curve in data.curves):
        raise MEVSError(f"{argument} cannot be used beside a kernel smooth. Use a spline, or {remedy}.")


def _require_variances(data: ModelData, variances: Array) -> None:
    exact = np.flatnonzero(np.broadcast_to(variances, data.nobs) <= 0)
    if len(exact):
        raise MEVSError(
            f"With scatter=0, a row that has no error at all would have infinite weight, and {len(exact)} have none, "
            f"first at index {data.sample.index[exact[0]]}. Give those an error bar, or drop scatter=."
        )


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    naive = solve_error_free(data, data.observed_design, final=False)
    blocks = blocks_of(data, data.design)
    score = distance_score(data, data.errors)
    variances = score.adjustment(blocks.local(naive.params)).variances
    _require_variances(data, variances)
    # This keeps the equations on the scale of least squares, which the naive fit's smoothing was chosen for.
    score = replace(score, unit=float(1 / np.mean(data.weights / variances)))
    is_free = np.ones(blocks.size, dtype=bool)
    root = nearest_line(system_of(data, blocks, score, naive.equations), naive.params, is_free)
    try:
        root = smoothed(data, root, FINAL_SMOOTHNESS)
    except Stalled:
        raise NoRootError(NO_LINE) from None
    fit = LeastDistanceFit(data, root, problem.method, is_free)
    fit.naive = naive.params
    if not data.error_bars:
        _estimate_errors(fit)
    return fit


def _estimate_errors(fit: LeastDistanceFit) -> None:
    """Give the fit each error's variance and its SE, and a caution if that leaves a true value little variance."""
    data = fit.data
    dispersion = fit.mean_square()
    relative = fit.squared_distances / (fit.squared_distances.mean() + 1e-300)
    relative_se = fit.sampling.standard_error(relative - data.weights)
    for error in data.errors.variables:
        variance = float(dispersion * error.multipliers.mean())
        fit.fitted_errors[error.label] = variance, variance * relative_se
        reliability = error.assuming(variance).reliability(data.row_weights)
        if reliability < LOW_RELIABILITY:
            fit.cautions.append(
                f"ratio= leaves {error.label} a reliability of only {max(reliability, 0):.2f}, so its slope is barely "
                f"determined and depends strongly on the ratio; see sensitivity(). The ratio is this error's variance "
                f"over the response's, and some programs take its inverse."
            )


METHOD = Method(
    name="deming",
    title="least-distance fit (Deming, York)",
    assumes="that the errors' stated ratios or sizes cover all the scatter about it",
    assumes_of_response="a straight line",
    solve=_solve,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.RATIO, Offer.VARIANCE, Offer.ONLY_ERROR_BARS}),
    check=_check,
    is_default=_is_declared,
    is_worth_comparing=_is_declared,
    weights_rows=True,
)
