"""Probes of the response's law: functions of a row whose mean is 0 if that law is right, whatever the law of X."""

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
        def variance_at(mean: Array) -> Array:
            return self.family.variance(mean, phi) * (phi if self.family.has_scale else 1.0)

        residual, variance = y - trials * mu, trials * variance_at(mu)
        step = 1e-4 * mu + 1e-300
        skew = (variance_at(mu + step) - variance_at(mu - step)) / (2 * step)
        # A rare count would otherwise be divided by a variance near 0.
        unit = variance + self.density.discrete
        if self.feature == "skewness":
            return (residual**3 - variance * (3 * residual + skew)) / unit**1.5
        excess = (residual**2 - variance - skew * residual) / unit
        return excess if self.feature == "variance" else excess * (eta - self.family.link([self.y.mean()]))


@dataclass(frozen=True)
class _ConditionalProbe(Differenced):
    """The squared conditional residual less its conditional mean, made orthogonal to the residual."""

    units: Array
    score: CountConditional

    def values(self, c: Array) -> Array:
        eta, _, error_variance = self.score.parts(c)
        mean, variance, third = self.score.moments(eta, error_variance)
        return np.broadcast_to((mean**2 - variance + third / (variance + 1e-300) * mean) / (1 + variance), c.shape)

    def take(self, rows: Rows) -> Score:
        return replace(self, score=self.score.take(rows))


def _rebuilt(score: Score, likelihood: Likelihood) -> Score:
    if isinstance(score, Blend):
        return replace(score, parts=[(_rebuilt(part, likelihood), rows, share) for part, rows, share in score.parts])
    assert isinstance(score, LatticeScore | ShiftedScore)
    return replace(score, likelihood=likelihood)


def probes(score: Score, likelihood: Likelihood, units: Callable[[], Array]) -> dict[str, Score]:
    """By the feature of the law that each tests; the probe is the score's first row. None if the law is not used."""
    if likelihood.family.kind == "binomial" and likelihood.trials.max() <= 1:
        return {}
    if isinstance(score, CountConditional):
        return {"variance": _ConditionalProbe(units(), score)}
    if not isinstance(score, Differenced):
        return {}
    own = {field.name: getattr(likelihood, field.name) for field in fields(likelihood)}
    features = ["trend", "skewness"] if likelihood.joint else ["variance"]
    return {feature: _rebuilt(score, _ProbeLikelihood(**own, feature=feature)) for feature in features}
