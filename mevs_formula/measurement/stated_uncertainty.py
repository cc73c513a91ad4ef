"""The uncertainty of a stated size, which ``se=`` gives. It comes from another study, independent of these rows."""

from dataclasses import dataclass, replace

import numpy as np

from ..exceptions import MEVSError
from .continuous import ContinuousError, EstimatedQuantity
from .learning.study import Readings

#: For each size that may have an SE, the power of it that the error variance is proportional to. A reliability is
#: measured from 1.
POWERS = {"var": 1, "sd": 2, "cv": 2, "reliability": 1}
#: The SEs are right to first order, which is doubtful once the variance's own SE passes this share of it.
MOST_RELATIVE_SE = 0.5


@dataclass(frozen=True)
class Redrawn:
    """A stated size as another study might have found it, ``deviation`` SEs from the one that was given."""

    deviation: float

    def applied_to(self, error: ContinuousError) -> ContinuousError:
        """The error with its variance times a lognormal factor, which has mean 1 and keeps the variance positive."""
        for estimate in error.estimates:
            if estimate.stated_se:
                log_variance = np.log1p(estimate.stated_se**2)
                factor = np.exp(np.sqrt(log_variance) * self.deviation - log_variance / 2)
                return error.moved(estimate, factor - 1)
        return error


def with_stated_uncertainty(error: ContinuousError, readings: Readings) -> ContinuousError:
    """The error, with any ``se=`` among the quantities that the SEs allow for.

    It serves every kind whose ``moved`` scales the variance. Sizes that differ by row move in proportion, and ``se=``
    is that of their mean.
    """
    if "se" not in readings.arguments:
        return error
    name = _stated_size(readings)
    se = _stated_se(readings)
    if not se:
        return error
    size = float(np.mean(readings.arguments[name]))
    if name == "reliability":
        size = 1 - size
    if not size:
        raise MEVSError(f"{name}= says that {error.label} has no error, so se= has no size to apply to. Drop se=.")
    relative_se = POWERS[name] * se / size
    no_influence = np.zeros(len(readings.study.weights))
    stated = EstimatedQuantity(no_influence, on_variances=error.variances, stated_se=relative_se)
    return replace(
        error,
        estimates=(*error.what_was_estimated(), stated),
        design=f"{error.design} The stated {name} has an SE of {se:.3g}.".strip(),
        cautions=(*error.cautions, *_vagueness(error.label, relative_se)),
    )


def _stated_size(readings: Readings) -> str:
    """The name of the argument that ``se=`` describes."""
    for name in POWERS:
        if isinstance(readings.arguments.get(name), np.ndarray):
            return name
    raise no_stated_size(readings.label)


def no_stated_size(label: str) -> MEVSError:
    """The refusal of an ``se=`` that has nothing to describe."""
    return MEVSError(
        f"se= is the uncertainty of a number given as reliability=, sd=, var= or cv=, and {label} has none. "
        f"Drop it: the SEs already allow for a size that is estimated. For a reading's own standard error, write sd=."
    )


def _stated_se(readings: Readings) -> float:
    values = np.ravel(readings.arguments["se"])
    is_number = values.dtype.kind in "fiu" and len(values) > 0 and np.isfinite(values).all()
    if not is_number or np.ptp(values) or values[0] < 0:
        raise MEVSError(
            f"se= of {readings.label} must be one number, 0 or more: the standard error of the stated size, or of its "
            f"mean if that differs by row."
        )
    return float(values[0])


def _vagueness(label: str, relative_se: float) -> list[str]:
    if relative_se <= MOST_RELATIVE_SE:
        return []
    return [
        f"se= leaves the error variance of {label} uncertain by {relative_se:.0%} of itself, which is too much for a "
        f"symmetric interval to show. See sensitivity() or bootstrap()."
    ]
