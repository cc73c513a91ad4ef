"""Response densities, with the quadrature over y that the efficient score needs.

``phi`` is the dispersion: a variance, a squared coefficient of variation, or the negative binomial's alpha.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._arrays import Array

#: A rule with more nodes than this is too costly, and is refused.
MAX_NODES = 4000
#: The probability that a rule may leave out at each end.
TAIL = 1e-8
#: Nodes beyond each end of a rule for counts, which its five-point derivative needs.
_PADDING = 2


class Density(ABC):
    """The density of a response given its mean, with a rule for integrating over it."""

    discrete = False

    @abstractmethod
    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        """The log density, up to terms that depend on neither y nor mu. The arrays broadcast together."""

    @abstractmethod
    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        """Nodes and weights that integrate over y for every mean from ``low`` to ``high``."""

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        """The derivative of the log density in log(phi)."""
        raise NotImplementedError

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        """The least and greatest means that could have produced the data. The lattice need not follow others."""
        return y.min() / 5, y.max() * 5


def _even(low: float, high: float, step: float) -> Array:
    """Multiples of ``step``, so that nodes stay put when the range changes."""
    if not (high - low) / step < MAX_NODES:
        raise OverflowError("too many response nodes")
    first = np.floor(low / step)
    last = np.ceil(high / step)
    return step * np.arange(first, last + 1)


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
        margin = 4 * y.std()
        return y.min() - margin, y.max() + margin


class Gamma(Density):
    """The gamma density, with variance phi mu^2."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        log_y = np.log(y)
        return (log_y - np.log(mu) - y / mu) / phi - log_y

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        half_deviance = y / mu - np.log(y) + np.log(mu) - 1
        return (half_deviance + np.log(phi) + special.digamma(1 / phi)) / phi

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        quantiles = phi * special.gammaincinv(1 / phi, [TAIL, 1 - TAIL])
        below, above = np.maximum(quantiles, 1e-100)
        step = 0.5 * np.sqrt(phi / (1 + phi))
        # The nodes are even in log y, so each one's weight is y.
        log_y = _even(np.log(low * below), np.log(high * above), step)
        y = np.exp(log_y)
        return y, y


class InverseGaussian(Density):
    """The inverse Gaussian density, with variance phi mu^3."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return -((y / mu - 1) ** 2) / (2 * phi * y) - 1.5 * np.log(y)

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        return ((y / mu - 1) ** 2 / (phi * y) - 1) / 2

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        # The exponent is (cosh(log(y / mu)) - 1) / (phi mu).
        at_tails = 1 - np.log(TAIL) * phi * np.array([low, high])
        below, above = np.arccosh(at_tails)
        step = 0.5 * np.sqrt(phi * low / (1 + phi * low))
        log_y = _even(np.log(low) - below, np.log(high) + above, step)
        y = np.exp(log_y)
        return y, y


class Binomial(Density):
    """The binomial distribution of successes in ``trials``."""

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
    y = [max(np.floor(low), 0.0) - _PADDING]
    while len(y) <= 2 * _PADDING or y[-1 - _PADDING] < high:
        if len(y) > MAX_NODES:
            raise OverflowError("too many response nodes")
        count = max(y[-1], 0.0)
        stride = 0.5 * (count + alpha / (1 + alpha) * count**2) ** 0.5
        # The longer strides are phased in from a count of 15.
        phase = 1 - np.exp(-(max(count / 15 - 1, 0.0) ** 4))
        skipped = max(stride - 1, 0.0) * phase
        y.append(y[-1] + 1 + skipped)
    # A node's weight is the derivative of y in the node's number.
    padded = np.array(y)
    near = padded[3:-1] - padded[1:-3]
    far = padded[4:] - padded[:-4]
    return padded[_PADDING:-_PADDING], (8 * near - far) / 12


class Poisson(Density):
    """The Poisson distribution."""

    discrete = True

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        return y * np.log(mu) - mu - special.gammaln(y + 1)

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        return _count_nodes(0.0, high + 6 * np.sqrt(high) + 8, 0.0)

    def mean_bounds(self, y: Array) -> tuple[float, float]:
        return 1e-8, 2 * y.max() + 20


class NegativeBinomial(Poisson):
    """The negative binomial distribution, with variance mu + phi mu^2."""

    def log_density(self, y: Array, mu: Array, phi: float, trials: Array) -> Array:
        shape = y + 1 / phi
        ways = special.gammaln(shape) - special.gammaln(y + 1)
        return y * np.log(phi * mu) - shape * np.log1p(phi * mu) + ways

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        shape = special.digamma(1 / phi) - special.digamma(y + 1 / phi)
        excess = phi * mu
        return (np.log1p(excess) + shape) / phi + (y - mu) / (1 + excess)

    def nodes(self, low: float, high: float, phi: float, trials: int) -> tuple[Array, Array]:
        top = high * phi * special.gammaincinv(1 / phi, 1 - TAIL)
        return _count_nodes(0.0, top + 6 * np.sqrt(top) + 8, phi)
