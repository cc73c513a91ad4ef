"""The efficient score for all rows: a lattice for each error size, and an expansion where the error is tiny."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, Rows, take_rows
from ...exceptions import MEVSError
from ...measurement.errors import Errors
from ...measurement.laws import FROZEN, is_frozen_continuous
from ..base import Differenced, Score
from ..likelihood import Likelihood, ShiftedScore
from ..shape import refuse_jump
from .budget import Budget
from .integral import Banded, Product
from .planner import LatticePlanner, too_large
from .posterior import MOST_POINTS, LatticeScore
from .table import MAX_DIMENSIONS, cubic_stencil, varying

MAX_VARIABLES = 2
#: Array elements that the integral equations may take for one evaluation of the score.
MAX_WORK = 4e9
#: Error SDs below this share of the variable's SD, for one and for two variables, are tried by expansion.
SMALL = {1: 0.04, 2: 0.25}
#: The expansion is used if its last term is below this share of the score's SD.
LAST_TERM = 0.01
#: Up to this many distinct error SDs get a lattice each; more are interpolated, in steps of log SD.
MAX_DISTINCT, LOG_SD_STEP = 8, 0.25
#: Densities of Chebyshev points to try for the table of solutions.
POINTS_PER_UNIT = (2.0, 2.4, 3.0, 3.7, 4.6)
#: Failing that, even steps to try; and the interpolation error allowed, as a share of the score's SD.
TABLE_STEPS, TABLE_ERROR = (0.35, 0.2, 0.1, 0.05, 0.025), 2e-4


@dataclass(frozen=True)
class Blend(Differenced):
    """A weighted sum of scores, each given with the positions of its rows and their weights."""

    units: Array
    nobs: int
    parts: list[tuple[Score, Array, Array]]

    def values(self, c: Array) -> Array:
        values = np.zeros(c.shape)
        for score, positions, weights in self.parts:
            values[:, positions] += weights * score.values(c[:, positions])
        return values

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values, information = np.zeros(c.shape), np.zeros((len(c), *c.shape))
        for score, positions, weights in self.parts:
            own_values, own_information = score.linearise(c[:, positions])
            values[:, positions] += weights * own_values
            information[:, :, positions] += weights * own_information
        return values, information

    def coarser(self) -> Score:
        return replace(self, parts=[(score.coarser(), positions, weights) for score, positions, weights in self.parts])

    def take(self, rows: Rows) -> Score:
        parts = []
        for score, positions, weights in self.parts:
            place = np.full(self.nobs, -1)
            place[positions] = np.arange(len(positions))
            if len(held := np.flatnonzero((place := place[rows]) >= 0)):
                parts.append((score.take(place[held]), held, weights[place[held]]))
        return Blend(self.units, len(place), parts)


def check_working_density(given: Any) -> None:
    if given is not None and not (
        (is_frozen_continuous(given) and not np.ndim(given.support()[0]))
        or (isinstance(given, str) and given in ("normal", "uniform"))
    ):
        raise MEVSError(f'working_density= must be "normal", "uniform" or {FROZEN}. It is one law for all rows.')


def _log_density(given: Any, observed: Array, error_variance: float) -> Callable[[Array], Array]:
    if is_frozen_continuous(given):
        return lambda x: np.clip(given.logpdf(x), -1e6, 1e6)
    if given == "uniform":
        return np.zeros_like
    mean, sd = observed.mean(), np.sqrt(max(observed.var() - error_variance, 0.05 * observed.var()))

    def normal(x: Array) -> Array:
        # Exponential tails beyond 4 SDs, so that an outlier's posterior stays near it.
        distance = np.abs(x - mean) / sd
        return np.where(distance < 4, -(distance**2) / 2, 8 - 4 * distance)

    return normal


def _expansion(likelihood: Likelihood, units: Array, errors: Errors, rows: Array, half_width: int) -> Score:
    every = np.arange(errors.observed.shape[1])
    return ShiftedScore(likelihood, units, every, *errors.unbiasing_rule(half_width)).take(rows)


def _small_rows(likelihood: Likelihood, units: Array, errors: Errors, pilot: Array) -> Array:
    sd = np.broadcast_to(errors.sd, errors.observed.shape)
    for share in (SMALL[len(sd)], SMALL[len(sd)] / 8):
        small = (sd <= share * errors.observed.std(axis=1)[:, None]).all(axis=0)
        if not len(rows := np.flatnonzero(small)):
            break
        longer, shorter = (_expansion(likelihood, units, errors, rows, h).values(pilot[:, rows]) for h in (2, 1))
        if (((longer - shorter) ** 2).sum(axis=1) <= LAST_TERM**2 * (longer**2).sum(axis=1)).all():
            return small
    return sd.sum(axis=0) == 0


def _lattice_groups(errors: Errors, trials: Array, rows: Array) -> Iterator[tuple[Array, Array, Array]]:
    """(key, rows, weights) for each lattice; the key is the trials, the correlation, then each count and SD."""
    correlation = np.broadcast_to(take_rows(errors.correlation[0, -1], rows), len(rows)).round(12)
    if len(np.unique(correlation)) > MAX_DISTINCT:
        raise too_large("the errors' correlation differs from row to row")
    keys, weights = np.array([trials[rows], correlation]), np.ones(len(rows))
    for variable, sds in zip(errors.variables, errors.sd):
        counts = np.ones(1) if variable.law.is_normal else variable.counts
        counts, sd = (np.broadcast_to(take_rows(v, rows), len(rows)) for v in (counts, sds))
        if len(np.unique(sd)) > MAX_DISTINCT:
            exact, inexact = np.flatnonzero(sd == 0), np.flatnonzero(sd > 0)
            stencil = cubic_stencil(np.log(sd[inexact])[None] / LOG_SD_STEP)
            source = np.concatenate([exact, np.repeat(inexact, stencil.index.shape[1])])
            sd = np.concatenate([sd[exact], np.exp(stencil.nodes[0] * LOG_SD_STEP)[stencil.index].ravel()])
            weights = weights[source] * np.concatenate([np.ones(len(exact)), stencil.weights.ravel()])
            rows, keys, counts = rows[source], keys[:, source], counts[source]
        keys = np.vstack([keys, counts, sd])
    if not np.ptp(keys, axis=1).any():
        yield keys[:, 0], rows, weights
        return
    distinct, group = np.unique(keys, axis=1, return_inverse=True)
    for number, key in enumerate(distinct.T):
        yield key, rows[group.ravel() == number], weights[group.ravel() == number]


def _lattice_score(
    planner: LatticePlanner, units: Array, errors: Errors, key: Array, rows: Array, even: bool
) -> tuple[LatticeScore, float]:
    """The score for one group of rows, and the work of one evaluation."""
    likelihood, trials, counts, sd = planner.likelihood, int(key[0]), key[2::2], key[3::2]
    active = np.flatnonzero(sd)
    root = sd[active, None] * np.linalg.cholesky(np.where(np.eye(len(active)), 1.0, key[1]))
    laws = [errors.variables[j].law.of_mean(int(counts[j])) for j in active]
    lattice = planner.lattice(active, root, laws, max(trials, 1))
    equation = Banded(lattice.axes[0]) if len(active) == 1 else Product(lattice.axes)
    mean, phi = likelihood.split(planner.pilot)
    shared = None
    if len(active) == len(sd) and likelihood.predictor.is_shared(mean, planner.plug_in[:, :, None]):
        shared = likelihood.predictor.at(lattice.points[:, None, :], slice(1))
    least = phi / 4 if likelihood.joint and likelihood.family.has_scale else 0.0
    score = LatticeScore(likelihood, units, rows, errors.observed[:, rows], lattice, equation, trials, shared, least)
    try:
        middle = np.argsort(mean[0, rows])[[len(rows) // 2]]
        ys = len(score.response_nodes(score.on_lattice(mean[:, rows[middle]], middle)[1], phi)[0])
    except OverflowError:
        raise too_large("the response has too many possible values, or too little noise") from None
    score, solves = _tabulated(score, planner.pilot[:, rows], MAX_WORK / (ys * equation.work), even)
    return score, float(solves) * ys * equation.work


def _tabulated(score: LatticeScore, pilot: Array, affordable: float, even: bool) -> tuple[LatticeScore, int]:
    """The coarsest table that is accurate, unless solving each row costs less; and the number of solves."""
    mean, count = score.likelihood.split(pilot)[0], len(score.rows)
    if score.shared is None or len(varying(score.states(mean)[0])) > MAX_DIMENSIONS:
        return score, count
    checked = np.lexsort((*score.observed, mean[0]))[np.linspace(0, count - 1, min(count, 300)).astype(int)]
    if not even and (found := _by_chebyshev(score, pilot, checked, min(affordable, count / 2, MOST_POINTS))):
        return found
    for step in TABLE_STEPS:
        table = replace(score, step=step)
        solves = cubic_stencil(table.states(mean)[0]).nodes.shape[1]
        if solves >= count:
            break
        if solves == 1 or solves > affordable:
            return table, solves
        # Two grids that do not line up disagree by about their interpolation error.
        own, other = (replace(score, step=s).take(checked).values(pilot[:, checked]) for s in (step, 0.85 * step))
        allowed = TABLE_ERROR * (10 if step == TABLE_STEPS[-1] else 1)
        if not (((own - other) ** 2).sum(axis=1) > allowed**2 * (own**2).sum(axis=1)).any():
            return table, solves
    return score, count


def _by_chebyshev(score: LatticeScore, pilot: Array, checked: Array, most: float) -> tuple[LatticeScore, int] | None:
    """A table of at ``most`` so many points, if it agrees with one that has more on each axis."""
    states = score.states(score.likelihood.split(pilot)[0])[0]
    widths = np.ptp(states, axis=1)
    checked = np.unique([*checked, *states.argmin(axis=1), *states.argmax(axis=1)])
    # A negligible width at the pilot is no promise that it stays so.
    varies, widths = widths > 1e-9, np.maximum(widths, 0.2)
    coarser, previous, counts = None, None, np.ones(len(widths), dtype=int)
    for density in POINTS_PER_UNIT:
        counts = np.where(varies, np.maximum(np.ceil(density * (widths + 1.3)), counts + 1), 1).astype(int)
        if counts.prod() > most or (coarser is None and not varies.any()):
            return None
        table = replace(score, counts=counts, widths=widths)
        own = table.take(checked).values(pilot[:, checked])
        if coarser is not None and (((own - coarser) ** 2).sum(axis=1) <= TABLE_ERROR**2 * (own**2).sum(axis=1)).all():
            return previous
        coarser, previous = own, (table, int(counts.prod()))
    return None


@np.errstate(all="ignore")
def efficient_score(
    likelihood: Likelihood,
    errors: Errors,
    stated: Errors,
    plug_in: Array,
    pilot: Array,
    working_density: Any,
    budget: Budget | None = None,
    even: bool = False,
) -> Score:
    """For ``errors``, which are the ``stated`` ones or a multiple of them; ``pilot`` is a first fit's c.

    With ``even``, any table of solutions is evenly spaced, which is slower and more accurate than Chebyshev points.
    """
    refuse_jump(likelihood.predictor, likelihood.split(pilot)[0], plug_in, [v.label for v in errors.variables])
    budget = budget or Budget()
    units = likelihood.units(pilot, plug_in)
    small = _small_rows(likelihood, units, stated, pilot)
    parts: list[tuple[Score, Array, Array]] = []
    if len(rows := np.flatnonzero(small)):
        parts.append((_expansion(likelihood, units, errors, rows, 2), rows, np.ones(len(rows))))
    if not small.all():
        densities = [_log_density(working_density, w, np.mean(sd**2)) for w, sd in zip(errors.observed, stated.sd)]
        planner = LatticePlanner(likelihood, errors.observed, plug_in, pilot, densities)
        work = 0.0
        for key, rows, weights in _lattice_groups(errors, likelihood.trials, np.flatnonzero(~small)):
            score, cost = _lattice_score(planner, units, errors, key, rows, even)
            parts.append((replace(score, spend=budget.spend), rows, weights))
            if (work := work + cost) > MAX_WORK:
                raise too_large(f"one evaluation would take over {MAX_WORK:.0e} operations")
        budget.plan(work, len(parts))
    return parts[0][0] if len(parts) == 1 else Blend(units, len(small), parts)
