"""Spline penalties on estimating equations, and their strength by the Fellner-Schall update for REML."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, inverse, symmetric
from ..sampling.design import SamplingDesign
from ..scores.system import System
from ..solving.root import Root

#: The range of a penalty's strength, relative to the information in its smoothest column.
WEAKEST, STRONGEST = 1e-9, 1e5


@dataclass(frozen=True)
class Roughness:
    """Each spline's penalty, as a row over all the parameters."""

    penalties: Array

    def unit_strength(self, information: Array) -> Array:
        return np.array([abs(np.diag(information)[np.flatnonzero(row)[0]]) for row in self.penalties])

    def first_ridge(self, information: Array) -> Array:
        return 0.1 * self.unit_strength(information) @ self.penalties

    def clustering(self, equations: System, params: Array, bread: Array, sampling: SamplingDesign) -> Array:
        """For each spline: how many times its coefficients' variance is what independent rows would give."""
        if not sampling.is_clustered:
            return np.ones(len(self.penalties))
        rows, count = equations.rows(params), sampling.count
        influence = (rows - rows.mean(axis=0)) @ bread.T
        ratios = (sampling.deviations(influence) ** 2).sum(axis=0) / ((influence**2).sum(axis=0) + 1e-300)
        # The columns that the penalty leaves some freedom are those that decide its strength.
        freedom = np.maximum(spline_freedom(bread, equations.ridge), 1e-12)
        weights = (self.penalties > 0) * freedom
        # The fit absorbs a cluster's worth of variance for the constant, the line and each further edf.
        return weights @ ratios / weights.sum(axis=1) * count / np.maximum(count - 2 - weights.sum(axis=1), 1)

    def update(self, information: Array, params: Array, ridge: Array, scale: Array, nobs: int) -> Array:
        """The best ridge for the linearised equations. ``information`` includes the present one."""
        unpenalised, target = information - np.diag(ridge), information @ params
        members = (self.penalties > 0).astype(float)
        unit = self.unit_strength(unpenalised)
        strength = np.log(members @ ridge / self.penalties.sum(axis=1) / unit)
        pace, previous = np.ones(len(unit)), np.zeros(len(unit))
        for _ in range(200):
            ridge = (unit * np.exp(strength)) @ self.penalties
            penalised = unpenalised + np.diag(ridge)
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
    root: Root[System],
    roughness: Roughness,
    scale: Callable[[Array, float], float],
    sampling: SamplingDesign,
    tolerance: float,
    solve: Callable[[System, Array], Root[System]],
) -> Root[System]:
    """Alternate between the update and the root. ``scale(params, edf)`` estimates the dispersion."""
    for _ in range(30):
        system, bread = root.equations, inverse(root.information)
        freedom = spline_freedom(bread, system.ridge)
        clustering = roughness.clustering(system, root.params, bread, sampling)
        system.clustering = clustering @ (roughness.penalties > 0)
        scales = scale(root.params, freedom.sum()) * clustering
        ridge = roughness.update(root.information, root.params, system.ridge, scales, system.nobs)
        information = root.information + np.diag(ridge - system.ridge)
        if np.abs(spline_freedom(inverse(information), ridge) - freedom).max() < tolerance:
            return root
        system = copy.copy(system)
        system.ridge = ridge
        root = solve(system, root.params)
    root.equations.settled = False
    return root
