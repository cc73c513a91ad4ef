"""The search for the mixture: where it starts, how many components it has, and its shortcut for many rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from .fit import LEAST_GAIN, Mixture, theta_of
from .normals import NormalErrors

#: A component is added only if there would be this many readings for each parameter, so that they can determine it.
ROWS_PER_PARAMETER = 5
#: In every direction X keeps this share of the readings' mean variance, even if the error would explain it all.
LEAST_SIGNAL = 0.01
#: The widths of a cell: in SDs of W given t, in SDs of t, and in the log of the error's variance. The likelihood
#: changes much faster with the first than with the others.
RESIDUAL_WIDTH = 1 / 32
PREDICTION_WIDTH = 1 / 4
LOG_VARIANCE_WIDTH = 1 / 8
#: Cells stand in for this many rows or more, if they hold so many on average. With fewer they would save little.
MANY_ROWS = 20_000
ROWS_PER_CELL = 3
#: On a plateau the search may stop or go on by chance, and the cells' may do what the rows' would not. That shows in
#: how much AIC depends on the threshold for stopping, when that is this many times larger and smaller.
THRESHOLD_FACTOR = 3
#: AIC from the cells is taken to be in doubt by at least the first. The second is the most that is accepted.
LEAST_DOUBT = 0.1
MOST_DOUBT = 1.0


def _cells(residuals: Array, regressors: Array, errors: NormalErrors) -> Array | None:
    """The cell of each row, (n,), which it shares with rows that are nearly the same. None if few are."""
    nobs = residuals.shape[1]
    if nobs < MANY_ROWS:
        return None
    coordinates = [row / (RESIDUAL_WIDTH * row.std() + 1e-300) for row in residuals]
    coordinates += [row / (PREDICTION_WIDTH * row.std() + 1e-300) for row in regressors[1:]]
    if errors.covariances.shape[-1] > 1:
        variances = np.einsum("aajn->ajn", errors.covariances).reshape(-1, nobs)
        coordinates += list(np.log(variances + 1e-300) / LOG_VARIANCE_WIDTH)
    cells = np.zeros(nobs, dtype=int)
    for coordinate in coordinates:
        _, ticks = np.unique(np.floor(coordinate), return_inverse=True)
        distinct, cells = np.unique(cells * nobs + ticks, return_inverse=True)
        if len(distinct) * ROWS_PER_CELL > nobs:
            return None
    return cells


def _pooled(mixture: Mixture, cells: Array) -> Mixture:
    """The mixture with one row for each cell, at the mean of its rows and with their total weight."""
    totals = np.bincount(cells, mixture.weights)

    def means(values: Array) -> Array:
        if values.shape[-1] == 1:
            return values
        sums = [np.bincount(cells, row * mixture.weights) for row in values.reshape(-1, len(cells))]
        return np.reshape(sums, (*values.shape[:-1], -1))[..., totals > 0] / totals[totals > 0]

    errors = mixture.errors
    return replace(
        mixture,
        observed=means(mixture.observed),
        regressors=means(mixture.regressors),
        errors=NormalErrors(means(errors.shares), means(errors.means), means(errors.covariances)),
        weights=totals[totals > 0],
    )


@dataclass(frozen=True)
class _Candidate:
    """A ``fit`` from some ``start``. If it was found on cells, its AIC may be off by the ``doubt``, which is else 0."""

    start: Mixture
    fit: Mixture
    doubt: float

    @classmethod
    def of(cls, start: Mixture, cells: Array | None) -> "_Candidate":
        """The candidate that is found on the ``cells``, or on the rows if there are none."""
        if cells is None:
            return cls(start, start.maximised(), 0.0)
        thresholds = [LEAST_GAIN * THRESHOLD_FACTOR, LEAST_GAIN, LEAST_GAIN / THRESHOLD_FACTOR]
        early, usual, late = _pooled(start, cells).stops(thresholds)
        doubt = LEAST_DOUBT + np.ptp([early.aic, usual.aic, late.aic])
        return cls(start, replace(start, theta=usual.theta), float(doubt))

    def on_rows(self) -> "_Candidate":
        """The candidate that is found the long way."""
        if self.doubt:
            return _Candidate.of(self.start, None)
        return self

    def finished(self, cells: Array | None) -> Mixture:
        """The fit to all the rows. One step on them removes what the cells' width has left."""
        if cells is None or not 0 < self.doubt <= MOST_DOUBT:
            return self.on_rows().fit
        fit, _ = next(self.fit.ascent(), (self.fit, 0.0))
        return replace(fit, pooled=_pooled(fit, cells))


def _starting_theta(groups: list[Array], residuals: Array, total: Array, signal: Array, width: int) -> Array:
    """A component for each group of rows, with equal shares, drawn in from the spread of W towards that of X."""
    count = len(groups)
    size = len(signal)
    centres = np.array([residuals[:, group].mean(axis=1) for group in groups])
    reliability = np.diag(signal) / np.diag(total)
    centres *= np.sqrt(reliability) * (1 + 1 / count) / 2
    means = np.tile(np.eye(size, width, 1), (count, 1, 1))
    means[:, :, 0] = centres
    lower = np.linalg.cholesky(signal * (1 + 1 / count) / 2)
    return theta_of(means, lower)


def fit_mixture(
    observed: Array,
    predicted: Array | None,
    errors: NormalErrors,
    weights: Array,
    most: int,
    copies: float = 1.0,
    may_pool: bool = True,
    noise: Array | None = None,
) -> Mixture:
    """The mixture for readings ``observed`` (p, n) of mean 0, given their prediction t (p, n) if there is one.

    Components are added while AIC improves, each time from quantile groups. ``may_pool`` allows the shortcut of cells.
    ``noise`` (p, p) is what the errors add to the readings' covariance, if they are not draws that are added to them.
    """
    size, nobs = observed.shape
    regressors = np.ones((1, nobs))
    residuals = observed
    if predicted is not None:
        regressors = np.vstack([regressors, predicted])
        residuals = observed - predicted
    total = (residuals * weights) @ residuals.T / nobs
    if noise is None:
        noise = errors.mean_square(weights)
    values, vectors = np.linalg.eigh(total - noise)
    values = np.maximum(values, LEAST_SIGNAL * np.trace(total) / size)
    signal = vectors * values @ vectors.T
    # The groups are cut along the direction in which X varies most.
    order = np.argsort(vectors[:, -1] @ residuals, kind="stable")

    def starts() -> Iterator[Mixture]:
        for count in range(1, most + 1):
            theta = _starting_theta(np.array_split(order, count), residuals, total, signal, len(regressors))
            if count > 1 and nobs / copies < ROWS_PER_PARAMETER * theta.size:
                return
            yield Mixture(observed, regressors, errors, weights, signal, theta, copies)

    cells = _cells(residuals, regressors, errors) if may_pool else None
    best, gains = _best(starts(), cells)
    if cells is not None and (np.diff(gains) > MOST_DOUBT).any():
        # A component gained more than the one before, so there are several maxima, and the rows may lead to others.
        best, _ = _best(starts(), None)
    return best.finished(cells)


def _best(starts: Iterator[Mixture], cells: Array | None) -> tuple[_Candidate, list[float]]:
    """The last of the candidates that each improve on the one before, and by how much AIC they did."""
    best = _Candidate.of(next(starts), cells)
    gains = []
    for start in starts:
        latest = _Candidate.of(start, cells)
        if abs(latest.fit.aic - best.fit.aic) < latest.doubt + best.doubt:
            best, latest = best.on_rows(), latest.on_rows()
        if latest.fit.aic >= best.fit.aic:
            break
        gains.append(best.fit.aic - latest.fit.aic)
        best = latest
    return best, gains
