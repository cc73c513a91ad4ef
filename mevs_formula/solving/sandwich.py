"""Sandwich covariances, from each row's influence on the estimates."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arrays import Array, chunks, positive_root, symmetric
from ..sampling.design import SamplingDesign

#: Rows at a time, so that no second copy of them all is made.
ROWS_AT_A_TIME = 8192
#: A coefficient is named in a caution if its part in the direction at fault is above this share of the largest.
NOTABLE_SHARE = 0.2


@dataclass(frozen=True)
class Influence:
    """Each row's influence: estimate - truth is, to first order, the sum over rows of ``hstack(parts) @ loading``.

    The parts are (n, k_j) and ``loading`` is (sum of k_j, d). Their product is not formed, because some parts are wide
    and sparse.
    """

    parts: list[Array | sparse.csr_array]
    loading: Array

    def covariance(self, sampling: SamplingDesign) -> Array:
        """Of the estimates, (d, d)."""
        parts = [sampling.deviations(part) for part in self.parts]
        meat = np.block([[_dense(left.T @ right) for right in parts] for left in parts])
        return symmetric(self.loading.T @ meat @ self.loading)

    def dense(self) -> Array:
        """The product, (n, d)."""
        return np.hstack([_dense(part) for part in self.parts]) @ self.loading


def _dense(matrix: Array | sparse.csr_array) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray()


def influence_of(rows: Array, bread: Array) -> Influence:
    """The influence of centred ``rows``, (n, d), which are overwritten. ``bread`` is the inverse information."""
    # Squaring the rows first would lose twice the digits when columns are nearly collinear.
    for part in chunks(len(rows), ROWS_AT_A_TIME):
        rows[part] = (bread @ rows[part].T).T
    return Influence([rows], np.eye(len(bread)) / len(rows))


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised to the ``floor`` in every direction in which it is below that."""
    free = np.flatnonzero(np.diag(floor) > 0)
    if not len(free):
        return covariance
    block = np.ix_(free, free)
    root = positive_root(covariance[block] + floor[block])
    whitener = np.linalg.inv(root)
    shortfalls, directions = np.linalg.eigh(symmetric(whitener.T @ (floor - covariance)[block] @ whitener))
    half = root.T @ directions * np.sqrt(np.maximum(shortfalls, 0))
    raised = covariance.copy()
    raised[block] += half @ half.T
    return raised


def lone_caution(names: list[str], sampling: SamplingDesign) -> str:
    """The caution for coefficients that one unit of the sample decides."""
    unit = "row or cluster" if sampling.is_clustered else "row"
    return (
        f"The estimate of {', '.join(names[:4])} rests on a single {unit}, as with a factor level seen once, so its "
        f"sandwich SE is too small. Merge rare levels."
    )
