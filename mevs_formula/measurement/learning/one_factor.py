"""The one-factor model of a set of items: item j is offset_j + loading_j X + an error of its own variance.

The equations are in each row's residuals about its Bartlett (1937) score. Their means are 0 whatever X is, so an item
may be blank for any reason but the errors themselves. With no blanks, they are those of normal maximum likelihood.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array

#: No item's error variance is taken as less than this share of its variance, as in R's factanal.
LEAST_UNIQUENESS = 0.005
#: The start has none below this share, so that no one item decides it.
STARTING_UNIQUENESS = 0.05
#: Rounds of principal-axis factoring, which only give a start.
STARTING_ROUNDS = 20
#: The step for a difference in a parameter. The items are in their SDs.
STEP = 1e-6
#: Newton's method has converged once no parameter moves by this much.
TOLERANCE = 1e-9
MOST_STEPS = 30
#: It is started again at most so often, each time after so many slow but sure updates.
MOST_ATTEMPTS = 6
UPDATES = 50
#: Those move all the parameters at once, each as if the others stood still, and so take only this share of a step.
DAMPING = 0.3
#: The shares of a step that are tried in turn.
STEP_FRACTIONS = 0.5 ** np.arange(12)
#: Equations whose Jacobian has a condition number above this do not determine the parameters.
UNDETERMINED = 1e8
#: The rows of the parameters, (3, items).
OFFSETS, LOADINGS, VARIANCES = range(3)


class NoFactorError(ArithmeticError):
    """The signal that the items determine no one factor."""


@dataclass(frozen=True)
class Scored:
    """What some parameters make of each row."""

    #: The precision-weighted estimate of X and its error variance, (rows,). Both are 0 in a row with no item.
    scores: Array
    variances: Array
    #: Each item's residual over its error variance, (items, rows), or 0 if it is blank.
    residuals: Array
    #: Each item's loading over its error variance, and the inverse of that variance, likewise.
    pulls: Array
    precisions: Array

    @property
    def equations(self) -> Array:
        """Each row's part in the equation of each parameter, (3, items, rows)."""
        expected_squares = self.precisions - self.pulls**2 * self.variances
        return np.array([self.residuals, self.residuals * self.scores, self.residuals**2 - expected_squares])


@dataclass(frozen=True)
class Items:
    """Standardised items (items, rows), with 0 where ``is_read`` is False, and the rows' shares of the weight."""

    values: Array
    is_read: Array
    shares: Array

    def scored(self, params: Array) -> Scored:
        offsets, loadings, variances = params[:, :, None]
        precisions = self.is_read / variances
        pulls = precisions * loadings
        information = (pulls * loadings).sum(axis=0)
        score_variances = 1 / np.where(information > 0, information, np.inf)
        centred = self.values - offsets
        scores = (pulls * centred).sum(axis=0) * score_variances
        residuals = precisions * (centred - loadings * scores)
        return Scored(scores, score_variances, residuals, pulls, precisions)

    def start(self) -> tuple[Array, Array]:
        """Parameters by principal axes, and which are free. The strongest item sets the origin and the unit of X."""
        together = (self.is_read * self.shares) @ self.is_read.T
        correlations = (self.values * self.shares) @ self.values.T / np.where(together > 0, together, np.inf)
        is_unknown = (together == 0) | np.eye(len(together), dtype=bool)
        loadings = np.sqrt(np.abs(np.where(is_unknown, 0, correlations)).max(axis=1))
        for _ in range(STARTING_ROUNDS):
            eigenvalues, axes = np.linalg.eigh(np.where(is_unknown, np.outer(loadings, loadings), correlations))
            loadings = np.clip(axes[:, -1] * np.sqrt(abs(eigenvalues[-1])), -1, 1)
        anchor = np.abs(loadings).argmax()
        variances = np.maximum(1 - loadings**2, STARTING_UNIQUENESS)
        params = np.array([np.zeros(len(loadings)), loadings / loadings[anchor], variances])
        is_free = np.ones(params.shape, dtype=bool)
        is_free[[OFFSETS, LOADINGS], anchor] = False
        return params, is_free

    def mean(self, params: Array) -> Array:
        """The equations' weighted means, (3, items)."""
        return self.scored(params).equations @ self.shares

    def updated(self, params: Array, is_free: Array) -> Array:
        """The parameters after part of a step in each, on its own equation and with its expected information."""
        scored = self.scored(params)
        residual_variances = scored.precisions - scored.pulls**2 * scored.variances
        information = np.array([residual_variances, residual_variances * scored.scores**2, residual_variances**2])
        steps = (scored.equations @ self.shares) / (information @ self.shares)
        moved = params + DAMPING * np.where(is_free, steps, 0.0)
        moved[VARIANCES] = np.maximum(moved[VARIANCES], LEAST_UNIQUENESS)
        return moved


def rates_of(function: Callable[[Array], Array], params: Array, is_free: Array) -> Array:
    """The derivatives of an array in each free parameter, (free, ...)."""
    here = function(params)
    rates = []
    for position in np.argwhere(is_free):
        moved = params.copy()
        moved[tuple(position)] += STEP
        rates.append((function(moved) - here) / STEP)
    return np.array(rates)


@dataclass(frozen=True)
class OneFactor:
    """The fitted model. ``params`` and ``is_free`` are (3, items)."""

    items: Items
    params: Array
    is_free: Array

    @classmethod
    @np.errstate(all="ignore")
    def fitted(cls, items: Items) -> "OneFactor":
        """By Newton's method. Where that makes no headway, some rounds of updates lead it to better ground."""
        params, is_free = items.start()
        for _ in range(MOST_ATTEMPTS):
            with suppress(NoFactorError):
                return cls(items, _by_newton(items, params, is_free), is_free)
            for _ in range(UPDATES):
                params = items.updated(params, is_free)
        raise NoFactorError

    @property
    def is_at_bound(self) -> Array:
        """Whether each item's error variance is held at its bound."""
        return self.params[VARIANCES] <= LEAST_UNIQUENESS

    @cached_property
    def scored(self) -> Scored:
        return self.items.scored(self.params)

    @cached_property
    def errors(self) -> Array:
        """Each row's part in each free parameter's error, (free, rows). A variance at its bound is still uncertain."""
        rows = self.scored.equations[self.is_free]
        centred = rows - (rows @ self.items.shares)[:, None]
        return _solver(self.items, self.params, self.is_free) @ (centred * self.items.shares)

    def rates(self, function: Callable[[Array], Array]) -> Array:
        """The derivatives of a function of the parameters in each free one, (free, ...)."""
        return rates_of(function, self.params, self.is_free)


def _solver(items: Items, params: Array, is_free: Array) -> Array:
    """Minus the inverse of the free equations' Jacobian."""
    jacobian = rates_of(items.mean, params, is_free)[:, is_free].T
    if not np.isfinite(jacobian).all():
        raise NoFactorError
    scale = np.abs(jacobian).max(axis=1, keepdims=True) + 1e-300
    if np.linalg.cond(jacobian / scale) > UNDETERMINED:
        raise NoFactorError
    return -np.linalg.inv(jacobian)


def _by_newton(items: Items, params: Array, is_free: Array) -> Array:
    """The root, with any error variance held at its bound that would fall below it."""
    for _ in range(MOST_STEPS):
        mean = items.mean(params)
        is_moving = is_free.copy()
        is_moving[VARIANCES] = (params[VARIANCES] > LEAST_UNIQUENESS) | (mean[VARIANCES] > 0)
        solver = _solver(items, params, is_moving)
        step = solver @ mean[is_moving]
        if np.abs(step).max() < TOLERANCE:
            return params
        params = _advanced(items, params, is_moving, solver, step)
    raise NoFactorError


def _advanced(items: Items, params: Array, is_moving: Array, solver: Array, step: Array) -> Array:
    """The parameters after the first share of the step that leaves a shorter one to take."""
    for fraction in STEP_FRACTIONS:
        trial = params.copy()
        trial[is_moving] += fraction * step
        trial[VARIANCES] = np.maximum(trial[VARIANCES], LEAST_UNIQUENESS)
        remaining = solver @ items.mean(trial)[is_moving]
        if np.linalg.norm(remaining) < np.linalg.norm(step):
            return trial
    raise NoFactorError
