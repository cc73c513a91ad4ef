"""The score on one lattice, for rows that share an error law: psi = posterior' (s - a)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
BATCH, KEPT = 400_000, 20_000_000
#: The most Chebyshev points that a table is planned with, and how far the states may spread before it needs more.
MOST_POINTS, GROWTH = 160, 1.3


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
    #: The step, in ``units`` units, of a table of solutions to interpolate in. None solves each row's own.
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
        return replace(self, counts=np.minimum(self.counts, np.maximum(self.counts // 2, 4)))

    def states(self, c: Array) -> tuple[Array, Array]:
        """Each row's state in table steps, and the matrix that turns states back into coefficients."""
        to_state = self.units[: len(c), : len(c)] / (self.step or 1.0)
        to_state[1:] /= SLOPE_SHARE
        states = to_state @ c
        if self.likelihood.family.is_linear:
            # A Gaussian model's equation is the same at every level.
            states[0] = states[0].mean()
        return states, np.linalg.inv(to_state)

    @cached_property
    def _latest(self) -> dict[str, Any]:
        """The last evaluation, and its table with the box that it covers."""
        return {}

    def values(self, c: Array) -> Array:
        if not np.array_equal(c, self._latest.get("c", ())):
            self._latest.update(values=self._on_one_thread(c), c=c.copy())
        return self._latest["values"].copy()

    def nearby(self, c: Array, axis: int) -> Array:
        """Along an axis that the table spans, it is read again and not solved again."""
        box = self._latest.get("box")
        spanned = box is not None and axis < box.shape[1] and box[1, axis] - box[0, axis] > 0.01
        latest, values = dict(self._latest), self._on_one_thread(c, spanned)
        self._latest.update(latest)
        return values

    def _on_one_thread(self, c: Array, same_table: bool = False) -> Array:
        # The solves are too small to share out, and NumPy's and SciPy's idle threads get in each other's way.
        with one_thread():
            return self._values(c, same_table)

    def _values(self, c: Array, same_table: bool) -> Array:
        mean, phi = self.likelihood.split(c)
        values = np.full(c.shape, np.nan)
        if not (np.isfinite(c).all() and self.least_dispersion < phi < np.inf):
            return values
        try:
            if self.counts is not None:
                return self._by_chebyshev(mean, phi, same_table)
            table, stencil = self._table(mean, phi) if self.step else (None, None)
            for number, part in enumerate(self._parts):
                window = self._windows[number] if self._windows else self._window(part)
                posterior, values[:, part] = self._expected_score(window, part, mean[:, part], phi)
                if table is None or stencil is None:
                    own = self._solve(mean[:, part], phi, part)
                    index, weights = np.arange(len(own))[:, None], np.ones((len(own), 1))
                else:
                    own, index, weights = table, stencil.index[part], stencil.weights[part]
                values[:, part] -= _interpolated(own, index, weights, window.nodes, posterior)
        except OverflowError:
            self._latest.clear()
            values[:] = np.nan
        return values

    def _by_chebyshev(self, mean: Array, phi: float, same_table: bool) -> Array:
        assert self.counts is not None and self.widths is not None
        states, to_coefficients = self.states(mean)
        box = self._latest["box"] if same_table else box_of(states)
        # The points allow for some growth. Beyond that they are multiplied, in steps so that the score stays smooth.
        counts = self.counts * np.maximum(np.ceil((box[1] - box[0]) / (GROWTH * self.widths)), 1)
        if counts.prod() > MOST_POINTS * 20:
            raise OverflowError("the coefficients have run away")
        points, weights = chebyshev_grid(states, box, counts.astype(int))
        values, by_cell = np.empty((len(self.units), len(self.rows))), isinstance(self.likelihood.density, Binomial)
        if not same_table:
            self._latest.update(table=self._solve(to_coefficients @ points, phi, None, by_cell), box=box)
        table = self._latest["table"]
        if by_cell:
            for part, cells in self._cells:
                each = (cells @ table.reshape(cells.shape[1], -1)).reshape(cells.shape[0], len(values), -1)
                values[:, part] = np.einsum("rks,rs->kr", each, np.ascontiguousarray(weights[:, part].T))
            return values
        table = np.ascontiguousarray(table.transpose(1, 2, 0))
        for number, part in enumerate(self._parts):
            window = self._windows[number] if self._windows else self._window(part)
            posterior, values[:, part] = self._expected_score(window, part, mean[:, part], phi)
            each = _sparse_rows(posterior, window.nodes, len(table)) @ table.reshape(len(table), -1)
            values[:, part] -= np.einsum("rks,sr->kr", each.reshape(len(each), len(values), -1), weights[:, part])
        return values

    @cached_property
    def _cells(self) -> list[tuple[slice, Any]]:
        """For a binomial response, each row's shares of the pairs of a cell and an outcome, in batches."""
        cells, shares = self.lattice.cells(self.observed)
        outcomes = self.trials + 1
        cells = cells * outcomes + self.likelihood.y[self.rows, None].astype(int)
        size = outcomes * int(np.prod([len(axis.cells) for axis in self.lattice.axes]))
        return [(part, _sparse_rows(shares[part], cells[part], size)) for part in chunks(len(self.rows), 1000)]

    def _table(self, mean: Array, phi: float) -> tuple[Array, Stencil]:
        states, to_coefficients = self.states(mean)
        if np.ptp(states, axis=1).max() > 1e5:
            raise OverflowError("the coefficients have run away")
        stencil = cubic_stencil(states)
        return self._solve(to_coefficients @ stencil.nodes, phi, None), stencil

    @cached_property
    def _window_size(self) -> int:
        return int(np.prod([2 * axis.width for axis in self.lattice.axes]))

    @cached_property
    def _parts(self) -> list[slice]:
        size = (
            self._window_size
            if self.step or self.counts is not None
            else max(self._window_size, len(self.lattice.log_mass))
        )
        return list(chunks(len(self.rows), BATCH // 4 // size))

    @cached_property
    def _windows(self) -> list[_Window]:
        affordable = len(self.rows) * self._window_size * (2 + len(self.units) / 2) <= KEPT
        return [self._window(part) for part in self._parts] if affordable else []

    def _window(self, part: slice) -> _Window:
        nodes, kernel, shares = self.lattice.windows(self.observed[:, part])
        if self.shared is not None:
            surface = self.shared.pick(nodes)
        else:
            x = np.repeat(self.observed[:, part, None], nodes.shape[1], axis=2)
            x[self.lattice.active] = self.lattice.points[:, nodes]
            surface = self.likelihood.predictor.at(x, self.rows[part])
        return _Window(nodes, kernel, shares, self.lattice.log_mass[nodes], self.lattice.taper[nodes], surface)

    def _model_at(self, surface: Surface, c: Array, log_mass: Array) -> tuple[Array, Array, Array, Array]:
        """eta, mu, the gradient and the log mass, with no mass outside the formula's domain."""
        eta, gradient = surface.evaluate(c)
        if not (defined := np.isfinite(eta)).all():
            eta = np.where(defined, eta, np.median(eta[defined]) if defined.any() else np.nan)
            gradient, log_mass = np.nan_to_num(gradient, posinf=0, neginf=0), np.where(defined, log_mass, -200.0)
        eta = self.likelihood.bounded(eta)
        return eta, self.likelihood.family.mean(eta), gradient, log_mass

    def _expected_score(self, window: _Window, part: slice, c: Array, phi: float) -> tuple[Array, Array]:
        """The posterior of the true value over the window, and the error-free score's mean under it."""
        likelihood, rows = self.likelihood, self.rows[part]
        eta, mu, gradient, log_mass = self._model_at(window.surface, c, window.log_mass)
        joint = likelihood.density.log_density(likelihood.y[rows, None], mu, phi, np.array(self.trials)) + log_mass
        joint = np.exp(np.maximum(joint - joint.max(axis=1, keepdims=True), -400.0))
        marginal = np.einsum("rqj,rj->rq", window.kernel, joint) + 1e-300
        posterior = joint * np.einsum("rqj,rq->rj", window.kernel, window.shares / marginal)
        return posterior, likelihood.averaged(rows, posterior * window.taper, eta, mu, gradient, phi)

    def response_nodes(self, mu: Array, phi: float) -> tuple[Array, Array]:
        return self.likelihood.density.nodes(float(mu.min()), float(mu.max()), phi, self.trials)

    def on_lattice(self, c: Array, part: Rows | None) -> tuple[Array, Array, Array, Array]:
        """``_model_at`` on every node, for states ``c``: those of the rows ``part``, or a table's."""
        surface = self.shared
        if surface is None:
            assert part is not None
            x = self.lattice.true_values(self.observed[:, part])
            surface = self.likelihood.predictor.at(x, self.rows[part])
        return self._model_at(surface, c, self.lattice.log_mass[None])

    def _solve(self, c: Array, phi: float, part: slice | None, by_cell: bool = False) -> Array:
        """The solution a for each state, (states, nodes, scores); or u itself, (cells, y, scores, states)."""
        likelihood, trials = self.likelihood, np.array(self.trials)
        eta, mu, gradient, log_mass = self.on_lattice(c, part)
        gradient = np.broadcast_to(gradient, (len(gradient), *eta.shape)).T
        eta, mu, mass = eta.T, mu.T, np.exp(np.broadcast_to(log_mass, eta.shape)).T
        if not np.isfinite(mu).all():
            raise OverflowError("the mean is not finite")
        per_state = self.equation.work * len(self.response_nodes(mu[:, 0], phi)[0])
        self.spend(float(per_state) * c.shape[1])
        solutions = []
        for batch in chunks(c.shape[1], BATCH // per_state):
            y, weights = (nodes[:, None] for nodes in self.response_nodes(mu[:, batch], phi))
            own_eta, own_mu = eta[:, None, batch], mu[:, None, batch]
            joint = likelihood.density.log_density(y, own_mu, phi, trials)
            joint = np.exp(np.maximum(joint - joint.max(axis=1, keepdims=True), -80.0)) * weights
            joint = joint * (mass[:, None, batch] / joint.sum(axis=1, keepdims=True))
            scores = likelihood.mean_score(y, trials, own_eta, own_mu, phi)[..., None] * gradient[:, None, batch]
            if likelihood.joint:
                scores = np.concatenate([scores, likelihood.dispersion_score(y, own_mu, phi)[..., None]], axis=3)
            scores = scores * self.lattice.taper[:, None, None, None]
            solution = self.equation.solve(joint, scores)
            solutions.append(self.equation.by_cell(joint, scores, solution) if by_cell else solution)
        return np.concatenate(solutions, axis=3 if by_cell else 0)


def _sparse_rows(entries: Array, columns: Array, width: int) -> Any:
    starts = np.arange(len(entries) + 1) * entries[0].size
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(entries), width))


def _interpolated(table: Array, index: Array, weights: Array, nodes: Array, posterior: Array) -> Array:
    """sum_s sum_j weights[i, s] posterior[i, j] table[index[i, s], nodes[i, j]], as (scores, rows)."""
    states, size, scores = table.shape
    entries = weights[:, :, None] * posterior[:, None, :]
    columns = (index * size)[:, :, None] + nodes[:, None, :]
    return (_sparse_rows(entries, columns, states * size) @ table.reshape(-1, scores)).T
