"""Survival curves from a Cox model's record."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._arrays import Array
from ...design.dates import units_a_day
from ...design.sample import RowArgument
from ...design.spec import ModelSpec
from ...design.strata import stratum_names
from ...exceptions import MEVSError
from ...formula.frames import as_frame, column_of, from_other_library, in_days, is_date, plain
from ...formula.syntax import text_of
from ...report.prediction import MeanFunction
from ...report.record import Record
from .summary import CoxSummary, Hazard


def survival_curves(
    record: Record, mean_function: MeanFunction, newdata: object, times: ArrayLike | None, offset: RowArgument | None
) -> tuple[pd.DataFrame, list[str]]:
    """The curves, with a row for each time and a column for each row of ``newdata``; and any cautions."""
    baselines = _baselines(record)
    frame = rows_of_curves(newdata)
    eta = mean_function.predict(record.coefs, frame, "linear", offset=offset)
    strata = _strata(mean_function.spec, frame, list(baselines))
    used = [baselines[name] for name in dict.fromkeys(strata) if name is not None]
    if times is None:
        times = _every_step(used)
        cautions = []
    else:
        times = _checked_times(mean_function.spec, times)
        cautions = _follow_up_cautions(used, times)
    curves = np.full((len(times), len(frame)), np.nan)
    for column, (stratum, row_eta) in enumerate(zip(strata, eta)):
        if stratum is not None:
            curves[:, column] = _survival(baselines[stratum], row_eta, times)
    return pd.DataFrame(curves, pd.Index(times, name="time"), frame.index), cautions


def _baselines(record: Record) -> dict[str, Hazard]:
    """Each stratum's cumulative baseline hazard."""
    summary = record.about and record.about.response
    if not isinstance(summary, CoxSummary):
        raise MEVSError("Survival curves need a Cox model, with Surv(time, event) on the left of the formula.")
    if summary.hazards is None:
        raise MEVSError(
            "The baseline hazard can be corrected only for normal, classical error in a model that is linear in the "
            'true values. Use predict() for relative hazards, or method="auto".'
        )
    return summary.hazards


def _every_step(baselines: list[Hazard]) -> Array:
    """0, and every time at which a curve steps or ends."""
    steps = [np.append(baseline["times"], baseline["end"]) for baseline in baselines]
    return np.unique(np.concatenate([[0.0], *steps]))


def _follow_up_cautions(baselines: list[Hazard], times: Array) -> list[str]:
    end = min((baseline["end"] for baseline in baselines), default=np.inf)
    if times.max() > end:
        return [
            f"Follow-up ends at {end:.4g}. Beyond that the curves are held level, and the data say nothing of them."
        ]
    return []


@np.errstate(all="ignore")
def _survival(baseline: Hazard, eta: float, times: Array) -> Array:
    """One row's chance of surviving to each of the ``times``."""
    steps_taken = baseline["times"].searchsorted(times, "right")
    hazard = np.append(0.0, baseline["hazard"])[steps_taken]
    log_hazard = np.log(hazard) + eta - baseline["centre"]
    return np.exp(-np.exp(log_hazard))


def rows_of_curves(newdata: object) -> pd.DataFrame:
    """The new data as a frame. If there are none, it is one row that has no columns."""
    if newdata is None:
        return pd.DataFrame(index=range(1))
    return as_frame(newdata)


def _in_models_unit(spec: ModelSpec, dates: Array) -> Array:
    stop = spec.formula.left.parts["stop"]
    per_day = units_a_day(spec, stop)
    if per_day is None:
        raise MEVSError(f"times= holds periods or dates, and the unit of {text_of(stop)} is not known. Give numbers.")
    return in_days(dates) * per_day


def _checked_times(spec: ModelSpec, times: ArrayLike) -> Array:
    try:
        vector = from_other_library(times) if np.ndim(times) else [times]
        checked = plain(pd.Series(vector), "times")
        if not is_date(checked):
            checked = np.array(checked, dtype=float)
    except (TypeError, ValueError):
        checked = np.zeros(0)
    if is_date(checked):
        checked = _in_models_unit(spec, checked)
    if checked.ndim > 1 or not (len(checked) and (checked >= 0).all()):
        raise MEVSError("times= must be one or more numbers, each 0 or more.")
    return checked


def _strata(spec: ModelSpec, frame: pd.DataFrame, known: list[str]) -> list[str | None]:
    """Each row's stratum; None for a row with a blank."""
    hint = " A survival curve needs the columns in strata() too."
    needed = spec.formula.scope.columns_in(*spec.formula.strata)
    columns = {name: column_of(frame, name, hint) for name in needed}
    complete = np.ones(len(frame), dtype=bool)
    for column in columns.values():
        complete &= column.notna().to_numpy()
    names = np.full(len(frame), None)
    if complete.any():
        values = {name: plain(column[complete], name) for name, column in columns.items()}
        names[complete] = stratum_names(spec, values, int(complete.sum()))
    unseen = set(names[complete]) - set(known)
    if unseen:
        raise MEVSError(
            f"The stratum {min(unseen)} was not in the data, so it has no baseline hazard. Correct that row."
        )
    return list(names)
