"""The paper's profile estimator: equations (3.9) for the parameters, with the curves solved from (3.10)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, chunks, take_rows
from ..scores.base import Score
from ..scores.system import CHUNK, Blocks, System
from .kernel import Windows


@dataclass
class KernelTerms:
    """All the kernel curves of a model, and the last local solution, from which the next starts."""

    windows: Windows
    #: Takes the curves' values at the nodes, end to end, to their sum in each row: sparse (n, values).
    to_rows: Any
    #: Takes out of each curve what ordinary parameters hold: its mean over the data, and any line.
    centring: Array
    #: The longest step that a local fit may take in eta.
    longest_step: float
    theta: Array
    params: Array | None = None
    rates: Array | None = None

    def levels(self, local: Array) -> Array:
        """The curves' centred values from local coefficients, (nodes, local coefficients, ...)."""
        curves = len(self.centring) // len(local)
        return self.centring @ local[:, :curves].swapaxes(0, 1).reshape(len(self.centring), *local.shape[2:])


class Profile(System):
    """Ma and Li's equations (3.9), with the kernel curves solved from (3.10) at each value of the parameters."""

    def __init__(
        self, blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array, terms: KernelTerms
    ) -> None:
        super().__init__(blocks, score, weights, noise, ridge)
        self.terms, self.windows = terms, terms.windows
        self.precision, self.is_linear = max(self.precision, 1e-10), False
        self.pair_score = score.take(self.windows.row)
        pair_weights = self.windows.kernel * take_rows(weights, self.windows.row)
        self.weighted_design, self._window_weights = self.windows.design * pair_weights, self.windows.sums(pair_weights)
        self._largest_design = np.abs(self.windows.design).max(axis=1)
        self._solved: tuple[Array, Array] | None = None

    @cached_property
    def _batches(self) -> list[tuple[slice, slice, Score]]:
        """Runs of nodes, with their pairs and score, small enough to stay in the processor's cache."""
        starts = self.windows.starts
        count = len(starts) - 1
        if not self.score.separable:
            return [(slice(0, count), slice(0, starts[-1]), self.pair_score)]
        runs = [
            (nodes, slice(starts[nodes.start], starts[nodes.stop]))
            for nodes in chunks(count, 2 * CHUNK * count // starts[-1])
        ]
        return [(nodes, pairs, self.pair_score.take(pairs)) for nodes, pairs in runs]

    def _on_pairs(self, base: Array, theta: Array, nodes: slice, pairs: slice) -> Array:
        c, sizes = base[:, pairs].copy(), np.diff(self.windows.starts)[nodes]
        c[0] += np.einsum("ap,ap->p", self.windows.design[:, pairs], theta[nodes].T.repeat(sizes, axis=1))
        return c

    def _local_equations(self, base: Array, theta: Array) -> tuple[Array, Array]:
        """Each node's equations (3.10) and their information."""
        gradient, information = np.empty_like(theta), np.empty((*theta.shape, theta.shape[1]))
        for nodes, pairs, score in self._batches:
            values, local_information = score.linearise_level(self._on_pairs(base, theta, nodes, pairs))
            weighted, starts = self.weighted_design[:, pairs], self.windows.starts[nodes] - pairs.start
            gradient[nodes] = np.add.reduceat(weighted * values, starts, axis=1).T
            products = (weighted * local_information)[:, None] * self.windows.design[:, pairs]
            information[nodes] = np.add.reduceat(products, starts, axis=2).transpose(2, 0, 1)
        return gradient, information

    def _base(self, params: Array) -> Array:
        return self.blocks.local(params).take(self.windows.row, axis=1)

    @np.errstate(all="ignore")
    def solve_curves(self, params: Array) -> Array:
        """The local coefficients at every node, by Newton's method; NaN if it fails."""
        if self._solved is not None and np.array_equal(self._solved[0], params):
            return self._solved[1]
        terms, base = self.terms, self._base(params)
        theta = terms.theta
        if terms.rates is not None and terms.params is not None:
            theta = theta + terms.rates @ (params - terms.params)
        step = np.zeros_like(theta)
        for _ in range(60):
            gradient, information = self._local_equations(base, theta)
            if (lost := ~np.isfinite(gradient.sum(axis=1))).any():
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
            # Convergence is quadratic, so what a step this short leaves is negligible.
            decrement = np.abs((step * gradient).sum(axis=1)) / self._window_weights
            if decrement.max() < (1e-6 * self.noise) ** 2 and change.max() < 1e-3 * terms.longest_step:
                terms.theta, terms.params = theta, params
                self._solved = params.copy(), theta
                return theta
        return np.full_like(theta, np.nan)

    def curves(self, params: Array) -> Array:
        return self.terms.levels(self.solve_curves(params))

    def local(self, params: Array) -> Array:
        c = self.blocks.local(params)
        c[0] += self.terms.to_rows @ self.curves(params)
        return c

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        return self.blocks.total(self.score.values(self.local(params)) * self.weights) / self.nobs - self.ridge * params

    @cached_property
    def _columns(self) -> list[Array]:
        return [np.ascontiguousarray(matrix.T) for matrix in self.blocks.matrices]

    @np.errstate(all="ignore")
    def _local_fit(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """u_0 and its information on the pairs, each node's inverse information, and d theta / d params."""
        base, theta = self._base(params), self.solve_curves(params)
        values, local_information = np.empty(base.shape[1]), np.empty(base.shape)
        for nodes, pairs, score in self._batches:
            own_values, own_information = score.linearise(self._on_pairs(base, theta, nodes, pairs))
            values[pairs], local_information[:, pairs] = own_values[0], own_information[0]
        products = ((design * local_information[0]) * self.windows.design for design in self.weighted_design)
        solver = np.linalg.inv(np.array([self.windows.sums(product) for product in products]).transpose(2, 0, 1))
        cross = np.zeros((*solver.shape[:2], len(params)))
        for a, design in enumerate(self.weighted_design):
            for information, indices, columns in zip(local_information, self.blocks.indices, self._columns):
                cross[:, a, indices] += self.windows.matrix(design * information, self.nobs) @ columns
        return values, local_information[0], solver, -solver @ cross

    @np.errstate(all="ignore")
    def _global_fit(self, params: Array) -> tuple[Array, Array, Array]:
        """u and its information on the rows, weighted, and the equations' summed information in the curves' values."""
        values, local_information = (part * self.weights for part in self.score.linearise(self.local(params)))
        return values, local_information, (self.terms.to_rows.T @ self.blocks.rows(local_information[:, 0])).T

    def linearise(self, params: Array) -> tuple[Array, Array]:
        if not np.isfinite(self.solve_curves(params)).all():
            return np.full(len(params), np.nan), np.full((len(params), len(params)), np.nan)
        values, local_information, on_curves = self._global_fit(params)
        rates = self.terms.rates = self._local_fit(params)[3]
        information = self.blocks.information(local_information) + on_curves @ self.terms.levels(rates)
        return self.blocks.total(values) / self.nobs - self.ridge * params, information / self.nobs + np.diag(
            self.ridge
        )

    def _response_of_curves(self, solver: Array, values: Array) -> Any:
        """How each row's ``values`` move the uncentred curves, sparse (n, curve values)."""
        moves = np.einsum("pab,bp->ap", solver[self.windows.node], self.weighted_design * values)
        curves = len(self.terms.centring) // len(solver)
        return sparse.vstack([self.windows.matrix(move, self.nobs) for move in moves[:curves]]).T.tocsr()

    def curve_influence(self, params: Array) -> tuple[Any, Array]:
        """Each row's direct influence on the uncentred curves, and d curves / d params."""
        values, _, solver, rates = self._local_fit(params)
        return self._response_of_curves(solver, values), self.terms.levels(rates)

    def rows(self, params: Array) -> Array:
        """L - U(Z) Psi of Theorem 4: a row also acts through the curves near it."""
        values, _, on_curves = self._global_fit(params)
        return self.blocks.rows(values) - self.curve_influence(params)[0] @ (on_curves @ self.terms.centring).T

    def response(self, params: Array, gain: Array, rates: Array) -> Array:
        """Followed by the change in the curves, through which the equations move too."""
        moves = self._response_of_curves(self._local_fit(params)[2], gain[0][self.windows.row])
        curves = (moves.T @ rates.T).T @ self.terms.centring.T
        return np.hstack(
            [super().response(params, gain, rates) - curves @ self._global_fit(params)[2].T / self.nobs, curves]
        )

    def freedom(self, params: Array) -> Array:
        """The trace of each curve's smoother, less what ``centring`` takes out."""
        _, local_information, solver, _ = self._local_fit(params)
        leverage = self._response_of_curves(solver, local_information).multiply(self.terms.to_rows).sum(axis=0)
        removed = 1 - np.diag(self.terms.centring)
        return (np.asarray(leverage).ravel() - removed).reshape(-1, len(solver)).sum(axis=1)
