"""A *pilot*: the normal regression of a true value on the exact covariates, from readings of any likelihood.

It predicts the true value where least squares cannot, as when many readings are limits, and says where each row's
likelihood matters.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..row_likelihood import RowLikelihood

#: A row's grid has so many points, which crowd towards its readings and reach so many of the pilot's SDs.
GRID_POINTS = 40
REACH = 6
#: The grid cannot follow an edge that is sharper than this share of the pilot's SD, so an error is taken as that large.
SHARPEST = 0.003
#: The pilot is fitted by Newton's method, until a step is under this share of its SD.
MOST_STEPS = 12
SETTLED = 0.003
#: Its grid is laid again if its variance has moved by this factor. One step moves that by at most the second.
STALE = 1.5
MOST_GROWTH = 3.0
#: A row is taken to hold this share of the information in an exact one, so that a group of limits has a finite mean.
LEAST_INFORMATION = 0.02
#: The pilot keeps this share of the readings' variance, even if the error would explain it all.
LEAST_SIGNAL = 0.02


@dataclass(frozen=True)
class Grid:
    """Points (q, rows) for each row's true value, and the logs of its likelihood there times their spacing."""

    x: Array
    logs: Array

    @classmethod
    def of(cls, likelihood: RowLikelihood, means: Array, variance: float) -> "Grid":
        sd = np.sqrt(variance)
        centre, width = likelihood.peak()
        width = np.clip(width, SHARPEST * sd, sd)
        ends = np.array([np.minimum(means, centre) - REACH * sd, np.maximum(means, centre) + REACH * sd])
        low, high = np.arcsinh((ends - centre) / width)
        growth = np.exp(low + (high - low) * np.linspace(0, 1, GRID_POINTS)[:, None])
        x = centre + width * (growth - 1 / growth) / 2
        return cls(x, likelihood.log_at(x, SHARPEST * sd) + np.log(growth + 1 / growth))

    def posterior(self, means: Array, variance: float) -> tuple[Array, Array, Array]:
        """Under that normal prior: the points' weights (q, rows), and each row's mean and variance."""
        logs = self.logs - (self.x - means) ** 2 / (2 * variance)
        weights = np.exp(logs - logs.max(axis=0))
        weights /= weights.sum(axis=0)
        mean = np.einsum("qn,qn->n", weights, self.x)
        gaps = self.x - mean
        return weights, mean, np.einsum("qn,qn->n", weights * gaps, gaps)


@dataclass(frozen=True)
class Pilot:
    """The normal regression of one true value on the exact covariates, by maximum likelihood from its readings."""

    #: Each row's mean, and the variance about it.
    means: Array
    variance: float
    #: How far each row's readings move its mean. ``solver`` takes its mean with each column to the coefficients' error.
    pulls: Array
    solver: Array
    #: The mean share of an exact row's information that the rows hold.
    information: float

    @classmethod
    def fitted(cls, likelihood: RowLikelihood, readings: Array, noise: Array, exact: Array, weights: Array) -> "Pilot":
        """``readings`` and ``noise`` (n,) are the mean and variance of each likelihood that is normal.

        ``exact`` (d, n) is orthonormal in the mean under the ``weights``.
        """
        nobs = len(weights)
        shaped = np.flatnonzero(likelihood.is_shaped)
        likelihood = likelihood.take(shaped)
        means = exact @ (weights * readings) / nobs @ exact
        variance = laid_for = float(np.mean(weights * (readings - means) ** 2))
        least = LEAST_SIGNAL * variance
        grid = Grid.of(likelihood, means[shaped], variance)
        for _ in range(MOST_STEPS):
            if max(variance / laid_for, laid_for / variance) > STALE:
                grid, laid_for = Grid.of(likelihood, means[shaped], variance), variance
            shares = variance / (variance + noise) * np.ones(nobs)
            pulls = shares * (readings - means)
            _, mean, spread = grid.posterior(means[shaped], variance)
            pulls[shaped] = mean - means[shaped]
            shares[shaped] = np.clip(1 - spread / variance, 0, 1)
            solver = np.linalg.inv(exact * weights * np.maximum(shares, LEAST_INFORMATION) @ exact.T / nobs)
            pilot = cls(means, variance, pulls, solver, max(float(np.mean(weights * shares)), LEAST_INFORMATION))

            step = solver @ exact @ (weights * pulls) / nobs @ exact
            excess = np.mean(weights * ((pulls - shares * step) ** 2 - variance * shares))
            wanted = variance + excess / (np.mean(weights * shares**2) + LEAST_INFORMATION**2)
            wanted = max(float(np.clip(wanted, variance / MOST_GROWTH, variance * MOST_GROWTH)), least)
            if max(np.abs(step).max(), abs(np.sqrt(wanted) - np.sqrt(variance))) < SETTLED * np.sqrt(variance):
                break
            means = means + np.clip(step, -REACH * np.sqrt(variance), REACH * np.sqrt(variance))
            variance = wanted
        return pilot

    @property
    def readings(self) -> Array:
        """Additive readings that would have given this fit, (n,)."""
        return self.means + self.pulls / self.information
