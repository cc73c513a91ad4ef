"""What the corrected and conditional methods do for a Cox model."""

from typing import Any

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..measurement.errors import Errors
from ..scores.base import Score
from ..scores.cox import CoxScore, CoxSystem
from .assemble import blocks_of, system_of
from .continuation import solve_corrected
from .method import Method
from .model_fit import ModelFit

#: With fewer rows at risk than this at many events, a ratio of unbiased sums is no longer nearly unbiased.
SMALL_SET, SMALL_SHARE = 20, 0.25


def applies(data: ModelData) -> bool:
    return not data.latent or data.dependence.is_affine_with_normal_error


def check(data: ModelData, name: str) -> None:
    if not applies(data):
        raise MEVSError(
            f"In a Cox model the error of {', '.join(data.latent)} can be corrected only if it is normal, and the "
            f'formula is linear in the true values. method="calibration" or "simex" gives an approximation.'
        )
    assert data.risk_sets
    if np.mean(data.risk_sets.sizes < SMALL_SET) > SMALL_SHARE and (data.misclassified or name == "corrected"):
        fix = "Use coarser strata." if data.misclassified else 'Use method="conditional".'
        raise MEVSError(
            f"Many events have under {SMALL_SET} rows at risk, and with such sets the correction of "
            f"{', '.join(own.label for own in data.misclassified or data.errors.variables)} would be biased. {fix}"
        )


def solve(data: ModelData, method: Method) -> ModelFit:
    def score(errors: Errors, pilot: Any) -> Score:
        return CoxScore.of(*data.dependence.affine(errors), conditional=method.name == "conditional")

    return solve_corrected(data, method, score)


def baseline(fit: ModelFit, params: Array) -> dict[str, Any] | None:
    """The cumulative hazard in each stratum, corrected if the fit is; None where it cannot be."""
    data, system, sets, times = fit.data, fit.system, fit.data.risk_sets, fit.data.response.times
    if sets is None or times is None or (fit.method.corrects and not applies(data)):
        return None
    if fit.method.corrects == "partly":
        if not all(error.widens_readings for error in data.errors.variables):
            return None
        score = CoxScore.of(*data.dependence.affine(data.errors), conditional=True)
        system = system_of(data, blocks_of(data, data.design), score, system)
    assert isinstance(system, CoxSystem)
    hazards, centres = system.baseline(params, sets)
    ends = np.zeros(len(times.stratum_names))
    np.maximum.at(ends, times.strata, times.stop)
    bounds = sets.strata.searchsorted(np.arange(len(ends) + 1))
    strata = {
        name: {"times": sets.times[low:high], "hazard": np.cumsum(hazards[low:high]), "end": end, "centre": centre}
        for name, low, high, end, centre in zip(
            times.stratum_names, bounds, bounds[1:], ends.tolist(), centres.tolist()
        )
    }
    return {"strata": strata}
