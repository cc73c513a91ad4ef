"""Guarding the methods that rely on the response's whole law."""

from collections.abc import Callable

import numpy as np

from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..scores.likelihood import Likelihood
from ..scores.probes import probes
from .model_fit import ModelFit
from .moments import has_corrected_score

#: A probe must be this many SEs below or above 0. Squares are skewed, so a low mean is the likelier accident.
LIMITS = {"variance": (-5.0, 2.6), "trend": (-4.0, 4.0), "skewness": (-4.0, 4.0)}
#: It must also pass this share of one row's SD, which a very large sample could otherwise detect to no purpose.
NEGLIGIBLE = 0.02


@np.errstate(all="ignore")
def _contradicted(fit: ModelFit, likelihood: Likelihood) -> tuple[str, bool] | None:
    """The first feature of the law that a score test rejects, and whether the data show more of it."""
    system, params, weights = fit.system, fit.root.params, fit.data.row_weights
    c = system.local(params)
    own = c[: likelihood.predictor.size + likelihood.joint]
    for feature, probe in probes(
        system.score.base, likelihood, lambda: likelihood.units(own, fit.data.dependence.plug_in)
    ).items():
        if feature == "variance" and system.overdispersion(params) > 1.2 + 4 * np.sqrt(2 / fit.nobs):
            return feature, True
        values, local_information = (part[0] * weights for part in system.score.around(probe).linearise(c))
        # The fit has already absorbed some of any departure, which leaves the probe less room to vary.
        influence = values - system.rows(params) @ (system.blocks.total(local_information) / fit.nobs @ fit.bread)
        mean, (low, high) = values.mean(), LIMITS[feature]
        z = mean / fit.sampling.standard_error(influence)
        if (z < low or z > high) and abs(mean) > NEGLIGIBLE * influence.std():
            return feature, bool(mean > 0)
    return None


def _advice(data: ModelData) -> str:
    if has_corrected_score(data):
        return 'method="corrected" needs only the mean to be right.'
    if data.dependence.is_affine_with_normal_error and data.family.link_name == "log" and data.y.min() >= 0:
        return 'family="quasipoisson" fits the same mean, by method="corrected", and needs nothing else.'
    return 'method="structural" needs only the mean to be right, and fits a law for the true values.'


def require_law(data: ModelData, score: str) -> None:
    """Refuse a response that has no whole distribution. ``score`` names what needs one, to begin a sentence."""
    family, y = data.family, data.y
    if family.quasi and not data.is_binary:
        raise MEVSError(
            f'{score} needs the response\'s whole law, and family="{family.name}" states only its mean. {_advice(data)}'
        )
    if family.density and family.density.discrete and (y != np.round(y)).any():
        raise MEVSError(
            f"{score} needs whole counts, but the response holds {y[y != np.round(y)][0]:g}. "
            f"For rates, model the counts with offset(log(exposure)). {_advice(data)}"
        )


def with_law_checked(data: ModelData, likelihood: Likelihood, solve: Callable[[], ModelFit]) -> ModelFit:
    """The fit, with a caution if the data contradict the law."""
    try:
        fit = solve()
    except NoRootError as error:
        if data.is_binary:
            raise
        raise NoRootError(f"{error} Or the response may not follow its family's law: {_advice(data)}") from None
    if found := _contradicted(fit, likelihood):
        (feature, more), kind = found, data.family.kind
        finding = {
            "variance": f"The counts vary {'more' if more else 'less'} than the {kind} family and the error allow",
            "trend": f"The response's variance does not follow its mean as it does in the {kind} family",
            "skewness": f"The response is too skewed to the {'right' if more else 'left'} for the {kind} family",
        }[feature]
        fit.cautions.append(
            f"{finding}. The {fit.method.name} score relies on that law and may be biased. {_advice(data)}"
        )
    return fit
