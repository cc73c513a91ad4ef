"""The paper's profile estimator: equations (3.9) for the parameters, with the curves solved from (3.10)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array, take_rows
from ..scores.base import Score
from ..scores.system import Blocks, System
from .kernel import Windows
from .pairs import Batch, OnPairs, batches_of, on_pairs

MAX_LOCAL_STEPS = 60
#: The local fits stop at a step below these shares of a row's SD and of the longest step. Convergence is quadratic,
#: so what a step this short leaves is negligible.
LAST_STEP_IN_SDS = 1e-5
LAST_STEP_SHARE = 1e-3
#: The curves are themselves solved by iteration, which limits how closely the equations can be.
PRECISION = 1e-10


@dataclass
class KernelTerms:
    """All the kernel curves of a model, and the last local solution, from which the next starts."""

    windows: Windows
    #: Takes the curves' values at the nodes, end to end, to their sum in each row: sparse (n, values).
    to_rows: sparse.csr_array
    #: Takes out of each curve what ordinary parameters hold: its mean over the data, and any line.
    centring: Array
    #: The longest step that a local fit may take in eta.
    longest_step: float
    #: The local coefficients (nodes, local coefficients), the parameters they were solved at, and d theta / d params.
    theta: Array
    params: Array | None = None
    rates: Array | None = None

    def levels(self, local: Array) -> Array:
        """The curves' centred values from local coefficients, (nodes, local coefficients, ...)."""
        curves = len(self.centring) // len(local)
        by_curve = local[:, :curves].swapaxes(0, 1)
        end_to_end = by_curve.reshape(len(self.centring), *local.shape[2:])
        return self.centring @ end_to_end


class _LocalFit(NamedTuple):
    """The equations (3.10), linearised at their solution."""

    #: u_0 and its information, on the pairs.
    values: Array
    information: Array
    #: Each node's inverse information, and d theta / d params.
    solver: Array
    rates: Array


class Profile(System):
    """Ma and Li's equations (3.9), with the kernel curves solved from (3.10) at each value of the parameters."""

    def __init__(
        self, blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array, terms: KernelTerms
    ) -> None:
        super().__init__(blocks, score, weights, noise, ridge)
        windows = terms.windows
        self.terms = terms
        self.windows = windows
        self.precision = max(self.precision, PRECISION)
        self.is_linear = False
        self._batches = batches_of(windows, score)
        pair_weights = windows.kernel * take_rows(weights, windows.row)
        self.weighted_design = windows.design * pair_weights
        self._window_weights = windows.sums(pair_weights)
        self._largest_design = np.abs(windows.design).max(axis=1)
        self._solved: tuple[Array, Array] | None = None
        self._fitted: tuple[Array, _LocalFit] | None = None

    def _shift(self, theta: Array, batch: Batch) -> Array:
        """Each node's polynomial on its pairs."""
        theta_of_pair = theta[batch.nodes].T.repeat(batch.sizes, axis=1)
        return np.einsum("ap,ap->p", self.windows.design[:, batch.pairs], theta_of_pair)

    def _node_information(self, batch: Batch, of_level: Array) -> Array:
        """The information of a batch's equations, (nodes, local coefficients, local coefficients)."""
        design = self.windows.design[:, batch.pairs]
        information = np.empty((len(batch.sizes), len(design), len(design)))
        for a, weighted in enumerate(self.weighted_design[:, batch.pairs] * of_level):
            sums = np.add.reduceat(weighted * design[a:], batch.starts, axis=1).T
            information[:, a, a:] = information[:, a:, a] = sums
        return information

    def _local_equations(self, score: OnPairs, theta: Array) -> tuple[Array, Array]:
        """Each node's equations (3.10) and their information."""
        gradient = np.empty_like(theta)
        information = np.empty((*theta.shape, theta.shape[1]))
        for batch in self._batches:
            values, of_level = score.linearise_level(batch, self._shift(theta, batch))
            weighted = self.weighted_design[:, batch.pairs] * values
            gradient[batch.nodes] = np.add.reduceat(weighted, batch.starts, axis=1).T
            information[batch.nodes] = self._node_information(batch, of_level)
        return gradient, information

    @np.errstate(all="ignore")
    def solve_curves(self, params: Array) -> Array:
        """The local coefficients at every node, by Newton's method; NaN if it fails."""
        if self._solved is not None and np.array_equal(self._solved[0], params):
            return self._solved[1]
        terms = self.terms
        score = on_pairs(self.score, self.blocks.local(params))
        theta = terms.theta
        if terms.rates is not None and terms.params is not None:
            theta = theta + terms.rates @ (params - terms.params)
        step = np.zeros_like(theta)
        for _ in range(MAX_LOCAL_STEPS):
            gradient, information = self._local_equations(score, theta)
            lost = ~np.isfinite(gradient.sum(axis=1))
            if lost.any():
                # Nodes that have stepped outside the model go half of the way back.
                if not step[lost].any():
                    break
                step[lost] /= 2
                theta = theta - step * lost[:, None]
                continue
            try:
                step = np.linalg.solve(information, gradient[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
            change = np.abs(step) @ self._largest_design
            step /= np.maximum(change / terms.longest_step, 1.0)[:, None]
            theta = theta + step
            decrement = np.abs((step * gradient).sum(axis=1)) / self._window_weights
            gains_little = decrement.max() < (LAST_STEP_IN_SDS * self.noise) ** 2
            if gains_little and change.max() < LAST_STEP_SHARE * terms.longest_step:
                terms.theta = theta
                terms.params = params
                self._solved = params.copy(), theta
                return theta
        return np.full_like(theta, np.nan)

    def curves(self, params: Array) -> Array:
        """The curves' centred values at the nodes, end to end."""
        return self.terms.levels(self.solve_curves(params))

    def local(self, params: Array) -> Array:
        c = self.blocks.local(params)
        c[0] += self.terms.to_rows @ self.curves(params)
        return c

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        values = self.score.values(self.local(params)) * self.weights
        return self._penalised_mean(self.blocks.total(values), params)

    @cached_property
    def _columns(self) -> list[Array]:
        return [np.ascontiguousarray(matrix.T) for matrix in self.blocks.matrices]

    def _local_fit(self, params: Array) -> _LocalFit:
        """The last one is kept, since the sandwich and the degrees of freedom all ask for it at the root."""
        if self._fitted is None or not np.array_equal(self._fitted[0], params):
            self._fitted = params.copy(), self._linearise_locally(params)
        return self._fitted[1]

    @np.errstate(all="ignore")
    def _linearise_locally(self, params: Array) -> _LocalFit:
        windows = self.windows
        theta = self.solve_curves(params)
        c = self.blocks.local(params)
        score = on_pairs(self.score, c)
        values = np.empty(len(windows.row))
        local_information = np.empty((len(c), len(values)))
        of_level = local_information[0]
        by_node = []
        for batch in self._batches:
            pairs = batch.pairs
            values[pairs], local_information[:, pairs] = score.linearise(batch, self._shift(theta, batch))
            by_node.append(self._node_information(batch, of_level[pairs]))
        solver = np.linalg.inv(np.concatenate(by_node))
        # Minus the derivative of each node's equations in the parameters.
        cross = np.zeros((*solver.shape[:2], len(params)))
        for a, design in enumerate(self.weighted_design):
            for information, indices, columns in zip(local_information, self.blocks.indices, self._columns):
                cross[:, a, indices] += windows.matrix(design * information, self.nobs) @ columns
        return _LocalFit(values, of_level, solver, -solver @ cross)

    @np.errstate(all="ignore")
    def _global_fit(self, params: Array) -> tuple[Array, Array, Array]:
        """u and its information on the rows, weighted, and the equations' summed information in the curves' values."""
        values, local_information = self.score.linearise(self.local(params))
        values = values * self.weights
        local_information = local_information * self.weights
        on_level = self.blocks.rows(local_information[:, 0])
        on_curves = (self.terms.to_rows.T @ on_level).T
        return values, local_information, on_curves

    def linearise(self, params: Array) -> tuple[Array, Array]:
        if not np.isfinite(self.solve_curves(params)).all():
            size = len(params)
            return np.full(size, np.nan), np.full((size, size), np.nan)
        values, local_information, on_curves = self._global_fit(params)
        rates = self._local_fit(params).rates
        self.terms.rates = rates
        information = self.blocks.information(local_information) + on_curves @ self.terms.levels(rates)
        mean = self._penalised_mean(self.blocks.total(values), params)
        return mean, self._penalised_information(information)

    def _response_of_curves(self, solver: Array, values: Array) -> sparse.csr_array:
        """How each row's ``values`` move the uncentred curves, sparse (n, curve values)."""
        moves = np.einsum("pab,bp->ap", solver[self.windows.node], self.weighted_design * values)
        curves = len(self.terms.centring) // len(solver)
        by_curve = [self.windows.matrix(move, self.nobs) for move in moves[:curves]]
        return sparse.vstack(by_curve).T.tocsr()

    def curve_influence(self, params: Array) -> tuple[sparse.csr_array, Array]:
        """Each row's direct influence on the uncentred curves (n, values), and d curves / d params (values, d)."""
        fit = self._local_fit(params)
        direct = self._response_of_curves(fit.solver, fit.values)
        return direct, self.terms.levels(fit.rates)

    def rows(self, params: Array) -> Array:
        """L - U(Z) Psi of Theorem 4: a row also acts through the curves near it."""
        values, _, on_curves = self._global_fit(params)
        influence, _ = self.curve_influence(params)
        on_uncentred = on_curves @ self.terms.centring
        return self.blocks.rows(values) - influence @ on_uncentred.T

    def response(self, params: Array, gain: Array, rates: Array) -> Array:
        """``System.response``, followed by the change in the curves, through which the equations move too."""
        solver = self._local_fit(params).solver
        moves = self._response_of_curves(solver, gain[0][self.windows.row])
        curves = (moves.T @ rates.T).T @ self.terms.centring.T
        direct = super().response(params, gain, rates)
        _, _, on_curves = self._global_fit(params)
        through_curves = curves @ on_curves.T / self.nobs
        return np.hstack([direct - through_curves, curves])

    def freedom(self, params: Array) -> Array:
        """The trace of each curve's smoother, less what ``centring`` takes out."""
        fit = self._local_fit(params)
        response = self._response_of_curves(fit.solver, fit.information)
        leverage = response.multiply(self.terms.to_rows).sum(axis=0)
        removed = 1 - np.diag(self.terms.centring)
        by_value = np.asarray(leverage).ravel() - removed
        return by_value.reshape(-1, len(fit.solver)).sum(axis=1)
