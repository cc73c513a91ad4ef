"""Laying out a lattice: how far it reaches and how close its nodes are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ...exceptions import NoRootError
from ...measurement.laws import TICKS, Law
from ..likelihood import Likelihood
from .lattice import Axis, Lattice, product_points

#: From one node to the next, the distribution of W moves by at most this many SDs, for a normal and for any
#: other error, and that of Y by at most this many of its SDs.
NORMAL_SPACING = 0.9
ROUGH_SPACING = 0.35
RESPONSE_SPACING = 0.5
#: Steepness is in SDs of the response for each SD of the error. The lattice follows all of it up to
#: GENTLE, and beyond that what STEEP_SHARE of the rows meet, up to STEEPEST.
GENTLE = 5.0
STEEPEST = 16.0
STEEP_SHARE = 0.9
#: The lattice reaches this many error SDs beyond the data.
MARGIN = 2.0
#: The range of the data is cut into at least this many steps, however large the error.
MIN_AXIS = 25
#: With fewer nodes than this, an axis has none between its ends.
FEWEST_NODES = 3
#: The most nodes on one axis and on two together, which limit the cost of a solve.
MAX_AXIS = 3000
MAX_PRODUCT = 2500
#: The working density's log is held above this, relative to its peak: the score must be unbiased at every node.
LEAST_LOG_DENSITY = -40.0


def too_large(reason: str) -> NoRootError:
    """The error for a model whose lattice would be too costly."""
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
    log_densities: list[Callable[[Array], Array]]

    @cached_property
    def rows(self) -> Array:
        """Rows that span the range of each local coefficient."""
        picks = np.linspace(0, self.pilot.shape[1] - 1, 16).astype(int)
        varying = [c for c in self.pilot if np.ptp(c) > 0]
        if not varying:
            varying = [self.plug_in[0]]
        orders = (np.lexsort((*self.plug_in, c)) for c in varying)
        return np.unique([order[picks] for order in orders])

    def lattice(self, active: Array, root: Array, laws: list[Law], trials: float) -> Lattice:
        """The lattice for the ``active`` variables, whose errors are ``root`` times independent ones with ``laws``."""
        axes = [self._axis(k, active, root, law, trials) for k, law in enumerate(laws)]
        size = np.prod([len(axis.ticks) for axis in axes])
        if len(axes) > 1 and size > MAX_PRODUCT:
            raise too_large(f"two variables need {size:,} lattice nodes, and the limit is {MAX_PRODUCT:,}")
        points = product_points(axes, root)
        log_density = sum(self.log_densities[j](x) for j, x in zip(active, points))
        log_density = np.maximum(log_density - np.max(log_density), LEAST_LOG_DENSITY)
        spacings = np.meshgrid(*(np.gradient(axis.nodes) for axis in axes), indexing="ij")
        log_volume = np.log(spacings).sum(axis=0).ravel()
        return Lattice(axes, active, root, log_density + log_volume)

    def _axis(self, k: int, active: Array, root: Array, law: Law, trials: float) -> Axis:
        """Axis k: probe the model's steepness along it, then lay nodes that are close where it is steep."""
        observed = np.linalg.solve(root, self.observed[active])[k]
        plug_in = np.linalg.solve(root, self.plug_in[active])[k]
        origin = float(np.median(plug_in))
        low = (observed.min() - MARGIN - origin) * TICKS
        high = (observed.max() + MARGIN - origin) * TICKS
        spacing = _widest_spacing(high - low, law)

        stride = int(np.clip((high - low) // 500, 1, TICKS // 4))
        probe = stride * np.arange(low // stride, high // stride + 2).astype(int)
        eta = self._eta_along(k, active, root, origin + probe / TICKS)
        usable = self._usable_run(eta, int(np.searchsorted(probe, 0)))
        probe = probe[usable]
        steepness = self._response_rate(eta[:, usable], trials) * TICKS / stride
        middles = (probe[1:] + probe[:-1]) / 2

        at_rows = np.interp((plug_in - origin) * TICKS, middles, steepness)
        limit = _steepness_limit(at_rows)
        fade = np.clip(3 - 2 * steepness / limit, 0, 1)
        taper = np.sin(np.pi / 2 * fade) ** 2
        # Ends that have faded out are cut off, a few nodes on.
        spare = int(np.ceil(4 * RESPONSE_SPACING / limit * TICKS / stride))
        alive = np.flatnonzero(taper)
        first = max(alive[0] - spare, 0)
        last = min(alive[-1] + spare + 1, len(middles))
        probe = probe[first : last + 1]
        followed = np.minimum(steepness[first:last], 1.5 * limit)

        if law.is_normal:
            ticks, cell = _graded_ticks(probe, stride, followed, spacing)
        else:
            ticks, cell = _even_ticks(probe, followed, spacing)
        if not FEWEST_NODES <= len(ticks) <= MAX_AXIS:
            raise too_large(f"it needs {len(ticks):,} lattice nodes, and the range is {FEWEST_NODES} to {MAX_AXIS:,}")
        return Axis(origin, ticks, cell, law, np.interp(ticks, middles, taper))

    def _eta_along(self, k: int, active: Array, root: Array, values: Array) -> Array:
        """The pilot's eta, (rows, values), as axis k runs and the others stay at each row's value."""
        rows = self.rows
        standard = np.linalg.solve(root, self.plug_in[active][:, rows])
        standard = np.repeat(standard[:, :, None], len(values), axis=2)
        standard[k] = values
        x = np.repeat(self.plug_in[:, rows, None], len(values), axis=2)
        x[active] = np.tensordot(root, standard, 1)
        c, _ = self.likelihood.split(self.pilot[:, rows])
        eta, _ = self.likelihood.predictor.at(x, rows).evaluate(c)
        return eta

    def _usable_run(self, eta: Array, centre: int) -> slice:
        """The stretch around the centre where eta is defined and, if it is unbounded, not absurd."""
        usable = np.isfinite(eta)
        if self.likelihood.family.is_linear:
            low, high = self.likelihood.eta_bounds
            usable &= (eta > low) & (eta < high)
        gaps = np.flatnonzero(~usable.any(axis=0))
        start = gaps[gaps < centre].max(initial=-1) + 1
        stop = gaps[gaps >= centre].min(initial=eta.shape[1])
        if stop - start < FEWEST_NODES:
            raise too_large("the model is not defined over the range of the data")
        return slice(start, stop)

    def _response_rate(self, eta: Array, trials: float) -> Array:
        """The most that the response's mean moves, in SDs of the response, between neighbouring probes."""
        likelihood = self.likelihood
        _, phi = likelihood.split(self.pilot)
        eta = likelihood.bounded(eta)
        middle = (eta[:, 1:] + eta[:, :-1]) / 2
        mu = likelihood.family.mean(middle)
        sd = np.sqrt(likelihood.variance(mu, phi) / trials)
        moves = np.diff(eta, axis=1) * likelihood.family.rate(middle, mu)
        return np.nan_to_num(np.abs(moves) / sd).max(axis=0)


def _widest_spacing(span: float, law: Law) -> float:
    """The spacing, in error SDs, where the model is flat, for an axis that spans so many ticks."""
    spacing = NORMAL_SPACING if law.is_normal else ROUGH_SPACING
    spacing = min(spacing, span / TICKS / MIN_AXIS)
    if span > MAX_AXIS * spacing * TICKS:
        raise too_large(f"a variable spans {span / TICKS:,.0f} error SDs")
    return spacing


def _steepness_limit(at_rows: Array) -> float:
    """The steepness beyond which the score fades out, from the steepness that each row meets."""
    if np.median(at_rows) > STEEPEST:
        raise too_large("the response has too little noise of its own beside what the error adds")
    return np.clip(np.quantile(at_rows, STEEP_SHARE), GENTLE, STEEPEST)


def _graded_ticks(probe: Array, stride: int, steepness: Array, spacing: float) -> tuple[Array, int]:
    """Nodes that are closer where the model is steeper, and the width of a cell; both in ticks."""
    nodes_per_sd = np.hypot(1 / spacing, steepness / RESPONSE_SPACING)
    nodes_so_far = np.append(0.0, np.cumsum(nodes_per_sd)) * stride / TICKS
    total = nodes_so_far[-1]
    evenly = np.linspace(0, total, int(np.ceil(total)) + 1)
    ticks = np.rint(np.interp(evenly, nodes_so_far, probe))
    return np.unique(ticks.astype(int)), TICKS // 2


def _even_ticks(probe: Array, steepness: Array, spacing: float) -> tuple[Array, int]:
    """Nodes one cell apart, and the width of a cell; both in ticks.

    An error density with corners needs nodes and cells in step, or its ripple passes for information.
    """
    for_response = TICKS * RESPONSE_SPACING / (0.7 * steepness.max() + 1e-9)
    cell = int(np.clip(for_response, 1, spacing * TICKS))
    first = -(-probe[0] // cell)
    last = probe[-1] // cell
    return cell * np.arange(first, last + 1), cell
