"""Interpolation over states, so that the number of integral equations does not grow with n."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from ..._arrays import Array, cubic_weights

#: The size of a table is exponential in the dimensions that vary, so with more than this each row is solved.
MAX_DIMENSIONS = 3
#: A coordinate of the states whose range is below this differs between rows only by rounding.
LEAST_RANGE = 1e-9
#: A row that falls on a Chebyshev point is put this far from it, which gives that point all of the weight.
LEAST_GAP = 1e-100


@dataclass(frozen=True)
class Stencil:
    """An interpolation rule: row i is ``sum_s weights[i, s] * (the value at nodes[:, index[i, s]])``."""

    nodes: Array
    index: Array
    weights: Array


def varying(states: Array) -> Array:
    """The dimensions in which ``states`` (dimensions, n) differ between rows."""
    return np.flatnonzero(np.ptp(states, axis=1) > LEAST_RANGE)


def row_products(first: Array, second: Array) -> Array:
    """The products (r, a b) of every pair from each row's weights on two axes, (r, a) and (r, b)."""
    products = first[:, :, None] * second[:, None, :]
    return products.reshape(len(first), -1)


def cubic_stencil(states: Array) -> Stencil:
    """Cubic interpolation at ``states`` (dimensions, n), in steps of the grid. It lists only the nodes that are needed.

    The grid passes through the mean state, so a coordinate that stops varying is met exactly and
    the result stays continuous.
    """
    anchor = states.mean(axis=1)
    moving = varying(states)
    count = states.shape[1]
    weights = np.ones((count, 1))
    if not len(moving):
        return Stencil(anchor[:, None], np.zeros((count, 1), dtype=int), weights)
    position = states[moving] - anchor[moving, None]
    corner = np.floor(position)
    for fraction in position - corner:
        weights = row_products(weights, cubic_weights(fraction))

    # Number the grid's nodes, and name each row's cell by the first of the nodes around it.
    lowest = corner.min(axis=1) - 1
    extent = (corner.max(axis=1) + 3 - lowest).astype(int)
    first_node = (corner - 1 - lowest[:, None]).astype(int)
    cells = np.ravel_multi_index(tuple(first_node), extent)
    cells, cell_of_row = np.unique(cells, return_inverse=True)
    offsets = np.array(list(product(range(4), repeat=len(moving))))
    around = np.ravel_multi_index(tuple(offsets.T), extent)
    needed, node_of_cell = np.unique(cells[:, None] + around, return_inverse=True)

    nodes = np.repeat(anchor[:, None], len(needed), axis=1)
    nodes[moving] += np.array(np.unravel_index(needed, extent)) + lowest[:, None]
    index = node_of_cell.reshape(len(cells), -1)[cell_of_row]
    return Stencil(nodes, index, weights)


def box_of(states: Array) -> Array:
    """For each dimension: the least state, the greatest, and the centre and scale about which points are gathered."""
    centre = states.mean(axis=1)
    scale = 1.5 + states.std(axis=1) / 2
    return np.array([states.min(axis=1), states.max(axis=1), centre, scale])


def chebyshev_grid(states: Array, box: Array, counts: Array) -> tuple[Array, Array]:
    """Chebyshev points over a box, so many on each axis, and each row's weights on them, (points, n).

    Where the solution is smooth in the state, this needs a fraction of the nodes of ``cubic_stencil``. The points are
    laid in asinh of the state, which moves them from the far ends to where the rows are.
    """
    nobs = states.shape[1]
    axes = []
    weights = np.ones((1, nobs))
    for coordinate, (low, high, centre, scale), count in zip(states, box.T, counts):
        if count == 1 or high - low < LEAST_RANGE:
            axes.append([centre])
            continue
        low, high = np.arcsinh((np.array([low, high]) - centre) / scale)
        points, factors = _chebyshev_rule(int(count))
        warped_points = (low + high + (high - low) * points) / 2
        axes.append(centre + scale * np.sinh(warped_points))
        warped = np.arcsinh((coordinate - centre) / scale)
        position = (2 * warped - low - high) / (high - low)
        axis_weights = _barycentric_weights(position, points, factors)
        if len(weights) > 1:
            axis_weights = (weights[:, None] * axis_weights).reshape(-1, nobs)
        weights = axis_weights
    return np.array(list(product(*axes))).T, weights


@cache
def _chebyshev_rule(count: int) -> tuple[Array, Array]:
    """The points, and their factors in the barycentric formula."""
    points = chebyshev.chebpts1(count)
    return points, (-1.0) ** np.arange(count) * np.sqrt(1 - points**2)


def _barycentric_weights(position: Array, points: Array, factors: Array) -> Array:
    """The weights (points, n) that interpolate a polynomial at ``position`` (n,)."""
    gaps = position - points[:, None]
    gaps[gaps == 0] = LEAST_GAP
    weights = np.divide(factors[:, None], gaps, out=gaps)
    weights *= 1 / weights.sum(axis=0)
    return weights
