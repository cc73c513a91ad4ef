"""A row's likelihood of any shape as a sum of normal pieces, which is the form in which the mixture takes errors."""

import numpy as np

from ..._arrays import Array
from ..row_likelihood import RowLikelihood
from .normals import normal_rule
from .pilot import SHARPEST, Grid, Pilot

#: The pilot's variance is multiplied by this, since the mixture's tails may be longer.
WIDENING = 2.0
#: One normal stands for a likelihood as if the posterior had at most this share of the prior's variance.
MOST_SHARE = 0.9
#: Where the SD is a function, the pieces are points: so many on each side of the posterior's mean, so many of its
#: local SDs apart. The trapezoid rule is then all but exact.
POINTS_A_SIDE = 4
SPACING = 1.0
#: Its multiples, less their whole parts, cover the unit interval most evenly.
GOLDEN = (np.sqrt(5) - 1) / 2


def pieces_of(likelihood: RowLikelihood, pilot: Pilot, readings: Array, noise: Array) -> Array:
    """The shares, means and variances (3, pieces, n) of normals whose sum is in proportion to each likelihood.

    ``readings`` and ``noise`` are the mean and variance of each that is normal. A row that has only limits, on one
    side, gets limits in place of the means: its likelihood is a sum of normal probabilities.
    """
    is_open = likelihood.open_side != 0
    shaped = np.flatnonzero(likelihood.is_shaped & ~is_open)
    match = _one_normal if likelihood.sd_at is None else _points
    matched = match(likelihood.take(shaped), pilot.means[shaped], WIDENING * pilot.variance)
    count = matched.shape[1]
    pieces = np.empty((3, count, len(readings)))
    pieces[0] = 1 / count
    pieces[1] = readings
    pieces[2] = noise
    pieces[:, :, shaped] = matched
    pieces[:, :, is_open] = _steps(likelihood.take(is_open), count, SHARPEST * np.sqrt(pilot.variance))
    return pieces


def _steps(likelihood: RowLikelihood, count: int, least_sd: float) -> Array:
    """So many limits whose normal probabilities add up to the likelihood. Several each carry half the variance."""
    (nodes,), shares = normal_rule(1, most=count)
    half_width = 1.0 if count == 1 else np.sqrt(0.5)
    limits, sds = likelihood.as_steps(half_width * nodes, half_width, least_sd)
    return np.array(np.broadcast_arrays(shares[:, None], limits, sds**2))


def _one_normal(likelihood: RowLikelihood, means: Array, variance: float) -> Array:
    """The normal that gives the same posterior mean and variance. A reading beside a limit is all but normal."""
    _, mean, spread = Grid.of(likelihood, means, variance).posterior(means, variance)
    spread = np.minimum(spread, MOST_SHARE * variance)
    gain = variance / (variance - spread)
    return np.array([np.ones(len(mean)), means + gain * (mean - means), gain * spread])[:, None]


def _points(likelihood: RowLikelihood, means: Array, variance: float) -> Array:
    """Normals of no width across the posterior, which are closer together where the error is smaller."""
    least_sd = SHARPEST * np.sqrt(variance)
    _, middle, spread = Grid.of(likelihood, means, variance).posterior(means, variance)

    def spacing(x: Array) -> Array:
        sd = np.maximum(likelihood.width_at(x), least_sd)
        local = (sd**-2 + 1 / variance) ** -0.5
        # Where no true value can be, the error has no SD.
        return SPACING * np.where(np.isnan(local), np.sqrt(spread) + least_sd, local)

    def stepped(x: Array, steps: Array | float) -> Array:
        return x + steps * spacing(x + steps * spacing(x) / 2)

    places = [stepped(middle, _stagger(likelihood, means))]
    for _ in range(POINTS_A_SIDE):
        places = [stepped(places[0], -1), *places, stepped(places[-1], 1)]
    x = np.array(places)
    logs = np.maximum(likelihood.log_at(x, least_sd), -1e300)
    shares = np.exp(logs - logs.max(axis=0)) * np.gradient(x, axis=0) + 1e-300
    return np.array([shares / shares.sum(axis=0), x, np.zeros(x.shape)])


def _stagger(likelihood: RowLikelihood, means: Array) -> Array:
    """Each row's shift, of up to half a step. If tied rows shared their points, a component could shrink onto one."""
    readings, _ = likelihood.peak()
    ranks = np.argsort(np.lexsort([means, readings]))
    return ranks * GOLDEN % 1 - 0.5
