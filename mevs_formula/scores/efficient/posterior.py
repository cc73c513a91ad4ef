"""The score on one lattice, for rows that share an error distribution: psi = posterior' (s - a)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Array, Rows, chunks
from ..._threads import one_thread
from ...families.densities import Binomial
from ..base import Differenced, Score
from ..likelihood import Likelihood
from ..predictor import Surface
from .integral import IntegralEquation
from .lattice import Lattice
from .table import Stencil, box_of, chebyshev_grid, cubic_stencil

#: A slope's table step as a share of the level's, finer because x lies up to several SDs out.
SLOPE_SHARE = 0.6
#: Array elements in one batch, and in the windows that are kept between evaluations.
BATCH = 400_000
KEPT = 20_000_000
#: The most Chebyshev points that a table is planned with, and how far the states may spread before it needs more.
MOST_POINTS = 160
GROWTH = 1.3
#: A search has run away if its table would need more Chebyshev points than this, or span more even steps.
RUNAWAY_POINTS = 20 * MOST_POINTS
RUNAWAY_STEPS = 1e5
#: Along an axis where a table is narrower than this, it is solved again for a derivative and not interpolated.
LEAST_SPAN = 0.01


class _Model(NamedTuple):
    """The error-free model at some nodes. Arrays are (rows or 1, nodes), and eta's gradient has K first."""

    eta: Array
    mu: Array
    gradient: Array
    log_mass: Array


@dataclass
class _Latest:
    """The last evaluation, and the last Chebyshev table with the box that it covers."""

    evaluation: tuple[Array, Array] | None = None
    table: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class _Window:
    """The nodes within reach of each of some rows; see ``Lattice.windows``."""

    nodes: Array
    kernel: Array
    shares: Array
    log_mass: Array
    taper: Array
    surface: Surface


@dataclass(frozen=True)
class LatticeScore(Differenced):
    """The locally efficient score in Ma and Li's (2.2), on one lattice: u = E[s - a(X) | W, Y].

    s is the error-free score, the mean is under the working density, and a solves E[u | X] = 0 at every node.
    """

    likelihood: Likelihood
    units: Array
    rows: Array
    observed: Array
    lattice: Lattice
    equation: IntegralEquation
    trials: int
    #: The predictor on the lattice, if it is the same for every row.
    shared: Surface | None
    #: Below this the lattice is too coarse for the response's noise.
    least_dispersion: float
    #: The step, in ``units`` units, of a table of solutions to interpolate in. None solves for each row.
    step: float | None = None
    #: In place of that: the Chebyshev points on each axis of the states, and the widths that they were chosen for.
    counts: Array | None = None
    widths: Array | None = None
    #: Told of the array elements that each solve is about to take, so that it can stop a search that runs away.
    spend: Callable[[float], None] = lambda _: None

    def take(self, rows: Rows) -> Score:
        return replace(self, rows=self.rows[rows], observed=self.observed[:, rows])

    def coarser(self) -> Score:
        if self.counts is None:
            return self
        halved = np.maximum(self.counts // 2, 4)
        return replace(self, counts=np.minimum(self.counts, halved))

    def states(self, c: Array) -> tuple[Array, Array]:
        """Each row's state in table steps, and the matrix that turns states back into coefficients."""
        size = len(c)
        to_state = self.units[:size, :size] / (self.step or 1.0)
        to_state[1:] /= SLOPE_SHARE
        states = to_state @ c
        if self.likelihood.family.is_linear:
            # A Gaussian model's equation is the same at every level.
            states[0] = states[0].mean()
        return states, np.linalg.inv(to_state)

    @cached_property
    def _latest(self) -> _Latest:
        return _Latest()

    def values(self, c: Array) -> Array:
        latest = self._latest
        if latest.evaluation is None or not np.array_equal(c, latest.evaluation[0]):
            values = self._on_one_thread(c)
            latest.evaluation = c.copy(), values
        return latest.evaluation[1].copy()

    def nearby(self, c: Array, axis: int) -> Array:
        """Along an axis that the table spans, it is read again and not solved again."""
        latest = self._latest
        before = replace(latest)
        values = self._on_one_thread(c, same_table=self._table_spans(axis))
        latest.evaluation = before.evaluation
        if before.table is not None:
            latest.table = before.table
        return values

    def _table_spans(self, axis: int) -> bool:
        if self._latest.table is None:
            return False
        _, box = self._latest.table
        low, high = box[:2]
        return axis < len(low) and high[axis] - low[axis] > LEAST_SPAN

    def _on_one_thread(self, c: Array, same_table: bool = False) -> Array:
        # The solves are too small to share out, and NumPy's and SciPy's waiting threads get in each other's way.
        with one_thread():
            return self._values(c, same_table)

    def _values(self, c: Array, same_table: bool) -> Array:
        """u, which is NaN where the coefficients are beyond what the lattice can serve."""
        mean, phi = self.likelihood.split(c)
        if not (np.isfinite(c).all() and self.least_dispersion < phi < np.inf):
            return np.full(c.shape, np.nan)
        try:
            if self.counts is not None:
                return self._by_chebyshev(mean, phi, same_table)
            if self.step:
                return self._by_even_table(mean, phi)
            return self._row_by_row(mean, phi)
        except OverflowError:
            self._latest.evaluation = None
            self._latest.table = None
            return np.full(c.shape, np.nan)

    def _empty_values(self) -> Array:
        return np.empty((len(self.units), len(self.rows)))

    def _row_by_row(self, mean: Array, phi: float) -> Array:
        """u, with the integral equation solved for every row."""
        values = self._empty_values()
        for part, window in self._each_window():
            posterior, expected = self._expected_score(window, part, mean[:, part], phi)
            solutions = self._solve(mean[:, part], phi, part)
            index = np.arange(len(solutions))[:, None]
            weights = np.ones(index.shape)
            values[:, part] = expected - _interpolated(solutions, index, weights, window.nodes, posterior)
        return values

    def _by_even_table(self, mean: Array, phi: float) -> Array:
        """u, with a interpolated by cubics in an evenly spaced table."""
        table, stencil = self._even_table(mean, phi)
        values = self._empty_values()
        for part, window in self._each_window():
            posterior, expected = self._expected_score(window, part, mean[:, part], phi)
            index = stencil.index[part]
            weights = stencil.weights[part]
            values[:, part] = expected - _interpolated(table, index, weights, window.nodes, posterior)
        return values

    def _even_table(self, mean: Array, phi: float) -> tuple[Array, Stencil]:
        states, to_coefficients = self.states(mean)
        if np.ptp(states, axis=1).max() > RUNAWAY_STEPS:
            raise OverflowError("the coefficients have run away")
        stencil = cubic_stencil(states)
        return self._solve(to_coefficients @ stencil.nodes, phi, None), stencil

    def _by_chebyshev(self, mean: Array, phi: float, same_table: bool) -> Array:
        """u, interpolated in a table on Chebyshev points: of u itself for a binomial response, and otherwise of a."""
        states, to_coefficients = self.states(mean)
        by_cell = isinstance(self.likelihood.density, Binomial)
        if same_table:
            assert self._latest.table is not None
            table, box = self._latest.table
            _, weights = chebyshev_grid(states, box, self._counts_for(box))
        else:
            box = box_of(states)
            points, weights = chebyshev_grid(states, box, self._counts_for(box))
            table = self._solve(to_coefficients @ points, phi, None, by_cell)
            self._latest.table = table, box
        if by_cell:
            return self._read_by_cell(table, weights)
        return self._read_by_node(table, weights, mean, phi)

    def _counts_for(self, box: Array) -> Array:
        """The Chebyshev points on each axis of a box."""
        assert self.counts is not None and self.widths is not None
        # The points allow for some growth. Beyond that they are multiplied, in steps so that the score stays smooth.
        outgrown = np.ceil((box[1] - box[0]) / (GROWTH * self.widths))
        counts = self.counts * np.maximum(outgrown, 1)
        if counts.prod() > RUNAWAY_POINTS:
            raise OverflowError("the coefficients have run away")
        return counts.astype(int)

    def _read_by_cell(self, table: Array, weights: Array) -> Array:
        """u, from its table (cells, y, scores, points) and the rows' weights (points, n)."""
        values = self._empty_values()
        for part, shares in self._cells:
            count, width = shares.shape
            at_points = shares @ table.reshape(width, -1)
            at_points = at_points.reshape(count, len(values), -1)
            row_weights = np.ascontiguousarray(weights[:, part].T)
            values[:, part] = np.einsum("rks,rs->kr", at_points, row_weights)
        return values

    def _read_by_node(self, table: Array, weights: Array, mean: Array, phi: float) -> Array:
        """u, from a's table (points, nodes, scores) and the rows' weights (points, n)."""
        values = self._empty_values()
        nodes = table.shape[1]
        table = np.ascontiguousarray(table.transpose(1, 2, 0)).reshape(nodes, -1)
        for part, window in self._each_window():
            posterior, expected = self._expected_score(window, part, mean[:, part], phi)
            at_points = _sparse_rows(posterior, window.nodes, nodes) @ table
            at_points = at_points.reshape(len(at_points), len(values), -1)
            values[:, part] = expected - np.einsum("rks,sr->kr", at_points, weights[:, part])
        return values

    @cached_property
    def _cells(self) -> list[tuple[slice, sparse.csr_array]]:
        """For a binomial response, each row's shares of the pairs of a cell and an outcome, in batches."""
        cells, shares = self.lattice.cells(self.observed)
        outcomes = self.trials + 1
        y = self.likelihood.y[self.rows, None].astype(int)
        pairs = cells * outcomes + y
        size = outcomes * int(np.prod([len(axis.cells) for axis in self.lattice.axes]))
        parts = chunks(len(self.rows), 1000)
        return [(part, _sparse_rows(shares[part], pairs[part], size)) for part in parts]

    @cached_property
    def _window_size(self) -> int:
        return int(np.prod([2 * axis.width for axis in self.lattice.axes]))

    @cached_property
    def _parts(self) -> list[slice]:
        """The batches of rows."""
        per_row = self._window_size
        if not self.step and self.counts is None:
            # With no table, each row has a solution on the whole lattice.
            per_row = max(per_row, len(self.lattice.log_mass))
        return list(chunks(len(self.rows), BATCH // 4 // per_row))

    @cached_property
    def _kept_windows(self) -> list[_Window]:
        """Every batch's window, or none if they would take too much memory."""
        elements = len(self.rows) * self._window_size * (2 + len(self.units) / 2)
        if elements > KEPT:
            return []
        return [self._window(part) for part in self._parts]

    def _each_window(self) -> Iterator[tuple[slice, _Window]]:
        if self._kept_windows:
            return zip(self._parts, self._kept_windows)
        return ((part, self._window(part)) for part in self._parts)

    def _window(self, part: slice) -> _Window:
        lattice = self.lattice
        nodes, kernel, shares = lattice.windows(self.observed[:, part])
        if self.shared is not None:
            surface = self.shared.pick(nodes)
        else:
            x = np.repeat(self.observed[:, part, None], nodes.shape[1], axis=2)
            x[lattice.active] = lattice.points[:, nodes]
            surface = self.likelihood.predictor.at(x, self.rows[part])
        return _Window(nodes, kernel, shares, lattice.log_mass[nodes], lattice.taper[nodes], surface)

    def _model_at(self, surface: Surface, c: Array, log_mass: Array) -> _Model:
        """The model on a surface, with no mass outside the formula's domain."""
        eta, gradient = surface.evaluate(c)
        defined = np.isfinite(eta)
        if not defined.all():
            stand_in = np.median(eta[defined]) if defined.any() else np.nan
            eta = np.where(defined, eta, stand_in)
            gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
            log_mass = np.where(defined, log_mass, -200.0)
        eta = self.likelihood.bounded(eta)
        return _Model(eta, self.likelihood.family.mean(eta), gradient, log_mass)

    def _expected_score(self, window: _Window, part: slice, c: Array, phi: float) -> tuple[Array, Array]:
        """The posterior of the true value over the window, and the error-free score's mean under it."""
        likelihood = self.likelihood
        rows = self.rows[part]
        eta, mu, gradient, log_mass = self._model_at(window.surface, c, window.log_mass)
        y = likelihood.y[rows, None]
        joint = likelihood.density.log_density(y, mu, phi, np.array(self.trials)) + log_mass
        joint = _relative_to_peak(joint, least_log=-400.0)
        marginal = np.einsum("rqj,rj->rq", window.kernel, joint) + 1e-300
        posterior = joint * np.einsum("rqj,rq->rj", window.kernel, window.shares / marginal)
        expected = likelihood.averaged(rows, posterior * window.taper, eta, mu, gradient, phi)
        return posterior, expected

    def response_nodes(self, mu: Array, phi: float) -> tuple[Array, Array]:
        """Nodes and weights that integrate over y for all of these means."""
        low = float(mu.min())
        high = float(mu.max())
        return self.likelihood.density.nodes(low, high, phi, self.trials)

    def on_lattice(self, c: Array, part: Rows | None) -> _Model:
        """The model on every node, for states ``c``: those of the rows ``part``, or a table's."""
        surface = self.shared
        if surface is None:
            assert part is not None
            x = self.lattice.true_values(self.observed[:, part])
            surface = self.likelihood.predictor.at(x, self.rows[part])
        return self._model_at(surface, c, self.lattice.log_mass[None])

    def _solve(self, c: Array, phi: float, part: slice | None, by_cell: bool = False) -> Array:
        """The solution a for each state, (states, nodes, scores); or u itself, (cells, y, scores, states)."""
        eta, mu, gradient, log_mass = self.on_lattice(c, part)
        # From here on, arrays are (nodes, y, states), as the integral equation has them.
        gradient = np.broadcast_to(gradient, (len(gradient), *eta.shape)).transpose(2, 0, 1)[:, None]
        mass = np.exp(np.broadcast_to(log_mass, eta.shape)).T[:, None]
        eta = np.ascontiguousarray(eta.T)[:, None]
        mu = np.ascontiguousarray(mu.T)[:, None]
        if not np.isfinite(mu).all():
            raise OverflowError("the mean is not finite")
        states = c.shape[1]
        y, _ = self.response_nodes(mu[:, :, 0], phi)
        per_state = self.equation.work * len(y)
        self.spend(float(per_state) * states)
        solve = self.equation.solve_by_cell if by_cell else self.equation.solve
        solutions = []
        for batch in chunks(states, BATCH // per_state):
            batch_mu = mu[:, :, batch]
            y, weights = self.response_nodes(batch_mu, phi)
            y = y[:, None]
            joint = self._joint(y, weights[:, None], batch_mu, mass[:, :, batch], phi)
            scores = self._error_free_scores(y, eta[:, :, batch], batch_mu, gradient[..., batch], phi)
            solutions.append(solve(joint, scores))
        if len(solutions) == 1:
            return solutions[0]
        states_axis = 3 if by_cell else 0
        return np.concatenate(solutions, axis=states_axis)

    def _joint(self, y: Array, weights: Array, mu: Array, mass: Array, phi: float) -> Array:
        """The probability of each node and y under the working density, (nodes, y, states)."""
        density = self.likelihood.density
        if isinstance(density, Binomial) and self.trials == 1:
            return np.concatenate([1 - mu, mu], axis=1) * mass
        joint = density.log_density(y, mu, phi, np.array(self.trials))
        joint = _relative_to_peak(joint, least_log=-80.0) * weights
        return joint * (mass / joint.sum(axis=1, keepdims=True))

    def _error_free_scores(self, y: Array, eta: Array, mu: Array, gradient: Array, phi: float) -> Array:
        """s, tapered, as (nodes, y, scores, states)."""
        likelihood = self.likelihood
        trials = np.array(self.trials)
        scores = likelihood.mean_score(y, trials, eta, mu, phi)[:, :, None] * gradient
        if likelihood.joint:
            for_dispersion = likelihood.dispersion_score(y, mu, phi)
            scores = np.concatenate([scores, for_dispersion[:, :, None]], axis=2)
        return scores * self.lattice.taper[:, None, None, None]


def _relative_to_peak(log_density: Array, least_log: float) -> Array:
    """A density over its largest value along axis 1, held above a floor so that nothing underflows."""
    peak = log_density.max(axis=1, keepdims=True)
    return np.exp(np.maximum(log_density - peak, least_log))


def _sparse_rows(entries: Array, columns: Array, width: int) -> sparse.csr_array:
    """A matrix whose row i has ``entries[i]`` in ``columns[i]``."""
    count = len(entries)
    starts = np.arange(count + 1) * entries[0].size
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(count, width))


def _interpolated(table: Array, index: Array, weights: Array, nodes: Array, posterior: Array) -> Array:
    """sum_s sum_j weights[i, s] posterior[i, j] table[index[i, s], nodes[i, j]], as (scores, rows)."""
    states, size, scores = table.shape
    entries = weights[:, :, None] * posterior[:, None, :]
    columns = (index * size)[:, :, None] + nodes[:, None, :]
    averaging = _sparse_rows(entries, columns, states * size)
    return (averaging @ table.reshape(-1, scores)).T
