"""Penalised *linear* equations, solved from afar by moving many terms at once.

Each round holds the penalty's pull on every term where it is, which is the local linear approximation of Zou and Li
(2008). That leaves a lasso, in which all the terms that want to enter do so together, and all that change sign leave
together. Once nothing enters or leaves, a Newton step with the penalty's curvature finishes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf

from .._arrays import Array
from .coordinates import Coordinates
from .penalties import Penalty

MAX_ROUNDS = 300
#: The equations hold if they are this near 0, as a share of the largest pull.
SOLVED = 1e-9


@dataclass(frozen=True)
class _Pull:
    """The penalty near some coefficients. The first three fields have a value for each group."""

    #: Which groups are in the model, how far each is from 0, and the size of the penalty's derivative there.
    active: Array
    norms: Array
    strengths: Array
    #: The unit vector of each group, end to end, (d,).
    directions: Array


class Descent:
    """A solver of ``level - information @ gamma = p'(gamma)``. ``cuts`` is lambda times each group's weight."""

    def __init__(
        self, penalty: Penalty, coordinates: Coordinates, information: Array, level: Array, cuts: Array
    ) -> None:
        self.penalty = penalty
        self.coordinates = coordinates
        self.group = coordinates.group
        self.information = information
        self.level = level
        self.cuts = cuts
        sizes, pulls = map(np.array, penalty.corners())
        self._corners = sizes[1:]
        #: The penalty's second derivative between its corners.
        self._curvatures = np.append(np.diff(pulls) / np.diff(sizes), 0.0)
        self._tolerance = SOLVED * cuts.max()
        self._factored: tuple[bytes, Array, Array] | None = None

    def solution_from(self, gamma: Array) -> Array | None:
        """The stable solution that is reached from ``gamma`` (d,), or None if there seems to be none."""
        visited: set[bytes] = set()
        last_pattern = b""
        one_at_a_time = False
        newton_failed = False
        for _ in range(MAX_ROUNDS):
            pull, residual = self._pull_at(gamma, one_at_a_time)
            if np.abs(residual).max() < self._tolerance:
                return gamma
            pieces = self._corners.searchsorted(pull.norms / (self.cuts + 1e-150))
            pattern = (pull.active * (pieces + 1)).tobytes()
            moved = None
            if pattern != last_pattern:
                # Moves in blocks can cycle, and single ones cannot.
                one_at_a_time = one_at_a_time or pattern in visited
                newton_failed = False
            elif not newton_failed:
                moved = self._newton(gamma, pull, residual, pieces)
                # It would fail again, until a term enters, leaves or passes a corner.
                newton_failed = moved is None
            visited.add(pattern)
            last_pattern = pattern
            if moved is None:
                moved = self._lasso(gamma, pull, one_at_a_time)
            if moved is None:
                return None
            gamma = moved
        return None

    def _pull_at(self, gamma: Array, one_at_a_time: bool) -> tuple[_Pull, Array]:
        """The pull, with the groups that want to enter among the active; and what is left of the equations, (d,)."""
        gradient = self.level - self.information @ gamma
        norms = self.coordinates.norms(gamma)
        strengths = self.penalty.derivative(norms, self.cuts)
        is_out = norms == 0
        gradient_norms = self.coordinates.norms(gradient)
        excess = np.where(is_out, gradient_norms - strengths, 0.0)
        entering = excess > self._tolerance
        if one_at_a_time:
            entering &= excess == excess.max()
        along = np.where(is_out[self.group], gradient, gamma)
        directions = along / (np.where(is_out, gradient_norms, norms) + 1e-150)[self.group]
        active = ~is_out | entering
        residual = (gradient - strengths[self.group] * directions) * active[self.group]
        return _Pull(active, np.where(entering, excess, norms), strengths, directions), residual

    def _matrix(self, pull: _Pull, columns: Array) -> Array:
        """The information among those columns, with what it costs to turn a group of several."""
        matrix = self.information.take(columns, axis=0).take(columns, axis=1)
        for k in self.coordinates.wide:
            if pull.active[k]:
                inside = np.flatnonzero(self.group[columns] == k)
                unit = pull.directions[columns[inside]]
                across = np.eye(len(inside)) - np.outer(unit, unit)
                matrix[np.ix_(inside, inside)] += pull.strengths[k] / pull.norms[k] * across
        return matrix

    def _with_pull_held(self, pull: _Pull) -> Array | None:
        """The solution among the active groups, whatever their signs; None if their information is singular."""
        columns = np.flatnonzero(pull.active[self.group])
        gamma = np.zeros(len(self.level))
        if not len(columns):
            return gamma
        key = columns.tobytes()
        if self._factored is None or self._factored[0] != key or self.coordinates.wide:
            factors, pivots, failed = dgetrf(self._matrix(pull, columns).T, overwrite_a=True)
            if failed:
                return None
            self._factored = key, factors, pivots
        _, factors, pivots = self._factored
        target = self.level - pull.strengths[self.group] * pull.directions
        gamma[columns] = dgetrs(factors, pivots, target[columns], trans=1)[0]
        return gamma

    def _radial(self, gamma: Array, pull: _Pull) -> Array:
        """How far each group lies along its direction."""
        return np.bincount(self.group, gamma * pull.directions, len(self.cuts))

    def _lasso(self, gamma: Array, pull: _Pull, one_at_a_time: bool) -> Array | None:
        """The solution with the pull held, once the groups that it pulls through 0 have left."""
        while True:
            target = self._with_pull_held(pull)
            if target is None:
                return None
            after = self._radial(target, pull)
            leaving = pull.active & (pull.strengths > 0) & (after <= 0)
            if not leaving.any():
                return target
            if one_at_a_time:
                before = self._radial(gamma, pull)
                shares = np.where(leaving, before / (before - after + 1e-150), np.inf)
                gamma = gamma + shares.min() * (target - gamma)
                leaving = shares == shares.min()
            pull = _Pull(pull.active & ~leaving, pull.norms, pull.strengths, pull.directions)

    def _newton(self, gamma: Array, pull: _Pull, residual: Array, pieces: Array) -> Array | None:
        """A step with the penalty's curvature, as far as the first group's 0; None where that is not stable."""
        columns = np.flatnonzero(pull.active[self.group])
        groups = self.group[columns]
        units = pull.directions[columns]
        curvatures = (self._curvatures[pieces] * (self.cuts > 0))[groups]
        matrix = self._matrix(pull, columns)
        bent = np.flatnonzero(curvatures)
        same_group = groups[bent, None] == groups[bent]
        matrix[np.ix_(bent, bent)] += same_group * np.outer(curvatures[bent] * units[bent], units[bent])
        _, failed = dpotrf(matrix + matrix.T, overwrite_a=True)
        if failed:
            return None
        step = np.zeros(len(gamma))
        step[columns] = np.linalg.solve(matrix, residual[columns])
        after = self._radial(gamma + step, pull)
        if (pull.active & (self.cuts > 0) & (after <= 0)).any():
            return None
        return gamma + step
