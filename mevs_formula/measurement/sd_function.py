"""Error whose SD is a function of the true value, as in a test's table: ``sd=f``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .continuous import ContinuousError
from .learning.study import Readings
from .limits import require_normal, uncorrelated_caution, with_limits
from .nonadditive import NonadditiveError
from .replicates import chosen_occasions, used_readings
from .row_likelihood import RowLikelihood

#: A function is constant if it has one value at so many points, which reach this many ranges beyond the readings.
PROBES = 301
REACH = 1


@dataclass(frozen=True)
class SdAt:
    """A user's function of the true value, which gives an SD or else, if it ``is_variance``, a variance."""

    function: Callable[[Array], object]
    is_variance: bool
    #: How a refusal names it.
    role: str

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> Array:
        """The SDs at ``x``; NaN where the function is not above 0, since no true value can be there."""
        sizes = self._sizes(x.ravel()).reshape(x.shape)
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)
        return np.sqrt(sizes) if self.is_variance else sizes

    def _sizes(self, x: Array) -> Array:
        # The user's function may change its argument, or take only one number at a time.
        for function in (self.function, np.vectorize(self.function, otypes=[float])):
            try:
                return np.broadcast_to(np.asarray(function(x.copy()), dtype=float), x.shape)
            except MEVSError:
                raise
            except Exception as error:
                failure = error
        raise MEVSError(
            f"{self.role} failed on true values from {x.min():.4g} to {x.max():.4g}: {failure}. It must give one size "
            f"for any number, beyond the readings too, as np.interp(x, scores, sds) does."
        )


class SdFunctionError(NonadditiveError):
    """W is normal about X, with an SD that depends on X. Its ``variances`` are the function's at the readings."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if "sd_at" not in readings.arguments:
            return None
        require_normal(readings, "an SD that is a function")
        if readings.declares_kind:
            raise MEVSError(f"The SD of {readings.label} is a function of the true value. Drop kind=.")
        sd_at = readings.arguments["sd_at"]
        low, high = np.nanmin(readings.values), np.nanmax(readings.values)
        probed = sd_at(np.linspace(low - REACH * (high - low), high + REACH * (high - low), PROBES))
        typical = _typical_sd(readings, sd_at)
        constant = replace(readings, arguments=readings.arguments | {"sd": np.full(readings.study.nobs, typical)})
        additive, numbers, shape = with_limits(constant)
        if np.ptp(probed) == 0:
            return cls.around(additive, numbers, shape)
        if shape is None:
            additive, numbers, shape = _as_they_were_read(readings, additive)
        error = cls.around(additive, numbers, replace(shape, sd=np.ones(len(numbers)), sd_at=sd_at))
        return replace(error, source="given by level")

    @property
    def description(self) -> str:
        return f"the SD of {self.label}, which is a function"


def _typical_sd(readings: Readings, sd_at: Callable[[Array], Array]) -> float:
    """The root mean square of the SDs at the readings. Error may take a few to where there is none."""
    sds = sd_at(readings.first[: readings.study.nobs])
    if np.isnan(sds).sum() >= np.isfinite(sds).sum():
        raise MEVSError(
            f"The function that gives the SD of {readings.label} is not above 0 at {np.isnan(sds).sum()} of its "
            f"{len(sds)} readings. It must be wherever the true value can lie."
        )
    return float(np.sqrt(np.nanmean(sds**2)))


def _as_they_were_read(readings: Readings, additive: ContinuousError) -> tuple[ContinuousError, Array, RowLikelihood]:
    """Each reading by itself, with no shift between occasions, since each is normal about the true value."""
    used = used_readings(readings, list(chosen_occasions(readings)))
    values = np.where(used, readings.values[:, : readings.study.nobs], np.nan)
    numbers = used.sum(axis=0)
    cautions = uncorrelated_caution(readings)
    if any(np.any(estimate.on_observed) for estimate in additive.estimates):
        cautions.append(
            f"The replicates of {readings.label} differ in mean, but with an SD that is a function they are taken as "
            f"alike, which may bias the correction. Bring them to one level first."
        )
    additive = replace(
        additive,
        observed=np.nanmean(values, axis=0),
        multipliers=1 / numbers,
        estimates=tuple(estimate for estimate in additive.estimates if not np.any(estimate.on_observed)),
        repeats=None,
        design="",
        cautions=(*additive.cautions, *cautions),
    )
    return additive, numbers, RowLikelihood(values, np.zeros(values.shape, dtype=int), np.ones(len(numbers)))
