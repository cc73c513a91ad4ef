"""A Cox model's equations when its design is ``Flat``."""

import numpy as np

from ..._arrays import Array, chunks
from ...scores.base import Score
from ...scores.flat import Flat, outer_products
from ...scores.single_index import Mix, Pairs, scaled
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
    system = FlatCoxSystem(blocks, score, weights, noise, ridge, sets)
    system.flat = flat
    return system


class FlatCoxSystem(CoxSystem):
    """The same equations, with every row's M held as a ``Mix``. Its ``on_h`` is the row's risk."""

    flat: Flat

    def _risk_totals(self, at_risk: Mix, extra: Mix | None) -> Array:
        """Each event's S0."""
        return self._defined(self._over_sets(at_risk.on_h, extra and extra.on_h))

    def _over_sets(self, values: Array | float, extra: Array | float | None) -> Array:
        if extra is None:
            return self.sets.totals(np.asarray(values))
        return self.sets.totals(np.asarray(values), np.asarray(extra))

    def _mix(self, at_risk: Mix, extra: Mix | None, exposure: Array, at_failure: Array) -> Mix:
        """u, such that the design's total of it is psi."""
        mix = Mix(1.0, 1 + self._base.shift) * self._events - at_risk * exposure
        if extra is None:
            return mix
        return mix - extra * at_failure

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        eta, covariance, variance = self.flat.parts(params)
        eta = self.sets.centred(eta)
        at_risk = self._base.mix(eta, variance) * self.weights
        failing = self._base.failing
        extra = None
        if failing:
            extra = failing.mix(eta, variance) * self.weights - at_risk
        mix = self._mix(at_risk, extra, *self._exposures(self._risk_totals(at_risk, extra)))
        return self._penalised_mean(self.flat.total(mix, covariance), params)

    @np.errstate(all="ignore")
    def linearise(self, params: Array) -> tuple[Array, Array]:
        eta, covariance, variance = self.flat.parts(params)
        eta = self.sets.centred(eta)
        at_risk, risk_pairs = self._base.mix_and_pairs(eta, variance)
        at_risk *= self.weights
        # The derivatives of what a row adds to S0: while it is at risk, and further when it fails.
        risk_rate = Mix(1.0, self._base.tilt) * at_risk.on_h
        extra = extra_rate = None
        failing_pairs: Pairs = []
        if failing := self._base.failing:
            of_failing, failing_pairs = failing.mix_and_pairs(eta, variance)
            of_failing *= self.weights
            extra = of_failing - at_risk
            extra_rate = Mix(1.0, failing.tilt) * of_failing.on_h - risk_rate

        totals = self._risk_totals(at_risk, extra)
        exposure, at_failure = self._exposures(totals)
        mix = self._mix(at_risk, extra, exposure, at_failure)
        if failing:
            exposure = exposure - at_failure
        pairs = scaled(risk_pairs, -exposure * self.weights) + scaled(failing_pairs, -at_failure * self.weights)
        information = self.flat.information(mix, pairs, covariance)

        # S1 and the derivative of S0 differ only in their multiples of the covariance.
        first = Mix(1.0, self._over_sets(at_risk.on_covariance, extra and extra.on_covariance) / totals)
        rate = Mix(1.0, self._over_sets(risk_rate.on_covariance, extra_rate and extra_rate.on_covariance) / totals)
        means = self._column_means(at_risk, extra, totals)
        information -= outer_products(means, [(first * self.sets.mass, rate)], covariance)
        mean = self._penalised_mean(self.flat.total(mix, covariance), params)
        return mean, self._penalised_information(information)

    def _column_means(self, at_risk: Mix, extra: Mix | None, totals: Array) -> Array:
        """Each column's mean over each event's risk set, weighted by the risks: (d, events)."""
        columns = self.flat.columns()
        means = np.empty((len(columns), len(totals)))
        for batch in chunks(len(columns), BATCH // self.nobs):
            means[batch] = self._over_sets(columns[batch] * at_risk.on_h, extra and columns[batch] * extra.on_h)
        means /= totals
        return means
