"""The path of the penalised equations, from nothing dropped to everything dropped.

A linearisation of psi forecasts the next drop (``homotopy``); evaluations of psi itself then
correct the forecast until the optimality conditions hold.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from ..solving.root import Root
from .coordinates import Coordinates
from .homotopy import MARGIN, Homotopy, Position, Unsettled
from .penalties import Penalty

#: Distances are in row SDs. A forecast may travel TRUST before psi is consulted, and the information is
#: recomputed once it is STALE away, or COSTLY_STALE if Broyden's updates are much the cheaper.
TRUST, STALE, COSTLY_STALE = 0.2, 0.03, 0.5
MAX_CORRECTIONS = 60
#: A hurried walk solves two kinds of point roughly: those within NEAR of the root, where psi is all but linear, and
#: those whose Wald distance exceeds an earlier point's by HOPELESS log n for each term that that one had left, which no
#: criterion would pay. There it does not check a correction that is under this share of the distance, and it stops half
#: that share of lambda past the drop.
NEAR, HOPELESS = 0.12, 2.0
NEAR_SHARE, HOPELESS_SHARE = 0.02, 0.08


@dataclass(frozen=True)
class Point:
    """A solution of the penalised equations at one lambda, in the penalty's coordinates."""

    lam: float
    gamma: Array
    #: Each group's multiplier of lambda here: 0 for a parent freed to keep the hierarchy.
    weights: Array
    #: The mean of the equations here, in the penalty's coordinates. None if they were not solved.
    psi: Array | None = None
    #: Whether it was solved only well enough to be scored, and whether that is because it cannot be chosen.
    rough: bool = False
    hopeless: bool = False

    @property
    def converged(self) -> bool:
        return self.psi is not None


class PathSolver:
    """A solver of the penalised equations mean(psi) = p'(beta), Ma and Li's (2.2), as lambda grows."""

    def __init__(self, root: Root, coordinates: Coordinates, penalty: Penalty, hurried: bool = False) -> None:
        self.hurried, self._has_parents = hurried, bool(coordinates.parents.any())
        equations = root.equations
        self.equations, self.coordinates, self.penalty = equations, coordinates, penalty
        self.linear = Homotopy(penalty, coordinates)
        gamma = np.linalg.solve(coordinates.matrix, root.params)
        self.origin = Point(0.0, gamma, coordinates.weights, np.zeros(len(gamma)))
        self.origin_information = coordinates.information(root.information)
        self.row_sd = row_sd = equations.row_sd(root.params)
        self.step_scale = np.sqrt(np.abs(np.diag(self.origin_information))) / row_sd
        self.residual_scale = 1 / (self.step_scale * row_sd**2)
        self.tolerance = max(1e-8, 10 * equations.precision)
        self.radius, self.stale = TRUST, COSTLY_STALE if equations.costly_information else STALE
        if equations.is_linear:
            self.radius = np.inf
        self.trust = self.radius
        #: How far the latest forecast got.
        self.forecast_lam = 0.0
        self._hopeless_beyond = np.inf
        self.rewind()

    def rewind(self) -> None:
        """Make the linearisation the one at the unpenalised root."""
        self.linear.information, self.linear.weights = self.origin_information, self.origin.weights
        self.linear.level = self._origin_level = self.origin_information @ self.origin.gamma
        self.evaluated = self.linearised = self.origin.gamma

    def drops(self) -> Iterator[Point]:
        """The unpenalised root, then the solution just after each drop."""
        self.rewind()
        point = self.origin
        yield point
        failures = 0
        for _ in range(20 + 10 * len(point.weights)):
            if not self.coordinates.norms(point.gamma)[:-1].any() or failures > 5:
                return
            if self.hurried and point.converged:
                left = np.count_nonzero(point.gamma[self.coordinates.group < len(self.coordinates.terms)])
                price = HOPELESS * np.log(self.equations.nobs)
                self._hopeless_beyond = min(self._hopeless_beyond, self._wald(point.gamma) + price * left)
            before, point = point, self._advance(point, np.inf)
            failures = 0 if point.converged else failures + 1
            if not (point.hopeless and np.array_equal(point.gamma != 0, before.gamma != 0)):
                yield point
        yield Point(point.lam * (1 + MARGIN), point.gamma, point.weights)

    def point_at(self, lam: float, known: Iterable[Point]) -> Point:
        """The solution at ``lam``, continued from the last of the ``known`` points below it."""
        point = [p for p in known if p.converged and p.lam <= lam * (1 + 1e-12)][-1]
        if abs(point.lam - lam) <= 1e-12 * lam or not self.coordinates.norms(point.gamma)[:-1].any():
            return (
                replace(point, lam=lam)
                if point.gamma is self.origin.gamma or not point.rough
                else self.polished(point, lam)
            )
        self.evaluate(point.gamma, with_information=True)
        while point.lam < lam:
            point = self._advance(point, lam)
        return point

    @np.errstate(all="ignore")
    def polished(self, point: Point, lam: float) -> Point:
        """A rough point, solved in full."""
        self.linear.weights = point.weights
        try:
            self.evaluate(point.gamma, with_information=True)
            return self.keep_hierarchy(self.correct(self.linear.settle(self.linear.lift(point.gamma, lam))[0]))
        except Unsettled:
            return self._recover(point, lam)

    def distance(self, step: Array) -> float:
        scaled = step * self.step_scale
        return float(np.sqrt(scaled @ scaled))

    def _roughness(self, gamma: Array) -> float:
        if not self.hurried:
            return 0.0
        if self._wald(gamma) > self._hopeless_beyond:
            return HOPELESS_SHARE
        return NEAR_SHARE * (self.distance(gamma - self.origin.gamma) < NEAR)

    def _wald(self, gamma: Array) -> float:
        step = gamma - self.origin.gamma
        return float(self.equations.nobs * abs(step @ self.origin_information @ step) / self.row_sd**2)

    def is_stale(self, gamma: Array) -> bool:
        return self.distance(gamma - self.linearised) > self.stale

    def evaluate(self, gamma: Array, with_information: bool) -> None:
        """Make the linearisation exact at ``gamma``, with fresh information or Broyden's update."""
        matrix, mixing, linear = self.coordinates.matrix, self.coordinates.mixing, self.linear
        if self.equations.is_linear:
            linear.level, self.evaluated = self._origin_level, gamma
            return
        equations = self.equations.coarser if self._roughness(gamma) == HOPELESS_SHARE else self.equations
        if with_information:
            mean, information = equations.linearise(matrix @ gamma)
            mean, information = mean @ mixing, self.coordinates.information(information)
        else:
            mean = equations.mean(matrix @ gamma) @ mixing
            step = gamma - self.evaluated
            if (length := self.distance(step)) > 10 * self.tolerance and np.isfinite(mean).all():
                linear.add_to_information(
                    linear.level - linear.times(gamma) - mean, step * (self.step_scale / length) ** 2
                )
            information = linear.information
        level = mean + information @ gamma
        if not np.isfinite(level).all():
            raise Unsettled
        linear.level, linear.information, self.evaluated = level, information, gamma
        if with_information:
            self.linearised = gamma

    def _violation(self, at: Position) -> float:
        scaled = self.linear.residual(at) * self.residual_scale
        return float(np.sqrt(scaled @ scaled))

    @np.errstate(all="ignore")
    def _advance(self, point: Point, limit: float) -> Point:
        """The solution at the next drop, or at ``limit`` if that comes first."""
        linear = self.linear
        linear.weights = point.weights
        kept = self.coordinates.norms(point.gamma)[:-1] > 0
        if ((point.weights[:-1] == 0) & ~self._needed(kept)).any():
            # A parent that is free with no child to serve is offered its penalty again soon.
            limit = min(limit, point.lam * 1.1)
        lam = point.lam or min(1e-9 * self.coordinates.norms(point.gamma)[:-1].max(), limit)
        try:
            at, pinned = self._forecast(linear.lift(point.gamma, lam), kept, limit)
            at = self.correct(at, pinned, (point.lam, limit))
            if (roughness := self._roughness(at.gamma)) and at.lam < limit:
                further = linear.settle(linear.lift(at.gamma, min(at.lam * (1 + roughness / 2), limit)))[0]
                at = further if ((further.zones > 0) == (at.zones > 0)).all() else at
            return replace(self.keep_hierarchy(at), rough=bool(roughness), hopeless=roughness == HOPELESS_SHARE)
        except Unsettled:
            return self._recover(point, min(max(self.forecast_lam, point.lam) * 1.05, limit))

    def _forecast(self, at: Position, kept: Array, limit: float) -> tuple[Position, int | None]:
        """Walk up in lambda to the first drop. Also gives the group that slid, not jumped, to zero."""
        linear = self.linear
        # What the last correction left over must not bring a dropped group back.
        linear.level = linear.level - linear.residual(at)
        jumped = False
        for _ in range(200 + 20 * len(kept)):
            alive, self.forecast_lam = at.zones[:-1] > 0, at.lam
            if (gone := kept & ~alive).any():
                nearest = np.argmax(gone * at.norms[:-1] / (linear.weights[:-1] + 1e-150))
                return at, None if jumped else int(nearest)
            if at.lam >= limit:
                return at, None
            kept, jumped = alive, False
            if (travelled := self.distance(at.gamma - self.evaluated)) > 0.9 * self.radius:
                self.evaluate(at.gamma, self.is_stale(at.gamma))
                self.radius = (
                    self.radius * 2
                    if self._violation(at) < max(0.02, 2 * self._roughness(at.gamma)) * travelled
                    else self.trust
                )
            newton, tangent, stable = linear.directions(at)
            if not stable or np.abs(newton).max() > 1e-4 * at.lam:
                settled, jumped = linear.settle(at)
                # The linearisation may overstate a long jump, so one is taken in stages.
                at = self._towards(at, settled, 1.5 * self.radius) if jumped else settled
                continue
            step = max(linear.reach(at, tangent, 1.0, MARGIN), at.lam * MARGIN / 10)
            lam = min(at.lam + step, limit)
            if not np.isfinite(lam):
                lam = 2 * at.lam
            moved = linear.at(at.z + newton + (lam - at.lam) * tangent, lam)
            at = self._towards(at, moved, self.radius)
        raise Unsettled

    def _towards(self, at: Position, target: Position, most: float) -> Position:
        """The target, or the point on the way to it that is about ``most`` away."""
        if (share := most / (self.distance(target.gamma - at.gamma) + 1e-300)) > 0.99:
            return target
        return self.linear.at(at.z + share * (target.z - at.z), at.lam + share * (target.lam - at.lam))

    def correct(self, at: Position, pinned: int | None = None, bounds: tuple[float, float] = (0.0, np.inf)) -> Position:
        """Solve the true equations near ``at``; with ``pinned``, lambda moves to where that group drops."""
        linear = self.linear
        previous, slow = np.inf, False
        for attempt in range(MAX_CORRECTIONS):
            roughness = self._roughness(at.gamma)
            self.evaluate(at.gamma, (slow and not (roughness and attempt % 4)) or self.is_stale(at.gamma))
            violation = self._violation(at)
            # Badly conditioned data put a floor of rounding error under the violation.
            if violation < self.tolerance or (slow and previous / 2 < violation < 100 * self.tolerance):
                return at
            slow, previous = violation > 0.3 * previous, violation
            moved = None
            if pinned is not None and attempt < 10 and not at.zones[pinned]:
                moved = linear.pin(at, pinned)
            if moved is None or not bounds[0] < moved.lam <= bounds[1]:
                moved, pinned = linear.settle(at)[0], None
            elif (moved.zones != at.zones).any():
                moved = linear.settle(moved)[0]
            allowed = roughness * self.distance(at.gamma - self.origin.gamma)
            same = self._roughness(moved.gamma) == roughness and (attempt < 2 or roughness == HOPELESS_SHARE)
            if same and max(violation, self.distance(moved.gamma - at.gamma)) < allowed:
                return moved
            if slow and attempt > 10:
                moved = linear.at((moved.z + at.z) / 2, moved.lam)
            at = moved
        raise Unsettled

    def _needed(self, kept: Array) -> Array:
        return kept @ self.coordinates.parents if self._has_parents else np.zeros_like(kept)

    def keep_hierarchy(self, at: Position) -> Point:
        """Penalise parents whose children have gone; free those dropped from under a child."""
        linear, full = self.linear, self.coordinates.weights
        if self._has_parents:
            freed = (linear.weights[:-1] == 0) & self._needed(at.zones[:-1] > 0)
            while True:
                weights = np.where(np.append(freed, True), 0.0, full)
                if (weights != linear.weights).any():
                    linear.weights = weights
                    at = self.correct(linear.settle(linear.lift(at.gamma, at.lam))[0])
                kept = at.zones[:-1] > 0
                if not (orphaned := self._needed(kept) & ~kept).any():
                    break
                freed = freed | orphaned
        return Point(at.lam, at.gamma, linear.weights, linear.level - linear.times(at.gamma))

    def _recover(self, last: Point, lam: float) -> Point:
        """Try again a little further on, in short damped steps from the last good point."""
        linear = self.linear
        linear.weights = last.weights
        try:
            self.evaluate(last.gamma, with_information=True)
            at = linear.lift(last.gamma, lam)
            for _ in range(100):
                target = linear.settle(at)[0]
                if (travel := self.distance(target.gamma - at.gamma)) < STALE:
                    break
                at = self._towards(at, target, min(travel / 2, TRUST))
                self.evaluate(at.gamma, with_information=True)
            return self.keep_hierarchy(self.correct(target))
        except Unsettled:
            return Point(lam, last.gamma, last.weights)
