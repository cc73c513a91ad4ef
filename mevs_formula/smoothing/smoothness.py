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
#: On the same scale, a mild strength to start from.
FIRST_STRENGTH = 0.1
#: Degrees of freedom are kept above this, since they are logged and divided by.
LEAST_FREEDOM = 1e-12
#: An update moves the log of a strength by at most MAX_MOVE, so as not to leap to a limit, and has settled once it
#: moves by under SETTLED.
MAX_MOVE = 3
SETTLED = 1e-6
#: The plain update crawls towards a straight line, so it gathers pace until it overshoots, and then brakes harder.
ACCELERATION = 1.5
BRAKING = 3
#: Limits on the updates for one linearisation, and on the linearisations, in case they cycle.
MAX_UPDATES = 200
MAX_ROUNDS = 30


@dataclass(frozen=True)
class Roughness:
    """Each spline's penalty, as a row over all the parameters."""

    penalties: Array

    def unit_strength(self, information: Array) -> Array:
        """For each spline, the information in its smoothest penalised column."""
        smoothest = [np.flatnonzero(row)[0] for row in self.penalties]
        return np.abs(np.diag(information)[smoothest])

    def first_ridge(self, information: Array) -> Array:
        """The ridge (d,) to start from."""
        return FIRST_STRENGTH * self.unit_strength(information) @ self.penalties

    def clustering(self, equations: System, params: Array, bread: Array, sampling: SamplingDesign) -> Array:
        """For each spline: how many times its coefficients' variance is what independent rows would give."""
        if not sampling.is_clustered:
            return np.ones(len(self.penalties))
        rows = equations.rows(params)
        influence = (rows - rows.mean(axis=0)) @ bread.T
        by_clusters = (sampling.deviations(influence) ** 2).sum(axis=0)
        by_rows = (influence**2).sum(axis=0)
        ratios = by_clusters / (by_rows + 1e-300)
        # The columns that the penalty leaves some freedom are those that decide its strength.
        freedom = np.maximum(spline_freedom(bread, equations.ridge), LEAST_FREEDOM)
        weights = (self.penalties > 0) * freedom
        edf = weights.sum(axis=1)
        # The fit absorbs a cluster's worth of variance for the constant, the line and each further edf.
        independent = sampling.meat_rank + 1
        residual_df = np.maximum(independent - 2 - edf, 1)
        return weights @ ratios / edf * independent / residual_df

    def update(self, information: Array, params: Array, ridge: Array, scale: Array, nobs: int) -> Array:
        """The best ridge for the linearised equations. ``information`` includes the present one."""
        unpenalised = information - np.diag(ridge)
        target = information @ params
        members = (self.penalties > 0).astype(float)
        unit = self.unit_strength(unpenalised)
        log_strength = np.log(members @ ridge / self.penalties.sum(axis=1) / unit)
        pace = np.ones(len(unit))
        previous = np.zeros(len(unit))
        for _ in range(MAX_UPDATES):
            ridge = (unit * np.exp(log_strength)) @ self.penalties
            penalised = unpenalised + np.diag(ridge)
            solution = inverse(penalised) @ target
            freedom = members @ spline_freedom(inverse(symmetric(penalised)), ridge)
            penalty = nobs * members @ (ridge * solution**2)
            wanted = np.log(scale * np.maximum(freedom, LEAST_FREEDOM) / (penalty + 1e-300))
            same_way = wanted * previous > 0
            pace = np.where(same_way, pace * ACCELERATION, np.maximum(pace / BRAKING, 1.0))
            move = np.clip(pace * wanted, -MAX_MOVE, MAX_MOVE)
            moved = np.clip(log_strength + move, np.log(WEAKEST), np.log(STRONGEST))
            if np.abs(moved - log_strength).max() < SETTLED:
                break
            log_strength = moved
            previous = wanted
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
    """The root with each spline's strength chosen, by alternating between the update and ``solve``.

    ``scale(params, edf)`` estimates the dispersion. It ends once no column's edf would move by ``tolerance``.
    """
    for _ in range(MAX_ROUNDS):
        system = root.equations
        bread = inverse(root.information)
        freedom = spline_freedom(bread, system.ridge)
        clustering = roughness.clustering(system, root.params, bread, sampling)
        system.clustering = clustering @ (roughness.penalties > 0)
        scales = scale(root.params, freedom.sum()) * clustering
        ridge = roughness.update(root.information, root.params, system.ridge, scales, system.nobs)
        information = root.information + np.diag(ridge - system.ridge)
        new_freedom = spline_freedom(inverse(information), ridge)
        if np.abs(new_freedom - freedom).max() < tolerance:
            return root
        system = copy.copy(system)
        system.ridge = ridge
        root = solve(system, root.params)
    root.equations.settled = False
    return root
