"""Stefanski and Carroll's conditional scores, for an affine predictor and normal error.

Given the statistic W + Y S g, the distribution of Y does not involve the true covariate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._arrays import Array
from .single_index import Mix, Pairs, SingleIndex

#: A linear predictor of this size gives counts that no data have, so the search has left the model.
LARGEST_ETA = 200
#: The mode only centres a sum. It is close enough once a step moves the count by under MODE_TOLERANCE of 1 + its SD,
#: and raises the link by under MODE_LINK_STEP.
MODE_TOLERANCE = 0.1
MODE_LINK_STEP = 0.5
MAX_MODE_STEPS = 200


@dataclass(frozen=True)
class LogisticConditional(SingleIndex):
    """The conditional score for a 0/1 response (Stefanski and Carroll, 1987).

    u = (y - expit(c'T)) T, with T = h + (y - 1/2) omega c.
    """

    @cached_property
    def _sign(self) -> Array:
        return self.y - 0.5

    def _mean(self, eta: Array, variance: Array | float) -> Array:
        """The conditional mean of y."""
        return 1 / (1 + np.exp(self._sign * -variance - eta))

    def mix(self, eta: Array, variance: Array | float) -> Mix:
        residual = self.y - self._mean(eta, variance)
        return Mix(residual, residual * self._sign)

    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        mu = self._mean(eta, variance)
        statistic = Mix(1.0, self._sign)
        pair = statistic * (mu * (1 - mu)), Mix(1.0, 2 * self._sign)
        return statistic * (self.y - mu), [pair]

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        eta, _, variance = self.parts(c)
        mu = self._mean(eta, variance)
        return self.y - mu, mu * (1 - mu)


@dataclass(frozen=True)
class CountConditional(SingleIndex):
    """The conditional score for counts (Stefanski and Carroll, 1987).

    u = r (h + r omega c), where r is y less its conditional mean. P(Y = k) is proportional to
    exp(k eta - (k - y)^2 v / 2) / k!, and for binomial counts also to 1 / (trials - k)!. ``trials`` is None for
    Poisson counts.
    """

    trials: Array | None

    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        if not (np.isfinite(variance).all() and np.abs(eta).max() < LARGEST_ETA):
            undefined = Mix(1.0, 1.0) * np.full(len(eta), np.nan)
            return undefined, [(undefined, undefined)]
        mean, count_variance, third = self.moments(eta, np.asarray(variance))
        residual = -mean
        # The covariance of k - y with its square.
        with_square = third + 2 * mean * count_variance
        mean_rate = Mix(count_variance, -with_square)
        return Mix(residual, residual**2), [(Mix(1.0, 2 * residual), mean_rate)]

    def _link(self, count: Array) -> Array:
        """The log of a count; with trials, its log odds out of one trial more."""
        if self.trials is None:
            return np.log(count)
        return np.log(count / (self.trials + 1 - count))

    def _inverse_link(self, link: Array) -> tuple[Array, Array]:
        """The count, and its derivative in the link."""
        if self.trials is None:
            count = np.exp(link)
            return count, count
        top = self.trials + 1
        count = top * special.expit(link)
        return count, count * (1 - count / top)

    def _mode(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        """Roughly the mode of k and its SD, by Newton's method on the link scale."""
        shifted = self.y + 0.5
        link = self._link(shifted)
        for _ in range(MAX_MODE_STEPS):
            count, rate = self._inverse_link(link)
            curvature = 1 + variance * rate
            step = (eta - link - variance * (count - shifted)) / curvature
            sd = np.sqrt(rate / curvature)
            is_close = np.abs(step) * rate < MODE_TOLERANCE * (1 + sd)
            if is_close.all() and step.max() < MODE_LINK_STEP:
                break
            link += np.minimum(step, 1.0)
        return count - 0.5, sd

    def _counts_near_mode(self, eta: Array, variance: Array) -> Array:
        """The values of k to sum over, (values, n)."""
        mode, sd = self._mode(eta, variance)
        mode = np.rint(mode)
        # Every second SD is enough for a sum this smooth, so counts in the thousands cost no more.
        stride = np.maximum(np.floor(sd / 2), 1.0)
        half = int(min(8 * (sd / stride).max() + 7, 40))
        first = np.maximum(mode - half * stride, 0.0)
        most = np.inf
        if self.trials is not None:
            most = self.trials.max()
            latest_first = self.trials - 2 * half * stride
            first = np.maximum(np.minimum(first, latest_first), 0.0)
        below_mode = ((mode - first) / stride).max()
        width = int(min(below_mode + half, most, 2 * half)) + 1
        return first + stride * np.arange(width)[:, None]

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The mean, variance and third central moment of k - y, summed around the mode. All are (n,)."""
        k = self._counts_near_mode(eta, variance)
        gap = k - self.y
        exponent = gap * (eta - gap * (variance / 2)) - _log_factorial(k)
        if self.trials is not None:
            exponent -= _log_factorial(self.trials - k)
        mass = np.exp(exponent - exponent.max(axis=0))
        mass /= mass.sum(axis=0)
        mean = np.einsum("kn,kn->n", mass, gap)
        gap -= mean
        mass *= gap * gap
        return mean, mass.sum(axis=0), np.einsum("kn,kn->n", mass, gap)


def _log_factorial(k: Array) -> Array:
    """log k!, which is infinite for a negative count. It is looked up in a table if that is cheaper."""
    largest = k.max()
    if largest > k.size:
        return special.gammaln(np.maximum(k + 1, 0))
    table = special.gammaln(np.arange(largest + 2))
    return table[np.maximum(k + 1, 0).astype(np.intp)]
