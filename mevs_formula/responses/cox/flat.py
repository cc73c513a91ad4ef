"""A Cox model's equations when its design is ``Flat``."""

import numpy as np

from ..._arrays import Array, chunks
from ...scores.base import Score
from ...scores.flat import Flat, outer_products
from ...scores.single_index import Mix, scaled
from ...scores.system import Blocks
from .risk_sets import RiskSets
from .scores import CoxSystem

#: Array elements in one batch of columns: few enough to stay in the processor's cache.
BATCH = 30_000


def cox_system(blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array, sets: RiskSets) -> CoxSystem:
    """A Cox model's equations, in the faster form if it applies."""
    flat = Flat.of(blocks, score)
    if flat is None:
        return CoxSystem(blocks, score, weights, noise, ridge, sets)
    return FlatCoxSystem(blocks, score, weights, noise, ridge, sets, flat)


class FlatCoxSystem(CoxSystem):
    """The same equations from each row's risk r alone, since M = r (h + shift omega c) and omega c is one vector.

    In the conditional score a row that fails has a larger risk, and a shift of 1.
    """

    def __init__(
        self, blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array, sets: RiskSets, flat: Flat
    ) -> None:
        super().__init__(blocks, score, weights, noise, ridge, sets)
        self.flat = flat

    def _risks(self, params: Array) -> tuple[Array, Array | None, Array]:
        """Each row's weighted risk (n,), what that gains when it fails, and omega c (d,)."""
        eta, covariance, variance = self.flat.parts(params)
        risks = self.weights * np.exp(self.sets.centred(eta) - variance / 2)
        if self._failing is None:
            return risks, None, covariance
        return risks, risks * np.expm1(variance), covariance

    def _expected(self, risks: Array, gains: Array | None, totals: Array) -> tuple[Array, Array]:
        """Each row's expected number of events, (n,): as one of those at risk, and as the one that fails."""
        exposure, at_failure = self._exposures(totals)
        if gains is None:
            return exposure * risks, np.zeros(self.nobs)
        return (exposure - at_failure) * risks, at_failure * (risks + gains)

    def _mix(self, at_risk: Array, failing: Array) -> Mix:
        """u, such that the design's total of it is psi, from the two expected numbers."""
        shift = self._base.shift
        on_covariance = (1 + shift) * self._events - shift * at_risk - failing
        return Mix(self._events - at_risk - failing, on_covariance)

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        risks, gains, covariance = self._risks(params)
        totals = self._defined(self.sets.totals(risks, gains))
        mix = self._mix(*self._expected(risks, gains, totals))
        return self._penalised_mean(self.flat.total(mix, covariance), params)

    @np.errstate(all="ignore")
    def linearise(self, params: Array) -> tuple[Array, Array]:
        risks, gains, covariance = self._risks(params)
        totals = self._defined(self.sets.totals(risks, gains))
        at_risk, failing = self._expected(risks, gains, totals)
        mix = self._mix(at_risk, failing)
        shift = self._base.shift
        pairs = [(Mix(at_risk, shift * at_risk), Mix(1.0, -1.0))]
        # The failing rows' share of each event's S0.
        share: Array | float = 0.0
        if gains is not None:
            pairs.append((Mix(failing, failing), Mix(1.0, 1.0)))
            share = self.sets.mean_of_failing(risks + gains) / totals
        information = self.flat.information(mix, pairs, covariance)

        # S1 / S0, and the derivative of log S0.
        over_sets = Mix(1.0, shift + share), Mix(1.0, 2 * share - 1)
        means = self._column_means(risks, gains, totals)
        information -= outer_products(means, scaled([over_sets], self.sets.mass), covariance)
        mean = self._penalised_mean(self.flat.total(mix, covariance), params)
        return mean, self._penalised_information(information)

    def _column_means(self, risks: Array, gains: Array | None, totals: Array) -> Array:
        """Each column's mean over each event's risk set, weighted by the risks: (d, events)."""
        columns = self.flat.columns()
        means = np.empty((len(columns), len(totals)))
        for batch in chunks(len(columns), BATCH // self.nobs):
            if gains is None:
                means[batch] = self.sets.totals(columns[batch] * risks)
            else:
                means[batch] = self.sets.totals(columns[batch] * risks, columns[batch] * gains)
        means /= totals
        return means
