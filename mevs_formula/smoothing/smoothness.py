"""Spline penalties on estimating equations, and their strength by the Fellner-Schall update for REML."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, inverse, symmetric
from ..selection.equations import Equations
from ..selection.root import Root, find_root
from ..selection.sandwich import cluster_sums

#: The range of a penalty's strength, relative to the information in its smoothest column.
WEAKEST, STRONGEST = 1e-9, 1e5


class Ridged(Equations):
    """``mean(psi) - ridge * params``."""

    def __init__(self, inner: Equations, ridge: Array) -> None:
        self.inner, self.ridge = inner, ridge
        self.nobs, self.precision, self.costly_slope = inner.nobs, inner.precision, inner.costly_slope

    def mean(self, params: Array) -> Array:
        return self.inner.mean(params) - self.ridge * params

    def linearise(self, params: Array) -> tuple[Array, Array]:
        mean, slope = self.inner.linearise(params)
        return mean - self.ridge * params, slope + np.diag(self.ridge)

    def rows(self, params: Array) -> Array:
        return self.inner.rows(params)

    def spread(self, params: Array) -> float:
        return self.inner.spread(params)


@dataclass(frozen=True)
class Roughness:
    """Each spline's penalty, as a row over all the parameters."""

    penalties: Array

    def information(self, slope: Array) -> Array:
        return np.array([abs(np.diag(slope)[np.flatnonzero(row)[0]]) for row in self.penalties])

    def first_ridge(self, slope: Array) -> Array:
        return 0.1 * self.information(slope) @ self.penalties

    def clustering(self, equations: Ridged, params: Array, bread: Array, clusters: Array | None) -> Array:
        """For each spline: how many times its coefficients' variance is what independent rows would give."""
        if clusters is None:
            return np.ones(len(self.penalties))
        rows, count = equations.rows(params), clusters.max() + 1
        influence = (rows - rows.mean(axis=0)) @ bread.T
        ratios = (cluster_sums(influence, clusters) ** 2).sum(axis=0) / ((influence**2).sum(axis=0) + 1e-300)
        # The columns that the penalty leaves some freedom are those that decide its strength.
        freedom = np.maximum(spline_freedom(bread, equations.ridge), 1e-12)
        weights = (self.penalties > 0) * freedom
        # The fit absorbs a cluster's worth of variance for the constant, the line and each further edf.
        return weights @ ratios / weights.sum(axis=1) * count / np.maximum(count - 2 - weights.sum(axis=1), 1)

    def update(self, slope: Array, params: Array, ridge: Array, scale: Array, nobs: int) -> Array:
        """The best ridge for the linearised equations. ``slope`` includes the present one."""
        data_slope, target = slope - np.diag(ridge), slope @ params
        members = (self.penalties > 0).astype(float)
        unit = self.information(data_slope)
        strength = np.log(members @ ridge / self.penalties.sum(axis=1) / unit)
        pace, previous = np.ones(len(unit)), np.zeros(len(unit))
        for _ in range(200):
            ridge = (unit * np.exp(strength)) @ self.penalties
            penalised = data_slope + np.diag(ridge)
            solution = inverse(penalised) @ target
            freedom = members @ (1 - np.diag(inverse(symmetric(penalised))) * ridge)
            wanted = np.log(scale * np.maximum(freedom, 1e-12) / (nobs * members @ (ridge * solution**2) + 1e-300))
            # The plain update crawls towards a straight line, so it gathers pace until it overshoots.
            pace = np.where(wanted * previous > 0, pace * 1.5, np.maximum(pace / 3, 1.0))
            moved = np.clip(strength + np.clip(pace * wanted, -3, 3), np.log(WEAKEST), np.log(STRONGEST))
            if np.abs(moved - strength).max() < 1e-6:
                break
            strength, previous = moved, wanted
        return ridge


def spline_freedom(bread: Array, ridge: Array) -> Array:
    """Each parameter's effective degrees of freedom."""
    return 1 - np.diag(bread) * ridge


def choose_smoothness(
    equations: Ridged,
    root: Root,
    roughness: Roughness,
    scale: Callable[[Array, float], float],
    clusters: Array | None,
    tolerance: float,
) -> tuple[Ridged, Root, bool, Array]:
    """Alternate between the update and the root. ``scale(params, edf)`` estimates the dispersion.

    Also says whether the search settled, and gives each parameter's spline's ``clustering``.
    """
    for _ in range(30):
        bread = inverse(root.slope)
        freedom = spline_freedom(bread, equations.ridge)
        clustering = roughness.clustering(equations, root.params, bread, clusters)
        by_parameter = clustering @ (roughness.penalties > 0)
        scales = scale(root.params, freedom.sum()) * clustering
        ridge = roughness.update(root.slope, root.params, equations.ridge, scales, equations.nobs)
        slope = root.slope + np.diag(ridge - equations.ridge)
        if np.abs(spline_freedom(inverse(slope), ridge) - freedom).max() < tolerance:
            return equations, root, True, by_parameter
        equations = Ridged(equations.inner, ridge)
        root = find_root(equations, root.params)
    return equations, root, False, by_parameter
