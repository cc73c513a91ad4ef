"""Selection from start to finish: solve the path, score it, and estimate at any point of it."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, inverse, symmetric
from .._threads import one_thread
from ..exceptions import NoRootError
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .criteria import Freedom, price, scores
from .homotopy import MANY
from .losses import LOSSES, Loss
from .lqa import lqa_grid, ridge, solve_lqa
from .options import Choice, Options
from .path import PathSolver, Point
from .terms import Terms

#: How far a rough point may be off: as a share of its loss or its distance from the full fit; in deviance, if near.
DOUBT, TIE = 0.3, 0.1


@dataclass(frozen=True)
class Estimate:
    """The solution at one point of the path. ``chosen_by`` is a criterion's name, "lam" or "refit"."""

    lam: float
    df: float
    chosen_by: str
    params: Array
    bread: Array
    #: For each parameter: whether it is in the model, and whether the penalty still pulls on it.
    kept: Array
    shrunk: Array


def best_row(scores: Array) -> int:
    """An unconverged point has no score, and is never chosen."""
    if np.isnan(scores).all():
        raise NoRootError("The penalised equations were solved at none of the values of lam. Try others.")
    return int(np.nanargmin(scores))


class Selector:
    """The path of a full fit under one set of options. ``tick`` is called for each point solved."""

    #: If the terms are those that passed a screen, what ``Record.screening`` is to hold.
    screening: dict[str, Any] | None = None
    #: Whether the path's points are the refits of its sets of terms.
    refits = False
    _hurried = False

    def __init__(self, full: FullFit, terms: Terms, options: Options, tick: Callable[[], None]) -> None:
        self.full, self.terms, self.options, self.tick = full, terms, options, tick
        self.solver: PathSolver | None = None
        weights = terms.weights(options.keep, options.penalty_weights)
        if options.penalty and weights.any():
            full.refuse_exact_fit()
            coordinates = Coordinates(full.root.information, terms, weights, options.scale == "information")
            if len(coordinates.terms):
                self.loss = self._new_loss(coordinates)
                coordinates.weights[:-1] *= self.loss.term_weights()
                # Where each evaluation is dear, a point is solved in full only if it matters.
                hurried = full.equations.costly_information and (options.loss, options.solver) == ("quasi", "auto")
                hurried = hurried and not full.sampling.is_clustered and options.lam is None and not options.relax
                self.solver = PathSolver(full.root, coordinates, options.penalty)
                self._start_walk(hurried)
                rows = full.nobs * self.sample_size / full.sample_size
                self._freedom = Freedom(rows * symmetric(self.solver.origin_information))

    @property
    def sample_size(self) -> float:
        """The criteria's n."""
        return self.loss.sample_size if self.solver else self.full.sample_size

    def _new_loss(self, coordinates: Coordinates) -> Loss:
        return LOSSES[self.options.loss](self.full, coordinates)

    def _start_walk(self, hurried: bool) -> None:
        """The walk from drop to drop has a solver of its own, so that it can pause while others are sought."""
        assert self.solver
        self._walk = PathSolver(self.full.root, self.solver.coordinates, self.solver.penalty, hurried).drops()
        self._hurried = hurried
        self._solved: dict[float, Point] = {}
        self._drops: list[Point] = []
        self._converged: list[Point] = []

    def _stop_hurrying(self) -> None:
        assert self.solver
        self._start_walk(False)
        self.loss = self._new_loss(self.solver.coordinates)
        for derived in ("path", "lambdas"):
            self.__dict__.pop(derived, None)

    def drops_until(self, lam: float) -> list[Point]:
        """The path's drops, solved no further than the first that is beyond ``lam``."""
        while not (self._drops and self._drops[-1].lam > lam) and (point := next(self._walk, None)):
            self._drops.append(point)
            self._converged += [point] * point.converged
            self.tick()
        return self._drops

    def each_drop(self) -> Iterator[Point]:
        """Each is solved only when it is asked for."""
        count, lam = 0, -1.0
        while count < len(drops := self.drops_until(lam)):
            yield drops[count]
            count, lam = count + 1, drops[count].lam

    @property
    def drops(self) -> list[Point]:
        return self.drops_until(np.inf)

    def point_at(self, lam: float) -> Point:
        assert self.solver
        if lam not in self._solved:
            lqa = self.options.solver == "lqa"
            self._solved[lam] = solve_lqa(self.solver, lam) if lqa else self.solver.point_at(lam, self.drops_until(lam))
            self.tick()
        return self._solved[lam]

    @cached_property
    def lambdas(self) -> list[float]:
        if self.options.lam is not None:
            return self.options.lam.tolist()
        if self.solver is None:
            return [0.0]
        if self.options.solver == "lqa":
            return lqa_grid(self.drops)
        self._solved |= {point.lam: point for point in self.drops}
        return [point.lam for point in self.drops]

    def _drops_below(self, lam: float) -> Iterator[Point]:
        self.drops_until(lam)
        yield from self._converged[: bisect_left(self._converged, lam, key=lambda point: point.lam)]

    def table(self, lambdas: list[float]) -> dict[str, Array]:
        """A row for each lambda. "deviance" is the loss, and "sizes" are the terms as the penalty sees them."""
        full, rows = self.full, []
        for lam in lambdas:
            params, df, converged = full.root.params, full.df, True
            kept, sizes = np.ones(len(params), dtype=bool), np.zeros(0)
            if self.solver:
                point, coordinates = self.point_at(lam), self.solver.coordinates
                params, converged = coordinates.matrix @ point.gamma, point.converged
                kept, sizes = coordinates.active(point.gamma), coordinates.sizes(point.gamma)
                df = self._freedom.of(kept, ridge(self.solver.penalty, coordinates, point)) + full.df_shift
            if not converged:
                loss, params, sizes = np.nan, params * np.nan, sizes * np.nan
            elif self.solver:
                loss = self.loss.at(point, self._drops_below(lam))
            else:
                loss = LOSSES[self.options.loss].unpenalised(full)
            rows.append((lam, df, loss, converged, params[: full.reported], kept[: full.reported], sizes))
        names = ("lam", "df", "deviance", "converged", "coefs", "kept", "sizes")
        return {name: np.array(column) for name, column in zip(names, zip(*rows))}

    @cached_property
    def path(self) -> dict[str, Array]:
        # Each step is too small to share out, and NumPy's and SciPy's idle threads get in each other's way.
        with one_thread() if self.full.reported > MANY else nullcontext():
            return self.table(self.lambdas)

    def _rewrite_row(self, row: int) -> None:
        """For a point that has been solved again. Its score stays, so that the choice does."""
        again = self.table([self.path["lam"][row]])
        self.path = {name: column.copy() for name, column in self.path.items()}
        for name in ("coefs", "sizes"):
            self.path[name][row] = again[name][0]

    def _best_lambda(self, criterion: str) -> float:
        """A hurried path stands only if its choice is beyond doubt. Otherwise it is walked again, in full."""
        path, size = self.path, self.sample_size
        candidates = sum(map(len, self.solver.coordinates.columns)) if self.solver else 0
        candidates = self.screening["candidates"] if self.screening else candidates
        best = best_row(scores(path, criterion, size, candidates, self.screening))
        if self._hurried and not self._confirm(best, price(criterion, size, candidates, self.screening)):
            self._stop_hurrying()
            return self._best_lambda(criterion)
        return float(path["lam"][best])

    def _confirm(self, best: int, each: float) -> bool:
        """Solve that row in full, and say whether it is still the same fit and no rough row could beat it."""
        assert self.solver
        path, solver = self.path, self.solver
        points = [self.point_at(lam) for lam in path["lam"]]
        behind = path["deviance"] + each * path["df"] - path["deviance"][best] - each * path["df"][best]
        doubt = np.where([own.hopeless for own in points], DOUBT * (path["deviance"] - path["deviance"][0]), TIE)
        if not np.delete(behind > doubt, best).all() or points[best].hopeless:
            return False
        if (rough := points[best]).rough and rough.lam:
            exact = self._solved[rough.lam] = solver.polished(rough, rough.lam)
            moved, whole = (solver.distance(exact.gamma - own.gamma) for own in (rough, solver.origin))
            if not exact.converged or ((exact.gamma == 0) != (rough.gamma == 0)).any() or moved > DOUBT * whole:
                return False
            self._rewrite_row(best)
        return True

    def estimate(self, choice: Choice) -> Estimate:
        full, lam, chosen_by = self.full, choice.lam, "lam"
        if lam is None:
            lam, chosen_by = self._best_lambda(choice.criterion), choice.criterion
        elif lam and self._hurried:
            self._stop_hurrying()
        row = self.table([lam])
        if not row["converged"][0]:
            raise NoRootError(f"The penalised equations could not be solved at lam={lam:g}. Try another value.")
        if choice.refit or self.solver is None or lam == 0:
            params, bread, free = full.restricted(row["kept"][0])
            lam, chosen_by = (0.0, "refit") if choice.refit else (lam, chosen_by)
            return Estimate(lam, full.df - np.count_nonzero(~free), chosen_by, params, bread, free, np.zeros_like(free))
        point, coordinates = self.point_at(lam), self.solver.coordinates
        params, kept = coordinates.matrix @ point.gamma, coordinates.active(point.gamma)
        pull = ridge(self.solver.penalty, coordinates, point) * kept
        information = coordinates.information(full.equations.linearise(params)[1]) + np.diag(pull)
        bread = coordinates.matrix[:, kept] @ inverse(information[kept][:, kept]) @ coordinates.mixing[:, kept].T
        return Estimate(lam, float(row["df"][0]), chosen_by, params, bread, kept, pull > 0)
