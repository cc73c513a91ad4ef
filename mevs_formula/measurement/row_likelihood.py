"""Each row's readings as a likelihood of its true value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._arrays import Array, Rows

#: A reading's side: it was recorded, or it lay below or above the number that was.
RECORDED, BELOW, ABOVE = 0, -1, 1
#: Steps of the secant method. One is exact for a single limit whose SD is constant.
MATCHING_STEPS = 3
#: A step that would widen the SD by more than one over this is not taken.
LEAST_SLOPE = 0.2


@dataclass(frozen=True)
class RowLikelihood:
    """Readings that are normal about the true value, given that. Arrays end in the rows.

    A reading's SD is its row's ``sd``, times ``sd_at`` the true value if there is that function.
    """

    #: (readings, n), with blanks; and their sides.
    values: Array
    sides: Array
    sd: Array
    #: It gives NaN where the true value cannot be.
    sd_at: Callable[[Array], Array] | None = None

    def take(self, rows: Rows) -> "RowLikelihood":
        """That of the chosen rows."""
        return replace(self, values=self.values[:, rows], sides=self.sides[:, rows], sd=self.sd[rows])

    @property
    def is_censored(self) -> Array:
        """Whether each row has a limit among its readings."""
        return np.asarray(self.sides.any(axis=0))

    @property
    def is_shaped(self) -> Array:
        """Whether each row's likelihood is anything but a normal density about the mean of its readings."""
        if self.sd_at is None:
            return self.is_censored
        return self.is_censored | (self.sd > 0)

    @property
    def open_side(self) -> Array:
        """The side on which all of each row's readings lay, if they are all limits on one; otherwise 0."""
        count = np.isfinite(self.values).sum(axis=0)
        total = self.sides.sum(axis=0)
        return np.where(np.abs(total) == count, np.sign(total), RECORDED)

    @property
    def flags(self) -> list[Array]:
        """Masks by which a user might flag limits: by each reading, by any and by all, on each side or either."""
        is_read = np.isfinite(self.values)
        flags = []
        for is_limit in (self.sides == BELOW, self.sides == ABOVE, self.sides != RECORDED):
            flags += [*is_limit, is_limit.any(axis=0), (is_limit == is_read).all(axis=0)]
        return [flag for flag in flags if flag.any() and not flag.all()]

    @np.errstate(all="ignore")
    def as_steps(self, levels: Array, half_width: float, least_sd: float) -> tuple[Array, Array]:
        """For rows with an ``open_side``: limits and SDs (levels, n) of single readings, each a part of the likelihood.

        On the probit scale, each runs from 1 to -1 where the likelihood is within the ``half_width`` of its level.
        """
        side = self.open_side
        centre, sd = self.peak()
        sd = np.maximum(sd, least_sd)
        limits = centre + side * sd * levels[:, None]
        sds = half_width * sd * np.ones(limits.shape)
        for _ in range(MATCHING_STEPS):
            probits = [special.ndtri_exp(self.log_at(limits + sign * side * sds, least_sd)) for sign in (1, -1)]
            inner, outer = (np.array(probits) - levels[:, None]) / half_width
            slope = (inner - outer) / 2
            # An SD that grows fast can keep the likelihood from ever reaching a level.
            is_step = np.isfinite(slope) & (slope > LEAST_SLOPE)
            sds = np.where(is_step, sds / slope, sds)
            limits = np.where(is_step, limits - side * sds * (inner + outer) / 2, limits)
        return limits, sds

    @cached_property
    def _is_counted(self) -> Array:
        """The readings that place each row's true value: those that were recorded, or else its limits."""
        is_read = np.isfinite(self.values)
        is_recorded = is_read & (self.sides == RECORDED)
        return np.where(is_recorded.any(axis=0), is_recorded, is_read)

    def peak(self) -> tuple[Array, Array]:
        """Where each row's likelihood changes fastest, and roughly over what distance."""
        counted = self._is_counted
        centre = np.where(counted, self.values, 0.0).sum(axis=0) / counted.sum(axis=0)
        return centre, np.nan_to_num(self.width_at(centre))

    def width_at(self, x: Array) -> Array:
        """The SD of the mean of those readings, at the true values ``x`` (..., n)."""
        return self._sd(x) / np.sqrt(self._is_counted.sum(axis=0))

    def _sd(self, x: Array) -> Array:
        if self.sd_at is None:
            return self.sd
        return self.sd * self.sd_at(x)

    def log_at(self, x: Array, least_sd: float) -> Array:
        """Its log at the true values ``x`` (points, n), up to a constant for each row."""
        sd = np.maximum(self._sd(x), least_sd)
        log_sd = np.log(sd)
        total = np.zeros(x.shape)
        for values, sides in zip(self.values, self.sides):
            z = (values - x) / sd
            logs = -(z**2) / 2 - log_sd
            limits = np.flatnonzero(sides)
            logs[:, limits] = special.log_ndtr(-sides[limits] * z[:, limits])
            logs[:, np.isnan(values)] = 0.0
            total += logs
        return np.where(np.isnan(total), -np.inf, total)
