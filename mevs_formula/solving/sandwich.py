"""Sandwich covariances, from each row's influence on the estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, chunks, positive_root, symmetric


@dataclass(frozen=True)
class Influence:
    """Each row's influence: estimate - truth is, to first order, the sum over rows of ``hstack(parts) @ loading``.

    The product is not formed, because some parts are wide and sparse.
    """

    parts: list[Any]
    loading: Array

    def covariance(self, clusters: Array | None) -> Array:
        parts = [cluster_sums(part, clusters) for part in self.parts]
        meat = np.block([[_dense(left.T @ right) for right in parts] for left in parts])
        covariance = self.loading.T @ meat @ self.loading
        return (covariance + covariance.T) / 2

    def dense(self) -> Array:
        return np.hstack([_dense(part) for part in self.parts]) @ self.loading


def cluster_sums(rows: Any, clusters: Array | None) -> Any:
    """A row for each cluster; with no clusters, the rows themselves."""
    if clusters is None:
        return rows
    return sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters))))) @ rows


def lone_caution(names: list[str], clustered: bool) -> str:
    return (
        f"The estimate of {', '.join(names[:4])} rests on a single row{' or cluster' * clustered}, as with a factor "
        f"level seen once, so its sandwich SE is too small. Merge rare levels."
    )


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def influence_of(rows: Array, bread: Array) -> Influence:
    """For equations whose inverse information is ``bread``. The centred ``rows`` are overwritten."""
    # Squaring the rows first would lose twice the digits when columns are nearly collinear.
    for part in chunks(len(rows), 8192):
        rows[part] = (bread @ rows[part].T).T
    return Influence([rows], np.eye(len(bread)) / len(rows))


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised to the ``floor`` in every direction in which it is below that."""
    free = np.flatnonzero(np.diag(floor) > 0)
    if not len(free):
        return covariance
    block = np.ix_(free, free)
    root = positive_root(covariance[block] + floor[block])
    solver = np.linalg.inv(root)
    shortfalls, directions = np.linalg.eigh(symmetric(solver.T @ (floor - covariance)[block] @ solver))
    half = root.T @ directions * np.sqrt(np.maximum(shortfalls, 0))
    raised = covariance.copy()
    raised[block] += half @ half.T
    return raised


def standard_error(influence: Array, clusters: Array | None) -> float:
    """Of an estimate whose error is the mean of ``influence``."""
    return float(np.linalg.norm(cluster_sums(influence - influence.mean(), clusters))) / len(influence)
