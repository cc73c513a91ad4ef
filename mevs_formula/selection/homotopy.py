"""Penalised *linear* equations, solved exactly and followed as lambda grows.

With z = gamma + p'(gamma), gamma is a thresholded z and the equations become

    F(z) = mean(gamma(z)) - (z - gamma(z)) = 0,

which is continuous and, for one-column terms, piecewise linear. A Newton step is then exact up to
the edge of the current piece, and zeros are exact. Nothing here needs symmetric information.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgesv

from .._arrays import Array
from ..solving.root import is_stable
from .coordinates import Coordinates
from .descent import Descent
from .factors import UpdatedInverse
from .penalties import Penalty

#: How far past a drop, relative to lambda, "just after" is.
MARGIN = 1e-6
#: With more coefficients than this, updating an inverse is cheaper than solving afresh.
MANY = 60
#: If more than this share of the columns change at once, inverting afresh is cheaper than updating.
MOST_CHANGED = 1 / 4
#: Stands for infinity where arithmetic must stay finite. A step this long comes from a singular matrix.
VAST = 1e100
#: Relative to lambda: a residual that is only rounding, a Newton step that ends the search where groups of several
#: columns make it inexact, and a residual at which proximal steps hand over to Newton's method.
ROUNDING = 1e-12
LAST_STEP = 1e-6
RELAXED = 1e-7
MAX_PROXIMAL_STEPS = 3000
#: A jump that crosses more zones than this has usually begun to wander among unstable ones, which can take thousands.
FEW_ZONES = 25
#: The share by which z is shrunk to leave a solution that repels.
NUDGE = 1e-3
#: The penalty is concave in a zone whose rate is above 1, by more than rounding.
CONCAVE_RATE = 1 + 1e-9


class NoStableSolution(Exception):
    """The signal that no stable solution was reached."""


@dataclass(slots=True)
class Position:
    """A point z of the homotopy at one lambda, with the coefficients gamma that it thresholds to."""

    z: Array
    lam: float
    gamma: Array
    #: For each group: the norm of z, its piece of the thresholding rule (0 is dropped), |gamma| / |z|.
    norms: Array
    zones: Array
    ratios: Array


class _KeptInverse(NamedTuple):
    """The Newton matrix's inverse, with what it is the inverse for."""

    inverse: UpdatedInverse
    information: Array
    #: d gamma / dz: for each coordinate (0 in a group of several columns), and as a matrix for each such group.
    rates: Array
    derivatives: dict[int, Array]


class Homotopy:
    """A solver of ``level - information @ gamma = p'(gamma)``, whose caller keeps those and the weights current.

    With ``descends``, a jump that does not end within a few zones is finished by ``Descent``.
    """

    def __init__(self, penalty: Penalty, coordinates: Coordinates, descends: bool) -> None:
        self.descends = descends
        self.penalty = penalty
        self.coordinates = coordinates
        self.group = coordinates.group
        self.weights = coordinates.weights
        #: The groups of several columns, with their columns.
        self.wide = [(k, coordinates.columns[k]) for k in coordinates.wide]
        sizes, pulls = map(np.array, penalty.corners())
        #: The values of |z| / lambda at which the zones meet.
        self.edges = sizes + pulls
        self.lower = np.append(0.0, self.edges)
        self.upper = np.append(self.edges, VAST)
        # In each zone |gamma| = rate |z| + shift lambda.
        between_corners = np.diff(sizes) / np.diff(self.edges)
        self.rates = np.concatenate([[0.0], between_corners, [1.0]])
        self.shifts = np.append(0.0, sizes - self.rates[1:] * self.edges)
        self.identity = np.eye(len(self.group))
        self.level = np.zeros(len(self.group))
        self.information = self.identity
        self._kept: _KeptInverse | None = None
        self._product: tuple[Array, Array, Array] | None = None

    def at(self, z: Array, lam: float) -> Position:
        """The position that z is at this lambda."""
        norms = self.coordinates.norms(z) + 1e-150
        cuts = lam * self.weights / norms
        zones = self.edges.searchsorted(1 / (cuts + 1e-150))
        ratios = self.rates[zones] + self.shifts[zones] * cuts
        gamma = ratios[self.group] * z
        return Position(z, lam, gamma, norms, zones, ratios)

    def lift(self, gamma: Array, lam: float) -> Position:
        """The position whose coefficients are ``gamma``, or as near as a dropped group's pull allows."""
        norms = self.coordinates.norms(gamma)
        pulls = self.penalty.derivative(norms, lam * self.weights) / (norms + 1e-150)
        if_kept = gamma * (1 + pulls[self.group])
        if_dropped = self.level - self.information @ gamma
        z = np.where(norms[self.group] > 0, if_kept, if_dropped)
        return self.at(z, lam)

    def residual(self, at: Position) -> Array:
        """F(z)."""
        return self.level - self.times(at.gamma) - at.z + at.gamma

    def times(self, gamma: Array) -> Array:
        """information @ gamma, which is asked for several times running."""
        if self._product is not None:
            last_gamma, last_information, product = self._product
            if last_gamma is gamma and last_information is self.information:
                return product
        product = self.information @ gamma
        self._product = gamma, self.information, product
        return product

    def add_to_information(self, column: Array, row: Array) -> None:
        """Add the outer product of two vectors to the information, and keep any inverse current."""
        before = self.information
        self.information = before + column[:, None] * row
        kept = self._kept
        if kept is None or kept.information is not before:
            return
        scaled = row * kept.rates
        for k, columns in self.wide:
            scaled[columns] = row[columns] @ kept.derivatives[k]
        try:
            kept.inverse.add_outer(column, scaled)
            self._kept = kept._replace(information=self.information)
        except np.linalg.LinAlgError:
            self._kept = None

    def _derivative(self, at: Position, k: int, columns: Array) -> Array:
        """The derivative of a wide group's gamma in its z: the zone's rate along z, and the ratio across it."""
        unit = at.z[columns] / at.norms[k]
        across = at.ratios[k]
        along = self.rates[at.zones[k]]
        return across * np.eye(len(columns)) + (along - across) * np.outer(unit, unit)

    def _columns_of_matrix(self, at: Position, chosen: Array) -> Array:
        """Some columns of the Newton matrix, -dF / dz: (d, chosen). They are whole groups, in order."""
        diagonal = chosen, np.arange(len(chosen))
        excess = self.information.take(chosen, axis=1)
        excess[diagonal] -= 1
        groups = self.group[chosen]
        matrix = excess * self.rates[at.zones[groups]]
        for k, columns in self.wide:
            inside = groups == k
            if inside.any():
                matrix[:, inside] = excess[:, inside] @ self._derivative(at, k, columns)
        matrix[diagonal] += 1
        return matrix

    def _inverse(self, at: Position) -> UpdatedInverse:
        """The Newton matrix's inverse. From one call to the next, few groups change zone."""
        rates = self.rates[at.zones][self.group]
        derivatives = {}
        for k, columns in self.wide:
            derivatives[k] = self._derivative(at, k, columns)
            rates[columns] = 0.0
        inverse = self._updated_inverse(rates, derivatives)
        if inverse is None or inverse.is_worn:
            inverse = UpdatedInverse(self._columns_of_matrix(at, np.arange(len(rates))))
        self._kept = _KeptInverse(inverse, self.information, rates, derivatives)
        return inverse

    def _updated_inverse(self, rates: Array, derivatives: dict[int, Array]) -> UpdatedInverse | None:
        """The kept inverse, brought to a new d gamma / dz. None if it is better to start afresh."""
        kept = self._kept
        if kept is None or kept.information is not self.information or kept.inverse.is_worn:
            return None
        single = np.flatnonzero(rates != kept.rates)
        changed = [single]
        wide_changes = []
        for k, columns in self.wide:
            if (derivatives[k] != kept.derivatives[k]).any():
                changed.append(columns)
                wide_changes.append(derivatives[k] - kept.derivatives[k])
        columns = np.concatenate(changed)
        if len(columns) > MOST_CHANGED * len(rates):
            return None
        if len(columns) == len(single) == 1 and kept.rates[single[0]] != 0:
            j = single[0]
            kept.inverse.stretch_column(j, rates[j] / kept.rates[j])
        elif len(columns):
            excess = self.information[:, columns] - self.identity[columns].T
            rate_changes = (rates - kept.rates)[single]
            if wide_changes:
                changes = excess @ block_diag(np.diag(rate_changes), *wide_changes)
            else:
                changes = excess * rate_changes
            kept.inverse.add_to_columns(columns, changes)
        return kept.inverse

    def directions(self, at: Position) -> tuple[Array, Array, bool]:
        """The Newton step, dz / dlambda, and whether this piece's determinant is positive."""
        # d gamma / dlambda, with z held.
        by_group = self.shifts[at.zones] * self.weights / at.norms
        drift = by_group[self.group] * at.z
        alive = np.flatnonzero(at.zones[self.group])
        if not len(alive):
            return self.residual(at), drift, True
        if len(alive) > MANY:
            return self._directions_by_updating(at, drift)
        # A dropped group's columns are the identity's, so only the others' equations need solving.
        matrix = self._columns_of_matrix(at, alive)
        targets = np.array([self.residual(at), drift - self.information @ drift]).T
        factors, pivots, steps, failed = dgesv(matrix[alive], targets[alive])
        if failed or not np.abs(steps).max() < VAST:
            raise NoStableSolution
        negative_pivots = np.count_nonzero(factors.diagonal() < 0)
        row_swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
        is_positive = (negative_pivots + row_swaps) % 2 == 0
        targets -= matrix @ steps
        targets[alive] = steps
        return targets[:, 0], targets[:, 1], is_positive

    def _directions_by_updating(self, at: Position, drift: Array) -> tuple[Array, Array, bool]:
        try:
            updated = self._inverse(at)
        except np.linalg.LinAlgError:
            self._kept = None
            raise NoStableSolution from None
        inverse = updated.inverse
        residual = self.residual(at)
        # After an exact step there is nothing left to correct.
        newton = 0 * residual
        if np.abs(residual).max() > ROUNDING * at.lam:
            newton = inverse @ residual
        if self.wide:
            tangent = inverse @ (drift - self.information @ drift)
        else:
            tangent = self._tangent_of_single_columns(at, inverse, drift)
        if not np.abs(newton + tangent).max() < VAST:
            raise NoStableSolution
        return newton, tangent, bool(updated.sign > 0)

    def _tangent_of_single_columns(self, at: Position, inverse: Array, drift: Array) -> Array:
        """dz / dlambda with no wide groups, where it needs no product with the information. Overwrites ``drift``."""
        # A column of the matrix is the identity's plus its rate times that of (information - identity).
        pulled = np.flatnonzero(drift)
        drift[pulled] /= self.rates[at.zones[self.group[pulled]]]
        # Few terms are usually being shrunk at once.
        if len(pulled) < MANY:
            return inverse[:, pulled] @ drift[pulled] - drift
        return inverse @ drift - drift

    def _radial(self, at: Position, direction: Array) -> Array:
        """The rate at which each group's norm grows as z moves in this direction."""
        return np.bincount(self.group, at.z * direction, len(self.weights)) / at.norms

    def reach(self, at: Position, direction: Array, lam_rate: float, margin: float) -> float:
        """How far (z, lambda) moves along (direction, lam_rate) until a group is just into a new zone."""
        radial = self._radial(at, direction)
        # Zone 0 is a ball, so its lower edge is the far side.
        far_side = -self.edges[0] * (1 + margin)
        lower = np.where(at.zones, self.lower[at.zones] * (1 - margin), far_side)
        lower *= self.weights
        upper = self.upper[at.zones] * self.weights * (1 + margin)
        # The speed towards each edge, over the distance from it.
        to_lower = (lower * lam_rate - radial) / (at.norms - lower * at.lam)
        to_upper = (radial - upper * lam_rate) / (upper * at.lam - at.norms)
        urgency = np.maximum(to_lower, to_upper)
        fastest = urgency[self.weights > 0].max(initial=0.0)
        if fastest > 0:
            return 1 / fastest
        return np.inf

    def pin(self, at: Position, group: int) -> Position | None:
        """One joint step in (z, lambda) to where the dropped ``group`` has only just gone."""
        newton, tangent, _ = self.directions(at)
        edge = self.edges[0] * self.weights[group] * (1 - MARGIN)
        closing = edge - self._radial(at, tangent)[group]
        if closing <= 0:
            return None
        corrected_norm = at.norms[group] + self._radial(at, newton)[group]
        change = (corrected_norm - edge * at.lam) / closing
        if abs(change) > at.lam / 2:
            return None
        return self.at(at.z + newton + change * tangent, at.lam + change)

    def settle(self, at: Position) -> tuple[Position, bool]:
        """The solution at this lambda, and whether it had to jump."""
        with suppress(NoStableSolution):
            settled, jumped = self._cross_zones(at, briefly=self.descends)
            if not jumped or self._attracts(settled):
                return settled, jumped
        if self.descends:
            with suppress(NoStableSolution):
                return self.descend(self._nudged(at))
        settled, _ = self._cross_zones(self._relax(at), briefly=False)
        return settled, True

    def descend(self, at: Position) -> tuple[Position, bool]:
        """``settle``, for a start that may be many zones from the solution."""
        descent = Descent(self.penalty, self.coordinates, self.information, self.level, at.lam * self.weights)
        gamma = descent.solution_from(at.gamma)
        if gamma is None:
            raise NoStableSolution
        return self.lift(gamma, at.lam), True

    def _nudged(self, at: Position) -> Position:
        """A position that has left any solution that repels."""
        return self.at(at.z * (1 - NUDGE), at.lam)

    def solve_from(self, gamma: Array, lam: float) -> Position:
        """The solution at ``lam`` that is reached from the coefficients ``gamma``."""
        settled, _ = self.settle(self.lift(gamma, lam))
        return settled

    def _cross_zones(self, at: Position, briefly: bool) -> tuple[Position, bool]:
        """Katzenelson's method: Newton steps cut at each edge, reversed where the determinant is negative."""
        jumped = False
        most = FEW_ZONES if briefly else 40 + 8 * len(self.weights)
        for _ in range(most):
            newton, _, stable = self.directions(at)
            if not stable:
                newton = -newton
                jumped = True
            length = self.reach(at, newton, lam_rate=0.0, margin=1e-9)
            if stable:
                length = min(length, 1.0)
            elif not np.isfinite(length):
                break
            moved = self.at(at.z + length * newton, at.lam)
            is_whole_step = stable and length == 1
            if is_whole_step and (not self.wide or np.abs(newton).max() < LAST_STEP * at.lam):
                return moved, jumped
            at = moved
        raise NoStableSolution

    def _attracts(self, at: Position) -> bool:
        # A positive determinant can hide an even number of unstable directions, one a concave zone.
        concave = np.count_nonzero(self.rates[at.zones] > CONCAVE_RATE)
        if concave < 2:
            return True
        # A dropped group's columns are the identity's, so it adds only eigenvalues of 1.
        alive = np.flatnonzero(at.zones[self.group])
        return is_stable(self._columns_of_matrix(at, alive)[alive], scaled=False)

    def _relax(self, at: Position) -> Position:
        """Slow, safe proximal-gradient steps towards a solution that attracts."""
        row_sums = np.abs(self.information).sum(axis=1)
        rate = 1 / (1 + self.rates.max() * row_sums)
        at = self._nudged(at)
        for _ in range(MAX_PROXIMAL_STEPS):
            residual = self.residual(at)
            if not np.isfinite(residual).all():
                raise NoStableSolution
            if np.abs(residual).max() < RELAXED * at.lam:
                break
            at = self.at(at.z + rate * residual, at.lam)
        return at
