"""Scores for the Cox model, with and without normal error in a predictor that is affine in the true values.

psi is the sum over events of E - S1 / S0: the failing row's covariates less their mean over the risk set. Each row
adds M = r A to S1, for its risk r and covariates A. Since A_0 = 1, the first entry of M is what it adds to S0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array, chunks
from ...exceptions import MEVSError
from ...scores.base import Affine, Factored, Score
from ...scores.system import CHUNK, Blocks, System
from .risk_sets import RiskSets


@dataclass(frozen=True)
class Covariates(Affine):
    """E = h + shift omega c."""

    shift: float

    def values(self, c: Array) -> Array:
        return self.h + self.shift * self.parts(c)[1] if self.shift else np.broadcast_to(self.h, c.shape)

    def factored(self, c: Array) -> tuple[Array, Factored]:
        return self.values(c), Factored((), self.shift, self.omega)


@dataclass(frozen=True)
class Moment(Affine):
    """M = exp(c'h + tilt c'omega c / 2) (h + shift omega c)."""

    tilt: float
    shift: float

    def values(self, c: Array) -> Array:
        eta, pull, variance = self.parts(c)
        return np.exp(eta + self.tilt * variance / 2) * (self.h + self.shift * pull)

    def factored(self, c: Array) -> tuple[Array, Factored]:
        eta, pull, variance = self.parts(c)
        risk, covariates = np.exp(eta + self.tilt * variance / 2), self.h + self.shift * pull
        return risk * covariates, Factored(((covariates, self.h + self.tilt * pull),), -self.shift, self.omega) * -risk


@dataclass(frozen=True)
class CoxScore(Moment):
    """A Cox score, by what a row at risk adds to S1. With no error it is the partial likelihood's.

    Corrected (Nakamura, 1992): r = exp(c'h - c'omega c / 2) and A = h - omega c, whose product is unbiased; E = h.
    Conditional (Tsiatis and Davidian, 2001): the same r and A = h, but the failing row has h + omega c for h in E and
    in its own part of S0 and S1. Among tied rows, each is the failing one in its share of their events.
    """

    separable = False

    @classmethod
    def of(cls, h: Array, omega: Array, conditional: bool) -> "CoxScore":
        return cls(np.zeros(1), h, omega, -1.0, 0.0 if conditional else -1.0)

    @property
    def event(self) -> Score:
        return Covariates(self.y, self.h, self.omega, 1 + self.shift)

    @property
    def failing(self) -> Score | None:
        return None if self.shift else Moment(self.y, self.h, self.omega, 1.0, 1.0)


class CoxSystem(System):
    """A Cox model's equations. They are no sum over rows, so ``rows`` are the score residuals (Lin and Wei, 1989)."""

    def __init__(
        self, blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array, sets: RiskSets
    ) -> None:
        super().__init__(blocks, score, weights, noise, ridge)
        base: Any = score.base
        self.sets, self._event = sets, score.around(base.event)
        self._failing = base.failing and score.around(base.failing)
        #: Each row's weight as an event.
        self._events = np.zeros(self.nobs)
        self._events[sets.failing] = np.broadcast_to(weights, self.nobs)[sets.failing] * (sets.mass > 0)

    def _centred(self, params: Array) -> tuple[Array, Array]:
        """The local coefficients, less the centre of eta in each stratum; and those centres."""
        c = self.blocks.local(params)
        base: Any = self.score.base
        centres = self.sets.centres(np.einsum("kn,kn->n", c[: len(base.h)], base.h))
        c[0] -= centres[self.sets.stratum_of_row]
        return c, centres

    def _sums(self, c: Array) -> tuple[Array, Array | None, Array]:
        """Each row's weighted M, what it adds to that when it fails, and each event's S0."""
        moments = self.score.values(c) * self.weights
        extra = self._failing.values(c) * self.weights - moments if self._failing else None
        totals = self.sets.totals(moments[0], None if extra is None else extra[0])
        return moments, extra, np.where(self.sets.mass > 0, np.where(totals > 0, totals, np.nan), 1.0)

    def _exposures(self, per_event: Array) -> tuple[Array, Array]:
        exposure, of_failing = self.sets.exposures(per_event)
        own = np.zeros(self.nobs)
        own[self.sets.failing] = of_failing
        return exposure, own

    def _values(self, c: Array, moments: Array, extra: Array | None, totals: Array) -> Array:
        """u, such that the blocks' total of it is psi."""
        exposure, own = self._exposures(self.sets.mass / totals)
        values = self._events * self._event.values(c) - exposure * moments
        return values if extra is None else values - own * extra

    def _means(self, moments: Array, extra: Array | None, totals: Array) -> Array:
        """S1 / S0 for each parameter and event."""
        means = np.zeros((self.blocks.size, len(totals)))
        for k, (indices, matrix) in enumerate(zip(self.blocks.indices, self.blocks.matrices)):
            for index, column in zip(indices, matrix):
                means[index] += self.sets.totals(column * moments[k], None if extra is None else column * extra[k])
        means /= totals
        return means

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        c = self._centred(params)[0]
        return self.blocks.total(self._values(c, *self._sums(c))) / self.nobs - self.ridge * params

    @np.errstate(all="ignore")
    def linearise(self, params: Array) -> tuple[Array, Array]:
        c = self._centred(params)[0]
        moments, extra, totals = self._sums(c)
        mean = self.blocks.total(self._values(c, moments, extra, totals))
        exposure, own = (part * self.weights for part in self._exposures(self.sets.mass / totals))
        information, rates = np.zeros((len(params), len(params))), np.empty((2, *c.shape))
        for rows in chunks(self.nobs, CHUNK):
            part = c[:, rows]
            at_risk = self.score.take(rows).compact(part)[1]
            local_information = self._event.take(rows).compact(part)[1] * self._events[rows] - at_risk * exposure[rows]
            if self._failing:
                added = self._failing.take(rows).compact(part)[1] - at_risk
                local_information -= added * own[rows]
                rates[:, :, rows] = -at_risk[0], -added[0]
            information += self.blocks.take(rows).information(local_information)
        means = self._means(moments, extra, totals)
        # Without a failing row's own part, S1 is the derivative of S0.
        changes = (
            self._means(rates[0] * self.weights, rates[1] * self.weights, totals) if self._failing else means.copy()
        )
        changes *= self.sets.mass
        information -= means @ changes.T
        return mean / self.nobs - self.ridge * params, information / self.nobs + np.diag(self.ridge)

    @np.errstate(all="ignore")
    def rows(self, params: Array) -> Array:
        c, sets = self._centred(params)[0], self.sets
        moments, extra, totals = self._sums(c)
        rows = self.blocks.rows(self._values(c, moments, extra, totals))
        for column, means in zip(rows.T, self._means(moments, extra, totals)):
            exposure, own = sets.exposures(means * sets.mass / totals)
            column += moments[0] * exposure
            column[sets.failing] -= self._events[sets.failing] * (np.bincount(sets.step, means) / sets.tied)[sets.step]
            if extra is not None:
                column[sets.failing] += extra[0, sets.failing] * own
        return rows

    def row_information(self, params: Array) -> Callable[[Array], Array]:
        """A row is in many risk sets, and has no information of its own."""
        raise MEVSError('cov_type="HC3" is not defined for a Cox model. Use "HC0" or "HC1".')

    @np.errstate(all="ignore")
    def level_residuals(self, params: Array) -> Array:
        c = self._centred(params)[0]
        return self._values(c, *self._sums(c))[0]

    @np.errstate(all="ignore")
    def baseline(self, params: Array, every: RiskSets) -> tuple[Array, Array]:
        """The hazard at each step, and the eta that it is for in each stratum. ``every`` weights all the events."""
        c, centres = self._centred(params)
        totals = self._sums(c)[2]
        if (small := self.sets.mass == 0).any():
            # Signed weights can make a small set's total vanish, so there the observed levels are used.
            base: Any = self.score.base
            totals[small] = every.totals(base.values(c[: len(base.h)])[0] * self.weights)[small]
        return np.bincount(every.step, every.mass / totals), centres
