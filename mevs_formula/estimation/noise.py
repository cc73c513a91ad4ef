"""The response's noise after a corrected fit: its size, and whether the data bear out what the fit assumed of it."""

import numpy as np

from .._arrays import Array
from ..scores.choose import Situation
from ..scores.corrected import Corrected, GaussianCorrected
from ..scores.probes import probes
from ..selection.sandwich import cluster_sums
from .full import ModelFit

#: A probe must be this many SEs below or above 0. Squares are skewed, so a low mean is the likelier accident.
LIMITS = {"variance": (-5.0, 2.6), "trend": (-4.0, 4.0), "skewness": (-4.0, 4.0)}
#: It must also pass this share of one row's SD, which a very large sample could otherwise detect to no purpose.
NEGLIGIBLE = 0.02


def _standard_error(influence: Array, clusters: Array | None) -> float:
    return float(np.linalg.norm(cluster_sums(influence - influence.mean(), clusters))) / len(influence)


def corrected_dispersion(fit: ModelFit, params: Array) -> float:
    """The mean squared Pearson residual, less the part that the error adds. It can be negative."""
    score = fit.solved.system.score
    assert isinstance(score, Corrected)
    return float(np.mean(fit.problem.weights * score.squared_residuals(fit.solved.system.local(params))))


def overstated_error(fit: ModelFit) -> list[str]:
    """A Gaussian fit's corrected residual variance may be negative by chance, but not by much."""
    system, params = fit.solved.system, fit.root.params
    if not isinstance(system.score, GaussianCorrected) or (variance := corrected_dispersion(fit, params)) >= 0:
        return []
    c, weights = system.local(params), fit.problem.row_weights
    inflation = weights * system.score.parts(c)[2]
    influence = weights * (system.score.squared_residuals(c) - variance)
    for nuisance in fit.nuisances:
        influence -= inflation.mean() * nuisance.influence
    # Small squares also make their own SE small, so it is held to what normal error alone would give.
    least = np.sqrt(2 * np.mean(inflation**2) / fit.nobs) if not fit.nuisances else 0.0
    if variance > -2.5 * max(_standard_error(influence, fit.clusters), least):
        return []
    return [
        "The corrected residual variance is negative, by more than chance allows: the stated error alone would "
        "scatter the response more than it is scattered. The error is probably overstated, and the slopes with it."
    ]


def _contradicted(fit: ModelFit, situation: Situation) -> tuple[str, bool] | None:
    """The first feature of the law that a score test rejects, and whether the data show more of it."""
    system, params, weights = fit.solved.system, fit.root.params, fit.problem.row_weights
    c, likelihood = system.local(params), situation.likelihood
    for feature, probe in probes(system.score, likelihood, lambda: likelihood.frame(c, situation.plug_in)).items():
        if feature == "variance" and system.overdispersion(params) > 1.2 + 4 * np.sqrt(2 / fit.nobs):
            return feature, True
        values, slopes = (part[0] * weights for part in probe.slopes(c))
        # The fit has already absorbed some of any departure, which leaves the probe less room to vary.
        influence = values - system.rows(params) @ (system.blocks.total(slopes) / fit.nobs @ fit.bread)
        mean, (low, high) = values.mean(), LIMITS[feature]
        z = mean / _standard_error(influence, fit.clusters)
        if (z < low or z > high) and abs(mean) > NEGLIGIBLE * influence.std():
            return feature, bool(mean > 0)
    return None


def contradicted_law(fit: ModelFit, situation: Situation) -> list[str]:
    if (found := _contradicted(fit, situation)) is None:
        return []
    (feature, more), kind = found, fit.family.kind
    finding = {
        "variance": f"The counts vary {'more' if more else 'less'} than the {kind} family and the error allow",
        "trend": f"The response's variance does not follow its mean as it does in the {kind} family",
        "skewness": f"The response is more skewed to the {'right' if more else 'left'} than the {kind} family allows",
    }[feature]
    return [f"{finding}. The {fit.method} score relies on that law and may be biased. {situation.mean_only_advice()}"]
