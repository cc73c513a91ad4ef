"""Choosing a point of the path, and the solution there."""

import copy
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, inverse
from .._threads import one_thread
from ..exceptions import NoRootError
from ..progress import Tick
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .homotopy import MANY
from .losses import LOSSES
from .lqa import ridge
from .options import Choice, Options
from .penalised import PenalisedPath
from .pool import Pool
from .refits import RefittedPath
from .rough import is_clear_winner, survives_polishing
from .strides import NO_WINDOW, Gait, window_for
from .table import PathTable, Row, best_row, table_of
from .terms import Terms


@dataclass(frozen=True)
class Solution:
    """The solution at one point of the path. ``chosen_by`` is a criterion's name, "lam" or "refit"."""

    lam: float
    df: float
    chosen_by: str
    #: All the parameters, (d,), and the inverse information of their penalised equations, (d, d).
    params: Array
    bread: Array
    #: For each parameter: whether it is in the model, and whether the penalty still pulls on it.
    kept: Array
    shrunk: Array


class Selector:
    """The choice among a full fit's terms, under one set of options. ``kind`` replaces the path that those imply."""

    def __init__(
        self, full: FullFit, terms: Terms, options: Options, tick: Tick, kind: type[PenalisedPath] | None = None
    ) -> None:
        self.full = full
        self.terms = terms
        self.options = options
        #: None if nothing is penalised.
        self.penalised: PenalisedPath | None = None
        candidates = 0
        if coordinates := self._coordinates():
            kind = kind or (RefittedPath if options.relax else PenalisedPath)
            self.penalised = kind(full, coordinates, options, tick)
            candidates = sum(len(columns) for columns in coordinates.columns)
        self.pool = Pool.whole(terms.names, terms.of_coefficients, candidates)
        #: A long path with no window, and where its strides ended, by whether it may leap.
        self._in_strides: dict[bool, tuple[PathTable, set[float]]] = {}

    def _coordinates(self) -> Coordinates | None:
        options = self.options
        weights = self.terms.weights(options.keep, options.penalty_weights)
        if not (options.penalty and weights.any()):
            return None
        self.full.refuse_exact_fit()
        coordinates = Coordinates(self.full.root.information, self.terms, weights, options.scale == "information")
        return coordinates if len(coordinates.terms) else None

    @property
    def sample_size(self) -> float:
        """The criteria's n."""
        if self.penalised is None:
            return self.full.sample_size
        return self.penalised.loss.sample_size

    def _row(self, lam: float) -> Row:
        if self.penalised:
            return self.penalised.row(lam)
        full = self.full
        loss = LOSSES[self.options.loss].unpenalised(full)
        coefs = full.root.params[: full.reported]
        return Row(lam, full.df, loss, True, coefs, np.ones(full.reported, dtype=bool), np.zeros(0))

    def table(self, lambdas: list[float]) -> PathTable:
        """The path at those values."""
        return table_of([self._row(lam) for lam in lambdas])

    def _lambdas(self) -> list[float]:
        if self.penalised:
            return self.penalised.lambdas()
        if self.options.lam is not None:
            return self.options.lam.tolist()
        return [0.0]

    @cached_property
    def path(self) -> PathTable:
        """The points among which a criterion chooses."""
        # Each step is too small to share out, and NumPy's and SciPy's waiting threads get in each other's way.
        has_many_small_solves = self.full.reported > MANY or self.full.equations.costly_information
        with one_thread() if has_many_small_solves else nullcontext():
            return self.table(self._lambdas())

    def estimate(self, choice: Choice) -> Solution:
        """The solution at the point that is chosen."""
        if self.penalised and self.options.lam is None:
            self._resolve_for(self.penalised, choice.criterion)
        lam, chosen_by = choice.lam, "lam"
        if lam is None:
            lam, chosen_by = self._best_lambda(choice.criterion), choice.criterion
        elif lam and self.penalised and self.penalised.is_rough:
            self._restart_in_full(self.penalised)
        row = self._row(lam)
        if not row.converged:
            raise NoRootError(f"The penalised equations could not be solved at lam={lam:g}. Try another value.")
        if choice.refit:
            return self._unpenalised(row.kept, 0.0, "refit")
        if self.penalised is None or lam == 0:
            return self._unpenalised(row.kept, lam, chosen_by)
        return self._shrunk(self.penalised, row, chosen_by)

    def _resolve_for(self, path: PenalisedPath, criterion: str) -> None:
        """Find every drop where that criterion could choose. The path then does not depend on earlier choices."""
        if not path.is_long:
            return
        for leaps in (True, False):
            if leaps not in self._in_strides:
                self._walk_in(path, Gait(leaps, NO_WINDOW))
                self._in_strides[leaps] = self.path, path.strides.ends
            table, ends = self._in_strides[leaps]
            window = window_for(criterion, self.pool, table, self.sample_size, ends)
            if window[0] > 0:
                break
        self._walk_in(path, Gait(leaps, window))

    def _walk_in(self, path: PenalisedPath, gait: Gait) -> None:
        if gait != path.gait:
            path.restart_with(gait)
            vars(self).pop("path", None)

    def _unpenalised(self, kept: Array, lam: float, chosen_by: str) -> Solution:
        params, bread, free = self.full.restricted(kept)
        df = self.full.df - np.count_nonzero(~free)
        return Solution(lam, df, chosen_by, params, bread, free, shrunk=np.zeros_like(free))

    def _shrunk(self, path: PenalisedPath, row: Row, chosen_by: str) -> Solution:
        point, coordinates = path.point_at(row.lam), path.coordinates
        params = coordinates.matrix @ point.gamma
        kept = coordinates.active(point.gamma)
        pull = ridge(path.solver.penalty, coordinates, point) * kept
        information = coordinates.information(self.full.equations.linearise(params)[1]) + np.diag(pull)
        bread = coordinates.matrix[:, kept] @ inverse(information[kept][:, kept]) @ coordinates.mixing[:, kept].T
        return Solution(row.lam, float(row.df), chosen_by, params, bread, kept, shrunk=pull > 0)

    def _best_lambda(self, criterion: str) -> float:
        """A rough path stands only if its choice is beyond doubt. Otherwise it is walked again, in full."""
        best = best_row(self.pool.scores(self.path, criterion, self.sample_size))
        if self.penalised and self.penalised.is_rough and not self._confirm(self.penalised, best, criterion):
            self._restart_in_full(self.penalised)
            return self._best_lambda(criterion)
        return float(self.path["lam"][best])

    def _restart_in_full(self, path: PenalisedPath) -> None:
        path.restart_in_full()
        vars(self).pop("path", None)

    def _confirm(self, path: PenalisedPath, best: int, criterion: str) -> bool:
        if not is_clear_winner(path, self.path, best, self.pool.price(criterion, self.sample_size)):
            return False
        point = path.point_at(self.path["lam"][best])
        if not (point.rough and point.lam):
            return True
        if not survives_polishing(path, point):
            return False
        # The row's score stays, so that the choice does. Earlier results may hold the old table.
        polished = path.row(point.lam)
        self.path = copy.deepcopy(self.path)
        self.path["coefs"][best] = polished.coefs
        self.path["sizes"][best] = polished.sizes
        return True
