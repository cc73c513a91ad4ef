"""The locally efficient score of Ma and Li's section 2, for any model with a density."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..families.family import KINDS
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.efficient.score import MAX_VARIABLES, efficient_score
from ..scores.predictor import EVERY_ROW
from ..scores.system import LOG_DISPERSION
from .assemble import blocks_of, likelihood_of
from .continuation import solve_corrected
from .error_free import solve_error_free
from .method import Method
from .model_fit import ModelFit
from .response_law import require_law, with_law_checked

#: The lattice is laid again once the model is steeper than it was laid for by this share.
RELAY = 0.25


def _check(data: ModelData) -> None:
    family = data.family
    data.errors.require_joint_law()
    require_law(data, "efficient")
    if family.density is None:
        raise MEVSError(
            f"The {family.kind} family{' with its variance replaced' * (family.kind in KINDS)} has no density to "
            f'correct with. Use another family, or the approximate method="simex".'
        )
    if len(data.latent) > MAX_VARIABLES:
        raise MEVSError(
            f"This model needs the general score, which handles at most {MAX_VARIABLES} error-prone "
            f"variables; it has {', '.join(data.latent)}. Keep the model linear in them with a Gaussian, logistic "
            f'or Poisson family and normal error, or use the approximate method="simex" or "calibration".'
        )


def _solve(data: ModelData, seed: Any, tick: Callable[[], None]) -> ModelFit:
    plug_in, joint = data.dependence.plug_in, data.family.has_scale or data.family.estimates_alpha
    naive = solve_error_free(data, data.observed_design, final=False)
    likelihood = likelihood_of(data, data.design, joint, naive.equations.noise**2)
    reach = data.errors.sd.mean(axis=1)[:, None, None] * np.array([0.0, 0.1])

    def score(errors: Errors, pilot: Callable[[], Array]) -> Score:
        return efficient_score(likelihood, errors, data.errors, plug_in, pilot(), data.settings.working_density)

    def outgrows(local: Callable[[Array], Array], pilot: Array) -> Callable[[Array], bool]:
        surface = likelihood.predictor.at(plug_in[:, :, None] + reach, EVERY_ROW)

        def steepness(params: Array) -> float:
            tick()
            c, phi = likelihood.split(local(params))
            return float(np.nanmean(np.abs(np.diff(surface.evaluate(c)[0]))) / np.sqrt(phi))

        most = (1 + RELAY) * steepness(pilot)
        return lambda params: steepness(params) > most

    blocks = blocks_of(data, data.design, [LOG_DISPERSION] * joint)
    return with_law_checked(data, likelihood, lambda: solve_corrected(data, METHOD, score, blocks, naive, outgrows))


METHOD = Method("efficient", "locally efficient score", _solve, _check, lambda _: True)
