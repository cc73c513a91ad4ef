"""The lattice of true values, and the distribution of the measurement given each.

W is shared between its two nearest *cells* in proportion to its distance from them. The cell
probabilities then follow exactly from the error's distribution function, whatever its shape, so
integrating over W is a finite sum with no quadrature error.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._arrays import Array
from ...measurement.laws import TICKS, Law
from .table import row_products


@dataclass(frozen=True)
class Axis:
    """One independent error, in units of its SD. Nodes and cells are counted in ticks from ``origin``."""

    origin: float
    ticks: Array
    cell: int
    law: Law
    #: The error-free score is multiplied by this. It fades to 0 where the model is too steep to follow,
    #: which costs a little information and no bias: the integral equation makes any score unbiased.
    taper: Array

    @property
    def nodes(self) -> Array:
        return self.origin + self.ticks / TICKS

    @cached_property
    def _profile(self) -> Array:
        """The probability of a cell, by its distance in ticks from the true value."""
        distances = np.abs(np.arange(1 - self.cell, self.cell))
        triangle = 1 - distances / self.cell
        return np.convolve(self.law.masses, triangle)

    @cached_property
    def cells(self) -> Array:
        """The tick of each cell that is in reach of a node."""
        first = -((self.reach - self.ticks[0]) // self.cell)
        last = (self.ticks[-1] + self.reach) // self.cell
        return self.cell * np.arange(first, last + 1)

    def probability(self, cells: Array, nodes: Array) -> Array:
        """P(cell | node) for arrays of indices; zero where an index is off the end."""
        possible = (cells < len(self.cells)) & (nodes < len(self.ticks))
        gap = self.cells.take(cells, mode="clip") - self.ticks.take(nodes, mode="clip") + self.reach
        possible &= (gap >= 0) & (gap < len(self._profile))
        return self._profile.take(gap, mode="clip") * possible

    @cached_property
    def reach(self) -> int:
        """The most ticks between a true value and a cell that it can give."""
        return len(self._profile) // 2

    def place(self, observed: Array) -> tuple[Array, Array]:
        """Each value's two cells, and its shares of them; both (r, 2)."""
        ticks = (observed - self.origin) * TICKS
        position = (ticks - self.cells[0]) / self.cell
        possible = np.flatnonzero(self._cell_totals > 0)
        position = np.clip(position, possible[0], possible[-1] - 1e-9)
        below = position.astype(int)
        upper_share = position - below
        cells = below[:, None] + np.arange(2)
        return cells, np.column_stack([1 - upper_share, upper_share])

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """For each value: nodes in reach (r, w), its two cells' probabilities there (r, 2, w), their shares."""
        cells, shares = self.place(observed)
        lower_cell = self.cells[cells[:, 0]]
        first = self.ticks.searchsorted(lower_cell - self.reach)
        first = np.minimum(first, len(self.ticks) - self.width)
        nodes = first[:, None] + np.arange(self.width)
        kernel = self.probability(cells[:, :, None], nodes[:, None, :])
        return nodes, kernel, shares

    @cached_property
    def matrix(self) -> Array:
        """P(cell | node), (cells, nodes)."""
        cells = np.arange(len(self.cells))
        nodes = np.arange(len(self.ticks))
        return self.probability(cells[:, None], nodes)

    @cached_property
    def _cell_totals(self) -> Array:
        return self.matrix.sum(axis=1)

    @cached_property
    def width(self) -> int:
        """The most nodes within reach of two neighbouring cells."""
        last = self.ticks.searchsorted(self.cells + self.cell + self.reach, side="right")
        first = self.ticks.searchsorted(self.cells - self.reach)
        return int((last - first).max())


@dataclass(frozen=True)
class Lattice:
    """The product of the axes. The variables ``active`` have true values ``root @ (axis values)``."""

    axes: list[Axis]
    active: Array
    root: Array
    #: The working density's log mass at each node.
    log_mass: Array

    @cached_property
    def points(self) -> Array:
        """The true values at the nodes, (active variables, nodes)."""
        return product_points(self.axes, self.root)

    @cached_property
    def taper(self) -> Array:
        return reduce(np.multiply.outer, (axis.taper for axis in self.axes)).ravel()

    def true_values(self, observed: Array) -> Array:
        """The nodes for rows with these values; a variable without error keeps the row's value."""
        if len(self.active) == len(observed):
            return self.points[:, None, :]
        x = np.repeat(observed[:, :, None], self.points.shape[1], axis=2)
        x[self.active] = self.points[:, None, :]
        return x

    def cells(self, observed: Array) -> tuple[Array, Array]:
        """As ``Axis.place``, with every combination of the axes' cells."""
        count = observed.shape[1]
        cells = np.zeros((count, 1), dtype=int)
        shares = np.ones((count, 1))
        standard = np.linalg.solve(self.root, observed[self.active])
        for axis, values in zip(self.axes, standard):
            axis_cells, axis_shares = axis.place(values)
            cells = _paired_indices(cells, axis_cells, len(axis.cells))
            shares = row_products(shares, axis_shares)
        return cells, shares

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """As ``Axis.windows``, with every combination of the axes' nodes and cells."""
        standard = np.linalg.solve(self.root, observed[self.active])
        nodes, kernel, shares = self.axes[0].windows(standard[0])
        for axis, values in zip(self.axes[1:], standard[1:]):
            axis_nodes, axis_kernel, axis_shares = axis.windows(values)
            nodes = _paired_indices(nodes, axis_nodes, len(axis.ticks))
            shares = row_products(shares, axis_shares)
            kernel = np.einsum("raj,rbk->rabjk", kernel, axis_kernel)
            kernel = kernel.reshape(*shares.shape, -1)
        return nodes, kernel, shares


def _paired_indices(first: Array, second: Array, second_length: int) -> Array:
    """Flat indices (r, a b) of every pair from each row's indices on two axes, (r, a) and (r, b)."""
    pairs = first[:, :, None] * second_length + second[:, None, :]
    return pairs.reshape(len(first), -1)


def product_points(axes: list[Axis], root: Array) -> Array:
    """The true values at every combination of the axes' nodes, (variables, nodes)."""
    grids = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    return root @ np.array(grids).reshape(len(axes), -1)
