"""The score on one lattice, for rows that share an error law: psi = posterior' (s - a)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._arrays import Array, Rows, chunks
from ..._threads import one_thread
from ..base import Differenced, Score
from ..likelihood import Likelihood
from ..predictor import Surface
from .integral import IntegralEquation
from .lattice import Lattice
from .table import Stencil, cubic_stencil

#: A slope's table step as a share of the level's, finer because x lies up to several SDs out.
SLOPE_SHARE = 0.6
#: Array elements in one batch, and in the windows that are kept between evaluations.
BATCH, KEPT = 400_000, 20_000_000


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
    #: Told of the array elements that each solve is about to take, so that it can stop a search that runs away.
    spend: Callable[[float], None] = lambda _: None

    def take(self, rows: Rows) -> Score:
        return replace(self, rows=self.rows[rows], observed=self.observed[:, rows])

    def states(self, c: Array) -> tuple[Array, Array]:
        """Each row's state in table steps, and the matrix that turns states back into coefficients."""
        to_state = self.units[: len(c), : len(c)] / (self.step or 1.0)
        to_state[1:] /= SLOPE_SHARE
        states = to_state @ c
        if self.likelihood.family.is_linear:
            # A Gaussian model's equation is the same at every level.
            states[0] = states[0].mean()
        return states, np.linalg.inv(to_state)

    def values(self, c: Array) -> Array:
        if len(self.lattice.axes) > 1:
            return self._values(c)
        # Banded solves are too small to share out, and NumPy's and SciPy's idle threads get in each other's way.
        with one_thread():
            return self._values(c)

    def _values(self, c: Array) -> Array:
        mean, phi = self.likelihood.split(c)
        values = np.full(c.shape, np.nan)
        if not (np.isfinite(c).all() and self.least_dispersion < phi < np.inf):
            return values
        try:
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
            values[:] = np.nan
        return values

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
        size = self._window_size if self.step else max(self._window_size, len(self.lattice.log_mass))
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

    def _solve(self, c: Array, phi: float, part: slice | None) -> Array:
        """The solution a for each state, (states, nodes, scores)."""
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
            solutions.append(self.equation.solve(joint, scores * self.lattice.taper[:, None, None, None]))
        return np.concatenate(solutions)


def _interpolated(table: Array, index: Array, weights: Array, nodes: Array, posterior: Array) -> Array:
    """sum_s sum_j weights[i, s] posterior[i, j] table[index[i, s], nodes[i, j]], as (scores, rows)."""
    states, size, scores = table.shape
    entries = weights[:, :, None] * posterior[:, None, :]
    columns = (index * size)[:, :, None] + nodes[:, None, :]
    starts = np.arange(len(entries) + 1) * entries[0].size
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(entries), states * size))
    return (matrix @ table.reshape(-1, scores)).T
