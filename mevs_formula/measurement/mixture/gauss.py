"""Each row's own Gauss rule: a few nodes with the same moments as the many of its mixture."""

import numpy as np

from ..._arrays import Array

#: Nodes whose SD is below this share of their size are one point, but for rounding.
ONE_POINT = 1e-10


def _recurrence(z: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The diagonal (count, n) and subdiagonal (count - 1, n) of Jacobi's matrix for nodes z (q, n), by Lanczos."""
    diagonal = np.empty((count, z.shape[1]))
    below = np.zeros((count, z.shape[1]))
    previous = np.zeros(1)
    current = np.sqrt(weights)
    for k in range(count):
        following = z * current
        diagonal[k] = np.einsum("qn,qn->n", following, current)
        if k + 1 < count:
            following -= diagonal[k] * current
            following -= below[k] * previous
            below[k + 1] = np.sqrt(np.einsum("qn,qn->n", following, following)) + 1e-100
            following /= below[k + 1]
            previous, current = current, following
    return diagonal, below[1:]


def _weights_at(nodes: Array, diagonal: Array, below: Array) -> Array:
    """Christoffel's numbers (count, n): one over the sum of the squares of the orthonormal polynomials."""
    lagged = np.zeros(1)
    current = np.ones(nodes.shape)
    squares = np.ones(nodes.shape)
    for centre, scale in zip(diagonal, below):
        following = ((nodes - centre) * current - lagged) / scale
        lagged = scale * current
        current = following
        squares += current**2
    return 1 / squares


def gauss_rule(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights (count, n) with the moments of those given, (q, n), up to degree 2 count - 1."""
    mean = np.einsum("qn,qn->n", weights, x)
    gaps = x - mean
    sd = np.sqrt(np.einsum("qn,qn->n", weights * gaps, gaps))
    z = gaps / (sd + 1e-300)
    # An exact row needs some rule, and any will do, since its SD draws all the nodes together.
    z[:, sd <= ONE_POINT * np.abs(x).max()] = np.linspace(-1, 1, len(x))[:, None]
    diagonal, below = _recurrence(z, weights, count)
    jacobi = np.zeros((len(mean), count, count))
    k = np.arange(count)
    jacobi[:, k, k] = diagonal.T
    jacobi[:, k[1:], k[:-1]] = below.T
    nodes = np.ascontiguousarray(np.linalg.eigvalsh(jacobi).T)
    found = _weights_at(nodes, diagonal, below)
    return mean + sd * nodes, found / found.sum(axis=0)
