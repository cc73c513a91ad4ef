"""Crossing the dense end of a long path in strides, each of which drops many terms."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from .homotopy import NoStableSolution
from .path import PathSolver, Point
from .pool import Pool
from .table import PathTable

#: With no more penalised terms than this left, every drop is found. They are cheap, and the summary lists them.
FEW_TERMS = 20
#: A stride multiplies lambda by this, which gives a path some fifteen of them.
GROWTH = 1.4
#: The first ends where this share of the terms are within the penalty's reach.
FIRST_SHARE = 0.25
#: A stride that fails, or leaves under half the terms, is tried so many times in all, each time half as long.
TRIES = 3
MAX_LINEARISATIONS = 40
#: Once a linearisation moves the solution less than this many row SDs, the terms have all but settled.
NEARLY_SETTLED = 1e-2

#: The values of lambda between which every drop is to be found.
Window = tuple[float, float]
NO_WINDOW = (np.inf, np.inf)
EVERYWHERE = (0.0, np.inf)


def _terms_left(solver: PathSolver, point: Point) -> int:
    """How many of the penalised terms are in the model."""
    return int(np.count_nonzero(solver.coordinates.norms(point.gamma)[:-1]))


class Strides:
    """The ``Stride`` of a ``solver`` while many terms are left, outside the ``window``."""

    def __init__(self, solver: PathSolver, window: Window) -> None:
        self.solver = solver
        self.window = window
        #: The values of lambda at which strides have ended.
        self.ends: set[float] = set()

    def __call__(self, point: Point, limit: float) -> Point | None:
        left = _terms_left(self.solver, point)
        low, high = self.window
        if left <= FEW_TERMS or low <= point.lam < high or not point.converged:
            return None
        lam = min(self._next_lambda(point), limit)
        reached = None
        for _ in range(TRIES):
            with suppress(NoStableSolution):
                reached = self._solved(point, lam)
                if lam == limit or 2 * _terms_left(self.solver, reached) >= left:
                    break
            lam = (point.lam + lam) / 2
        if reached is None:
            self.solver.linear.weights = point.weights
            self.solver.evaluate(point.gamma, with_information=True)
        else:
            self.ends.add(reached.lam)
        return reached

    def _next_lambda(self, point: Point) -> float:
        if point.lam:
            return GROWTH * point.lam
        norms = self.solver.coordinates.norms(point.gamma)[:-1]
        sizes, _ = self.solver.penalty.corners()
        reach = max(sizes[-1], 1.0)
        return float(np.quantile(norms / point.weights[:-1], FIRST_SHARE)) / reach

    @np.errstate(all="ignore")
    def _solved(self, start: Point, lam: float) -> Point:
        """Newton's method, in which each linearisation is solved by descent."""
        solver, linear = self.solver, self.solver.linear
        linear.weights = start.weights
        gamma = start.gamma
        for _ in range(MAX_LINEARISATIONS):
            if solver.distance(gamma - solver.evaluated):
                solver.evaluate(gamma, solver.is_stale(gamma))
            at, _ = linear.descend(linear.lift(gamma, lam))
            travel = solver.distance(at.gamma - gamma)
            if solver.equations.is_linear or travel < NEARLY_SETTLED:
                return solver.keep_hierarchy(solver.correct(at))
            gamma = at.gamma
        raise NoStableSolution


def window_for(criterion: str, pool: Pool, table: PathTable, sample_size: float, ends: Collection[float]) -> Window:
    """The span of the strides within which that criterion's best point could lie. They end at the ``ends``.

    No point within a stride fits better than its start, or has fewer degrees of freedom than its end.
    """
    at_best = table.copy()
    at_best["deviance"] = np.fmin(table["deviance"], np.roll(table["deviance"], 1))
    at_best["df"] = np.fmin(table["df"], np.roll(table["df"], 1))
    least = np.nanmin(pool.scores(table, criterion, sample_size))
    could_win = pool.scores(at_best, criterion, sample_size) <= least
    rows = np.flatnonzero(could_win & np.isin(table["lam"], list(ends)))
    if not len(rows):
        return NO_WINDOW
    return float(table["lam"][rows[0] - 1]), float(table["lam"][rows[-1]])
