"""The kernel smoother's geometry: its bandwidth, its grid and the window around each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, cubic_weights
from ..exceptions import MEVSError

#: Epanechnikov's kernel has unit variance on (-SUPPORT, SUPPORT).
SUPPORT = np.sqrt(5.0)
NODES_PER_BANDWIDTH = 3
MIN_NODES, MAX_NODES = 30, 1500
#: A window needs this many rows, events and non-events for each local coefficient.
MIN_ROWS, MIN_EVENTS = 5, 4


def automatic_bandwidth(z: Array) -> float:
    """Proportional to n^(-1/3): smaller than is best for the curve, as the paper's condition B4 asks."""
    quartiles = np.quantile(z, [0.25, 0.75])
    spread = min(z.std(), np.diff(quartiles)[0] / 1.349) or z.std()
    return float(1.5 * spread * len(z) ** (-1 / 3))


@dataclass(frozen=True)
class KernelGrid:
    """The nodes at which kernel curves are solved. Between them they are interpolated, and beyond held level."""

    nodes: Array
    bandwidth: float
    degree: int
    #: Whether the nodes are evenly spaced, and not the data's own few values.
    even: bool

    @property
    def limits(self) -> tuple[float, float]:
        return self.nodes[0], self.nodes[-1]

    def __call__(self, z: Array) -> Any:
        """Interpolation weights, sparse (n, nodes)."""
        count = len(self.nodes)
        position = np.interp(z, self.nodes, np.arange(count))
        if self.even:
            first = np.clip(position.astype(int) - 1, 0, count - 4)
            weights = cubic_weights(position - first - 1)
        else:
            first = np.minimum(position.astype(int), count - 2)
            weights = np.column_stack([first + 1 - position, position - first])
        width = weights.shape[1]
        columns = (first[:, None] + np.arange(width)).ravel()
        return sparse.csr_array((weights.ravel(), columns, width * np.arange(len(z) + 1)), shape=(len(z), count))


def learn_grid(z: Array, bandwidth: float, degree: int) -> KernelGrid:
    distinct = np.unique(z)
    count = int(np.clip(np.ceil(np.ptp(z) / bandwidth * NODES_PER_BANDWIDTH) + 1, MIN_NODES, MAX_NODES))
    if len(distinct) <= count:
        return KernelGrid(distinct, bandwidth, degree, False)
    return KernelGrid(np.linspace(distinct[0], distinct[-1], count), bandwidth, degree, True)


class Windows:
    """The kernel windows: every (node, row) pair within one, sorted by node.

    ``multipliers`` (curves, n) are what each curve multiplies. ``outcomes`` are masks of rows, such as
    events, that every window must hold some of. A window that falls short is widened.
    """

    def __init__(self, grid: KernelGrid, z: Array, multipliers: Array, outcomes: list[Array], label: str) -> None:
        self.grid = grid
        order = np.argsort(z, kind="stable")
        ordered = z[order]
        per_curve = grid.degree + 1
        needs = []
        for multiplier in multipliers[:, order] != 0:
            overlapping = int((multipliers[:, order][:, multiplier] != 0).all(axis=1).sum())
            needs.append((ordered[multiplier], MIN_ROWS * per_curve * overlapping))
            needs.append((np.unique(ordered[multiplier]), per_curve))
            needs += [(ordered[multiplier & mask[order]], MIN_EVENTS * per_curve * overlapping) for mask in outcomes]
        if any(len(values) < count for values, count in needs):
            raise MEVSError(f'{label} has too few rows or events for a kernel fit. Use the spline: drop bs="kernel".')
        nominal = SUPPORT * grid.bandwidth
        # The rows that count must have real weight, so they lie well inside.
        reach = np.max([_distance_to_nearest(values, grid.nodes, count) for values, count in needs], axis=0) / 0.8
        self.half_widths = np.maximum(reach, nominal)
        self.widened = int(np.count_nonzero(reach > nominal))
        first = ordered.searchsorted(grid.nodes - self.half_widths, side="right")
        sizes = ordered.searchsorted(grid.nodes + self.half_widths) - first
        self.starts = np.append(0, np.cumsum(sizes))
        self.node = np.repeat(np.arange(len(sizes)), sizes)
        self.row = order[np.arange(self.starts[-1]) + (first - self.starts[:-1])[self.node]]
        distance = (z[self.row] - grid.nodes[self.node]) / self.half_widths[self.node]
        self.kernel = 1 - distance**2
        #: The local design, (local coefficients, pairs): each curve's level, then each one's slope.
        self.design = np.vstack([multipliers[:, self.row] * distance**power for power in range(per_curve)])

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def matrix(self, values: Array, nobs: int) -> Any:
        """Values on the pairs as a sparse (nodes, n) matrix."""
        return sparse.csr_array((values, self.row, self.starts), shape=(len(self.starts) - 1, nobs))


def _distance_to_nearest(values: Array, nodes: Array, count: int) -> Array:
    """How far each node must reach to take in ``count`` of the sorted ``values``."""
    first = np.clip(values.searchsorted(nodes)[:, None] + np.arange(-count, 1), 0, len(values) - count)
    return np.maximum(nodes[:, None] - values[first], values[first + count - 1] - nodes[:, None]).min(axis=1)
