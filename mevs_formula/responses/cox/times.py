"""Reading the times and events of ``Surv()``."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...design.dates import with_periods_in_days
from ...design.sample import Sample
from ...design.spec import ModelSpec
from ...exceptions import MEVSError
from ...formula.frames import Values, is_text
from ...formula.syntax import text_of

#: As in R, times that differ by less than this share of their size are tied.
ROUNDING = 1.5e-8
#: Times in tiny units, or beside a few huge ones, would all be tied if that size could pass this many medians.
MOST_SCALE = 1000
#: Those huge times still have rounding error of their own, which is below this share of them.
PRECISION = 1e-13
#: Rounding error stands alone near 0. Times that are really tiny have others within this factor of the tolerance.
NEARLY_TIED = 1000
#: A message lists so many of an event's codes, to stay short.
MOST_CODES = 6


@dataclass(frozen=True)
class Times:
    """Each row's interval at risk, and whether that ends in an event. All are (n,)."""

    start: Array | None
    stop: Array
    event: Array


def read_times(spec: ModelSpec, sample: Sample, common_scale: bool) -> Times:
    """The sample's times and events. With ``common_scale``, ties are judged by one tolerance for all the times."""
    parts = spec.formula.left.parts
    ends = [node for part, node in parts.items() if part != "event"]
    times = np.array([_time(spec, node, sample.values, sample.nobs) for node in ends])
    rounding = _common_rounding(times) if common_scale else 0.0
    for node, time in zip(ends, times):
        negative = sample.index[time < -rounding]
        if len(negative):
            raise MEVSError(
                f"The time {text_of(node)} is negative in {len(negative)} rows, first at index {negative[0]}. Count "
                f"time from the start of follow-up, and make a code for a missing value blank."
            )
    times = _tied(np.maximum(times, 0.0), rounding)
    start = None
    stop = times[-1]
    if len(times) == 2:
        start = times[0]
        empty = sample.index[stop <= start]
        if len(empty):
            raise MEVSError(
                f"The stop time {text_of(parts['stop'])} is not after the start time {text_of(parts['start'])} in "
                f"{len(empty)} rows, first at index {empty[0]}. Write Surv(start, stop, event), and correct those rows."
            )
    return Times(start, stop, _events(spec, sample.values, sample.nobs))


def _time(spec: ModelSpec, node: ast.expr, values: Values, nobs: int) -> Array:
    """A period, such as one date less another, is counted in days."""
    try:
        return spec.vector(node, values, nobs, "A time in Surv()")
    except MEVSError:
        node, periods = with_periods_in_days(spec, node, values)
        if not periods:
            raise
    return spec.vector(node, values | periods, nobs, "A time in Surv()")


def _common_rounding(times: Array) -> float:
    """R's tolerance, which is for times near their mean or near 1. It is held far below the typical time."""
    distinct = np.abs(np.unique(times))
    scale = max(distinct.mean(), 1.0)
    return ROUNDING * min(scale, MOST_SCALE * float(np.median(distinct)))


def _tied(times: Array, rounding: float) -> Array:
    """Tied as in R; or each by its own size, where the common ``rounding`` would erase real differences."""
    merged = _with_near_ties_merged(times, PRECISION, rounding)
    empties_a_row = len(times) == 2 and (merged[1] <= merged[0]).any()
    distinct = np.unique(times[-1])
    near_zero = (distinct > 0) & (distinct <= rounding)
    just_above = (distinct > rounding) & (distinct < NEARLY_TIED * rounding)
    really_tiny = np.count_nonzero(near_zero) > 1 and just_above.any()
    if not rounding or empties_a_row or really_tiny:
        return _with_near_ties_merged(times, ROUNDING, 0.0)
    return merged


def _with_near_ties_merged(times: Array, share: float, distance: float) -> Array:
    """Times within that ``share`` or ``distance`` of the one before form a run, and take the value of its first."""
    distinct = np.unique(times)
    tolerance = np.maximum(share * distinct[1:], distance)
    opens_run = np.append(True, np.diff(distinct) > tolerance)
    if opens_run.all():
        return times
    firsts = distinct[opens_run]
    return firsts[firsts.searchsorted(times, "right") - 1]


def _events(spec: ModelSpec, values: Values, nobs: int) -> Array:
    node = spec.formula.left.parts.get("event")
    if node is None:
        return np.ones(nobs)
    name = text_of(node)
    result = spec.evaluate(node, values)
    if isinstance(result, pd.Categorical) or is_text(result):
        raise MEVSError(f'The event {name} is a factor or text. Say which level is the event: {name} == "level".')
    status = spec.vector(node, values, nobs, "The event in Surv()")
    censored_code = 1.0 if status.max() == 2 else 0.0
    # Decided once, so that a resample is read as the data were.
    event = status - spec.learnt.response.setdefault("censored", censored_code)
    if not np.isin(event, (0, 1)).all():
        codes = ", ".join(f"{code:g}" for code in np.unique(status)[:MOST_CODES])
        raise MEVSError(
            f"The event {name} holds the codes {codes}, and must be 0/1, 1/2 or logical. Say which code is the event, "
            f"as in {name} == {status.max():g}; competing events then count as censored."
        )
    if not event.any():
        raise MEVSError(f"There are no events in the rows used: {name} says that all are censored. Check its coding.")
    return event
