"""The variance of replicates that are recorded only between limits.

Given the mean of two normal readings, half their difference is normal whatever the true value. If both were recorded,
it is cut off at the distance from that mean to the nearer limit. So the pairs' conditional likelihood needs no
distribution for the true values.
"""

from itertools import combinations

import numpy as np
from scipy import optimize, special

from ..._arrays import Array
from ...exceptions import MEVSError
from .study import Readings

#: With fewer rows that have two recorded readings, the variance is not estimated.
FEWEST_ROWS = 10
#: The variance is sought up to this many times that of the pairs as they are.
MOST_INFLATION = 50
#: The relative step of a numerical derivative.
STEP = 1e-5


def variance_between_limits(
    readings: Readings, limits: tuple[float, float], skipped: list[int]
) -> tuple[float, Array, Array]:
    """The variance of one reading, its influence, and the study's rows that show it. Some occasions are ``skipped``."""
    study = readings.study
    squares, rooms = _pairs(np.delete(readings.values, skipped, axis=0), *limits)
    is_pair = np.isfinite(squares)
    rows = np.asarray(is_pair.any(axis=0))
    refusal = MEVSError(
        f"{readings.label} has two readings inside its limits, taken at random, in {rows.sum()} rows, and they cannot "
        f"show its error. Give sd= or cv=."
    )
    if rows.sum() < FEWEST_ROWS:
        raise refusal

    def equations(variance: float) -> Array:
        return np.where(is_pair, squares - _cut_variance(variance, rooms), 0.0).sum(axis=0) * study.weights

    def total(variance: float) -> float:
        return float(equations(variance).sum())

    as_seen, _ = study.ratio(np.nansum(squares, axis=0), is_pair.sum(axis=0))
    if not as_seen or total(MOST_INFLATION * as_seen) >= 0:
        raise refusal
    variance = optimize.brentq(total, as_seen / 2, MOST_INFLATION * as_seen, xtol=1e-12 * as_seen)
    slope = (total(variance) - total(variance * (1 + STEP))) / (STEP * variance)
    return variance, study.nobs * equations(variance) / slope, rows


def _pairs(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """For each pair of readings inside the limits: their gap's square, and its most, as one reading's error."""
    inside = np.where((values > low) & (values < high), values, np.nan)
    pairs = np.array(list(combinations(inside, 2))).reshape(-1, 2, values.shape[1])
    first, second = pairs.swapaxes(0, 1)
    means = (first + second) / 2
    return (first - second) ** 2 / 2, np.sqrt(2) * np.minimum(means - low, high - means)


def _cut_variance(variance: float, rooms: Array) -> Array:
    """The variance of a normal that is cut off at that distance on both sides of 0."""
    halved_squares = rooms**2 / (2 * variance)
    return variance * special.gammainc(1.5, halved_squares) / special.gammainc(0.5, halved_squares)
