"""Reading new data for prediction. The columns of a me() variable hold its true value."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values, as_frame, column_of, plain
from ..formula.markers import Declaration
from ..formula.syntax import name_node
from .categories import column_at, level_numbers
from .sample import checked_values, side_column, total_offset
from .spec import ModelSpec

_HINT = " Prediction needs every column that the right side of the formula uses."


def _true_value(spec: ModelSpec, declared: Declaration, frame: pd.DataFrame) -> Any:
    """From the column that ``name=`` names, or else the mean of the readings that the frame has."""
    columns_in = spec.formula.scope.columns_in
    readings = [r for r in declared.readings if all(name in frame.columns for name in columns_in(r))]
    if declared.name in frame.columns and declared.name not in columns_in(*declared.readings):
        readings = [name_node(declared.name)]
        names = [declared.name]
    else:
        readings = readings or declared.readings
        names = columns_in(*readings)
    values = {name: plain(column_of(frame, name, _HINT), name) for name in names}
    if learnt := spec.factors.get(declared.label):
        values = checked_values({name: column_of(frame, name) for name in names})
        if learnt.dtype != "float" or any(own.dtype not in (float, bool) for own in values.values()):
            numbers = level_numbers(spec, learnt.levels, readings[0], values, len(frame))
            return pd.Series(column_at(learnt, np.nan_to_num(numbers))).convert_dtypes().mask(np.isnan(numbers))
    stacked = [spec.evaluate.numbers(reading, values, declared.label).ravel() for reading in readings]
    return pd.DataFrame(np.transpose(stacked)).mean(axis=1).to_numpy()


def namesake_cautions(spec: ModelSpec, frame: pd.DataFrame) -> list[str]:
    """Prediction takes a column that bears a variable's ``name=`` for its true value, so it should be like one."""
    return [
        f"{declared.label} is named after the column {declared.name!r}, which is unlike its readings. The fit does not "
        f"use that column, but prediction on a frame that has it takes it for the true value. Choose another name=."
        for declared in spec.formula.namesakes()
        if not _is_like_readings(spec, declared, frame)
    ]


def _is_like_readings(spec: ModelSpec, declared: Declaration, frame: pd.DataFrame) -> bool:
    """Whether the column is nearer to the readings than they are to their mean; for a factor, mostly the same."""
    try:
        both = [_true_value(spec, declared, own) for own in (frame, frame.drop(columns=declared.name))]
    except MEVSError:
        return False
    column, readings = (own for _, own in pd.DataFrame(dict(enumerate(both))).dropna().items())
    if declared.label in spec.factors:
        return bool((column == readings).mean() > 0.5)
    return bool(((column - readings) ** 2).mean() < readings.var())


def new_offset(spec: ModelSpec, frame: pd.DataFrame, given: dict[str, Any]) -> Array | float:
    """From the arguments of this call, or else from the columns that the fit's arguments named."""
    sides = spec.learnt.offsets | given
    for argument, source in sides.items():
        if source is None or (isinstance(source, str) and source not in frame.columns):
            raise MEVSError(
                f"The model has an {argument}, and the new data do not hold it. Pass {argument}= here too; "
                f"{argument}={int(argument == 'exposure')} leaves it out."
            )
    offset = total_offset({argument: side_column(frame, source, argument) for argument, source in sides.items()})
    return 0.0 if offset is None else offset


def read_new_data(spec: ModelSpec, data: Any, offsets: dict[str, Any]) -> tuple[Values, Array, pd.Index, Array | float]:
    """The complete rows' values, which rows those are, the index of all rows, and their offset."""
    if across := spec.learnt.across_rows:
        raise MEVSError(
            f"{across[0]} depends on the other rows of the data, so it has no value on new data. "
            f"Compute it as a column before fitting."
        )
    frame, formula = as_frame(data), spec.formula
    columns = {name: column_of(frame, name, _HINT) for name in formula.scope.columns_in(*formula.predictors())}
    for label, declared in formula.declarations.items():
        columns[label] = pd.Series(_true_value(spec, declared, frame))
    complete = np.all([np.ones(len(frame), dtype=bool), *(c.notna().to_numpy() for c in columns.values())], axis=0)
    return (
        {name: plain(column[complete], name) for name, column in columns.items()},
        complete,
        frame.index,
        new_offset(spec, frame, offsets),
    )
