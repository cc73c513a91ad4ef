"""Penalised *linear* equations, solved exactly and followed as lambda grows.

With z = gamma + p'(gamma), gamma is a thresholded z and the equations become

    F(z) = mean(gamma(z)) - (z - gamma(z)) = 0,

which is continuous and, for one-column terms, piecewise linear. A Newton step is then exact up to
the edge of the current piece, and zeros are exact. Nothing here needs symmetric information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgesv

from .._arrays import Array
from ..solving.root import is_stable
from .coordinates import Coordinates
from .factors import UpdatedInverse
from .penalties import Penalty

#: How far past a drop, relative to lambda, "just after" is.
MARGIN = 1e-6
#: With more coefficients than this, updating an inverse is cheaper than solving afresh.
MANY = 60


class Unsettled(Exception):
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


class Homotopy:
    """A solver of ``level - information @ gamma = p'(gamma)``, whose caller keeps those and the weights current."""

    def __init__(self, penalty: Penalty, coordinates: Coordinates) -> None:
        self.penalty, self.coordinates = penalty, coordinates
        self.group, self.weights = coordinates.group, coordinates.weights
        self.wide = [(k, c) for k, c in enumerate(coordinates.columns) if len(c) > 1]
        sizes, pulls = map(np.array, penalty.corners())
        self.edges = sizes + pulls
        self.lower, self.upper = np.append(0.0, self.edges), np.append(self.edges, 1e100)
        # In each zone |gamma| = rate |z| + shift lambda.
        self.rates = np.concatenate([[0.0], np.diff(sizes) / np.diff(self.edges), [1.0]])
        self.shifts = np.append(0.0, sizes - self.rates[1:] * self.edges)
        self.identity = np.eye(len(self.group))
        self.level, self.information = np.zeros(len(self.group)), self.identity
        #: For many terms: the Newton matrix's inverse, with the information and the rates that it is for.
        self._kept: tuple[UpdatedInverse, Array, Array] | None = None
        self._bent: dict[int, Array] = {}
        self._product: tuple[Array, Array, Array] | None = None

    def at(self, z: Array, lam: float) -> Position:
        norms = self.coordinates.norms(z) + 1e-150
        cuts = lam * self.weights / norms
        zones = self.edges.searchsorted(1 / (cuts + 1e-150))
        ratios = self.rates[zones] + self.shifts[zones] * cuts
        return Position(z, lam, ratios[self.group] * z, norms, zones, ratios)

    def lift(self, gamma: Array, lam: float) -> Position:
        """The position whose coefficients are ``gamma``, or as near as a dropped group's pull allows."""
        norms = self.coordinates.norms(gamma)
        pulls = self.penalty.derivative(norms, lam * self.weights) / (norms + 1e-150)
        kept = gamma * (1 + pulls[self.group])
        return self.at(np.where(norms[self.group] > 0, kept, self.level - self.information @ gamma), lam)

    def residual(self, at: Position) -> Array:
        return self.level - self.times(at.gamma) - at.z + at.gamma

    def times(self, gamma: Array) -> Array:
        """information @ gamma, which is asked for several times running."""
        if not (self._product and self._product[0] is gamma and self._product[1] is self.information):
            self._product = gamma, self.information, self.information @ gamma
        return self._product[2]

    def add_to_information(self, column: Array, row: Array) -> None:
        """Their outer product."""
        before, self.information = self.information, self.information + column[:, None] * row
        if self._kept and self._kept[1] is before:
            inverse, _, rates = self._kept
            scaled = row * rates
            for k, columns in self.wide:
                scaled[columns] = row[columns] @ self._bent[k]
            try:
                inverse.add_outer(column, scaled)
                self._kept = inverse, self.information, rates
            except np.linalg.LinAlgError:
                self._kept = None

    def _derivative(self, at: Position, k: int, columns: Array) -> Array:
        """Of a wide group's gamma in its z."""
        unit = at.z[columns] / at.norms[k]
        return at.ratios[k] * np.eye(len(columns)) + (self.rates[at.zones[k]] - at.ratios[k]) * np.outer(unit, unit)

    def _inverse(self, at: Position) -> UpdatedInverse:
        """Of ``_matrix``. From one call to the next, few groups change zone."""
        rates, bent = (
            self.rates[at.zones][self.group],
            {k: self._derivative(at, k, columns) for k, columns in self.wide},
        )
        for _, columns in self.wide:
            rates[columns] = 0.0
        inverse = None
        if self._kept and self._kept[1] is self.information and not self._kept[0].is_worn:
            inverse, _, before = self._kept
            single = np.flatnonzero(rates != before)
            moved = [(columns, bent[k] - self._bent[k]) for k, columns in self.wide if (bent[k] != self._bent[k]).any()]
            columns = np.concatenate([single, *(own for own, _ in moved)])
            if len(columns) > len(rates) / 4:
                inverse = None
            elif len(columns) == len(single) == 1 and before[j := single[0]]:
                inverse.stretch_column(j, rates[j] / before[j])
            elif len(columns):
                excess = self.information[:, columns] - self.identity[columns].T
                inverse.add_to_columns(
                    columns,
                    excess @ block_diag(np.diag((rates - before)[single]), *(m for _, m in moved))
                    if moved
                    else excess * (rates - before)[single],
                )
        if inverse is None or inverse.is_worn:
            inverse = UpdatedInverse(self._matrix(at))
        self._kept, self._bent = (inverse, self.information, rates), bent
        return inverse

    def _matrix(self, at: Position) -> Array:
        excess = self.information - self.identity
        matrix = excess * self.rates[at.zones][self.group]
        for k, columns in self.wide:
            matrix[:, columns] = excess[:, columns] @ self._derivative(at, k, columns)
        return matrix + self.identity

    def directions(self, at: Position) -> tuple[Array, Array, bool]:
        """The Newton step, dz / dlambda, and whether this piece's determinant is positive."""
        drift = (self.shifts[at.zones] * self.weights / at.norms)[self.group] * at.z
        if len(drift) > MANY:
            return self._directions_by_updating(at, drift)
        targets = np.array([self.residual(at), drift - self.information @ drift]).T
        factors, pivots, steps, failed = dgesv(self._matrix(at), targets)
        if failed or not np.abs(steps).max() < 1e100:
            raise Unsettled
        flips = np.count_nonzero(factors.diagonal() < 0) + np.count_nonzero(pivots != np.arange(len(pivots)))
        return steps[:, 0], steps[:, 1], flips % 2 == 0

    def _directions_by_updating(self, at: Position, drift: Array) -> tuple[Array, Array, bool]:
        try:
            kept = self._inverse(at)
        except np.linalg.LinAlgError:
            self._kept = None
            raise Unsettled from None
        # Few terms are being shrunk at once, and after an exact step there is nothing left to correct.
        pulled, residual = np.flatnonzero(drift), self.residual(at)
        newton = kept.inverse @ residual if np.abs(residual).max() > 1e-12 * at.lam else 0 * residual
        if self.wide:
            tangent = kept.inverse @ (drift - self.information @ drift)
        else:
            # A column of the matrix is the identity's plus its rate times that of (information - identity).
            drift[pulled] /= self.rates[at.zones[self.group[pulled]]]
            tangent = (kept.inverse[:, pulled] @ drift[pulled] if len(pulled) < MANY else kept.inverse @ drift) - drift
        if not np.abs(newton + tangent).max() < 1e100:
            raise Unsettled
        return newton, tangent, bool(kept.sign > 0)

    def _radial(self, at: Position, direction: Array) -> Array:
        return np.bincount(self.group, at.z * direction, len(self.weights)) / at.norms

    def reach(self, at: Position, direction: Array, lam_rate: float, margin: float) -> float:
        """How far (z, lambda) moves along (direction, lam_rate) until a group is just into a new zone."""
        radial = self._radial(at, direction)
        # Zone 0 is a ball, so its lower edge is the far side.
        lower = np.where(at.zones, self.lower[at.zones] * (1 - margin), -self.edges[0] * (1 + margin))
        lower *= self.weights
        upper = self.upper[at.zones] * self.weights * (1 + margin)
        urgency = np.maximum(
            (lower * lam_rate - radial) / (at.norms - lower * at.lam),
            (radial - upper * lam_rate) / (upper * at.lam - at.norms),
        )
        fastest = urgency[self.weights > 0].max(initial=0.0)
        return 1 / fastest if fastest > 0 else np.inf

    def pin(self, at: Position, group: int) -> Position | None:
        """One joint step in (z, lambda) to where the dropped ``group`` has only just gone."""
        newton, tangent, _ = self.directions(at)
        edge = self.edges[0] * self.weights[group] * (1 - MARGIN)
        closing = edge - self._radial(at, tangent)[group]
        if closing <= 0:
            return None
        change = (at.norms[group] + self._radial(at, newton)[group] - edge * at.lam) / closing
        if abs(change) > at.lam / 2:
            return None
        return self.at(at.z + newton + change * tangent, at.lam + change)

    def settle(self, at: Position) -> tuple[Position, bool]:
        """Solve at this lambda, and say whether the solution had to jump."""
        try:
            settled, jumped = self._cross_zones(at)
            if not jumped or self._attracts(settled):
                return settled, jumped
        except Unsettled:
            pass
        return self._cross_zones(self._relax(at))[0], True

    def _cross_zones(self, at: Position) -> tuple[Position, bool]:
        """Katzenelson's method: Newton steps cut at each edge, reversed where the determinant is negative."""
        jumped = False
        for _ in range(40 + 8 * len(self.weights)):
            newton, _, stable = self.directions(at)
            if not stable:
                newton, jumped = -newton, True
            length = self.reach(at, newton, 0.0, 1e-9)
            if not stable and not np.isfinite(length):
                break
            moved = self.at(at.z + (min(length, 1.0) if stable else length) * newton, at.lam)
            if stable and length >= 1 and (not self.wide or np.abs(newton).max() < 1e-6 * at.lam):
                return moved, jumped
            at = moved
        raise Unsettled

    def _attracts(self, at: Position) -> bool:
        # A positive determinant can hide an even number of unstable directions, one a concave zone.
        concave = int((self.rates[at.zones] > 1 + 1e-9).sum())
        if concave < 2:
            return True
        # A dropped group's columns are the identity's, so it adds only eigenvalues of 1.
        alive = at.zones[self.group] > 0
        return is_stable(self._matrix(at)[np.ix_(alive, alive)], scaled=False)

    def _relax(self, at: Position) -> Position:
        """Slow, safe proximal-gradient steps towards a solution that attracts."""
        rate = 1 / (1 + self.rates.max() * np.abs(self.information).sum(axis=1))
        at = self.at(at.z * (1 - 1e-3), at.lam)
        for _ in range(3000):
            residual = self.residual(at)
            if not np.isfinite(residual).all():
                raise Unsettled
            if np.abs(residual).max() < 1e-7 * at.lam:
                break
            at = self.at(at.z + rate * residual, at.lam)
        return at
