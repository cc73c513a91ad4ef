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
from .error_free import FINAL_SMOOTHNESS, refuse_no_overdispersion, root_precision, smoothed, solve_error_free
from .model_fit import ModelFit
from .nuisance import NUISANCE_STEP, error_nuisances

if TYPE_CHECKING:
    from ..methods.method import Method

#: A score is built again at most this often for one size of the errors, so that a search that runs off ends.
MAX_REBUILDS = 15
#: A score without a closed-form derivative is less precise, and needs a looser tolerance and a longer step.
COSTLY_SMOOTHNESS = 1e-3
COSTLY_STEP = 0.02

#: The local coefficients (K, n) at some parameters.
Local = Callable[[Array], Array]
#: A test of some parameters.
ParamsTest = Callable[[Array], bool]


def _never_outgrows(local: Local, pilot: Array) -> ParamsTest:
    """For a score that does not depend on its pilot."""
    return lambda params: False


@np.errstate(all="ignore")
def solve_corrected(
    data: ModelData,
    method: "Method",
    score_for: Callable[[Errors, Callable[[], Array]], Score],
    blocks: Blocks | None = None,
    naive: Root[System] | None = None,
    outgrows: Callable[[Local, Array], ParamsTest] = _never_outgrows,
) -> ModelFit:
    """The corrected fit, found by letting the errors grow from none to their whole size.

    ``score_for(errors, pilot)`` is the score for errors of any size, given local coefficients near the solution.
    ``outgrows(local, pilot)`` is a test of params: whether a score built for that pilot must be built again.
    """
    blocks = blocks or blocks_of(data, data.design)
    naive = naive or solve_error_free(data, data.observed_design, final=False)
    # Any further parameter is the log of the dispersion.
    dispersions = np.full(blocks.size - len(naive.params), naive.equations.noise**2)
    pilot = np.append(naive.params, np.log(dispersions))

    def local(params: Array, like: System = naive.equations) -> Array:
        c = blocks.local(params)
        if isinstance(like, Profile):
            c[0] += like.terms.to_rows @ like.terms.levels(like.terms.theta)
        return c

    def system(errors: Errors, like: System) -> System:
        return system_of(data, blocks, score_for(errors, lambda: local(pilot, like)), like)

    def solve_at(fraction: float, params: Array) -> Root[System]:
        nonlocal pilot
        precision = root_precision(final=fraction == 1)
        for _ in range(MAX_REBUILDS):
            pilot = params
            equations = system(data.errors.scaled(fraction), naive.equations)
            try:
                return find_root(equations, params, precision, outgrows(local, params))
            except Strayed as strayed:
                params = strayed.reached
                refuse_no_overdispersion(data, equations, params)
        raise Stalled(params)

    root = continue_root(solve_at, pilot, checks_branch=data.settings.conventions.stays_on_branch)
    root = _smoothed_or_refused(data, root)
    step = COSTLY_STEP if root.equations.costly_information else NUISANCE_STEP
    nuisances = error_nuisances(data.errors, step, lambda errors: system(errors, root.equations))
    fit = ModelFit(data, root, method, nuisances)
    fit.naive = naive.params
    return fit


def _smoothed_or_refused(data: ModelData, root: Root[System]) -> Root[System]:
    tolerance = COSTLY_SMOOTHNESS if root.equations.costly_information else FINAL_SMOOTHNESS
    try:
        return smoothed(data, root, tolerance)
    except Stalled:
        raise NoRootError(
            "No root of the corrected equations was found: it was lost as the splines' smoothness was chosen. "
            "The data may not support so large an error. Check its size, or simplify the formula."
        ) from None
