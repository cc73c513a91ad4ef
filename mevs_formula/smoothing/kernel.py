"""The kernel smoother's geometry: its bandwidth, its grid and the window around each node."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arrays import Array, cubic_weights
from ..exceptions import MEVSError

#: Epanechnikov's kernel has unit variance on (-SUPPORT, SUPPORT).
SUPPORT = np.sqrt(5.0)
#: A curve bends little within a bandwidth, so this many nodes to one are enough to interpolate it.
NODES_PER_BANDWIDTH = 3
MIN_NODES = 30
MAX_NODES = 1500
#: A window needs this many rows, events and non-events for each local coefficient.
MIN_ROWS = 5
MIN_EVENTS = 4
#: Those rows must have real weight, so they lie within this share of the window's half-width.
WELL_INSIDE = 0.8
#: The interquartile range of a standard normal.
NORMAL_IQR = 1.349


def automatic_bandwidth(z: Array) -> float:
    """A bandwidth proportional to n^(-1/3): smaller than is best for the curve, as the paper's condition B4 asks."""
    lower, upper = np.quantile(z, [0.25, 0.75])
    spread = min(z.std(), (upper - lower) / NORMAL_IQR)
    if spread == 0:
        spread = z.std()
    return float(1.5 * spread * len(z) ** (-1 / 3))


@dataclass(frozen=True)
class KernelGrid:
    """The nodes at which kernel curves are solved. Between them they are interpolated, and beyond held level."""

    nodes: Array
    bandwidth: float
    degree: int
    #: Whether the nodes are evenly spaced, and not the few values that the data take.
    even: bool

    @property
    def limits(self) -> tuple[float, float]:
        """The first node and the last."""
        return self.nodes[0], self.nodes[-1]

    def __call__(self, z: Array) -> sparse.csr_array:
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
        starts = width * np.arange(len(z) + 1)
        return sparse.csr_array((weights.ravel(), columns, starts), shape=(len(z), count))


def learn_grid(z: Array, bandwidth: float, degree: int) -> KernelGrid:
    """An even grid over the range of ``z`` (n,), or its distinct values if those are no more numerous."""
    distinct = np.unique(z)
    wanted = np.ceil(np.ptp(z) / bandwidth * NODES_PER_BANDWIDTH) + 1
    count = int(np.clip(wanted, MIN_NODES, MAX_NODES))
    if len(distinct) <= count:
        return KernelGrid(distinct, bandwidth, degree, even=False)
    nodes = np.linspace(distinct[0], distinct[-1], count)
    return KernelGrid(nodes, bandwidth, degree, even=True)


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
        acts = multipliers[:, order] != 0
        ordered_outcomes = [mask[order] for mask in outcomes]
        needs = _needs(ordered, acts, ordered_outcomes, per_curve)
        if any(len(values) < count for values, count in needs):
            raise MEVSError(f'{label} has too few rows or events for a kernel fit. Use the spline: drop bs="kernel".')
        distances = [_distance_to_nearest(values, grid.nodes, count) for values, count in needs]
        reach = np.max(distances, axis=0) / WELL_INSIDE
        nominal = SUPPORT * grid.bandwidth
        self.half_widths = np.maximum(reach, nominal)
        self.widened = int(np.count_nonzero(reach > nominal))

        first = ordered.searchsorted(grid.nodes - self.half_widths, side="right")
        sizes = ordered.searchsorted(grid.nodes + self.half_widths) - first
        #: Where each node's pairs begin, and the last one's end.
        self.starts = np.append(0, np.cumsum(sizes))
        #: The node and the row of each pair.
        self.node = np.repeat(np.arange(len(sizes)), sizes)
        pair_to_rank = first - self.starts[:-1]
        self.row = order[np.arange(self.starts[-1]) + pair_to_rank[self.node]]
        distance = (z[self.row] - grid.nodes[self.node]) / self.half_widths[self.node]
        self.kernel = 1 - distance**2
        #: The local design, (local coefficients, pairs): each curve's level, then each one's slope.
        self.design = np.vstack([multipliers[:, self.row] * distance**power for power in range(per_curve)])

    def sums(self, values: Array) -> Array:
        """Values on the pairs (..., pairs), summed for each node."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def matrix(self, values: Array, nobs: int) -> sparse.csr_array:
        """Values on the pairs as a sparse (nodes, n) matrix."""
        nodes = len(self.starts) - 1
        return sparse.csr_array((values, self.row, self.starts), shape=(nodes, nobs))


def _needs(z: Array, acts: Array, outcomes: list[Array], per_curve: int) -> list[tuple[Array, int]]:
    """Sets of the sorted ``z``, each with how many a window must hold. ``acts`` (curves, n) marks each curve's rows."""
    needs = []
    for rows in acts:
        # Curves that act in all of these rows draw on them too.
        overlapping = int(acts[:, rows].all(axis=1).sum())
        coefficients = per_curve * overlapping
        needs.append((z[rows], MIN_ROWS * coefficients))
        needs.append((np.unique(z[rows]), per_curve))
        for outcome in outcomes:
            needs.append((z[rows & outcome], MIN_EVENTS * coefficients))
    return needs


def _distance_to_nearest(values: Array, nodes: Array, count: int) -> Array:
    """How far each node must reach to take in ``count`` of the sorted ``values``."""
    # Every run of that many values that touches the node is a candidate.
    first = values.searchsorted(nodes)[:, None] + np.arange(-count, 1)
    first = np.clip(first, 0, len(values) - count)
    below = nodes[:, None] - values[first]
    above = values[first + count - 1] - nodes[:, None]
    return np.maximum(below, above).min(axis=1)
