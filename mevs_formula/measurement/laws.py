"""Error laws, standardised to mean 0 and variance 1."""

from functools import cache, cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError, require_choice

#: Laws are tabulated at this many points to an SD, out to where TAIL is left or MAX_REACH SDs.
TICKS = 48
TAIL, MAX_REACH = 1e-7, 12

FROZEN = "a frozen, continuous scipy.stats distribution: write stats.norm(0, 0.5), not stats.norm or stats.Normal()"

NAMED: dict[str, Any] = {"normal": stats.norm, "laplace": stats.laplace, "uniform": stats.uniform(-1, 2)}


class Law:
    """The shape of an error. ``distribution`` is a scipy one with mean 0, or an array of masses on the ticks."""

    def __init__(self, name: str, distribution: Any) -> None:
        self.name, self.distribution = name, distribution
        self.is_normal = name == "normal"

    @cached_property
    def masses(self) -> Array:
        """The probability of each tick, from -reach to reach."""
        if isinstance(self.distribution, np.ndarray):
            return self.distribution
        sd = self.distribution.std()
        reach = min(np.abs(self.distribution.ppf([TAIL, 1 - TAIL])).max() / sd, MAX_REACH)
        masses = np.diff(self.distribution.cdf(_edges(reach) * sd))
        return masses / masses.sum()

    def moments(self, order: int) -> Array:
        """E[U^k] for k = 0..order."""
        if self.is_normal:
            return np.array([0.0 if k % 2 else np.prod(np.arange(k - 1.0, 0, -2)) for k in range(order + 1)])
        if self.name in NAMED:
            powers = np.arange(order + 1)
            return np.array([self.distribution.moment(k) for k in powers]) / self.distribution.std() ** powers
        ticks = np.arange(len(self.masses), dtype=float)
        ticks -= self.masses @ ticks
        return self.masses @ (ticks / np.sqrt(self.masses @ ticks**2))[:, None] ** np.arange(order + 1)

    @cached_property
    def is_light_tailed(self) -> bool:
        """Whether the table holds all that matters of the higher moments."""
        return self.name in NAMED or max(self.masses[0], self.masses[-1]) < 1e-8 or len(self.masses) < 20 * TICKS

    def quantiles(self, levels: Array, of_difference: bool) -> Array:
        """Of one error, or of the difference of two over the root of 2."""
        masses = np.convolve(self.masses, self.masses[::-1]) if of_difference else self.masses
        ticks = (np.arange(len(masses)) - (len(masses) - 1) / 2) / TICKS / np.sqrt(1 + of_difference)
        return np.interp(levels, np.cumsum(masses) - masses / 2, ticks)

    def of_mean(self, count: int) -> "Law":
        """The law of the mean of ``count`` independent errors."""
        if count == 1 or self.is_normal:
            return self
        total = self.masses
        for _ in range(count - 1):
            total = np.convolve(total, self.masses)
        return tabulated(f"mean of {self.name}", total)

    def unbiasing_weights(self, half_width: int, undo: bool = True) -> Array:
        """Signed weights at -h..h SDs that undo the error for every polynomial of degree up to 2h.

        That is, sum_q weight_q f(W + t_q sd) has mean f(X). For a normal law this equals the average
        of f(W + iU), without needing f at complex arguments. Without ``undo`` they add the error.
        """
        order = 2 * half_width
        moments, undone = self.moments(order), [1.0]
        for k in range(1, order + 1):
            undone.append(-sum(comb(k, j) * undone[j] * moments[k - j] for j in range(k)))
        nodes = np.arange(-half_width, half_width + 1.0)
        return np.linalg.solve(np.vander(nodes, increasing=True).T, undone if undo else moments)


def _edges(reach: float) -> Array:
    last = np.ceil(reach * TICKS)
    return (np.arange(-last, last + 2) - 0.5) / TICKS


def tabulated(name: str, masses: Array) -> Law:
    """A law from masses on any even grid centred on 0."""
    points = np.arange(len(masses)) - (len(masses) - 1) / 2
    sd = np.sqrt(masses @ points**2 + 1 / 12)
    edges, cumulative = np.append(points - 0.5, points[-1] + 0.5) / sd, np.append(0.0, np.cumsum(masses))
    reach = min(np.abs(np.interp([TAIL, 1 - TAIL], cumulative, edges)).max(), MAX_REACH)
    masses = np.diff(np.interp(_edges(reach), edges, cumulative))
    return Law(name, masses / masses.sum())


@cache
def _named(name: str) -> Law:
    return Law(name, NAMED[name])


def is_frozen_continuous(value: Any) -> bool:
    return isinstance(getattr(value, "dist", None), stats.rv_continuous)


def frozen(value: Any) -> Any:
    """A histogram has no parameters left to give."""
    return value() if isinstance(value, stats.rv_histogram) else value


def as_law(given: Any, label: str) -> Law:
    if not is_frozen_continuous(given):
        if not isinstance(given, str):
            raise MEVSError(f"dist= of {label} must be a name or {FROZEN}.")
        require_choice("dist", given, [*NAMED, "empirical"])
        return _named(given)
    mean, sd = given.mean(), given.std()
    if np.ndim(sd):
        name = given.dist.name
        raise MEVSError(
            f"dist= of {label} differs from row to row, but it gives one law. Put the size in sd= and only the shape "
            f"in dist=, as in me(w, sd=column, dist=stats.{name}({'...' * bool(given.dist.shapes)}))."
        )
    if not 0 < sd < np.inf:
        raise MEVSError(f"dist= of {label} has no finite variance. Use a law with lighter tails.")
    if abs(mean) > 1e-6 * sd:
        raise MEVSError(f"dist= of {label} has mean {mean:g}, but an error has mean 0. Shift it with loc=.")
    name = {"norm": "normal", "Distribution": "custom"}.get(given.dist.name, given.dist.name)
    return _named(name) if name in NAMED else Law(name, given)


def empirical_law(differences: Array, weights: Array) -> Law:
    """The symmetric law whose self-convolution best fits the differences between replicates.

    Fitted by EM on a grid, lightly smoothed at each step so that noise does not pass for detail.
    """
    cell = np.sqrt(np.average(differences**2, weights=weights) / 2) / 8
    half = int(min(np.abs(differences).max() / cell, 8 * MAX_REACH)) + 8
    counts = np.bincount(
        np.clip(np.rint(differences / cell), -2 * half, 2 * half).astype(int) + 2 * half,
        weights,
        4 * half + 1,
    )
    counts = (counts + counts[::-1]) / (2 * counts.sum())
    masses = np.exp(-np.abs(np.arange(-half, half + 1)) / 6)
    for _ in range(300):
        masses = masses * np.correlate(counts / (np.convolve(masses, masses) + 1e-300), masses, "valid")
        masses = np.convolve(masses, [0.005, 0.99, 0.005], "same")
        masses /= masses.sum()
    return tabulated("empirical", masses)
