"""The path of the penalised equations, from nothing dropped to everything dropped.

A linearisation of psi forecasts the next drop (``homotopy``); evaluations of psi itself then
correct the forecast until the optimality conditions hold.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from ..solving.root import Root
from .coordinates import Coordinates
from .homotopy import MARGIN, Homotopy, NoStableSolution, Position
from .penalties import Penalty
from .shortcuts import FAR_SHARE, Shortcuts

#: Distances are in row SDs. A forecast may travel TRUST before psi is consulted, and the information is
#: recomputed once it is STALE away, or COSTLY_STALE if Broyden's updates are much the cheaper.
TRUST = 0.2
STALE = 0.03
COSTLY_STALE = 0.5
#: Psi is consulted at this share of the trust radius, since a step that is cut at the radius may fall just short of it.
#: If the forecast missed by under GOOD_FORECAST of its travel, the radius doubles.
NEARLY_AT_RADIUS = 0.9
GOOD_FORECAST = 0.02
#: A step that would go this share of the way goes all of it.
NEARLY_THERE = 0.99
#: With a Newton step above this share of lambda, a forecast is off its path, and settles before it goes on.
OFF_PATH = 1e-4
#: Values of lambda that differ by this share are the same but for rounding.
SAME_LAMBDA = 1e-12
MAX_CORRECTIONS = 60
#: A correction is slow if it leaves over this share of the violation.
SLOW = 0.3
#: After this many corrections lambda stays put, and slow steps are halved in case they cycle.
PATIENCE = 10
#: Badly conditioned data put a floor of rounding error under the violation. It may be this many tolerances.
ROUNDING_FLOOR = 100
#: The path is given up after more than this many points running have failed to converge.
MAX_FAILURES = 5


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
    out_of_contention: bool = False

    @property
    def converged(self) -> bool:
        """Whether the equations were solved here."""
        return self.psi is not None


#: From a point, the next one, at a lambda no greater than the limit; or None to leave that to the next drop.
Stride = Callable[[Point, float], Point | None]


def no_stride(point: Point, limit: float) -> None:
    return None


class PathSolver:
    """A solver of the penalised equations mean(psi) = p'(beta), Ma and Li's (2.2), as lambda grows.

    With ``approximate``, it takes the ``Shortcuts``. ``descends`` is as in ``Homotopy``.
    """

    def __init__(
        self, root: Root, coordinates: Coordinates, penalty: Penalty, descends: bool, approximate: bool = False
    ) -> None:
        self.equations = root.equations
        self.coordinates = coordinates
        self.penalty = penalty
        self._has_parents = bool(coordinates.parents.any())
        self.linear = Homotopy(penalty, coordinates, descends)
        gamma = np.linalg.solve(coordinates.matrix, root.params)
        self.origin = Point(0.0, gamma, coordinates.weights, np.zeros(len(gamma)))
        self.origin_information = coordinates.information(root.information)
        self.row_sd = self.equations.row_sd(root.params)
        self.step_scale = np.sqrt(np.abs(np.diag(self.origin_information))) / self.row_sd
        self.residual_scale = 1 / (self.step_scale * self.row_sd**2)
        self.tolerance = max(1e-8, 10 * self.equations.precision)
        self.stale = COSTLY_STALE if self.equations.costly_information else STALE
        self.trust = np.inf if self.equations.is_linear else TRUST
        self.radius = self.trust
        #: How far the latest forecast got.
        self.forecast_lam = 0.0
        self._shortcuts: Shortcuts | None = None
        if approximate:
            self._shortcuts = Shortcuts(gamma, self.origin_information, self.equations.nobs, self.row_sd)
        self.rewind()

    def rewind(self) -> None:
        """Make the linearisation the one at the unpenalised root."""
        self._origin_level = self.origin_information @ self.origin.gamma
        self.linear.level = self._origin_level
        self.linear.information = self.origin_information
        self.linear.weights = self.origin.weights
        #: Where psi was last evaluated, and where its information was.
        self.evaluated = self.origin.gamma
        self.linearised = self.origin.gamma

    def drops(self, stride: Stride = no_stride) -> Iterator[Point]:
        """The unpenalised root, then the solution just after each drop, or wherever ``stride`` goes instead."""
        self.rewind()
        point = self.origin
        yield point
        failures = 0
        for _ in range(20 + 10 * len(point.weights)):
            if not self.coordinates.penalised_norms(point.gamma).any() or failures > MAX_FAILURES:
                return
            if self._shortcuts is not None and point.converged:
                penalised = self.coordinates.group < len(self.coordinates.terms)
                left = int(np.count_nonzero(point.gamma[penalised]))
                self._shortcuts.passed(point.gamma, left)
            before = point
            point = stride(point, np.inf) or self._advance(point, np.inf)
            failures = 0 if point.converged else failures + 1
            if not (point.out_of_contention and np.array_equal(point.gamma != 0, before.gamma != 0)):
                yield point
        yield Point(point.lam * (1 + MARGIN), point.gamma, point.weights)

    def point_at(self, lam: float, known: Iterable[Point], stride: Stride = no_stride) -> Point:
        """The solution at ``lam``, continued from the last of the ``known`` points below it."""
        below = [point for point in known if point.converged and point.lam <= lam * (1 + SAME_LAMBDA)]
        point = below[-1]
        is_there = abs(point.lam - lam) <= SAME_LAMBDA * lam
        if is_there or not self.coordinates.penalised_norms(point.gamma).any():
            if point.rough and point.gamma is not self.origin.gamma:
                return self.polished(point, lam)
            return replace(point, lam=lam)
        self.evaluate(point.gamma, with_information=True)
        while point.lam < lam:
            point = stride(point, lam) or self._advance(point, lam)
        return point

    @np.errstate(all="ignore")
    def polished(self, point: Point, lam: float) -> Point:
        """A rough point, solved in full."""
        self.linear.weights = point.weights
        try:
            self.evaluate(point.gamma, with_information=True)
            at = self.linear.solve_from(point.gamma, lam)
            return self.keep_hierarchy(self.correct(at))
        except NoStableSolution:
            return self._recover(point, lam)

    def distance(self, step: Array) -> float:
        """The length of a step in gamma, in row SDs."""
        scaled = step * self.step_scale
        return float(np.sqrt(scaled @ scaled))

    def _roughness(self, gamma: Array) -> float:
        """The share of its distance from the root to which a point here is solved; 0 is in full."""
        if self._shortcuts is None:
            return 0.0
        return self._shortcuts.roughness(gamma, self.distance(gamma - self.origin.gamma))

    def is_stale(self, gamma: Array) -> bool:
        """Whether the information was computed too far from ``gamma`` to serve there."""
        return self.distance(gamma - self.linearised) > self.stale

    def evaluate(self, gamma: Array, with_information: bool) -> None:
        """Make the linearisation exact at ``gamma``, with fresh information or Broyden's update."""
        linear = self.linear
        equations = self.equations
        if equations.is_linear:
            linear.level = self._origin_level
            self.evaluated = gamma
            return
        if self._roughness(gamma) == FAR_SHARE:
            equations = equations.coarser
        params = self.coordinates.matrix @ gamma
        if with_information:
            mean, information = equations.linearise(params)
            mean = mean @ self.coordinates.mixing
            information = self.coordinates.information(information)
        else:
            mean = equations.mean(params) @ self.coordinates.mixing
            self._broyden_update(gamma, mean)
            information = linear.information
        level = mean + information @ gamma
        if not np.isfinite(level).all():
            raise NoStableSolution
        linear.level = level
        linear.information = information
        self.evaluated = gamma
        if with_information:
            self.linearised = gamma

    def _broyden_update(self, gamma: Array, mean: Array) -> None:
        """Change the information so that it would have forecast ``mean``, unless the step is too short to tell."""
        step = gamma - self.evaluated
        length = self.distance(step)
        if length > 10 * self.tolerance and np.isfinite(mean).all():
            miss = self.linear.level - self.linear.times(gamma) - mean
            self.linear.add_to_information(miss, step * (self.step_scale / length) ** 2)

    def _violation(self, at: Position) -> float:
        """How far the optimality conditions are from holding, in row SDs."""
        scaled = self.linear.residual(at) * self.residual_scale
        return float(np.sqrt(scaled @ scaled))

    @np.errstate(all="ignore")
    def _advance(self, point: Point, limit: float) -> Point:
        """The solution at the next drop, or at ``limit`` if that comes first."""
        linear = self.linear
        linear.weights = point.weights
        norms = self.coordinates.penalised_norms(point.gamma)
        kept = norms > 0
        freed = point.weights[:-1] == 0
        if (freed & ~self._needed(kept)).any():
            # A parent that is free with no child to serve is offered its penalty again soon.
            limit = min(limit, point.lam * 1.1)
        lam = point.lam
        if lam == 0:
            lam = min(1e-9 * norms.max(), limit)
        try:
            at, pinned = self._forecast(linear.lift(point.gamma, lam), kept, limit)
            at = self.correct(at, pinned, (point.lam, limit))
            roughness = self._roughness(at.gamma)
            if roughness > 0 and at.lam < limit:
                # A rough point stops a little past its drop, unless that changes the terms.
                further = linear.solve_from(at.gamma, min(at.lam * (1 + roughness / 2), limit))
                if np.array_equal(further.zones > 0, at.zones > 0):
                    at = further
            return replace(self.keep_hierarchy(at), rough=roughness > 0, out_of_contention=roughness == FAR_SHARE)
        except NoStableSolution:
            reached = max(self.forecast_lam, point.lam)
            return self._recover(point, min(reached * 1.05, limit))

    def _forecast(self, at: Position, kept: Array, limit: float) -> tuple[Position, int | None]:
        """The first drop on the way up in lambda, and the group that slid to zero there, if it did not jump."""
        linear = self.linear
        # What the last correction left over must not bring a dropped group back.
        linear.level = linear.level - linear.residual(at)
        jumped = False
        for _ in range(200 + 20 * len(kept)):
            self.forecast_lam = at.lam
            alive = at.zones[:-1] > 0
            gone = kept & ~alive
            if gone.any():
                if jumped:
                    return at, None
                weights = linear.weights[:-1] + 1e-150
                nearness_to_edge = gone * at.norms[:-1] / weights
                return at, int(np.argmax(nearness_to_edge))
            if at.lam >= limit:
                return at, None
            kept = alive
            self._check_forecast(at)
            at, jumped = self._forecast_step(at, limit)
        raise NoStableSolution

    def _check_forecast(self, at: Position) -> None:
        """Consult psi if the forecast has gone as far as it is trusted, and revise that trust."""
        travelled = self.distance(at.gamma - self.evaluated)
        if travelled > NEARLY_AT_RADIUS * self.radius:
            self.evaluate(at.gamma, self.is_stale(at.gamma))
            allowed = max(GOOD_FORECAST, 2 * self._roughness(at.gamma)) * travelled
            if self._violation(at) < allowed:
                self.radius *= 2
            else:
                self.radius = self.trust

    def _forecast_step(self, at: Position, limit: float) -> tuple[Position, bool]:
        """The next position on the linearisation's path, within the trust radius, and whether it was a jump."""
        linear = self.linear
        newton, tangent, stable = linear.directions(at)
        if not stable or np.abs(newton).max() > OFF_PATH * at.lam:
            settled, jumped = linear.settle(at)
            if jumped:
                # The linearisation may overstate a long jump, so one is taken in stages.
                settled = self._towards(at, settled, 1.5 * self.radius)
            return settled, jumped
        step = max(linear.reach(at, tangent, 1.0, MARGIN), at.lam * MARGIN / 10)
        lam = min(at.lam + step, limit)
        if not np.isfinite(lam):
            lam = 2 * at.lam
        moved = linear.at(at.z + newton + (lam - at.lam) * tangent, lam)
        return self._towards(at, moved, self.radius), False

    def _towards(self, at: Position, target: Position, most: float) -> Position:
        """The target, or the point on the way to it that is about ``most`` away."""
        share = most / (self.distance(target.gamma - at.gamma) + 1e-300)
        if share > NEARLY_THERE:
            return target
        z = at.z + share * (target.z - at.z)
        lam = at.lam + share * (target.lam - at.lam)
        return self.linear.at(z, lam)

    def correct(self, at: Position, pinned: int | None = None, bounds: tuple[float, float] = (0.0, np.inf)) -> Position:
        """The true equations' solution near ``at``. With ``pinned``, lambda moves to where that group drops."""
        linear = self.linear
        previous = np.inf
        slow = False
        for attempt in range(MAX_CORRECTIONS):
            roughness = self._roughness(at.gamma)
            # Slow progress calls for fresh information, which a rough point gets only every fourth time.
            may_refresh = roughness == 0 or attempt % 4 == 0
            self.evaluate(at.gamma, with_information=(slow and may_refresh) or self.is_stale(at.gamma))
            violation = self._violation(at)
            is_at_floor = slow and previous / 2 < violation < ROUNDING_FLOOR * self.tolerance
            if violation < self.tolerance or is_at_floor:
                return at
            slow = violation > SLOW * previous
            previous = violation

            moved = None
            if pinned is not None and attempt < PATIENCE and at.zones[pinned] == 0:
                moved = linear.pin(at, pinned)
            if moved is None or not bounds[0] < moved.lam <= bounds[1]:
                moved, _ = linear.settle(at)
                pinned = None
            elif (moved.zones != at.zones).any():
                moved, _ = linear.settle(moved)

            # A rough point's correction goes unchecked if it is small beside the distance from the root.
            may_skip_check = roughness == FAR_SHARE or (roughness > 0 and attempt < 2)
            if may_skip_check and self._roughness(moved.gamma) == roughness:
                allowed = roughness * self.distance(at.gamma - self.origin.gamma)
                if max(violation, self.distance(moved.gamma - at.gamma)) < allowed:
                    return moved
            if slow and attempt > PATIENCE:
                moved = linear.at((moved.z + at.z) / 2, moved.lam)
            at = moved
        raise NoStableSolution

    def _needed(self, kept: Array) -> Array:
        """A mask of the groups that are parents of those ``kept``."""
        if not self._has_parents:
            return np.zeros_like(kept)
        return kept @ self.coordinates.parents

    def keep_hierarchy(self, at: Position) -> Point:
        """The point, after penalising parents whose children have gone and freeing those dropped from under a child."""
        linear = self.linear
        if self._has_parents:
            kept = at.zones[:-1] > 0
            freed = (linear.weights[:-1] == 0) & self._needed(kept)
            while True:
                weights = np.where(np.append(freed, True), 0.0, self.coordinates.weights)
                if (weights != linear.weights).any():
                    linear.weights = weights
                    at = self.correct(linear.solve_from(at.gamma, at.lam))
                kept = at.zones[:-1] > 0
                missing_parents = self._needed(kept) & ~kept
                if not missing_parents.any():
                    break
                freed = freed | missing_parents
        psi = linear.level - linear.times(at.gamma)
        return Point(at.lam, at.gamma, linear.weights, psi)

    def _recover(self, last: Point, lam: float) -> Point:
        """Try again a little further on, in short damped steps from the last good point."""
        linear = self.linear
        linear.weights = last.weights
        try:
            self.evaluate(last.gamma, with_information=True)
            at = linear.lift(last.gamma, lam)
            for _ in range(100):
                target, _ = linear.settle(at)
                travel = self.distance(target.gamma - at.gamma)
                if travel < STALE:
                    break
                at = self._towards(at, target, min(travel / 2, TRUST))
                self.evaluate(at.gamma, with_information=True)
            return self.keep_hierarchy(self.correct(target))
        except NoStableSolution:
            return Point(lam, last.gamma, last.weights)
