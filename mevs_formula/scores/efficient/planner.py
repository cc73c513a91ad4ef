"""Laying out a lattice: how far it reaches and how close its nodes are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ...exceptions import NoRootError
from ...measurement.laws import TICKS, Law
from ..likelihood import Likelihood
from .lattice import Axis, Lattice, product_points

#: From one node to the next, the law of W moves by at most this many SDs, for a normal and for any
#: other error, and the law of Y by at most this many of its own.
NORMAL_SPACING, ROUGH_SPACING, RESPONSE_SPACING = 0.9, 0.35, 0.5
#: Steepness is in SDs of the response for each SD of the error. The lattice follows all of it up to
#: GENTLE, and beyond that what STEEP_SHARE of the rows meet, up to STEEPEST.
GENTLE, STEEPEST, STEEP_SHARE = 5.0, 16.0, 0.9
#: The lattice reaches this many error SDs beyond the data.
MARGIN = 2.0
MIN_AXIS, MAX_AXIS, MAX_PRODUCT = 25, 3000, 2500


def too_large(reason: str) -> NoRootError:
    return NoRootError(
        f"The efficient score is beyond its limits here: {reason}. Look for outliers in the me() variables, "
        f'treat a negligible error as none, simplify the terms in them, or use method="structural".'
    )


@dataclass(frozen=True)
class LatticePlanner:
    """A planner of lattices, from the data and a first fit that says how steep the model is."""

    likelihood: Likelihood
    observed: Array
    plug_in: Array
    pilot: Array
    #: The working density of each variable, as a function that gives its log.
    log_densities: list[Any]

    @cached_property
    def rows(self) -> Array:
        """Rows that span the range of each local coefficient."""
        picks = np.linspace(0, self.pilot.shape[1] - 1, 16).astype(int)
        varying = [c for c in self.pilot if np.ptp(c) > 0] or [self.plug_in[0]]
        return np.unique([np.lexsort((*self.plug_in, c))[picks] for c in varying])

    def lattice(self, active: Array, root: Array, laws: list[Law], trials: float) -> Lattice:
        axes = [self._axis(k, active, root, law, trials) for k, law in enumerate(laws)]
        if len(axes) > 1 and (size := np.prod([len(axis.ticks) for axis in axes])) > MAX_PRODUCT:
            raise too_large(f"two variables need {size:,} lattice nodes, and the limit is {MAX_PRODUCT:,}")
        density = sum(self.log_densities[j](x) for j, x in zip(active, product_points(axes, root)))
        spacings = np.meshgrid(*(np.gradient(axis.nodes) for axis in axes), indexing="ij")
        # No node may be impossible: the score must be unbiased there too.
        log_mass = np.maximum(density - np.max(density), -40.0) + np.log(spacings).sum(axis=0).ravel()
        return Lattice(axes, active, root, log_mass)

    def _axis(self, k: int, active: Array, root: Array, law: Law, trials: float) -> Axis:
        standard = np.linalg.solve(root, self.observed[active])[k]
        origin = float(np.median(np.linalg.solve(root, self.plug_in[active])[k]))
        low, high = (standard.min() - MARGIN - origin) * TICKS, (standard.max() + MARGIN - origin) * TICKS
        spacing = min(NORMAL_SPACING if law.is_normal else ROUGH_SPACING, (high - low) / TICKS / MIN_AXIS)
        if high - low > MAX_AXIS * spacing * TICKS:
            raise too_large(f"a variable spans {(high - low) / TICKS:,.0f} error SDs")
        stride = int(np.clip((high - low) // 500, 1, TICKS // 4))
        probe = stride * np.arange(low // stride, high // stride + 2).astype(int)
        eta = self._eta_along(k, active, root, origin + probe / TICKS)
        usable = self._usable_run(eta, int(np.searchsorted(probe, 0)))
        probe = probe[usable]
        steepness = self._response_rate(eta[:, usable], trials) * TICKS / stride
        middles = (probe[1:] + probe[:-1]) / 2
        met = np.interp((np.linalg.solve(root, self.plug_in[active])[k] - origin) * TICKS, middles, steepness)
        if np.median(met) > STEEPEST:
            raise too_large("the response has too little noise of its own beside what the error adds")
        limit = np.clip(np.quantile(met, STEEP_SHARE), GENTLE, STEEPEST)
        taper = np.sin(np.pi / 2 * np.clip(3 - 2 * steepness / limit, 0, 1)) ** 2
        # Ends that have faded out are cut off, a few nodes on.
        spare = int(np.ceil(4 * RESPONSE_SPACING / limit * TICKS / stride))
        alive = np.flatnonzero(taper)
        first, last = max(alive[0] - spare, 0), min(alive[-1] + spare + 1, len(middles))
        probe, followed = probe[first : last + 1], np.minimum(steepness[first:last], 1.5 * limit)
        if law.is_normal:
            distance = np.append(0.0, np.cumsum(np.hypot(1 / spacing, followed / RESPONSE_SPACING))) * stride / TICKS
            ticks = np.interp(np.linspace(0, distance[-1], int(np.ceil(distance[-1])) + 1), distance, probe)
            ticks, cell = np.unique(np.rint(ticks).astype(int)), TICKS // 2
        else:
            # A law with corners needs nodes and cells in step, or its ripple passes for information.
            cell = int(np.clip(TICKS * RESPONSE_SPACING / (0.7 * followed.max() + 1e-9), 1, spacing * TICKS))
            ticks = cell * np.arange(-(-probe[0] // cell), probe[-1] // cell + 1)
        if not 3 <= len(ticks) <= MAX_AXIS:
            raise too_large(f"it needs {len(ticks):,} lattice nodes, and the range is 3 to {MAX_AXIS:,}")
        return Axis(origin, ticks, cell, law, np.interp(ticks, middles, taper))

    def _eta_along(self, k: int, active: Array, root: Array, values: Array) -> Array:
        """The pilot's eta, (rows, values), as axis k runs and the others stay at each row's own value."""
        standard = np.repeat(np.linalg.solve(root, self.plug_in[active][:, self.rows])[:, :, None], len(values), 2)
        standard[k] = values
        x = np.repeat(self.plug_in[:, self.rows, None], len(values), axis=2)
        x[active] = np.tensordot(root, standard, 1)
        c = self.likelihood.split(self.pilot[:, self.rows])[0]
        return self.likelihood.predictor.at(x, self.rows).evaluate(c)[0]

    def _usable_run(self, eta: Array, centre: int) -> slice:
        """The stretch around the centre where eta is defined and, if it is unbounded, not absurd."""
        usable = np.isfinite(eta)
        if self.likelihood.family.is_linear:
            low, high = self.likelihood.eta_bounds
            usable &= (eta > low) & (eta < high)
        gaps = np.flatnonzero(~usable.any(axis=0))
        run = slice(gaps[gaps < centre].max(initial=-1) + 1, gaps[gaps >= centre].min(initial=eta.shape[1]))
        if run.stop - run.start < 3:
            raise too_large("the model is not defined over the range of the data")
        return run

    def _response_rate(self, eta: Array, trials: float) -> Array:
        """The most that the response's law moves, in its own SDs, between neighbouring probes."""
        likelihood, family = self.likelihood, self.likelihood.family
        phi = likelihood.split(self.pilot)[1]
        eta = likelihood.bounded(eta)
        middle = (eta[:, 1:] + eta[:, :-1]) / 2
        mu = family.mean(middle)
        noise = family.variance(mu, phi) * (phi if family.has_scale else 1.0) / trials
        return np.nan_to_num(np.abs(np.diff(eta, axis=1) * family.rate(middle, mu)) / np.sqrt(noise)).max(axis=0)
