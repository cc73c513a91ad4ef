"""Readings that lay beyond a limit, integrated over for each normal of the mixture.

Given a component, the readings are jointly normal. Those that were recorded are conditioned on first. Each limit then
gives a normal probability, and a few points that stand for the reading beyond it. That is exact for one limit in a row.
It must be, since the likelihood is flat far beyond a limit, and a search would follow any ripple that was left there.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array
from .normals import NormalErrors, normal_rule

#: Points beyond a limit: so many give its mean and variance, and the response's mean needs more.
FEWEST_POINTS = 2
POINTS_FOR_NODES = 4
#: A normal has no mass worth placing this many SDs out, and its moments there would lose their digits.
FARTHEST = 30.0


class Beyond(NamedTuple):
    """Points that stand for the readings: their gaps (p, K, points, n) and log densities (K, points, n)."""

    gap: Array
    logs: Array
    #: The variance of the last limited reading about its points, which is 0 unless it has only one.
    spread: Array


def point_counts(errors: NormalErrors, for_nodes: bool) -> dict[int, int]:
    """How many points each variable with limits gets, by position. For the likelihood, the last needs only its mean."""
    assert errors.sides is not None
    limited = np.flatnonzero(errors.sides.any(axis=1)).tolist()
    if not for_nodes:
        return dict.fromkeys(limited, FEWEST_POINTS) | {limited[-1]: 1}
    return dict.fromkeys(limited, POINTS_FOR_NODES if len(errors.shares) == 1 else FEWEST_POINTS)


def beyond_limits(gap: Array, covariance: Array, sides: Array, counts: dict[int, int]) -> Beyond:
    """The points for each normal. Its J pieces are repeated for each variable that has limits, by the ``counts``.

    ``gap`` (p, K, J, n) is the recorded numbers less their means, ``covariance`` (p, p, K, J, n) the readings', and
    ``sides`` (p, n) says which are limits.
    """
    residual = gap
    logs = np.zeros(gap.shape[1:])
    for a, side in enumerate(sides):
        is_recorded = side == 0
        variance = covariance[a, a]
        logs -= (residual[a] ** 2 / variance + np.log(variance)) * (is_recorded / 2)
        if len(sides) > 1:
            residual, covariance = _given(a, residual, covariance, residual[a], is_recorded)

    for a, count in counts.items():
        rows = np.flatnonzero(sides[a])
        sd = np.sqrt(np.broadcast_to(covariance[a, a], logs.shape)[..., rows])
        # In these units the reading lay below ``room``.
        unit = -sides[a, rows] * sd
        log_chances, points, weights, variance = _below(residual[a][..., rows] / unit, count)
        logs[..., rows] += log_chances
        logs = np.concatenate([logs + np.log(weight) for weight in weights], axis=1)
        gap = np.tile(gap, (count, 1))
        residual = np.tile(residual, (count, 1))
        covariance = at_every_point(covariance, logs)
        innovation = residual[a].copy()
        innovation[..., rows] = np.concatenate(list(points * unit), axis=1)
        gap[a] += innovation - residual[a]
        if a < max(counts):
            residual, covariance = _given(a, residual, covariance, innovation, sides[a] != 0)
    spread = np.zeros(logs.shape)
    if count == 1:
        spread[..., rows] = variance * sd**2
    return Beyond(gap, logs, spread)


def at_every_point(array: Array, like: Array) -> Array:
    """An array (..., pieces, n), repeated to broadcast with one that has a place for each piece's points."""
    pieces = array.shape[-2]
    if pieces in (1, like.shape[-2]):
        return array
    return np.tile(array, (like.shape[-2] // pieces, 1))


def _given(a: int, residual: Array, covariance: Array, innovation: Array, rows: Array) -> tuple[Array, Array]:
    """The other readings' residuals and covariance, once reading ``a`` is known in those ``rows``."""
    gain = covariance[:, a] * (rows / covariance[a, a])
    gain[a] = 0.0
    spent = gain[:, None] * gain * covariance[a, a]
    return residual - gain * innovation, covariance - spent


def _below(room: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """A standard normal below ``room``: the log of its chance, points (count, ...), their weights, its variance."""
    log_chances = special.log_ndtr(room)
    near = np.maximum(room, -FARTHEST)
    near_logs = np.maximum(log_chances, special.log_ndtr(-FARTHEST))
    hazard = np.exp(-(near**2) / 2 - near_logs) / np.sqrt(2 * np.pi)
    sd = np.sqrt(np.maximum(1 - hazard * (hazard + near), 0.0))
    (standard,), weights = normal_rule(1, most=count)
    standard = standard.reshape(-1, 1, 1, 1)
    if count > FEWEST_POINTS:
        # The same quantiles of the cut normal have its shape. They are then given its exact mean and variance.
        quantiles = special.ndtri_exp(near_logs + special.log_ndtr(standard))
        centred = quantiles - np.tensordot(weights, quantiles, 1)
        standard = centred / np.sqrt(np.tensordot(weights, centred**2, 1))
    return log_chances, standard * sd + (room - near - hazard), weights, sd**2
