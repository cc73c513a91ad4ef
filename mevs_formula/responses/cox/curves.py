"""Survival curves from a Cox model's record."""

from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...design.dates import units_a_day
from ...design.spec import ModelSpec
from ...design.strata import stratum_names
from ...exceptions import MEVSError
from ...formula.frames import as_frame, column_of, from_other_library, in_days, is_date, plain
from ...formula.levels import level_name
from ...formula.syntax import text_of
from ...report.prediction import MeanFunction
from ...report.record import Record
from .summary import CoxSummary


def survival_curves(
    record: Record, mean_function: MeanFunction, newdata: Any, times: Any, offset: Any
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each time and a column for each row of ``newdata``; and any cautions."""
    summary = record.about and record.about.response
    if not isinstance(summary, CoxSummary):
        raise MEVSError("Survival curves need a Cox model, with Surv(time, event) on the left of the formula.")
    if summary.hazards is None:
        raise MEVSError(
            "The baseline hazard can be corrected only for normal, classical error in a model that is linear in the "
            'true values. Use predict() for relative hazards, or method="auto".'
        )
    frame, strata = rows_of_curves(newdata), summary.hazards
    eta = mean_function.predict(record.coefs, frame, "linear", offset=offset)
    names = _strata(mean_function.spec, frame, list(strata))
    used = [strata[name] for name in dict.fromkeys(names) if name is not None]
    if times is None:
        times = np.unique(np.concatenate([[0.0], *(np.append(own["times"], own["end"]) for own in used)]))
        end = np.inf
    else:
        times, end = _checked(mean_function.spec, times), min((own["end"] for own in used), default=np.inf)
    curves = np.full((len(times), len(frame)), np.nan)
    for column, name, level in zip(curves.T, names, eta):
        if name is not None:
            hazard = np.append(0.0, strata[name]["hazard"])[strata[name]["times"].searchsorted(times, "right")]
            with np.errstate(all="ignore"):
                column[:] = np.exp(-np.exp(np.log(hazard) + level - strata[name]["centre"]))
    caution = f"Follow-up ends at {end:.4g}. Beyond that the curves are held level, and the data say nothing of them."
    return pd.DataFrame(curves, pd.Index(times, name="time"), frame.index), [caution] * bool(times.max() > end)


def rows_of_curves(newdata: Any) -> pd.DataFrame:
    """With no new data, one row that has no columns."""
    return pd.DataFrame(index=range(1)) if newdata is None else as_frame(newdata)


def curve_labels(frame: pd.DataFrame) -> list[str]:
    varying = [name for name, column in frame.items() if column.astype(str).nunique() > 1]
    if not isinstance(frame.index, pd.RangeIndex) or not 0 < len(varying) <= 3:
        return [str(label) for label in frame.index]
    return [
        ", ".join(f"{name} = {level_name(own)[:12]}" for name, own in zip(varying, row))
        for row in frame[varying].to_numpy(object)
    ]


def _in_models_unit(spec: ModelSpec, dates: Array) -> Array:
    stop = spec.formula.left.parts["stop"]
    if (per_day := units_a_day(spec, stop)) is None:
        raise MEVSError(f"times= holds periods or dates, and the unit of {text_of(stop)} is not known. Give numbers.")
    return in_days(dates) * per_day


def _checked(spec: ModelSpec, times: Any) -> Array:
    try:
        checked = plain(pd.Series(from_other_library(times) if np.ndim(times) else [times]), "times")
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
    """None for a row with a blank."""
    hint = " A survival curve needs the columns in strata() too."
    columns = {name: column_of(frame, name, hint) for name in spec.formula.scope.columns_in(*spec.formula.strata)}
    complete = np.all([np.ones(len(frame), dtype=bool), *(own.notna() for own in columns.values())], axis=0)
    names = np.full(len(frame), None)
    if complete.any():
        values = {name: plain(own[complete], name) for name, own in columns.items()}
        names[complete] = stratum_names(spec, values, complete.sum())
    if unseen := set(names[complete]) - set(known):
        raise MEVSError(
            f"The stratum {min(unseen)} was not in the data, so it has no baseline hazard. Correct that row."
        )
    return list(names)
