"""Integrating along a line with few evaluations, because each is a pass over the data."""

from collections.abc import Callable

import numpy as np

#: Two rules agree if they are this close, as a share of the integrand's last value. The better is far closer.
AGREEMENT = 0.01
#: The slope at the root that three points imply is rougher than their integral, so it need agree only this well.
SLOPE_AGREEMENT = 0.1
MAX_HALVINGS = 6

#: The integrand at the start, the middle and the end of an interval.
Values = tuple[float, float, float]


def _simpson(values: Values) -> float:
    """The mean over the interval; the trapezoid's if there is no value in the middle."""
    first, middle, last = values
    if not np.isfinite(middle):
        return (first + last) / 2
    return (first + 4 * middle + last) / 6


def adaptive_simpson(integrand: Callable[[float], float], slope: float, at_end: float, most_halvings: int) -> float:
    """The integral over [0, 1] of a function that leaves 0 with that ``slope``, and reaches ``at_end``."""
    tolerance = AGREEMENT * abs(at_end)

    def mean(low: float, high: float, values: Values, halvings: int) -> float:
        first, middle, last = values
        whole = _simpson(values)
        if halvings == most_halvings or not np.isfinite(middle):
            return whole
        centre = (low + high) / 2
        lower = first, integrand((low + centre) / 2), middle
        upper = middle, integrand((centre + high) / 2), last
        halves = (_simpson(lower) + _simpson(upper)) / 2
        if abs(halves - whole) <= tolerance:
            # Richardson's extrapolation.
            return halves + (halves - whole) / 15
        return (mean(low, centre, lower, halvings + 1) + mean(centre, high, upper, halvings + 1)) / 2

    middle = integrand(0.5)
    values = 0.0, middle, at_end
    looks_straight = abs(_simpson(values) - at_end / 2) <= tolerance
    # An S-shaped integrand can look straight at three points, but not in its slope at the root too.
    slopes_agree = abs(4 * middle - at_end - slope) <= SLOPE_AGREEMENT * abs(at_end)
    if looks_straight and slopes_agree:
        return _simpson(values)
    return mean(0.0, 1.0, values, 0)
