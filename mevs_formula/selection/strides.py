"""Crossing the dense end of a long path in strides, each of which drops many terms."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .homotopy import NoStableSolution
from .path import PathSolver, Point
from .pool import Pool
from .table import PathTable

#: With no more penalised terms than this left, every drop is found. They are cheap, and the summary lists them.
FEW_TERMS = 20
#: A stride multiplies lambda by this, which gives a path some fifteen of them.
GROWTH = 1.4
#: A stride that fails, or leaves under this share of the terms, is tried again shorter, so many times in all.
LEAST_LEFT = 0.5
SHORTER = 0.7
TRIES = 6
#: The first stride ends where this share of the terms are within the penalty's reach.
FIRST_SHARE = 0.25
#: Or it is a leap, to this share, which leaves at least so many. It clears the part of the path that has many
#: solutions, and is slowest to solve.
LEAP_SHARE = 0.9
LEFT_BY_LEAP = 60
#: No term within a stride is taken to be worth more than this many times the mean of those in the next.
WORTH_MARGIN = 2
MAX_LINEARISATIONS = 40
#: Once a linearisation moves the solution less than this many row SDs, the terms have all but settled.
NEARLY_SETTLED = 1e-2

#: The values of lambda between which every drop is to be found.
Window = tuple[float, float]
NO_WINDOW = (np.inf, np.inf)
EVERYWHERE = (0.0, np.inf)


class Gait(NamedTuple):
    """How a path is walked: whether it may start with a leap, and where it takes no strides."""

    leaps: bool
    window: Window


class Strides:
    """The ``Stride`` of a ``solver`` while many terms are left, outside the gait's window."""

    def __init__(self, solver: PathSolver, gait: Gait) -> None:
        self.solver = solver
        self.gait = gait
        #: The values of lambda at which strides have ended.
        self.ends: set[float] = set()

    @np.errstate(all="ignore")
    def __call__(self, point: Point, limit: float) -> Point | None:
        left = self._terms_left(point.gamma)
        low, high = self.gait.window
        if left <= FEW_TERMS or low <= point.lam < high or not point.converged:
            return None
        lam, least_left = self._aim(point, left)
        lam = min(lam, limit)
        for forecast, at in reversed(self._forecasts(point, lam, limit, least_left)):
            try:
                reached = self._solved(forecast, at, point.weights)
            except NoStableSolution:
                self.solver.linear.weights = point.weights
                self.solver.evaluate(point.gamma, with_information=True)
            else:
                self.ends.add(reached.lam)
                return reached
        return None

    def _forecasts(self, point: Point, lam: float, limit: float, least_left: float) -> list[tuple[Array, float]]:
        """Solutions of the linearised equations, and their lambdas, which fall until enough terms are left."""
        forecasts = []
        for _ in range(TRIES):
            with suppress(NoStableSolution):
                gamma = self._descend(point.gamma, lam, point.weights)
                forecasts.append((gamma, lam))
                if lam == limit or self._terms_left(gamma) >= least_left:
                    break
            lam = point.lam + SHORTER * (lam - point.lam)
        return forecasts

    def _terms_left(self, gamma: Array) -> int:
        """How many of the penalised terms are in the model."""
        return int(np.count_nonzero(self.solver.coordinates.penalised_norms(gamma)))

    def _aim(self, point: Point, left: int) -> tuple[float, float]:
        """The lambda to try, and how many terms should be left there."""
        if point.lam:
            return GROWTH * point.lam, LEAST_LEFT * left
        if self.gait.leaps and LEAST_LEFT * left > LEFT_BY_LEAP:
            return self._reaching(point, LEAP_SHARE), LEFT_BY_LEAP
        return self._reaching(point, FIRST_SHARE), LEAST_LEFT * left

    def _reaching(self, point: Point, share: float) -> float:
        """The lambda at which the penalty pulls on that share of the terms."""
        norms = self.solver.coordinates.penalised_norms(point.gamma)
        sizes, _ = self.solver.penalty.corners()
        reach = max(sizes[-1], 1.0)
        return float(np.quantile(norms / point.weights[:-1], share)) / reach

    def _descend(self, gamma: Array, lam: float, weights: Array) -> Array:
        """The solution of the equations as they are linearised at ``gamma``."""
        solver, linear = self.solver, self.solver.linear
        if solver.distance(gamma - solver.evaluated):
            solver.evaluate(gamma, solver.is_stale(gamma))
        linear.weights = weights
        solution, _ = linear.descend(linear.lift(gamma, lam))
        return solution.gamma

    def _solved(self, gamma: Array, lam: float, weights: Array) -> Point:
        """Newton's method from a forecast, in which each linearisation is solved by descent."""
        solver = self.solver
        for _ in range(MAX_LINEARISATIONS):
            if solver.equations.is_linear or solver.distance(gamma - solver.evaluated) < NEARLY_SETTLED:
                return solver.keep_hierarchy(solver.correct(solver.linear.lift(gamma, lam)))
            gamma = self._descend(gamma, lam, weights)
        raise NoStableSolution


@np.errstate(all="ignore")
def window_for(criterion: str, pool: Pool, table: PathTable, sample_size: float, ends: Collection[float]) -> Window:
    """The span of the strides within which that criterion's best point could lie. They end at the ``ends``.

    No point within a stride fits better than its start. To fit as well, it needs the terms of the stride's end, and as
    many more as would make up the deviance if each were worth its most.
    """
    deviance, df = table["deviance"], table["df"]
    is_stride = np.isin(table["lam"], list(ends))
    rises = np.diff(deviance, prepend=np.nan)
    worth = np.where(is_stride, rises / -np.diff(df, prepend=np.nan), np.nan)
    most_worth = WORTH_MARGIN * np.maximum(worth, np.roll(worth, -1))
    extra_df = np.where((rises > 0) & (worth > 0) & (most_worth > 0), rises / most_worth, 0.0)

    at_best = table.copy()
    at_best["deviance"] = np.fmin(deviance, np.roll(deviance, 1))
    at_best["df"] = np.fmin(df + extra_df, np.roll(df, 1))
    scores = pool.scores(table, criterion, sample_size)
    could_win = np.fmin(scores, pool.scores(at_best, criterion, sample_size)) <= np.nanmin(scores)
    rows = np.flatnonzero(could_win & is_stride)
    if not len(rows):
        return NO_WINDOW
    return float(table["lam"][rows[0] - 1]), float(table["lam"][rows[-1]])
