"""A score and the design's blocks, joined by the chain rule into estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Rows, chunks, take_rows
from ..solving.equations import Equations
from .base import Differenced, Factored, Score

#: Rows at a time: few enough that a score's temporaries stay in the processor's cache.
CHUNK = 8192
MANY_COLUMNS = 30
LOG_DISPERSION = "log dispersion"


@dataclass(frozen=True)
class Blocks:
    """The design as the local coefficients see it: c_k = params[indices[k]] @ matrices[k], plus the offset for k = 0.

    Block k's equations are ``tests[k] @ u_k``. The tests are the matrices, unless there is an instrument. A
    parameter may be in several blocks.
    """

    indices: list[Array]
    matrices: list[Array]
    tests: list[Array]
    offset: Array
    #: The positions of parameters that are not part of the mean, by name. Their blocks follow the mean's.
    extras: dict[str, Array]

    @cached_property
    def size(self) -> int:
        return len(np.unique(np.concatenate(self.indices)))

    def take(self, rows: Rows) -> "Blocks":
        matrices = [matrix[:, rows] for matrix in self.matrices]
        tests = matrices if self.tests is self.matrices else [test[:, rows] for test in self.tests]
        return replace(self, matrices=matrices, tests=tests, offset=self.offset[rows])

    def local(self, params: Array) -> Array:
        c = np.empty((len(self.indices), len(self.offset)))
        for row, indices, matrix in zip(c, self.indices, self.matrices):
            row[:] = params[indices] @ matrix
        c[0] += self.offset
        return c

    def total(self, values: Array) -> Array:
        total = np.zeros(self.size)
        for row, indices, test in zip(values, self.indices, self.tests):
            total[indices] += test @ row
        return total

    def information(self, local_information: Array | Factored) -> Array:
        if isinstance(local_information, Factored):
            return self._factored_information(local_information)
        information = np.zeros((self.size, self.size))
        for k, (left, test) in enumerate(zip(self.indices, self.tests)):
            for j, (right, matrix) in enumerate(zip(self.indices, self.matrices)):
                weights = local_information[k, j]
                if k and j and not weights.any():
                    continue
                if test is matrix and len(left) > MANY_COLUMNS and weights.min() >= 0:
                    # A matrix times its own transpose costs half as much.
                    cell = (half := matrix * np.sqrt(weights)) @ half.T
                else:
                    cell = (test * weights) @ matrix.T if len(left) < len(right) else test @ (matrix * weights).T
                information[left[:, None], right] += cell
        return information

    def _stacked(self) -> tuple[Array, Array, Array, Array]:
        """All the blocks' columns and tests, with the block and the parameter of each."""
        block = np.repeat(np.arange(len(self.indices)), [len(indices) for indices in self.indices])
        return np.vstack(self.matrices), np.vstack(self.tests), block, np.concatenate(self.indices)

    def _factored_information(self, local: Factored) -> Array:
        columns, tests, block, owner = self._stacked()
        cells = -local.omega[block[:, None], block, 0] * ((tests * local.weight) @ columns.T)
        for left, right in local.pairs:
            cells += (tests * left[block]) @ (columns * right[block]).T
        flat = (owner[:, None] * self.size + owner).ravel()
        return np.bincount(flat, cells.ravel(), self.size**2).reshape(self.size, self.size)

    def row_information(self, local_information: Array) -> Array:
        """(n, d, d)."""
        columns, tests, block, owner = self._stacked()
        each = np.einsum("an,abn,bn->nab", tests, local_information[np.ix_(block, block)], columns)
        gather = (owner[:, None] == np.arange(self.size)).astype(float)
        return gather.T @ each @ gather

    def rows(self, values: Array) -> Array:
        """(n, d)."""
        rows = np.zeros((self.size, values.shape[1]))
        for row, indices, test in zip(values, self.indices, self.tests):
            for index, column in zip(indices, test):
                rows[index] += column * row
        return rows.T


class System(Equations):
    """A model's estimating equations: the weighted mean of a score, less ``ridge * params`` for the splines.

    ``weights`` have mean 1, and length 1 if equal. ``noise`` is the value of ``row_sd``.
    """

    #: False if the splines' smoothness was still moving when the search for it stopped.
    settled = True
    #: For each parameter, the factor by which clustering raises the dispersion that its spline is smoothed against.
    clustering: Array | float = 1.0

    def __init__(self, blocks: Blocks, score: Score, weights: Array, noise: float, ridge: Array) -> None:
        self.ridge = np.append(ridge, np.zeros(blocks.size - len(ridge)))
        self.blocks, self.score, self.weights, self.noise = blocks, score, weights, noise
        self.nobs, self.precision = len(blocks.offset), score.precision
        self.costly_information = isinstance(score.base, Differenced)
        self.is_linear = score.base.is_linear
        self.pieces = [(blocks, score, weights)]
        if score.separable and self.nobs > CHUNK:
            self.pieces = [
                (blocks.take(rows), score.take(rows), take_rows(weights, rows)) for rows in chunks(self.nobs, CHUNK)
            ]

    @cached_property
    def coarser(self) -> Equations:
        if type(self) is not System:
            return self
        return System(self.blocks, self.score.coarser(), self.weights, self.noise, self.ridge)

    def dispersion(self, params: Array, otherwise: float) -> float:
        """The dispersion, if it is among the parameters."""
        where = self.blocks.extras.get(LOG_DISPERSION)
        return otherwise if where is None else float(np.exp(params[where].item()))

    def local(self, params: Array) -> Array:
        """Every row's local coefficients."""
        return self.blocks.local(params)

    @np.errstate(all="ignore")
    def mean(self, params: Array) -> Array:
        total = np.zeros(len(params))
        for blocks, score, weights in self.pieces:
            total += blocks.total(_weighted(score.values(blocks.local(params)), weights))
        return total / self.nobs - self.ridge * params

    @np.errstate(all="ignore")
    def linearise(self, params: Array) -> tuple[Array, Array]:
        total, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for blocks, score, weights in self.pieces:
            values, local_information = score.compact(blocks.local(params))
            total += blocks.total(_weighted(values, weights))
            information += blocks.information(_weighted(local_information, weights))
        return total / self.nobs - self.ridge * params, information / self.nobs + np.diag(self.ridge)

    @np.errstate(all="ignore")
    def rows(self, params: Array) -> Array:
        values = [_weighted(score.values(blocks.local(params)), w) for blocks, score, w in self.pieces]
        return self.blocks.rows(np.hstack(values))

    @np.errstate(all="ignore")
    def row_information(self, params: Array) -> Callable[[Array], Array]:
        local_information = _weighted(self.score.linearise(self.local(params))[1], self.weights)
        return lambda rows: self.blocks.take(rows).row_information(local_information[:, :, rows])

    @np.errstate(all="ignore")
    def level_residuals(self, params: Array) -> Array:
        """Each row's weighted u_0, which a further exact column would multiply."""
        return _weighted(self.score.values(self.local(params))[0], self.weights)

    def response(self, params: Array, gain: Array, rates: Array) -> Array:
        """For each row of ``rates``, the change in the equations' mean when u changes by ``gain`` times it."""
        return rates @ self.blocks.rows(_weighted(gain, self.weights)) / self.nobs

    def row_sd(self, params: Array) -> float:
        return self.noise

    @np.errstate(all="ignore")
    def overdispersion(self, params: Array) -> float:
        """The variance of u_0 over its information: the scale that the equations behave as if they had."""
        values, local_information = self.score.linearise_level(self.local(params))
        return float(np.mean(self.weights * values**2) / np.mean(self.weights * local_information))


def _weighted(values: Any, weights: Array) -> Any:
    return values if len(weights) == 1 else values * weights
