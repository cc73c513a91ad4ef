"""The penalised path's points, each solved when it is first needed, and how well each fits."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._arrays import symmetric
from ..progress import Tick
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .criteria import Freedom
from .losses import LOSSES, Loss
from .lqa import lqa_grid, ridge, solve_lqa
from .options import Options
from .path import PathSolver, Point
from .strides import EVERYWHERE, FEW_TERMS, NO_WINDOW, Gait, Strides
from .table import Row


class PenalisedPath:
    """The path from a full fit, under options that have a penalty. ``tick`` is called for each point solved."""

    #: Whether its points are the refits of its sets of terms.
    refits: ClassVar[bool] = False

    def __init__(self, full: FullFit, coordinates: Coordinates, options: Options, tick: Tick) -> None:
        assert options.penalty
        self.full = full
        self.coordinates = coordinates
        self.options = options
        self.tick = tick
        self.loss = self._new_loss()
        coordinates.weights[:-1] *= self.loss.term_weights()
        #: Whether it has a dense end, to be crossed in strides outside the window.
        self.is_long = options.solver == "auto" and len(coordinates.terms) > FEW_TERMS
        self.solver = PathSolver(full.root, coordinates, options.penalty, self.is_long)
        self.gait = Gait(leaps=True, window=NO_WINDOW if self.is_long else EVERYWHERE)
        self._start_walk(rough=self._may_be_rough())
        effective_rows = full.nobs * self.loss.sample_size / full.sample_size
        self._freedom = Freedom(effective_rows * symmetric(self.solver.origin_information))

    def _new_loss(self) -> Loss:
        return LOSSES[self.options.loss](self.full, self.coordinates)

    def _may_be_rough(self) -> bool:
        """Where each evaluation is dear, the default path solves a point in full only if it matters."""
        options = self.options
        is_default = options.loss == "quasi" and options.solver != "lqa" and options.lam is None and not options.relax
        return is_default and self.full.equations.costly_information and not self.full.sampling.is_clustered

    def _start_walk(self, rough: bool) -> None:
        """The walk from drop to drop has a solver of its own, so that it can pause while other points are sought."""
        self.is_rough = rough
        walker = PathSolver(self.full.root, self.coordinates, self.solver.penalty, self.is_long, rough)
        self.strides = Strides(walker, self.gait)
        self._walk = walker.drops(self.strides)
        self._solved: dict[float, Point] = {}
        self._drops: list[Point] = []
        self._converged_drops: list[Point] = []

    def restart_in_full(self) -> None:
        """Forget a rough path, and solve every point in full from now on."""
        self._start_walk(rough=False)
        self.loss = self._new_loss()

    def restart_with(self, gait: Gait) -> None:
        """Forget the path, and walk it in that gait."""
        self.gait = gait
        self._start_walk(self.is_rough)
        self.loss = self._new_loss()

    def polish(self, rough: Point) -> Point:
        """Solve one rough point in full, and keep that in its place."""
        self._solved[rough.lam] = self.solver.polished(rough, rough.lam)
        return self._solved[rough.lam]

    def drops_until(self, lam: float) -> list[Point]:
        """The points at which terms drop out, solved no further than the first that is beyond ``lam``."""
        while not self._drops or self._drops[-1].lam <= lam:
            point = next(self._walk, None)
            if point is None:
                break
            self._drops.append(point)
            if point.converged:
                self._converged_drops.append(point)
            self.tick()
        return self._drops

    def each_drop(self) -> Iterator[Point]:
        """Each is solved only when it is asked for."""
        count, lam = 0, -1.0
        while count < len(self.drops_until(lam)):
            drop = self._drops[count]
            yield drop
            count += 1
            lam = drop.lam

    @property
    def drops(self) -> list[Point]:
        return self.drops_until(np.inf)

    def _drops_below(self, lam: float) -> Iterator[Point]:
        self.drops_until(lam)
        count = bisect_left(self._converged_drops, lam, key=lambda point: point.lam)
        yield from self._converged_drops[:count]

    def point_at(self, lam: float) -> Point:
        if lam not in self._solved:
            if self.options.solver == "lqa":
                self._solved[lam] = solve_lqa(self.solver, lam)
            else:
                strides = Strides(self.solver, self.gait)
                self._solved[lam] = self.solver.point_at(lam, self.drops_until(lam), strides)
            self.tick()
        return self._solved[lam]

    def lambdas(self) -> list[float]:
        """The values among which a criterion chooses."""
        if self.options.lam is not None:
            return self.options.lam.tolist()
        if self.options.solver == "lqa":
            return lqa_grid(self.drops)
        self._solved |= {point.lam: point for point in self.drops}
        return [point.lam for point in self.drops]

    def row(self, lam: float) -> Row:
        """The point at that lambda, with its loss."""
        point, coordinates = self.point_at(lam), self.coordinates
        reported = slice(self.full.reported)
        coefs = (coordinates.matrix @ point.gamma)[reported]
        kept = coordinates.active(point.gamma)
        sizes = coordinates.sizes(point.gamma)
        df = self._freedom.of(kept, ridge(self.solver.penalty, coordinates, point)) + self.full.df_shift
        if not point.converged:
            return Row(lam, df, np.nan, False, coefs * np.nan, kept[reported], sizes * np.nan)
        loss = self.loss.at(point, self._drops_below(lam))
        return Row(lam, df, loss, True, coefs, kept[reported], sizes)
