"""Solving corrected equations by following their root from the naive fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import NoRootError
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.system import Blocks, System
from ..smoothing.profile import Profile
from ..solving.root import Root, Stalled, Strayed, continue_root, find_root
from .assemble import blocks_of, system_of
from .error_free import ROUGH, refuse_no_overdispersion, smoothed, solve_error_free
from .model_fit import ModelFit
from .nuisance import error_nuisances

if TYPE_CHECKING:
    from ..methods.method import Method

MAX_REBUILDS = 15


@np.errstate(all="ignore")
def solve_corrected(
    data: ModelData,
    method: "Method",
    score_for: Callable[[Errors, Callable[[], Array]], Score],
    blocks: Blocks | None = None,
    naive: Root[System] | None = None,
    outgrows: Callable[[Callable[[Array], Array], Array], Callable[[Array], bool]] = lambda *_: lambda _: False,
) -> ModelFit:
    """``score_for(errors, pilot)`` is the score for errors of any size, given local coefficients near the solution.

    ``outgrows(local, pilot)`` is a test of params: whether a score built for that pilot must be built again.
    """
    blocks, naive = blocks or blocks_of(data, data.design), naive or solve_error_free(data, data.observed_design, False)
    pilot = np.append(naive.params, np.log([naive.equations.noise**2] * (blocks.size - len(naive.params))))

    def local(params: Array, like: System = naive.equations) -> Array:
        c = blocks.local(params)
        if isinstance(like, Profile):
            c[0] += like.terms.to_rows @ like.terms.levels(like.terms.theta)
        return c

    def system(errors: Errors, like: System) -> System:
        return system_of(data, blocks, score_for(errors, lambda: local(pilot, like)), like)

    def solve_at(fraction: float, params: Array) -> Root[System]:
        nonlocal pilot
        for _ in range(MAX_REBUILDS):
            pilot = params
            equations = system(data.errors.scaled(fraction), naive.equations)
            try:
                return find_root(equations, params, 0.0 if fraction == 1 else ROUGH, outgrows(local, params))
            except Strayed as strayed:
                params = strayed.reached
                refuse_no_overdispersion(data, equations, params)
        raise Stalled(params)

    root = continue_root(solve_at, pilot, checks_branch=data.settings.conventions.stays_on_branch)
    # A score without a closed-form derivative is less precise, and needs longer steps and looser tolerances.
    tolerance, step = (1e-3, 0.02) if root.equations.costly_information else (1e-5, 1e-3)
    try:
        root = smoothed(data, root, tolerance)
    except Stalled:
        raise NoRootError(
            "No root of the corrected equations was found: it was lost as the splines' smoothness was chosen. "
            "The data may not support so large an error. Check its size, or simplify the formula."
        ) from None
    fit = ModelFit(data, root, method, error_nuisances(data.errors, step, lambda e: system(e, root.equations)))
    fit.naive = naive.params
    return fit
