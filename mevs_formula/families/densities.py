"""Response densities, with the quadrature over y that the efficient score needs.

``phi`` is the dispersion: a variance, a squared coefficient of variation, or the negative binomial's alpha.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._arrays import Array

MAX_NODES = 4000
TAIL = 1e-8


class Density(ABC):
    """The density of a response given its mean, with a rule for integrating over it."""

    discrete = False

    @abstractmethod
    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        """Up to terms that depend on neither y nor mu."""

    @abstractmethod
    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        """Nodes and weights that integrate over y for every mean from ``low`` to ``high``."""

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        """The derivative of the log density in log(phi)."""
        raise NotImplementedError

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        """Means beyond these cannot have produced the data, so the lattice need not follow them."""
        return y.min() / 5, y.max() * 5


def _even(low: float, high: float, step: float) -> Array:
    """Multiples of ``step``, so that nodes stay put when the range changes."""
    if not (high - low) / step < MAX_NODES:
        raise OverflowError("too many response nodes")
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)


class Gaussian(Density):
    """The normal density, with variance phi."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return (y - mu) ** 2 * (-0.5 / phi)

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        return ((y - mu) ** 2 / phi - 1) / 2

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        sd = np.sqrt(phi)
        y = _even(low - 6 * sd, high + 6 * sd, 0.6 * sd)
        return y, np.ones(len(y))

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        return y.min() - 4 * y.std(), y.max() + 4 * y.std()


class Gamma(Density):
    """The gamma density, with variance phi mu^2."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return (np.log(y) - np.log(mu) - y / mu) / phi - np.log(y)

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        return (y / mu - np.log(y) + np.log(mu) - 1 + np.log(phi) + special.digamma(1 / phi)) / phi

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        below, above = np.maximum(phi * special.gammaincinv(1 / phi, [TAIL, 1 - TAIL]), 1e-100)
        y = np.exp(_even(np.log(low * below), np.log(high * above), 0.5 * np.sqrt(phi / (1 + phi))))
        return y, y


class InverseGaussian(Density):
    """The inverse Gaussian density, with variance phi mu^3."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return -((y / mu - 1) ** 2) / (2 * phi * y) - 1.5 * np.log(y)

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        return ((y / mu - 1) ** 2 / (phi * y) - 1) / 2

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        # The exponent is (cosh(log(y / mu)) - 1) / (phi mu).
        below, above = np.arccosh(1 - np.log(TAIL) * phi * np.array([low, high]))
        y = np.exp(_even(np.log(low) - below, np.log(high) + above, 0.5 * np.sqrt(phi * low / (1 + phi * low))))
        return y, y


class Binomial(Density):
    """The binomial law of successes in ``trials``."""

    discrete = True

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        if np.all(trials == 1):
            return np.log((1 - y) + (2 * y - 1) * mu)
        ways = -special.gammaln(y + 1) - special.gammaln(trials - y + 1)
        return y * np.log(mu) + (trials - y) * np.log1p(-mu) + ways

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        return _even(0, trials, 1.0), np.ones(trials + 1)

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        return 1e-8, 1 - 1e-8


def _count_nodes(low: float, high: float, alpha: float) -> tuple[Array, Array]:
    """Every small count, then strides that grow smoothly with the SD: a trapezoid rule for the sum."""
    y = [max(np.floor(low), 0.0) - 2]
    while len(y) < 5 or y[-3] < high:
        if len(y) > MAX_NODES:
            raise OverflowError("too many response nodes")
        count = max(y[-1], 0.0)
        stride = 0.5 * (count + alpha / (1 + alpha) * count**2) ** 0.5
        y.append(y[-1] + 1 + max(stride - 1, 0.0) * (1 - np.exp(-(max(count / 15 - 1, 0.0) ** 4))))
    t = np.array(y)
    return t[2:-2], (8 * (t[3:-1] - t[1:-3]) - (t[4:] - t[:-4])) / 12


class Poisson(Density):
    """The Poisson law."""

    discrete = True

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return y * np.log(mu) - mu - special.gammaln(y + 1)

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        return _count_nodes(0.0, high + 6 * np.sqrt(high) + 8, 0.0)

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        return 1e-8, 2 * y.max() + 20


class NegativeBinomial(Poisson):
    """The negative binomial law, with variance mu + phi mu^2."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        ways = special.gammaln(y + 1 / phi) - special.gammaln(y + 1)
        return y * np.log(phi * mu) - (y + 1 / phi) * np.log1p(phi * mu) + ways

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        shape = special.digamma(1 / phi) - special.digamma(y + 1 / phi)
        return (np.log1p(phi * mu) + shape) / phi + (y - mu) / (1 + phi * mu)

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        top = high * phi * special.gammaincinv(1 / phi, 1 - TAIL)
        return _count_nodes(0.0, top + 6 * np.sqrt(top) + 8, phi)
