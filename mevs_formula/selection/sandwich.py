"""Sandwich covariances, from each row's influence on the estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, chunks


@dataclass(frozen=True)
class Influence:
    """estimate - truth is, to first order, the sum over rows of ``hstack(parts) @ loading``.

    The product is not formed, because some parts are wide and sparse.
    """

    parts: list[Any]
    loading: Array

    def covariance(self, clusters: Array | None) -> Array:
        parts = self.parts
        if clusters is not None:
            nobs = len(clusters)
            summing = sparse.csr_array((np.ones(nobs), (clusters, np.arange(nobs))))
            parts = [summing @ part for part in parts]
        meat = np.block([[_dense(left.T @ right) for right in parts] for left in parts])
        covariance = self.loading.T @ meat @ self.loading
        return (covariance + covariance.T) / 2

    def dense(self) -> Array:
        return np.hstack([_dense(part) for part in self.parts]) @ self.loading


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def centred_influence(rows: Array, bread: Array) -> Influence:
    """For equations whose inverse slope is ``bread``. A penalty leaves psi with a mean, so it is removed."""
    rows -= rows.mean(axis=0)
    # Squaring the rows first would lose twice the digits when columns are nearly collinear.
    for part in chunks(len(rows), 8192):
        rows[part] = (bread @ rows[part].T).T
    return Influence([rows], np.eye(len(bread)) / len(rows))
