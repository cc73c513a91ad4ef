"""Interpolation over states, so that the number of integral equations does not grow with n."""

from dataclasses import dataclass
from itertools import product

import numpy as np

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
