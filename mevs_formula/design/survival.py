"""Reading ``Surv()`` and ``strata()``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values, is_text
from ..formula.levels import observed_levels
from ..formula.syntax import text_of
from .sample import Sample
from .spec import ModelSpec

#: As in R, times that differ by less than this share of their size are tied.
ROUNDING = 1.5e-8


@dataclass(frozen=True)
class Times:
    """Each row's interval at risk, whether that ends in an event, and its stratum."""

    start: Array | None
    stop: Array
    event: Array
    strata: Array
    stratum_names: list[str]


def read_times(spec: ModelSpec, sample: Sample) -> Times:
    parts, values, nobs = spec.formula.survival, sample.values, sample.nobs
    ends = {
        part: spec.vector(node, values, nobs, "A time in Surv()") for part, node in parts.items() if part != "event"
    }
    for part, times in ends.items():
        if len(rows := sample.index[times < 0]):
            raise MEVSError(
                f"The time {text_of(parts[part])} is negative in {len(rows)} rows, first at index {rows[0]}. Count "
                f"time from the start of follow-up, and make a code for a missing value blank."
            )
    *start, stop = _with_near_ties_merged(np.array(list(ends.values())))
    if start and len(rows := sample.index[stop <= start[0]]):
        raise MEVSError(
            f"The stop time {text_of(parts['stop'])} is not after the start time {text_of(parts['start'])} in "
            f"{len(rows)} rows, first at index {rows[0]}. Write Surv(start, stop, event), and correct those rows."
        )
    names, strata = (
        np.unique(strata_of(spec, values, nobs), return_inverse=True)
        if spec.formula.strata
        else ([""], np.zeros(nobs, dtype=int))
    )
    return Times(start[0] if start else None, stop, _events(spec, values, nobs), strata, [str(name) for name in names])


def _with_near_ties_merged(times: Array) -> Array:
    distinct = np.unique(times)
    opens = np.append(True, np.diff(distinct) > ROUNDING * distinct[1:])
    return times if opens.all() else distinct[opens][distinct[opens].searchsorted(times, "right") - 1]


def strata_of(spec: ModelSpec, values: Values, nobs: int) -> Array:
    """Each row's stratum, by name."""
    names = np.full(nobs, "")
    for node in spec.formula.strata:
        if np.shape(column := spec.evaluate(node, values)) != (nobs,):
            raise MEVSError(f"strata({text_of(node)}) does not give one value for each row. Name a column.")
        codes, levels = observed_levels(column)
        names = np.char.add(names, np.array([f", {text_of(node)} = {level}" for level in levels])[codes])
    return np.char.lstrip(names, ", ")


def _events(spec: ModelSpec, values: Values, nobs: int) -> Array:
    if (node := spec.formula.survival.get("event")) is None:
        return np.ones(nobs)
    name = text_of(node)
    if isinstance(result := spec.evaluate(node, values), pd.Categorical) or is_text(result):
        raise MEVSError(f'The event {name} is a factor or text. Say which level is the event: {name} == "level".')
    status = spec.vector(node, values, nobs, "The event in Surv()")
    # Decided once, so that a resample is read as the data were.
    event = status - spec.learnt.setdefault("censored", float(status.max() == 2))
    if not np.isin(event, (0, 1)).all():
        codes = ", ".join(f"{code:g}" for code in np.unique(status)[:6])
        raise MEVSError(
            f"The event {name} holds the codes {codes}, and must be 0/1, 1/2 or logical. Say which code is the event, "
            f"as in {name} == {status.max():g}; competing events then count as censored."
        )
    if not event.any():
        raise MEVSError(f"There are no events in the rows used: {name} says that all are censored. Check its coding.")
    return event
