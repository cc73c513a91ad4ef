"""Selection from start to finish: solve the path, score it, and estimate at any point of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, inverse, symmetric
from ..exceptions import NoRootError
from .coordinates import Coordinates, Grouping
from .criteria import degrees_of_freedom
from .equations import Restricted
from .full import FullFit
from .losses import LOSSES
from .lqa import lqa_grid, ridge, solve_lqa
from .options import Options
from .path import PathSolver, Point
from .root import find_root, is_stable


@dataclass(frozen=True)
class Estimate:
    lam: float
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
    def __init__(self, full: FullFit, grouping: Grouping | None, options: Options, tick: Callable[[], None]) -> None:
        """With no ``grouping`` nothing is penalised. ``tick`` is called for each point solved."""
        self.full, self.options, self.tick = full, options, tick
        self.solver: PathSolver | None = None
        if grouping and options.penalty and grouping.weights.any():
            coordinates = Coordinates(full.root.slope, grouping, options.scale == "information")
            if len(coordinates.terms):
                self.loss = LOSSES[options.loss](full, coordinates)
                coordinates.weights[:-1] *= self.loss.term_weights()
                self.solver = PathSolver(full.equations, full.root, coordinates, options.penalty)
        self._solved: dict[float, Point] = {}

    @cached_property
    def drops(self) -> list[Point]:
        assert self.solver
        points = []
        for point in self.solver.drops():
            points.append(point)
            self.tick()
        return points

    def point_at(self, lam: float) -> Point:
        assert self.solver
        if lam not in self._solved:
            lqa = self.options.solver == "lqa"
            self._solved[lam] = solve_lqa(self.solver, lam) if lqa else self.solver.point_at(lam, self.drops)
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
        yield from (point for point in self.drops if point.converged and point.lam < lam)

    def table(self, lambdas: list[float]) -> dict[str, Array]:
        """A row for each lambda. "deviance" is the loss, and "sizes" are the terms as the penalty sees them."""
        full = self.full
        rows = []
        for lam in lambdas:
            params, df, converged = full.root.params, full.df, True
            kept, sizes = np.ones(len(params), dtype=bool), np.zeros(0)
            if self.solver:
                point, coordinates = self.point_at(lam), self.solver.coordinates
                params, converged = coordinates.matrix @ point.gamma, point.converged
                kept, sizes = coordinates.active(point.gamma), coordinates.sizes(point.gamma)
                information = full.nobs * symmetric(self.solver.origin_slope)[kept][:, kept]
                pull = ridge(self.solver.penalty, coordinates, point)[kept]
                df = degrees_of_freedom(information, pull) + full.df_shift
            if not converged:
                loss, params, sizes = np.nan, params * np.nan, sizes * np.nan
            elif self.solver:
                loss = self.loss.at(point, self._drops_below(lam))
            else:
                loss = LOSSES[self.options.loss].unpenalised(full)
            rows.append((lam, df, loss, converged, params[: full.reported], kept[: full.reported], sizes))
        names = ("lam", "df", "deviance", "converged", "coefs", "kept", "sizes")
        return {name: np.array(column) for name, column in zip(names, zip(*rows))}

    def estimate(self, lam: float) -> Estimate:
        full = self.full
        if self.solver is None or lam == 0:
            every = np.ones(len(full.root.params), dtype=bool)
            return Estimate(lam, full.root.params, full.bread, every, ~every)
        point, coordinates = self.point_at(lam), self.solver.coordinates
        if not point.converged:
            raise NoRootError(f"The penalised equations could not be solved at lam={lam:g}. Try another value.")
        params, kept = coordinates.matrix @ point.gamma, coordinates.active(point.gamma)
        pull = ridge(self.solver.penalty, coordinates, point) * kept
        slope = coordinates.slope(full.equations.linearise(params)[1]) + np.diag(pull)
        bread = coordinates.matrix[:, kept] @ inverse(slope[kept][:, kept]) @ coordinates.mixing[:, kept].T
        return Estimate(lam, params, bread, kept, pull > 0)


def restricted_root(full: FullFit, kept: Array) -> tuple[Array, Array, Array]:
    """The unpenalised root with only the ``kept`` reported parameters: params, bread and what is free."""
    free = np.ones(len(full.root.params), dtype=bool)
    free[: len(kept)] = kept
    if free.all():
        return full.root.params, full.bread, free
    equations, block = Restricted(full.equations, free), np.ix_(free, free)
    start = inverse(full.root.slope[block]) @ (full.root.slope @ full.root.params)[free]
    root = find_root(equations, start)
    if not is_stable(root.slope):
        raise NoRootError("The selected terms have no stable root without the penalty. Keep the penalised fit.")
    bread = np.zeros_like(full.root.slope)
    bread[block] = inverse(root.slope)
    return equations.expand(root.params), bread, free


def refit(full: FullFit, kept: Array) -> Estimate:
    params, bread, free = restricted_root(full, kept)
    return Estimate(0.0, params, bread, free, np.zeros_like(free))
