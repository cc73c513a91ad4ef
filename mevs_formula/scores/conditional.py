"""Stefanski and Carroll's conditional scores, for an affine predictor and normal error.

Given the statistic W + Y S g, the law of Y does not involve the true covariate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays import Array
from .base import Affine, Factored


@dataclass(frozen=True)
class LogisticConditional(Affine):
    """The conditional score for a 0/1 response (Stefanski and Carroll, 1987).

    u = (y - expit(c'T)) T, with T = h + (y - 1/2) omega c.
    """

    def _fit(self, c: Array) -> tuple[Array, Array]:
        eta, pull, variance = self.parts(c)
        sign = self.y - 0.5
        return 1 / (1 + np.exp(-eta - sign * variance)), sign * pull

    def values(self, c: Array) -> Array:
        mu, shift = self._fit(c)
        return (self.y - mu) * (self.h + shift)

    def factored(self, c: Array) -> tuple[Array, Factored]:
        mu, shift = self._fit(c)
        residual, statistic = self.y - mu, self.h + shift
        pair = mu * (1 - mu) * statistic, statistic + shift
        return residual * statistic, Factored((pair,), residual * (self.y - 0.5), self.omega)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        mu, _ = self._fit(c)
        return self.y - mu, mu * (1 - mu)


@dataclass(frozen=True)
class CountConditional(Affine):
    """The conditional score for counts (Stefanski and Carroll, 1987).

    u = r (h + r omega c), where r is y less its conditional mean. P(Y = k) is proportional to
    exp(k eta - (k - y)^2 v / 2) / k!, and for binomial counts also to 1 / (trials - k)!. ``trials`` is None for
    Poisson counts.
    """

    trials: Array | None

    def factored(self, c: Array) -> tuple[Array, Factored]:
        eta, pull, variance = self.parts(c)
        if not (np.isfinite(variance).all() and np.abs(eta).max() < 200):
            return np.full_like(c, np.nan), Factored((), np.full(c.shape[1], np.nan), self.omega)
        mean, count_variance, third = self.moments(eta, variance)
        residual = -mean
        # The covariance of k - y with its square.
        mean_rate = count_variance * self.h - (third + 2 * mean * count_variance) * pull
        local_information = Factored(((self.h + 2 * residual * pull, mean_rate),), residual**2, self.omega)
        return residual * (self.h + residual * pull), local_information

    def _mode(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        """Roughly the mode of k and its SD, by Newton's method on the link scale."""
        top = None if self.trials is None else self.trials + 1
        shifted = self.y + 0.5
        link = np.log(shifted if top is None else shifted / (top - shifted))
        for _ in range(200):
            count = np.exp(link) if top is None else top * special.expit(link)
            rate = count if top is None else count * (1 - count / top)
            step = (eta - link - variance * (count - shifted)) / (1 + variance * rate)
            sd = np.sqrt(rate / (1 + variance * rate))
            if (np.abs(step) * rate < 0.1 * (1 + sd)).all() and step.max() < 0.5:
                break
            link += np.minimum(step, 1.0)
        return count - 0.5, sd

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The mean, variance and third central moment of k - y, summed around the mode."""
        mode, sd = self._mode(eta, variance)
        # Every second SD is enough for a sum this smooth, so counts in the thousands cost no more.
        stride = np.maximum(np.floor(sd / 2), 1.0)
        half = int(min(8 * (sd / stride).max() + 7, 40))
        most = np.inf if self.trials is None else self.trials.max()
        first = np.maximum(np.rint(mode) - half * stride, 0.0)
        if self.trials is not None:
            first = np.maximum(np.minimum(first, self.trials - 2 * half * stride), 0.0)
        width = int(min(((np.rint(mode) - first) / stride).max() + half, most, 2 * half)) + 1
        k = first + stride * np.arange(width)[:, None]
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
    """Infinite for a negative count."""
    if (top := k.max()) > k.size:
        return special.gammaln(np.maximum(k + 1, 0))
    return special.gammaln(np.arange(top + 2))[np.maximum(k + 1, 0).astype(np.intp)]
