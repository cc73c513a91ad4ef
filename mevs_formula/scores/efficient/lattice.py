"""The lattice of true values, and the law of the measurement given each.

W is shared between its two nearest *cells* in proportion to its distance from them. The cell
probabilities then follow exactly from the error's distribution function, whatever the law, so
integrating over W is a finite sum with no quadrature error.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError
from ...measurement.laws import TICKS, Law
from ..likelihood import Likelihood

#: From one node to the next, the law of W moves by at most this many SDs, for a normal and for any
#: other error, and the law of Y by at most this many of its own.
NORMAL_SPACING, ROUGH_SPACING, RESPONSE_SPACING = 0.9, 0.35, 0.5
#: Steepness is in SDs of the response for each SD of the error. The lattice follows all of it up to
#: GENTLE, and beyond that what STEEP_SHARE of the rows meet, up to STEEPEST.
GENTLE, STEEPEST, STEEP_SHARE = 5.0, 16.0, 0.9
#: The lattice reaches this many error SDs beyond the data.
MARGIN = 2.0
MIN_AXIS, MAX_AXIS, MAX_PRODUCT = 25, 3000, 2500


def too_large(reason: str) -> MEVSError:
    return MEVSError(
        f"The general score is beyond its limits here: {reason}. Look for outliers in the me() variables, "
        f"treat a negligible error as none, simplify the terms in them, or use the approximate "
        f'method="simex" or "calibration".'
    )


@dataclass(frozen=True)
class Axis:
    """One independent error, in its own SDs. Nodes and cells are counted in ticks from ``origin``."""

    origin: float
    ticks: Array
    cell: int
    law: Law
    #: The error-free score is multiplied by this. It fades to 0 where the model is too steep to follow,
    #: which costs a little information and no bias: the integral equation makes any score unbiased.
    taper: Array

    @property
    def nodes(self) -> Array:
        return self.origin + self.ticks / TICKS

    @cached_property
    def _profile(self) -> Array:
        """The probability of a cell, by its distance in ticks from the true value."""
        return np.convolve(self.law.masses, 1 - np.abs(np.arange(1 - self.cell, self.cell)) / self.cell)

    @cached_property
    def cells(self) -> Array:
        reach = len(self._profile) // 2
        first, last = -((reach - self.ticks[0]) // self.cell), (self.ticks[-1] + reach) // self.cell
        return self.cell * np.arange(first, last + 1)

    def probability(self, cells: Array, nodes: Array) -> Array:
        """P(cell | node) for arrays of indices; zero where an index is off the end."""
        inside = (cells < len(self.cells)) & (nodes < len(self.ticks))
        gap = self.cells.take(cells, mode="clip") - self.ticks.take(nodes, mode="clip") + len(self._profile) // 2
        return self._profile.take(gap, mode="clip") * (inside & (gap >= 0) & (gap < len(self._profile)))

    @cached_property
    def reach(self) -> int:
        return len(self._profile) // 2

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """For each value: nodes in reach (r, w), its two cells' probabilities there (r, 2, w), their shares."""
        position = ((observed - self.origin) * TICKS - self.cells[0]) / self.cell
        possible = np.flatnonzero(self._cell_totals > 0)
        position = np.clip(position, possible[0], possible[-1] - 1e-9)
        below = position.astype(int)
        first = self.ticks.searchsorted(self.cells[below] - self.reach)
        nodes = np.minimum(first, len(self.ticks) - self.width)[:, None] + np.arange(self.width)
        cells = below[:, None] + np.arange(2)
        share = position - below
        return (
            nodes,
            self.probability(cells[:, :, None], nodes[:, None, :]),
            np.column_stack([1 - share, share]),
        )

    @cached_property
    def matrix(self) -> Array:
        """P(cell | node), (cells, nodes)."""
        return self.probability(np.arange(len(self.cells))[:, None], np.arange(len(self.ticks)))

    @cached_property
    def _cell_totals(self) -> Array:
        return self.matrix.sum(axis=1)

    @cached_property
    def width(self) -> int:
        """The most nodes within reach of two neighbouring cells."""
        last = self.ticks.searchsorted(self.cells + self.cell + self.reach, side="right")
        return int((last - self.ticks.searchsorted(self.cells - self.reach)).max())


@dataclass(frozen=True)
class Lattice:
    """The product of the axes. The variables ``active`` have true values ``root @ (axis values)``."""

    axes: list[Axis]
    active: Array
    root: Array
    #: The working density's log mass at each node.
    log_mass: Array

    @cached_property
    def points(self) -> Array:
        """(active variables, nodes)."""
        return _points(self.axes, self.root)

    @cached_property
    def taper(self) -> Array:
        return reduce(np.multiply.outer, (axis.taper for axis in self.axes)).ravel()

    def true_values(self, observed: Array) -> Array:
        """The nodes for rows with these values; a variable without error keeps the row's own."""
        if len(self.active) == len(observed):
            return self.points[:, None, :]
        x = np.repeat(observed[:, :, None], self.points.shape[1], axis=2)
        x[self.active] = self.points[:, None, :]
        return x

    def windows(self, observed: Array) -> tuple[Array, Array, Array]:
        """As ``Axis.windows``, with every combination of the axes' nodes and cells."""
        standard = np.linalg.solve(self.root, observed[self.active])
        nodes, kernel, shares = self.axes[0].windows(standard[0])
        for axis, values in zip(self.axes[1:], standard[1:]):
            more, more_kernel, more_shares = axis.windows(values)
            count = len(values)
            nodes = (nodes[:, :, None] * len(axis.ticks) + more[:, None, :]).reshape(count, -1)
            shares = (shares[:, :, None] * more_shares[:, None, :]).reshape(count, -1)
            kernel = np.einsum("raj,rbk->rabjk", kernel, more_kernel).reshape(count, shares.shape[1], -1)
        return nodes, kernel, shares


def _points(axes: list[Axis], root: Array) -> Array:
    return root @ np.array(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")).reshape(len(axes), -1)


@dataclass(frozen=True)
class Survey:
    """What a lattice is laid out from: the data, and a first fit that says how steep the model is."""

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
        density = sum(self.log_densities[j](x) for j, x in zip(active, _points(axes, root)))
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
