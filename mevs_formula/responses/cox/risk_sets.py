"""The risk sets of a Cox model, and sums over them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from .intervals import Intervals, Prefixes, intervals_of

TIES = ("efron", "breslow")


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each event.

    The distinct times of events, stratum by stratum, are the *steps*. Each row is at risk over an interval of them.
    The events are ordered by step, and each has a risk set of its own: under
    Efron's rule, the k-th of d tied events finds k / d of each of those d rows gone.
    """

    #: For each row.
    intervals: Intervals | Prefixes
    stratum_of_row: Array
    #: The rows that fail, in order, and for each event its step, k / d and weight.
    failing: Array
    step: Array
    gone: Array
    mass: Array
    #: For each step.
    times: Array
    strata: Array
    tied: Array

    @classmethod
    def of(cls, start: Array | None, stop: Array, event: Array, strata: Array, weights: Array, ties: str) -> "RiskSets":
        """``weights`` has one value a row, and ``strata`` are numbers from 0."""
        times = np.unique(stop[event > 0])
        floor = strata * (len(times) + 1)
        keys = floor + times.searchsorted(stop, "right")
        failing = np.flatnonzero(event)
        failing = failing[np.argsort(keys[failing], kind="stable")]
        steps, opening, step, tied = np.unique(
            keys[failing], return_index=True, return_inverse=True, return_counts=True
        )
        entry = floor if start is None else floor + times.searchsorted(start, "right")
        intervals = intervals_of(steps.searchsorted(entry, "right"), steps.searchsorted(keys, "right"), len(steps))
        gone = (np.arange(len(step)) - opening[step]) / tied[step] * (ties == "efron")
        mass = (np.bincount(step, weights[failing]) / tied)[step]
        own = failing[opening]
        return cls(intervals, strata, failing, step, gone, mass, stop[own], strata[own], tied)

    def at_risk(self, values: Array) -> Array:
        """The sum of ``values`` over each step's rows."""
        return self.intervals.by_position(values)

    def centres(self, eta: Array) -> Array:
        """Each stratum's mean of eta, which cancels in its risk sets and could otherwise overflow."""
        return np.bincount(self.stratum_of_row, eta) / np.bincount(self.stratum_of_row)

    def centred(self, eta: Array) -> Array:
        return eta - self.centres(eta)[self.stratum_of_row]

    def totals(self, values: Array, extra: Array | None = None) -> Array:
        """The sum of ``values`` over each event's risk set, and the mean of ``extra`` over the rows that fail then."""
        totals = self.at_risk(values)
        if extra is not None:
            totals = totals + np.bincount(self.step, extra[self.failing]) / self.tied
        if not self._has_ties:
            return totals[self.step]
        return totals[self.step] - self.gone * np.bincount(self.step, values[self.failing])[self.step]

    def exposures(self, per_event: Array) -> tuple[Array, Array]:
        """The transpose of ``totals``: what it gives each row's value, and each failing row's extra."""
        by_step = np.bincount(self.step, per_event)
        exposure = self.intervals.by_interval(by_step)
        if self._has_ties:
            exposure[self.failing] -= np.bincount(self.step, self.gone * per_event)[self.step]
        return exposure, (by_step / self.tied)[self.step]

    @cached_property
    def _has_ties(self) -> bool:
        return bool(self.gone.any())

    @cached_property
    def sizes(self) -> Array:
        """The number of rows at risk at each event."""
        return self.at_risk(np.ones(len(self.stratum_of_row)))[self.step]

    def without_smallest(self, fewest: int) -> "RiskSets":
        """With no weight on events that have under ``fewest`` rows at risk. The past decides that, so it is no bias."""
        return replace(self, mass=self.mass * (self.sizes >= fewest))

    @np.errstate(all="ignore")
    def deviance(self, eta: Array, weights: Array) -> float:
        """Minus twice the log partial likelihood, for ``weights`` that are a multiple of the sets' own."""
        eta, own = self.centred(eta), weights[self.failing]
        mass = self.mass * own.sum() / self.mass.sum()
        return float(2 * (mass @ np.log(self.totals(weights * np.exp(eta))) - own @ eta[self.failing]))

    def expected(self, eta: Array, weights: Array) -> Array:
        """Each row's expected number of events."""
        risk = np.exp(self.centred(eta))
        return risk * self.exposures(self.mass / self.totals(weights * risk))[0]
