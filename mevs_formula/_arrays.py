"""Array types and the small pieces of linear algebra that several stages share."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array


def chunks(total: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def take_rows(values: Array, rows: Rows) -> Array:
    """Index the last axis, unless it has length 1 and stands for every row."""
    return values if values.shape[-1] == 1 else values[..., rows]


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def inverse(matrix: Array) -> Array:
    """Invert after scaling to a unit diagonal, so that the columns' units cost no accuracy."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    outer = np.outer(scale, scale)
    return np.linalg.inv(matrix / outer) / outer


def whitener(matrix: Array) -> Array:
    """An upper triangular T with T' matrix T = I. Raises LinAlgError unless positive definite."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        raise np.linalg.LinAlgError("not positive definite")
    scale = np.sqrt(diagonal)
    lower = np.linalg.cholesky(symmetric(matrix) / np.outer(scale, scale))
    return np.linalg.inv(lower).T / scale[:, None]


def positive_root(information: Array) -> Array:
    """A matrix R with R'R equal to the information's symmetric part, its eigenvalues made positive."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(symmetric(information) / np.outer(scale, scale))
    return np.sqrt(np.maximum(np.abs(values), 1e-15))[:, None] * vectors.T * scale


def least_squares(design: Array, target: Array, weights: Array | None = None) -> Array:
    """Coefficients of ``target`` (n,) or (n, k) on ``design`` (n, d), whatever the columns' units."""
    if weights is not None:
        root = np.sqrt(weights)
        design, target = design * root[:, None], (target.T * root).T
    scale = np.sqrt(np.einsum("ij,ij->j", design, design))
    scale[scale == 0] = 1.0
    return (np.linalg.lstsq(design / scale, target, rcond=1e-11)[0].T / scale).T


def cubic_weights(t: Array) -> Array:
    """Lagrange weights (n, 4) at ``t`` for nodes at -1, 0, 1 and 2."""
    a, c, d = t + 1, t - 1, t - 2
    return np.stack([-t * c * d / 6, a * c * d / 2, -a * t * d / 2, a * t * c / 6], axis=1)


def orthonormal(columns: Array, weights: Array) -> Array:
    """Rows that span ``columns`` and are orthonormal in the weighted mean."""
    scaled = columns / (np.sqrt(columns**2 @ weights)[:, None] + 1e-300)
    vectors, sizes, _ = np.linalg.svd(scaled * np.sqrt(weights), full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    return (vectors[:, kept] / sizes[kept]).T @ scaled * np.sqrt(len(weights))


def lower_root(covariance: Array) -> Array:
    """Cholesky factors of (p, p, ...), which may be singular, as where a row is exact."""
    root = np.zeros(covariance.shape)
    for j in range(len(root)):
        left = covariance[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1)
        root[j:, j] = left / np.sqrt(np.where(left[0] > 1e-14 * covariance[j, j] + 1e-300, left[0], np.inf))
    return root


def times(matrices: Array, vectors: Array) -> Array:
    """(p, q, ...) by (q, ...)."""
    return sum((matrices[:, j] * vectors[j] for j in range(1, len(vectors))), matrices[:, 0] * vectors[0])


def condensed(values: Array) -> Array:
    """Cut to length 1 if every row has the same."""
    return values[:1] if np.ptp(values) <= 1e-14 * np.abs(values[0]) else values
