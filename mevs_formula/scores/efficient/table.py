"""Interpolation over states, so that the number of integral equations does not grow with n."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from ..._arrays import Array, cubic_weights

MAX_DIMENSIONS = 3


@dataclass(frozen=True)
class Stencil:
    """An interpolation rule: row i is ``sum_s weights[i, s] * (the value at nodes[:, index[i, s]])``."""

    nodes: Array
    index: Array
    weights: Array


def varying(states: Array) -> Array:
    return np.flatnonzero(np.ptp(states, axis=1) > 1e-9)


def cubic_stencil(states: Array) -> Stencil:
    """For ``states`` (dimensions, n) in units of the grid's step. Only nodes that some row needs are listed.

    The grid passes through the mean state, so a coordinate that stops varying is met exactly and
    the result stays continuous.
    """
    anchor, moving = states.mean(axis=1), varying(states)
    count = states.shape[1]
    weights = np.ones((count, 1))
    if not len(moving):
        return Stencil(anchor[:, None], np.zeros((count, 1), dtype=int), weights)
    position = states[moving] - anchor[moving, None]
    corner = np.floor(position)
    for fraction in position - corner:
        weights = (weights[:, :, None] * cubic_weights(fraction)[:, None, :]).reshape(count, -1)
    lowest = corner.min(axis=1) - 1
    extent = (corner.max(axis=1) + 3 - lowest).astype(int)
    cells = np.ravel_multi_index(tuple((corner - 1 - lowest[:, None]).astype(int)), extent)
    cells, cell_of_row = np.unique(cells, return_inverse=True)
    around = np.ravel_multi_index(tuple(np.array(list(product(range(4), repeat=len(moving)))).T), extent)
    needed, node_of_cell = np.unique(cells[:, None] + around, return_inverse=True)
    nodes = np.repeat(anchor[:, None], len(needed), axis=1)
    nodes[moving] += np.array(np.unravel_index(needed, extent)) + lowest[:, None]
    return Stencil(nodes, node_of_cell.reshape(len(cells), -1)[cell_of_row], weights)


def box_of(states: Array) -> Array:
    """For each dimension: the least state, the greatest, and the centre and scale about which points are gathered."""
    return np.array([states.min(axis=1), states.max(axis=1), states.mean(axis=1), 1.5 + states.std(axis=1) / 2])


def chebyshev_grid(states: Array, box: Array, counts: Array) -> tuple[Array, Array]:
    """Chebyshev points over a box, so many on each axis, and each row's weights on them, (points, n).

    Where the solution is smooth in the state, this needs a fraction of the nodes of ``cubic_stencil``. The points are
    laid in asinh of the state, which moves them from the far ends to where the rows are.
    """
    axes, weights = [], np.ones((1, states.shape[1]))
    for own, (low, high, centre, scale), count in zip(states, box.T, counts):
        if count == 1 or high - low < 1e-9:
            axes.append([centre])
            continue
        low, high = np.arcsinh((np.array([low, high]) - centre) / scale)
        points, to_points = _chebyshev_rule(int(count))
        axes.append(centre + scale * np.sinh((low + high + (high - low) * points) / 2))
        position = (2 * np.arcsinh((own - centre) / scale) - low - high) / (high - low)
        own_weights = to_points @ chebyshev.chebvander(position, count - 1).T
        weights = own_weights if len(weights) == 1 else (weights[:, None] * own_weights).reshape(-1, len(own))
    return np.array(list(product(*axes))).T, weights


@cache
def _chebyshev_rule(count: int) -> tuple[Array, Array]:
    """The points, and the matrix that turns the polynomials' values anywhere into weights on them."""
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1)).T
