"""Probes of the response's distribution: functions of a row whose mean is 0 if it is right, whatever that of X."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from .._arrays import Array, Rows
from .base import Differenced, Score
from .conditional import CountConditional
from .efficient.posterior import LatticeScore
from .efficient.score import Blend
from .likelihood import Likelihood, ShiftedScore


@dataclass(frozen=True)
class _ProbeLikelihood(Likelihood):
    """A likelihood whose score is a polynomial in the residual, for the efficient score to correct."""

    feature: str

    def mean_score(self, y: Array, trials: Array, eta: Array, mu: Array, phi: float) -> Array:
        residual = y - trials * mu
        variance = trials * self.variance(mu, phi)
        # In an exponential family, the third cumulant over the variance is the slope of the variance function.
        step = 1e-4 * mu + 1e-300
        change = self.variance(mu + step, phi) - self.variance(mu - step, phi)
        skew = change / (2 * step)
        unit = variance
        if self.density.discrete:
            # A rare count would otherwise be divided by a variance near 0.
            unit = variance + 1
        if self.feature == "skewness":
            return (residual**3 - variance * (3 * residual + skew)) / unit**1.5
        excess = (residual**2 - variance - skew * residual) / unit
        if self.feature == "variance":
            return excess
        central_eta = self.family.link([self.y.mean()])
        return excess * (eta - central_eta)


@dataclass(frozen=True)
class _ConditionalProbe(Differenced):
    """The squared conditional residual less its conditional mean, made orthogonal to the residual."""

    units: Array
    score: CountConditional

    def values(self, c: Array) -> Array:
        eta, _, error_variance = self.score.parts(c)
        mean, variance, third = self.score.moments(eta, error_variance)
        slope = third / (variance + 1e-300)
        excess = mean**2 - variance + slope * mean
        return np.broadcast_to(excess / (1 + variance), c.shape)

    def take(self, rows: Rows) -> Score:
        return replace(self, score=self.score.take(rows))


def _rebuilt(score: Score, likelihood: Likelihood) -> Score:
    """The same efficient score, correcting the error-free score of another likelihood."""
    if isinstance(score, Blend):
        parts = [(_rebuilt(part, likelihood), rows, share) for part, rows, share in score.parts]
        return replace(score, parts=parts)
    assert isinstance(score, LatticeScore | ShiftedScore)
    return replace(score, likelihood=likelihood)


def probes(score: Score, likelihood: Likelihood, units: Callable[[], Array]) -> dict[str, Score]:
    """Scores whose first row is a probe, by the feature that each tests. Empty if ``score`` needs only the mean."""
    if likelihood.family.kind == "binomial" and likelihood.trials.max() <= 1:
        return {}
    if isinstance(score, CountConditional):
        return {"variance": _ConditionalProbe(units(), score)}
    if not isinstance(score, Differenced):
        return {}
    shared = {field.name: getattr(likelihood, field.name) for field in fields(likelihood)}
    features = ["trend", "skewness"] if likelihood.joint else ["variance"]
    return {feature: _rebuilt(score, _ProbeLikelihood(**shared, feature=feature)) for feature in features}
