"""The lattice of true values, and the law of the measurement given each.

W is shared between its two nearest *cells* in proportion to its distance from them. The cell
probabilities then follow exactly from the error's distribution function, whatever the law, so
integrating over W is a finite sum with no quadrature error.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._arrays import Array
from ...measurement.laws import TICKS, Law


@dataclass(frozen=True)
class Axis:
    """One independent error, in its own SDs. Nodes and cells are counted in ticks from ``origin``."""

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
        return np.convolve(self.law.masses, 1 - np.abs(np.arange(1 - self.cell, self.cell)) / self.cell)

    @cached_property
    def cells(self) -> Array:
        first, last = -((self.reach - self.ticks[0]) // self.cell), (self.ticks[-1] + self.reach) // self.cell
        return self.cell * np.arange(first, last + 1)

    def probability(self, cells: Array, nodes: Array) -> Array:
        """P(cell | node) for arrays of indices; zero where an index is off the end."""
        inside = (cells < len(self.cells)) & (nodes < len(self.ticks))
        gap = self.cells.take(cells, mode="clip") - self.ticks.take(nodes, mode="clip") + self.reach
        return self._profile.take(gap, mode="clip") * (inside & (gap >= 0) & (gap < len(self._profile)))

    @cached_property
    def reach(self) -> int:
        return len(self._profile) // 2

    def place(self, observed: Array) -> tuple[Array, Array]:
        """Each value's two cells, and its shares of them; both (r, 2)."""
        position = ((observed - self.origin) * TICKS - self.cells[0]) / self.cell
        possible = np.flatnonzero(self._cell_totals > 0)
        position = np.clip(position, possible[0], possible[-1] - 1e-9)
        below = position.astype(int)
        return below[:, None] + np.arange(2), np.column_stack([1 - (position - below), position - below])

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """For each value: nodes in reach (r, w), its two cells' probabilities there (r, 2, w), their shares."""
        cells, shares = self.place(observed)
        first = self.ticks.searchsorted(self.cells[cells[:, 0]] - self.reach)
        nodes = np.minimum(first, len(self.ticks) - self.width)[:, None] + np.arange(self.width)
        return nodes, self.probability(cells[:, :, None], nodes[:, None, :]), shares

    @cached_property
    def matrix(self) -> Array:
        """P(cell | node), (cells, nodes)."""
        return self.probability(np.arange(len(self.cells))[:, None], np.arange(len(self.ticks)))

    @cached_property
    def _cell_totals(self) -> Array:
        return self.matrix.sum(axis=1)

    @cached_property
    def width(self) -> int:
        """The most nodes within reach of two neighbouring cells."""
        last = self.ticks.searchsorted(self.cells + self.cell + self.reach, side="right")
        return int((last - self.ticks.searchsorted(self.cells - self.reach)).max())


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
        """(active variables, nodes)."""
        return product_points(self.axes, self.root)

    @cached_property
    def taper(self) -> Array:
        return reduce(np.multiply.outer, (axis.taper for axis in self.axes)).ravel()

    def true_values(self, observed: Array) -> Array:
        """The nodes for rows with these values; a variable without error keeps the row's own."""
        if len(self.active) == len(observed):
            return self.points[:, None, :]
        x = np.repeat(observed[:, :, None], self.points.shape[1], axis=2)
        x[self.active] = self.points[:, None, :]
        return x

    def cells(self, observed: Array) -> tuple[Array, Array]:
        """As ``Axis.place``, with every combination of the axes' cells."""
        cells, shares = np.zeros((observed.shape[1], 1), dtype=int), np.ones((observed.shape[1], 1))
        for axis, values in zip(self.axes, np.linalg.solve(self.root, observed[self.active])):
            more, more_shares = axis.place(values)
            cells = (cells[:, :, None] * len(axis.cells) + more[:, None]).reshape(len(values), -1)
            shares = (shares[:, :, None] * more_shares[:, None]).reshape(len(values), -1)
        return cells, shares

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """As ``Axis.windows``, with every combination of the axes' nodes and cells."""
        standard = np.linalg.solve(self.root, observed[self.active])
        nodes, kernel, shares = self.axes[0].windows(standard[0])
        for axis, values in zip(self.axes[1:], standard[1:]):
            more, more_kernel, more_shares = axis.windows(values)
            count = len(values)
            nodes = (nodes[:, :, None] * len(axis.ticks) + more[:, None, :]).reshape(count, -1)
            shares = (shares[:, :, None] * more_shares[:, None, :]).reshape(count, -1)
            kernel = np.einsum("raj,rbk->rabjk", kernel, more_kernel).reshape(count, shares.shape[1], -1)
        return nodes, kernel, shares


def product_points(axes: list[Axis], root: Array) -> Array:
    return root @ np.array(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")).reshape(len(axes), -1)
