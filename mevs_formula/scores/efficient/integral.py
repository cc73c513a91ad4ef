"""The integral equation on the lattice, solved for a batch of states at once.

With F[q, j] = P(cell q | x_j) and joint[j, y] = p(y | x_j) times the working mass of x_j,

    M_y = F joint_y,    G_y = diag(joint_y) F' diag(1 / M_y) F diag(joint_y),
    (sum_y G_y) a = sum_y G_y s_y,

where s_y[j] is the error-free score. Arrays are (nodes, y, states), and scores (nodes, y, scores, states).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dpbsv

from ..._arrays import Array
from .lattice import Axis
from .staircase import Staircase, staircase_of

#: Added to G once it has a unit diagonal. The equation is ill-posed, and in a steep model a smaller
#: ridge spends most of the information on removing a bias that is already negligible.
RIDGE = 1e-5
#: Keeps divisors away from 0.
TINY = 1e-250
#: The cells or nodes in one block of F, and the nodes in one of its pairs. Taller blocks hold more zeros, and shorter
#: ones take more calls.
BLOCK = 32
PAIRS_BLOCK = 8
#: For two variables: the relative error at which iterating stops, and when to give it up for a factorisation.
ACCURACY = 1e-9
MOST_ITERATIONS = 60


class IntegralEquation(ABC):
    """The linear system for a that makes the score's mean zero at every node."""

    #: Array elements handled for one state and one value of y.
    work: int

    @abstractmethod
    def to_cells(self, values: Array) -> Array:
        """F @ values."""

    @abstractmethod
    def to_nodes(self, values: Array) -> Array:
        """F' @ values."""

    @abstractmethod
    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        """a, given 1 / M as (cells, y and states) and the right-hand side as (states, nodes, scores)."""

    def _solve_with_means(self, joint: Array, scores: Array) -> tuple[Array, Array, Array]:
        """a, as (states, nodes, scores), with 1 / M and E[s | cell, y], both (cells, y, 1 or scores, states)."""
        masses = joint[:, :, None]
        inverse_marginal = 1 / (_on_first_axis(self.to_cells, masses) + TINY)
        expected = _on_first_axis(self.to_cells, masses * scores)
        expected *= inverse_marginal
        target = np.einsum("jys,jyks->jks", joint, _on_first_axis(self.to_nodes, expected))
        solution = self._solve(joint, inverse_marginal.reshape(len(expected), -1), target.transpose(2, 0, 1))
        return solution, inverse_marginal, expected

    def solve(self, joint: Array, scores: Array) -> Array:
        """a, as (states, nodes, scores)."""
        return self._solve_with_means(joint, scores)[0]

    def solve_by_cell(self, joint: Array, scores: Array) -> Array:
        """E[s - a | cell, y], as (cells, y, scores, states)."""
        solution, inverse_marginal, expected = self._solve_with_means(joint, scores)
        by_node = np.ascontiguousarray(solution.transpose(1, 2, 0))
        correction = _on_first_axis(self.to_cells, joint[:, :, None] * by_node[:, None])
        correction *= inverse_marginal
        expected -= correction
        return expected


def _on_first_axis(product: Callable[[Array], Array], values: Array) -> Array:
    """A matrix ``product``, taken with an array of any shape."""
    return product(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class Banded(IntegralEquation):
    """The system for one variable, in which two nodes interact only if some cell is in reach of both."""

    def __init__(self, axis: Axis) -> None:
        nodes = np.arange(len(axis.ticks))
        past_last_partner = axis.ticks.searchsorted(axis.ticks + 2 * axis.reach, side="right")
        self.band = int((past_last_partner - nodes).max())
        self.matrix = staircase_of(axis.matrix, BLOCK)
        self.transposed = staircase_of(axis.matrix.T, BLOCK)
        self.pairs = self._pairs(axis.matrix.T)
        cells_in_reach = 2 * axis.reach // axis.cell + 1
        self.work = len(nodes) * max(self.band, cells_in_reach)

    def _pairs(self, transposed: Array) -> Staircase:
        """F[q, j] F[q, j + b], with a row for each j and b."""
        partners = self._ahead(transposed)
        blocks = []
        for nodes, cells, of_nodes in staircase_of(transposed, PAIRS_BLOCK).blocks:
            products = of_nodes[:, None] * partners[nodes, :, cells]
            rows = slice(nodes.start * self.band, nodes.stop * self.band)
            blocks.append((rows, cells, products.reshape(-1, products.shape[2])))
        return Staircase(blocks)

    def to_cells(self, values: Array) -> Array:
        return self.matrix @ values

    def to_nodes(self, values: Array) -> Array:
        return self.transposed @ values

    def _ahead(self, values: Array) -> Array:
        """values[j + b] as (j, b, ...), zero past the end."""
        padding = np.zeros((self.band - 1, *values.shape[1:]))
        padded = np.concatenate([values, padding])
        shape = (len(values), self.band, *values.shape[1:])
        return as_strided(padded, shape, (padded.strides[0], *padded.strides), writeable=False)

    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        nodes, ys, states = joint.shape
        # This is the largest array, so it is worked on in place.
        by_outcome = (self.pairs @ inverse_marginal).reshape(nodes, self.band, ys, states)
        by_outcome *= self._ahead(joint)
        gram = np.einsum("jbys,jys->jbs", by_outcome, joint)
        # Cholesky's method is indifferent to scale, so only the ridge need be in proportion to the diagonal.
        gram[:, 0] = (gram[:, 0] + TINY) * (1 + RIDGE)
        # Laid end to end, the states' matrices are one banded matrix.
        by_state = np.ascontiguousarray(gram.transpose(2, 0, 1))
        stacked = by_state.reshape(-1, self.band).T
        _, solution, failed = dpbsv(stacked, target.reshape(nodes * states, -1), lower=1, overwrite_ab=1)
        solution = solution.reshape(target.shape)
        if failed:
            return solution * np.nan
        return solution


def _both_sides(first: Array, values: Array, second: Array) -> Array:
    """first @ values @ second', over the last two axes."""
    *leading, width = values.shape
    half = values.reshape(-1, width) @ second.T
    return first @ half.reshape(*leading, -1)


def _spectrum(probabilities: Array, masses: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of one variable's G with no response, scaled to a unit diagonal."""
    joint = probabilities * masses
    marginal = joint.sum(axis=1, keepdims=True) + TINY
    gram = joint.T @ (joint / marginal)
    scale = np.sqrt(np.diag(gram)) + 1e-150
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.maximum(values, 0.0), vectors


def _dot(first: Array, second: Array) -> Array:
    """Inner products over the grid of nodes, for each state and score."""
    return np.einsum("skab,skab->sk", first, second)[..., None, None]


def _conjugate_gradients(
    times_gram: Callable[[Array], Array], preconditioned: Callable[[Array], Array], goal: Array, start: Array
) -> Array | None:
    """The solution of ``times_gram(solution) = goal``, as (states, scores, grid); None if it is not reached."""
    solution = start
    residual = goal - times_gram(solution)
    size = _dot(goal, preconditioned(goal)) + TINY
    direction = preconditioned(residual)
    left_over = _dot(residual, direction)
    for _ in range(MOST_ITERATIONS):
        if (left_over <= ACCURACY**2 * size).all():
            return solution
        moved = times_gram(direction)
        step = left_over / (_dot(direction, moved) + TINY)
        solution = solution + step * direction
        residual = residual - step * moved
        descent = preconditioned(residual)
        before = left_over
        left_over = _dot(residual, descent)
        direction = descent + left_over / (before + TINY) * direction
    return None


class Product(IntegralEquation):
    """The system for two variables, whose F is a Kronecker product that is never formed."""

    def __init__(self, axes: list[Axis]) -> None:
        self.first, self.second = (axis.matrix for axis in axes)
        self.work = 40 * len(self.first) * len(self.second)
        #: The last solution, by its shape, from which the next starts.
        self._starts: dict[tuple[int, ...], Array] = {}
        self._has_stalled = False

    @cached_property
    def pairs(self) -> list[Array]:
        """For each variable, F[q, j] F[q, k] as (q, j and k)."""
        pairs = []
        for matrix in (self.first, self.second):
            products = matrix[:, :, None] * matrix[:, None, :]
            pairs.append(products.reshape(len(matrix), -1))
        return pairs

    @staticmethod
    def _apply(first: Array, second: Array, values: Array) -> Array:
        """The Kronecker product of two matrices, times ``values``."""
        half = first @ values.reshape(first.shape[1], -1)
        half = half.reshape(len(first), second.shape[1], -1)
        return (second @ half).reshape(len(first) * len(second), -1)

    def to_cells(self, values: Array) -> Array:
        return self._apply(self.first, self.second, values)

    def to_nodes(self, values: Array) -> Array:
        return self._apply(self.first.T, self.second.T, values)

    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        if not self._has_stalled:
            solution = self._iterate(joint, inverse_marginal, target)
            if solution is not None:
                return solution
            self._has_stalled = True
            self._starts = {}
        return self._factorise(joint, inverse_marginal, target)

    def _preconditioner(self, working_mass: Array) -> Callable[[Array], Array]:
        """The inverse of G without the response, which is a Kronecker product."""
        first_values, left = _spectrum(self.first, working_mass.sum(axis=1))
        second_values, right = _spectrum(self.second, working_mass.sum(axis=0))
        damping = 1 / (np.outer(first_values, second_values) + RIDGE)

        def preconditioned(values: Array) -> Array:
            damped = _both_sides(left.T, values, right.T) * damping
            return _both_sides(left, damped, right)

        return preconditioned

    def _iterate(self, joint: Array, inverse_marginal: Array, target: Array) -> Array | None:
        """a by conjugate gradients, or None if they stall. Arrays here are (states, y, scores, grid)."""
        first = self.first
        second = self.second
        _, ys, states = joint.shape
        grid = (first.shape[1], second.shape[1])
        masses = np.ascontiguousarray(joint.T).reshape(states, ys, 1, *grid)
        inverse = inverse_marginal.reshape(len(first), len(second), ys, states)
        inverse = np.ascontiguousarray(inverse.transpose(3, 2, 0, 1))[:, :, None]
        diagonal = (masses**2 * ((first**2).T @ inverse @ second**2)).sum(axis=1)
        scale = 1 / np.sqrt(diagonal + TINY)
        preconditioned = self._preconditioner(masses[0, :, 0].sum(axis=0))
        masses = masses * scale[:, None]

        def times_gram(values: Array) -> Array:
            cells = _both_sides(first, masses * values[:, None], second)
            cells *= inverse
            product = (masses * _both_sides(first.T, cells, second.T)).sum(axis=1)
            return product + RIDGE * values

        goal = np.ascontiguousarray(target.swapaxes(1, 2)).reshape(states, -1, *grid) * scale
        start = self._starts.get(goal.shape, 0 * goal)
        solution = _conjugate_gradients(times_gram, preconditioned, goal, start)
        if solution is None:
            return None
        self._starts = {goal.shape: solution}
        unscaled = (solution * scale).reshape(states, goal.shape[1], -1)
        return unscaled.swapaxes(1, 2)

    def _factorise(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        """a by forming each state's G in full."""
        nodes, ys, states = joint.shape
        cells_a, nodes_a = self.first.shape
        cells_b, nodes_b = self.second.shape
        pairs_a, pairs_b = self.pairs
        inverse_marginal = inverse_marginal.reshape(cells_a, cells_b, ys, states)
        solution = np.empty_like(target)
        for state in range(states):
            gram = np.zeros((nodes_a, nodes_a, nodes_b, nodes_b))
            for y in range(ys):
                part = pairs_a.T @ inverse_marginal[:, :, y, state] @ pairs_b
                part = part.reshape(gram.shape)
                mass = joint[:, y, state].reshape(nodes_a, nodes_b)
                part *= mass[:, None, :, None]
                part *= mass[None, :, None, :]
                gram += part
            square = gram.transpose(0, 2, 1, 3).reshape(nodes, nodes)
            scale = 1 / np.sqrt(square.diagonal() + TINY)[:, None]
            square *= scale
            square *= scale.T
            np.fill_diagonal(square, 1 + RIDGE)
            solution[state] = scale * np.linalg.solve(square, scale * target[state])
        return solution
