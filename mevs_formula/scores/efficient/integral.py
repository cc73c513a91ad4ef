"""The integral equation on the lattice, solved for a batch of states at once.

With F[q, j] = P(cell q | x_j) and joint[j, y] = p(y | x_j) times the working mass of x_j,

    M_y = F joint_y,    G_y = diag(joint_y) F' diag(1 / M_y) F diag(joint_y),
    (sum_y G_y) a = sum_y G_y s_y,

where s_y[j] is the error-free score. Arrays are (nodes, y, states), with scores last.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg.lapack import dpbsv

from ..._arrays import Array
from .lattice import Axis

#: Added to G once it has a unit diagonal. The equation is ill-posed, and in a steep model a smaller
#: ridge spends most of the information on removing a bias that is already negligible.
RIDGE = 1e-5
TINY = 1e-250
#: For two variables: the relative error at which iterating stops, and when to give it up for a factorisation.
ACCURACY, MOST_ITERATIONS = 1e-9, 60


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
    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array: ...

    def solve(self, joint: Array, scores: Array) -> Array:
        """a, as (states, nodes, scores)."""
        nodes, ys, states, size = scores.shape
        inverse_marginal = 1 / (self.to_cells(joint.reshape(nodes, -1)) + TINY)
        expected = self.to_cells((joint[..., None] * scores).reshape(nodes, -1))
        expected = expected.reshape(-1, ys * states, size) * inverse_marginal[:, :, None]
        back = self.to_nodes(expected.reshape(len(expected), -1)).reshape(scores.shape)
        return self._solve(joint, inverse_marginal, (joint[..., None] * back).sum(axis=1).transpose(1, 0, 2))

    def by_cell(self, joint: Array, scores: Array, solution: Array) -> Array:
        """E[s - a | cell, y], as (cells, y, scores, states)."""
        nodes, ys, states, size = scores.shape
        left = (scores.swapaxes(2, 3) - solution.transpose(1, 2, 0)[:, None]) * joint[:, :, None]
        totals = self.to_cells(np.concatenate([left, joint[:, :, None]], axis=2).reshape(nodes, -1))
        totals = totals.reshape(-1, ys, size + 1, states)
        return totals[:, :, :size] / (totals[:, :, size:] + TINY)


class Banded(IntegralEquation):
    """One variable: two nodes interact only if some cell is in reach of both."""

    def __init__(self, axis: Axis) -> None:
        nodes = np.arange(len(axis.ticks))
        self.band = int((axis.ticks.searchsorted(axis.ticks + 2 * axis.reach, side="right") - nodes).max())
        cells = axis.cells.searchsorted(axis.ticks - axis.reach)[:, None] + np.arange(2 * axis.reach // axis.cell + 1)
        partners = (nodes[:, None] + np.arange(self.band))[:, :, None]
        #: F[q, j] F[q, j + b], as (j, b, the cells q in reach of j).
        self.pairs = axis.probability(cells, nodes[:, None])[:, None] * axis.probability(cells[:, None], partners)
        self.cells = np.minimum(cells, len(axis.cells) - 1)
        self.matrix: Any = axis.matrix if len(nodes) < 12 * self.band else sparse.csr_array(axis.matrix)
        self.work = len(nodes) * max(self.band, cells.shape[1])

    def to_cells(self, values: Array) -> Array:
        return self.matrix @ values

    def to_nodes(self, values: Array) -> Array:
        return self.matrix.T @ values

    def _ahead(self, values: Array) -> Array:
        """values[j + b] as (j, b, ...), zero past the end."""
        padded = np.concatenate([values, np.zeros((self.band - 1, *values.shape[1:]))])
        return np.moveaxis(sliding_window_view(padded, self.band, axis=0), -1, 1)

    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        nodes, ys, states = joint.shape
        flat = joint.reshape(nodes, -1)
        # These are the largest arrays, so each is worked on in place.
        gram = inverse_marginal[self.cells]
        gram *= flat[:, None, :]
        gram = self.pairs @ gram
        gram *= self._ahead(flat)
        gram = np.einsum("jbys->jbs", gram.reshape(nodes, self.band, ys, states))
        scale = 1 / np.sqrt(gram[:, 0] + TINY)
        gram *= scale[:, None]
        gram *= self._ahead(scale)
        gram[:, 0] = 1 + RIDGE
        # Laid end to end, the states' matrices are one banded matrix.
        stacked = np.ascontiguousarray(gram.transpose(2, 0, 1)).reshape(-1, self.band).T
        scale = scale.T[:, :, None]
        _, solution, failed = dpbsv(stacked, (target * scale).reshape(nodes * states, -1), 1, overwrite_ab=1)
        return solution.reshape(target.shape) * (np.nan if failed else scale)


def _both_sides(first: Array, values: Array, second: Array) -> Array:
    """first @ values @ second', over the last two axes."""
    half = (values.reshape(-1, values.shape[-1]) @ second.T).reshape(*values.shape[:-1], -1)
    return first @ half


def _spectrum(probabilities: Array, masses: Array) -> tuple[Array, Array]:
    """Of one variable's G with no response, scaled to a unit diagonal."""
    joint = probabilities * masses
    gram = joint.T @ (joint / (joint.sum(axis=1, keepdims=True) + TINY))
    scale = np.sqrt(np.diag(gram)) + 1e-150
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.maximum(values, 0.0), vectors


class Product(IntegralEquation):
    """The system for two variables, whose F is a Kronecker product that is never formed."""

    def __init__(self, axes: list[Axis]) -> None:
        self.first, self.second = (axis.matrix for axis in axes)
        self.work = 40 * len(self.first) * len(self.second)
        #: The last solutions, from which the next start; None once iterating has failed.
        self._starts: dict[tuple[int, ...], Array] | None = {}

    @cached_property
    def pairs(self) -> list[Array]:
        return [(f[:, :, None] * f[:, None, :]).reshape(len(f), -1) for f in (self.first, self.second)]

    @staticmethod
    def _apply(first: Array, second: Array, values: Array) -> Array:
        half = (first @ values.reshape(first.shape[1], -1)).reshape(len(first), second.shape[1], -1)
        return (second @ half).reshape(len(first) * len(second), -1)

    def to_cells(self, values: Array) -> Array:
        return self._apply(self.first, self.second, values)

    def to_nodes(self, values: Array) -> Array:
        return self._apply(self.first.T, self.second.T, values)

    def _solve(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        if self._starts is not None and (solution := self._iterate(joint, inverse_marginal, target)) is not None:
            return solution
        self._starts = None
        return self._factorise(joint, inverse_marginal, target)

    def _iterate(self, joint: Array, inverse_marginal: Array, target: Array) -> Array | None:
        """Conjugate gradients. Without the response, G would be a Kronecker product, which is the preconditioner."""
        assert self._starts is not None
        first, second, (_, ys, states) = self.first, self.second, joint.shape
        grid = (first.shape[1], second.shape[1])
        masses = np.ascontiguousarray(joint.T).reshape(states, ys, 1, *grid)
        inverse = np.ascontiguousarray(
            inverse_marginal.reshape(len(first), len(second), ys, states).transpose(3, 2, 0, 1)
        )
        inverse = inverse[:, :, None]
        scale = 1 / np.sqrt((masses**2 * ((first**2).T @ inverse @ second**2)).sum(axis=1) + TINY)
        prior, masses = masses[0, :, 0].sum(axis=0), masses * scale[:, None]
        (values_a, left), (values_b, right) = _spectrum(first, prior.sum(axis=1)), _spectrum(second, prior.sum(axis=0))
        damping = 1 / (np.outer(values_a, values_b) + RIDGE)

        def times_gram(v: Array) -> Array:
            cells = _both_sides(first, masses * v[:, None], second)
            cells *= inverse
            return (masses * _both_sides(first.T, cells, second.T)).sum(axis=1) + RIDGE * v

        def preconditioned(v: Array) -> Array:
            return _both_sides(left, _both_sides(left.T, v, right.T) * damping, right)

        def dot(a: Array, b: Array) -> Array:
            return np.einsum("skab,skab->sk", a, b)[..., None, None]

        goal = target.swapaxes(1, 2).reshape(states, -1, *grid) * scale
        solution = self._starts.get(goal.shape, 0 * goal)
        residual, size = goal - times_gram(solution), dot(goal, preconditioned(goal)) + TINY
        direction = preconditioned(residual)
        left_over = dot(residual, direction)
        for _ in range(MOST_ITERATIONS):
            if (left_over <= ACCURACY**2 * size).all():
                self._starts = {goal.shape: solution}
                return (solution * scale).reshape(states, goal.shape[1], -1).swapaxes(1, 2)
            moved = times_gram(direction)
            step = left_over / (dot(direction, moved) + TINY)
            solution, residual = solution + step * direction, residual - step * moved
            following, before = preconditioned(residual), left_over
            left_over = dot(residual, following)
            direction = following + left_over / (before + TINY) * direction
        return None

    def _factorise(self, joint: Array, inverse_marginal: Array, target: Array) -> Array:
        nodes, ys, states = joint.shape
        (cells_a, nodes_a), (cells_b, nodes_b) = self.first.shape, self.second.shape
        inverse_marginal = inverse_marginal.reshape(cells_a, cells_b, ys, states)
        solution = np.empty_like(target)
        for state in range(states):
            gram = np.zeros((nodes_a, nodes_a, nodes_b, nodes_b))
            for y in range(ys):
                part = (self.pairs[0].T @ inverse_marginal[:, :, y, state] @ self.pairs[1]).reshape(gram.shape)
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
