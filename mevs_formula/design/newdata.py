"""Reading new data for prediction. The columns of a me() variable hold its true value."""

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values, as_frame, column_of, plain
from ..formula.markers import Declaration
from ..formula.syntax import name_node
from .categories import column_at, level_numbers
from .sample import RowArgument, argument_column, checked_values, total_offset
from .spec import ModelSpec

_HINT = " Prediction needs every column that the right side of the formula uses."
#: A column is like a factor's readings if it agrees with them more often than not.
MOSTLY_AGREEING = 0.5


def _true_value_sources(
    spec: ModelSpec, declared: Declaration, frame: pd.DataFrame
) -> tuple[list[ast.expr], list[str]]:
    """The expressions that give a variable's true value in the frame, and the columns that they read."""
    columns_in = spec.formula.scope.columns_in
    if declared.name in frame.columns and declared.name not in columns_in(*declared.readings):
        return [name_node(declared.name)], [declared.name]
    available = []
    for reading in declared.readings:
        if all(name in frame.columns for name in columns_in(reading)):
            available.append(reading)
    readings = available or declared.readings
    return readings, columns_in(*readings)


def _true_value(spec: ModelSpec, declared: Declaration, frame: pd.DataFrame) -> pd.Series | Array:
    """The column that ``name=`` names, or else the mean of the readings that the frame has, (n,)."""
    readings, names = _true_value_sources(spec, declared, frame)
    values = {name: plain(column_of(frame, name, _HINT), name) for name in names}
    if factor := spec.factors.get(declared.label):
        values = checked_values({name: column_of(frame, name) for name in names})
        is_numeric = all(column.dtype in (float, bool) for column in values.values())
        if not (factor.dtype == "float" and is_numeric):
            codes = level_numbers(spec, factor.levels, readings[0], values, len(frame))
            column = pd.Series(column_at(factor, np.nan_to_num(codes)))
            return column.convert_dtypes().mask(np.isnan(codes))
    stacked = [spec.evaluate.numbers(reading, values, declared.label).ravel() for reading in readings]
    return pd.DataFrame(np.transpose(stacked)).mean(axis=1).to_numpy()


def namesake_cautions(spec: ModelSpec, frame: pd.DataFrame) -> list[str]:
    """Cautions about columns that bear a variable's ``name=`` and are unlike it. Prediction would take them for it."""
    return [
        f"{declared.label} is named after the column {declared.name!r}, which is unlike its readings. The fit does not "
        f"use that column, but prediction on a frame that has it takes it for the true value. Choose another name=."
        for declared in spec.formula.namesakes()
        if not _is_like_readings(spec, declared, frame)
    ]


def _is_like_readings(spec: ModelSpec, declared: Declaration, frame: pd.DataFrame) -> bool:
    """Whether the column is nearer to the readings than they are to their mean; for a factor, mostly the same."""
    try:
        namesake = _true_value(spec, declared, frame)
        readings = _true_value(spec, declared, frame.drop(columns=declared.name))
    except MEVSError:
        return False
    pairs = pd.DataFrame({"namesake": namesake, "readings": readings}).dropna()
    if declared.label in spec.factors:
        agrees = pairs["namesake"] == pairs["readings"]
        return bool(agrees.mean() > MOSTLY_AGREEING)
    gaps = pairs["namesake"] - pairs["readings"]
    return bool((gaps**2).mean() < pairs["readings"].var())


def new_offset(spec: ModelSpec, frame: pd.DataFrame, given: Mapping[str, RowArgument]) -> Array | float:
    """The offset (n,) or 0, from the arguments ``given`` now or else the columns that the fit's arguments named."""
    sources: dict[str, RowArgument] = {}
    for argument, source in {**spec.learnt.offsets, **given}.items():
        if source is None or (isinstance(source, str) and source not in frame.columns):
            neutral = 1 if argument == "exposure" else 0
            raise MEVSError(
                f"The model has an {argument}, and the new data do not hold it. Pass {argument}= here too; "
                f"{argument}={neutral} leaves it out."
            )
        sources[argument] = source
    columns = {argument: argument_column(frame, source, argument) for argument, source in sources.items()}
    offset = total_offset(columns)
    if offset is None:
        return 0.0
    return offset


def read_new_data(
    spec: ModelSpec, data: object, offsets: Mapping[str, RowArgument]
) -> tuple[Values, Array, pd.Index, Array | float]:
    """The complete rows' values, a mask (n,) of those rows, the index of all rows, and their offset."""
    if across := spec.learnt.across_rows:
        raise MEVSError(
            f"{across[0]} depends on the other rows of the data, so it has no value on new data. "
            f"Compute it as a column before fitting."
        )
    frame = as_frame(data)
    formula = spec.formula
    names = formula.scope.columns_in(*formula.predictors())
    columns = {name: column_of(frame, name, _HINT) for name in names}
    for label, declared in formula.declarations.items():
        columns[label] = pd.Series(_true_value(spec, declared, frame))
    complete = np.ones(len(frame), dtype=bool)
    for column in columns.values():
        complete &= column.notna().to_numpy()
    values = {name: plain(column[complete], name) for name, column in columns.items()}
    return values, complete, frame.index, new_offset(spec, frame, offsets)
