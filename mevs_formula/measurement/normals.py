"""Errors as mixtures of normals, and nodes that integrate over a normal.

Arrays have the variables first and the rows last. A row axis of length 1 stands for every row.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._arrays import Array, Rows, take_rows, whitener
from ..exceptions import MEVSError
from .errors import Errors
from .laws import Law

#: Gauss-Hermite nodes on each axis, by the number of variables. More variables get SOBOL_POINTS in all.
NODES_PER_AXIS = {0: 1, 1: 12, 2: 6, 3: 4}
SOBOL_POINTS = 128
#: Normals that stand for one law that is not normal, and the most for several such errors together.
PIECES, MAX_PIECES = 5, 125


@cache
def normal_rule(size: int, coarse: bool = False) -> tuple[Array, Array]:
    """Nodes (size, q) and weights for a standard normal; with ``coarse``, about half as many on each axis."""
    if size in NODES_PER_AXIS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(max(NODES_PER_AXIS[size] // (1 + coarse), 3))
        grid = np.indices([len(nodes)] * size).reshape(size, len(nodes) ** size)
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=0)
    half = special.ndtri(qmc.Sobol(size, seed=0).random(max(SOBOL_POINTS // 2, 2 ** (2 * size).bit_length())))
    nodes = np.vstack([half, -half])
    # Whitened, so that the mean and covariance are exact.
    return (nodes @ whitener(nodes.T @ nodes / len(nodes))).T, np.full(len(nodes), 1 / len(nodes))


def inverse_and_log_determinant(covariance: Array) -> tuple[Array, Array]:
    if len(covariance) == 1:
        return 1 / covariance, np.log(covariance[0, 0])
    stacked = np.moveaxis(covariance, (0, 1), (-2, -1))
    return np.moveaxis(np.linalg.inv(stacked), (-2, -1), (0, 1)), np.linalg.slogdet(stacked)[1]


@lru_cache(32)
def _pieces(law: Law) -> Array:
    """The shares, means and variances (3, PIECES) of normals that fit the law, by EM on its table."""
    ticks = np.arange(len(law.masses)) - law.masses @ np.arange(len(law.masses))
    ticks = ticks / np.sqrt(law.masses @ ticks**2)
    shares, variances = np.full(PIECES, 1 / PIECES), np.full(PIECES, 0.5)
    means = 0.8 * np.interp((np.arange(PIECES) + 0.5) / PIECES, np.cumsum(law.masses) - law.masses / 2, ticks)
    if law.masses @ ticks**4 > 3.3:
        variances = np.geomspace(0.1, 4, PIECES)
        means = np.zeros(PIECES)
    for _ in range(200):
        log_density = np.log(shares / np.sqrt(variances))[:, None] - (ticks - means[:, None]) ** 2 / (
            2 * variances[:, None]
        )
        mass = special.softmax(log_density, axis=0) * law.masses
        shares = mass.sum(axis=1)
        means = mass @ ticks / shares
        variances = np.maximum(mass @ ticks**2 / shares - means**2, 1e-3)
    return np.array([shares, means, variances])


@dataclass(frozen=True)
class NormalErrors:
    """Errors as a mixture of J normals: ``shares`` (J, n), ``means`` (p, J, n) and ``covariances`` (p, p, J, n)."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def of(cls, errors: Errors) -> "NormalErrors":
        size = len(errors.variables)
        if errors.all_normal:
            covariances = errors.covariance[:, :, None] if size else np.zeros((0, 0, 1, 1))
            return cls(np.ones((1, 1)), np.zeros((size, 1, 1)), covariances)
        each = []
        for variable in errors.variables:
            counts, position = np.unique(variable.counts, return_inverse=True)
            normal = np.array([1.0, 0.0, 1.0]).reshape(3, 1, 1)
            each.append(
                normal
                if variable.law.is_normal
                else np.dstack([_pieces(variable.law.of_mean(c)) for c in counts])[:, :, position]
            )
        if np.prod([own.shape[1] for own in each]) > MAX_PIECES:
            raise MEVSError("The structural score handles at most three errors that are not normal. Drop some dist=.")
        picks = np.indices([own.shape[1] for own in each]).reshape(size, -1)
        shares, means, variances = np.array(np.broadcast_arrays(*(own[:, k] for own, k in zip(each, picks)))).swapaxes(
            0, 1
        )
        sd = errors.sd[:, None]
        return cls(shares.prod(axis=0), means * sd, np.eye(size)[:, :, None, None] * variances * sd**2)

    def take(self, rows: Rows) -> "NormalErrors":
        return NormalErrors(*(take_rows(part, rows) for part in (self.shares, self.means, self.covariances)))

    def in_units(self, sd: Array) -> "NormalErrors":
        return NormalErrors(
            self.shares, self.means / sd[:, None, None], self.covariances / np.outer(sd, sd)[..., None, None]
        )
