"""Each row's chance of being validated, as a logistic function of what is observed in every row.

Nothing here asks whether the choice was random. The model always holds the response, the readings, their products and
the covariates, and only its curvature is left to AIC.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array
from .convex import minimised
from .study import Study
from .subsample import KNOTS_FOR_CHANCES, LEAST_CHANCE, RIDGE, hats, standardised

#: A direction with a mean square below this, among standardised columns, repeats the others.
REPEATS = 1e-9
#: A larger set of further columns would cost much time, and could hardly pay AIC's price.
MOST_ADDED = 60
#: Further columns are tried only while each has so many units of the rarer kind, validated or not.
UNITS_FOR_A_COLUMN = 5
#: AIC's price of a column.
PRICE = 2
#: Rows had next to no chance if, between them, they would yield fewer validated ones than this.
FEWEST_EXPECTED = 1
#: A random choice would hardly ever miss a set of rows in which it was due to validate over this many.
FEWEST_DUE = 8


@dataclass(frozen=True)
class Chances:
    """The validated ``rows``, and every row's fitted chance of being one. Arrays end in the axis of the n rows."""

    rows: Array
    #: What was chosen: a number from 0 for each row, or for each cluster if those were validated whole.
    units: Array
    #: The rows' weights in the logistic model, under which each unit counts once.
    weights: Array
    #: That model's columns.
    basis: Array
    fitted: Array
    #: The share of the units that had next to no chance.
    unreached: float = 0.0

    @classmethod
    def of(cls, study: Study, rows: Array) -> "Chances":
        """For the marked ones of the study's main rows."""
        units = _units_of_choice(study, rows)
        weights = study.weights[: study.nobs] / np.bincount(units)[units]
        weights = weights * (units.max() + 1) / weights.sum()
        if rows.all():
            return cls(rows, units, weights, np.ones((1, study.nobs)), np.ones(study.nobs))
        guides = _Guides.of(study, units)
        fit = _Search(rows, units, weights).best(guides)
        unreached = _unreached(rows, units, fit.chances, np.vstack(guides))
        return cls(rows, units, weights, fit.basis, np.maximum(fit.chances, LEAST_CHANCE), unreached)

    @cached_property
    def count(self) -> int:
        """The number of validated units."""
        return len(np.unique(self.units[self.rows]))

    @property
    def by_cluster(self) -> bool:
        """Whether the units are clusters."""
        return bool(self.units.max() + 1 < len(self.units))

    @property
    def odds(self) -> Array:
        """How many rows that were not validated each validated one stands for; 0 in the others."""
        return self.rows * (1 / self.fitted - 1)

    def standing_for_all(self, weights: Array) -> Array:
        """The rows' ``weights`` over their chances, with mean 1; 0 in the rows that were not validated."""
        inverse = weights * self.rows / self.fitted
        return inverse / inverse.mean()

    @property
    def residuals(self) -> Array:
        """What ``basis`` multiplies in the logistic model's score."""
        return self.weights * (self.rows - self.fitted)

    @cached_property
    def information(self) -> Array:
        """The logistic model's, summed over the rows."""
        return _information(self.basis, self.weights, self.fitted)


def _unreached(rows: Array, units: Array, chances: Array, guides: Array) -> float:
    """The share of the units whose ``chances`` are next to none, or that lie beyond all the validated ones in a guide.

    It is 0 if so few are validated that a random choice might leave as many.
    """
    _, firsts = np.unique(units, return_index=True)
    rows = rows[firsts]
    guides = guides[:, firsts]
    unlikely = np.cumsum(np.sort(chances[firsts])) < FEWEST_EXPECTED
    below = guides < guides[:, rows].min(axis=1, keepdims=True)
    above = guides > guides[:, rows].max(axis=1, keepdims=True)
    share = float(np.vstack([unlikely, below, above]).mean(axis=1).max())
    if share * rows.sum() <= FEWEST_DUE:
        return 0.0
    return share


def _units_of_choice(study: Study, rows: Array) -> Array:
    """The clusters, if none is validated in part; and otherwise the rows."""
    _, clusters = np.unique(study.sampling.units[: study.nobs], return_inverse=True)
    validated = np.bincount(clusters, rows)
    is_whole = (validated == 0) | (validated == np.bincount(clusters))
    if is_whole.all():
        return clusters
    return np.arange(study.nobs)


class _Guides(NamedTuple):
    """All that could have guided the choice, standardised. Each is (columns, n)."""

    response: Array
    readings: Array
    covariates: Array

    @classmethod
    def of(cls, study: Study, units: Array) -> "_Guides":
        """A cluster is known by its means, and by its largest response, as when any of its rows has an event."""
        main = slice(study.nobs)
        response = study.response
        readings = study.readings.reshape(-1, len(study.weights))[:, main]
        covariates = study.covariates[1:, main]
        if study.sampling.is_survey:
            covariates = np.vstack([covariates, np.log(study.weights[main])])
        if units.max() + 1 < study.nobs:
            response = np.vstack([_means(response, units), _largest(response, units)])
            readings = _means(readings, units)
            covariates = _means(covariates, units)
        return cls(_varying(response), _varying(readings), _varying(covariates))

    @property
    def always(self) -> Array:
        """The columns that every model of the chances has."""
        return np.vstack([*self, _products(self.response, self.readings)])

    def further(self) -> Iterator[Array]:
        """The sets of columns that it may have too, the simplest first."""
        response, readings, covariates = self
        yield response**2
        yield readings**2
        yield _products(response, readings**2)
        if len(covariates) <= MOST_ADDED:
            yield covariates**2
            yield _products(response, covariates)
            yield _products(readings, covariates)
            yield _products(_products(response, readings), covariates)
        yield _bends(response)
        bends = _bends(readings)
        yield bends
        yield _products(response, bends)
        if len(covariates) * KNOTS_FOR_CHANCES <= MOST_ADDED:
            yield _bends(covariates)


def _means(columns: Array, units: Array) -> Array:
    totals = np.zeros((units.max() + 1, len(columns)))
    np.add.at(totals, units, columns.T)
    return (totals.T / np.bincount(units))[:, units]


def _largest(columns: Array, units: Array) -> Array:
    largest = np.full((units.max() + 1, len(columns)), -np.inf)
    np.maximum.at(largest, units, columns.T)
    return largest.T[:, units]


def _varying(columns: Array) -> Array:
    """The columns that are not constant but for rounding, standardised."""
    varies = np.ptp(columns, axis=1) > REPEATS * np.abs(columns).max(axis=1)
    return standardised(columns[varies])


def _products(first: Array, second: Array) -> Array:
    return (first[:, None] * second).reshape(-1, first.shape[1])


def _bends(columns: Array) -> Array:
    """A broken line in each of the columns that has over two values."""
    is_between = (columns > columns.min(axis=1, keepdims=True)) & (columns < columns.max(axis=1, keepdims=True))
    curved = columns[is_between.any(axis=1)]
    if not len(curved):
        return curved
    return hats(curved, KNOTS_FOR_CHANCES)


def _information(basis: Array, weights: Array, chances: Array) -> Array:
    variances = weights * chances * (1 - chances)
    return (basis * variances) @ basis.T + RIDGE * np.eye(len(basis))


class _Fit(NamedTuple):
    """One logistic model. Its ``coefs`` are changes to the log odds of a random choice."""

    basis: Array
    coefs: Array
    chances: Array
    deviance: float


class _Search:
    """The search for a model of which ``rows`` were validated."""

    def __init__(self, rows: Array, units: Array, weights: Array) -> None:
        self.rows = rows
        self.weights = weights
        self.level = special.logit(np.average(rows, weights=weights))
        rarer = min(len(np.unique(units[rows])), len(np.unique(units[~rows])))
        self.most_columns = rarer / UNITS_FOR_A_COLUMN
        # Unequal weights make a difference in deviance larger by about this factor.
        unit_weights = np.bincount(units, weights)
        self.price = PRICE * np.mean(unit_weights**2)

    def best(self, guides: _Guides) -> _Fit:
        """Each further set of columns is tried once, and stays if it lowers AIC."""
        constant = np.ones((1, len(self.rows)))
        fit = self._fitted(np.vstack([constant, self._beyond(constant, guides.always)]), np.zeros(0))
        for columns in guides.further():
            if not 0 < len(columns) <= MOST_ADDED:
                continue
            added = self._beyond(fit.basis, columns)
            if not len(added) or len(fit.basis) + len(added) > self.most_columns:
                continue
            basis = np.vstack([fit.basis, added])
            price = self.price * len(added)
            if self._forecast_gain(basis, fit.chances) < price:
                continue
            wider = self._fitted(basis, fit.coefs)
            if fit.deviance - wider.deviance > price:
                fit = wider
        return fit

    def _beyond(self, basis: Array, columns: Array) -> Array:
        """Orthonormal columns for what these add to an orthonormal ``basis``."""
        shares = self.weights / self.weights.sum()
        residuals = columns - (columns * shares) @ basis.T @ basis
        sizes, vectors = np.linalg.eigh((residuals * shares) @ residuals.T)
        kept = sizes > REPEATS * max(sizes.max(initial=0), 1)
        return (vectors[:, kept] / np.sqrt(sizes[kept])).T @ residuals

    def _forecast_gain(self, basis: Array, chances: Array) -> float:
        """The fall in deviance that one Newton step from those chances promises."""
        score = basis @ (self.weights * (self.rows - chances))
        return float(score @ np.linalg.solve(_information(basis, self.weights, chances), score))

    def _fitted(self, basis: Array, start: Array) -> _Fit:
        signs = 1 - 2 * self.rows

        def loss(coefs: Array) -> float:
            losses = np.logaddexp(0, signs * (self.level + coefs @ basis))
            return float(self.weights @ losses + RIDGE * coefs @ coefs / 2)

        def derivatives(coefs: Array) -> tuple[Array, Array]:
            chances = special.expit(self.level + coefs @ basis)
            gradient = basis @ (self.weights * (chances - self.rows)) + RIDGE * coefs
            return gradient, _information(basis, self.weights, chances)

        coefs = minimised(loss, derivatives, np.pad(start, (0, len(basis) - len(start))))
        return _Fit(basis, coefs, special.expit(self.level + coefs @ basis), 2 * loss(coefs))
