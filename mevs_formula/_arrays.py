"""Array types and the small pieces of linear algebra that several stages share."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array

#: Singular values below these shares of the largest come from collinear columns, in a regression and in a basis.
COLLINEAR_IN_FIT = 1e-11
COLLINEAR_IN_BASIS = 1e-9
#: A difference below this share of a number is rounding error.
ROUNDING = 1e-14


def chunks(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices that cover ``total`` positions, each of at most ``size`` and at least one."""
    size = max(size, 1)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def take_rows(values: Array, rows: Rows) -> Array:
    """The chosen rows of (..., n). A last axis of length 1 stands for every row, and is left as it is."""
    if values.shape[-1] == 1:
        return values
    return values[..., rows]


def symmetric(matrix: Array) -> Array:
    """The symmetric part of a square matrix."""
    return (matrix + matrix.T) / 2


def _diagonal_scale(matrix: Array) -> Array:
    """The divisors of the rows and columns that give a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return scale


def inverse(matrix: Array) -> Array:
    """The inverse, found after scaling to a unit diagonal so that the columns' units cost no accuracy."""
    scale = _diagonal_scale(matrix)
    outer = np.outer(scale, scale)
    return np.linalg.inv(matrix / outer) / outer


def whitener(matrix: Array) -> Array:
    """An upper triangular T with T' matrix T = I. Raises LinAlgError unless positive definite."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        raise np.linalg.LinAlgError("not positive definite")
    scale = np.sqrt(diagonal)
    correlation = symmetric(matrix) / np.outer(scale, scale)
    lower = np.linalg.cholesky(correlation)
    return np.linalg.inv(lower).T / scale[:, None]


def positive_root(information: Array) -> Array:
    """A matrix R with R'R equal to the information's symmetric part, its eigenvalues made positive."""
    scale = _diagonal_scale(information)
    scaled = symmetric(information) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(scaled)
    positive = np.maximum(np.abs(values), 1e-15)
    return np.sqrt(positive)[:, None] * vectors.T * scale


def least_squares(design: Array, target: Array, weights: Array | None = None) -> Array:
    """Coefficients of ``target`` (n,) or (n, k) on ``design`` (n, d), whatever the columns' units."""
    if weights is not None:
        root = np.sqrt(weights)
        design = design * root[:, None]
        target = (target.T * root).T
    scale = np.sqrt(np.einsum("ij,ij->j", design, design))
    scale[scale == 0] = 1.0
    coefficients = np.linalg.lstsq(design / scale, target, rcond=COLLINEAR_IN_FIT)[0]
    return (coefficients.T / scale).T


def cubic_weights(t: Array) -> Array:
    """Lagrange weights (n, 4) at ``t`` for nodes at -1, 0, 1 and 2."""
    from_first = t + 1
    from_third = t - 1
    from_fourth = t - 2
    weights = [
        -t * from_third * from_fourth / 6,
        from_first * from_third * from_fourth / 2,
        -from_first * t * from_fourth / 2,
        from_first * t * from_third / 6,
    ]
    return np.stack(weights, axis=1)


def orthonormal(columns: Array, weights: Array) -> Array:
    """A basis (rank, n) that spans ``columns`` (d, n) and is orthonormal in the weighted mean."""
    norms = np.sqrt(columns**2 @ weights)
    scaled = columns / (norms[:, None] + 1e-300)
    # The triangle has the same left singular vectors, and the right ones are not needed.
    triangle = np.asarray(np.linalg.qr((scaled * np.sqrt(weights)).T, mode="r"))
    vectors, sizes, _ = np.linalg.svd(triangle.T, full_matrices=False)
    kept = sizes > COLLINEAR_IN_BASIS * sizes[0]
    rotation = vectors[:, kept] / sizes[kept]
    return rotation.T @ scaled * np.sqrt(len(weights))


def lower_root(covariance: Array) -> Array:
    """Cholesky factors of (p, p, ...), which may be singular, as where a row is exact."""
    root = np.zeros(covariance.shape)
    for j in range(len(root)):
        explained = (root[j:, :j] * root[j, :j]).sum(axis=1)
        remainder = covariance[j:, j] - explained
        pivot = remainder[0]
        is_positive = pivot > ROUNDING * covariance[j, j] + 1e-300
        root[j:, j] = remainder / np.sqrt(np.where(is_positive, pivot, np.inf))
    return root


def times(matrices: Array, vectors: Array) -> Array:
    """The products (p, ...) of matrices (p, q, ...) and vectors (q, ...)."""
    product = matrices[:, 0] * vectors[0]
    for j in range(1, len(vectors)):
        product += matrices[:, j] * vectors[j]
    return product


def condensed(values: Array) -> Array:
    """``values`` (n,), cut to length 1 if every row has the same."""
    if np.ptp(values) <= ROUNDING * np.abs(values[0]):
        return values[:1]
    return values
