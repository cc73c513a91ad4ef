"""Taking in the user's data: any frame, any dtype, never changed."""

from collections.abc import Mapping
from typing import Any
from unicodedata import combining, normalize

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, suggestion
from .text import looks_numeric

#: A column inside the package: float64, bool, datetime or text (object) arrays, or a Categorical.
#: Integers that a float cannot hold, such as long IDs, stay integers.
Values = dict[str, Any]
MANY_COLUMNS = 30


def collation_key(text: str) -> tuple[str, str, str]:
    """R collates as a dictionary does: accents and then case matter only to break a tie, lower case first."""
    folded = text.casefold()
    bare = folded if folded.isascii() else "".join(c for c in normalize("NFD", folded) if not combining(c))
    return bare, folded, text.swapcase()


def _sorted_levels(values: Any) -> pd.Categorical:
    """For a dictionary whose order is only that in which the rows came."""
    factor = pd.Categorical(values)
    return factor.reorder_categories(
        sorted(factor.categories, key=lambda v: collation_key(v) if isinstance(v, str) else v)
    )


def from_other_library(column: Any) -> Any:
    """A polars or Arrow column as pandas holds it. Levels keep their order only if it was declared."""
    library = type(column).__module__.split(".")[0]
    if library == "polars":
        kind = type(column.dtype).__name__
        if kind == "Enum":
            return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
        if kind == "Categorical":
            return _sorted_levels(column.to_list())
        if kind in ("List", "Array", "Struct", "Object", "Int128", "UInt128"):
            return pd.Series(column.to_list(), dtype=object).array
        if kind in ("Int64", "UInt64") and column.null_count():
            return pd.Series(column.to_list(), dtype=kind).array
        return column.to_numpy()
    if library == "pyarrow":
        values = column.to_pandas().array
        return _sorted_levels(values) if isinstance(values, pd.Categorical) and not values.ordered else values
    if isinstance(column, pd.Series) and hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return pd.Series(from_other_library(column.array.__arrow_array__()), column.index)
    return column


def as_frame(data: Any, what: str = "The data") -> pd.DataFrame:
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library == "polars" and hasattr(data, "columns"):
        data = data.to_dict()
    elif library == "pyarrow" and hasattr(data, "columns"):
        data = dict(zip(data.schema.names, data.columns))
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_pandas") and library not in ("polars", "pyarrow"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        columns = {name: from_other_library(column) for name, column in data.items()}
        try:
            frame = pd.DataFrame([columns] if all(np.ndim(value) == 0 for value in columns.values()) else columns)
        except (TypeError, ValueError):
            raise MEVSError(f"{what} cannot form a table. Give plain columns of one length.") from None
    elif isinstance(data, pd.Series):
        frame = data.to_frame().T.infer_objects()
    else:
        raise MEVSError(f"{what} must be a pandas or polars frame or a dict, not {type(data).__name__}.")
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def column_of(frame: pd.DataFrame, name: str, hint: str = "") -> pd.Series:
    if name not in frame.columns:
        raise MEVSError(missing_column(name, list(frame.columns)) + hint)
    column = frame[name]
    if column.ndim > 1:
        raise MEVSError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    return from_other_library(column)


def columns_of(frame: pd.DataFrame, names: list[str]) -> dict[str, Any]:
    """As Series. Among many, columns of plain numbers are read together and come as arrays, which is far faster."""
    found = {}
    if len(names) > MANY_COLUMNS and frame.columns.is_unique:
        kinds = {name: own.kind for name, own in frame.dtypes.items() if isinstance(own, np.dtype)}
        plain = [name for name in names if kinds.get(name) in ("f", "i", "u")]
        numbers = frame[plain].to_numpy(dtype=float).T
        found = {
            name: own for name, own in zip(plain, numbers) if kinds[name] == "f" or np.abs(own).max(initial=0) < 2**53
        }
    return {name: found[name] if name in found else column_of(frame, name) for name in names}


def missing_column(name: str, columns: list[str]) -> str:
    message = f"There is no column {name!r} in the data."
    for separator in ";\t|":
        if any(separator in column and name in column for column in columns):
            return f"{message} The names have run together: read the file with sep={separator!r}."
    if nearest := suggestion(name, columns):
        return message + nearest
    message += f" Its columns are {', '.join(map(repr, columns[:8]))}{', ...' * (len(columns) > 8)}."
    if len(columns) == 1 or any(column.startswith("Unnamed:") for column in columns[1:]):
        message += " If the file has lines above its header, read it with skiprows=."
    return message


def aligned(values: Any, index: pd.Index, what: str) -> pd.Series:
    """A vector from outside the frame as one of its columns. A Series is matched by label."""
    values = from_other_library(values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise MEVSError(f"{what} must hold one value for each of the {len(index)} rows, or name a column.")
    if not isinstance(values, pd.Series):
        return pd.Series(values if isinstance(values, pd.Categorical) else np.asarray(values), index=index)
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise MEVSError(f"{what} is a Series whose index differs from the data's. Make it a column of the data.")


def plain(column: Any, name: str) -> Any:
    """The column's own copy in one of the internal kinds. Only numbers may still hold blanks."""
    if isinstance(column, np.ndarray):
        return column.copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [str(level) for level in column.array.remove_unused_categories().categories]
        if column.dtype.categories.inferred_type in ("mixed", "mixed-integer") and looks_numeric(names):
            # Stata's measurements with a label on one value, such as a code for "refused".
            return np.array([str(value) for value in column], dtype=object)
        return column.array.copy()
    kind = column.dtype.kind
    if kind in "iu" and not column.hasnans and len(column) and max(int(column.max()), -int(column.min())) > 2**53:
        return column.to_numpy(dtype=f"{kind}8", copy=True)
    if kind not in "biuf":
        inferred = pd.api.types.infer_dtype(column.astype(object), skipna=True)
        if inferred in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
            kind = "f"
        elif inferred == "boolean":
            kind = "b"
        elif inferred in ("string", "mixed", "mixed-integer"):
            return np.array([str(value) for value in column], dtype=object)
        elif inferred in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column.astype(object)).dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)
        elif inferred in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column.astype(object)).to_numpy("timedelta64[us]", copy=True)
        else:
            raise MEVSError(f"Column {name!r} holds {inferred} values. Convert it to numbers or to text.")
    if kind == "b" and not column.hasnans:
        return column.to_numpy(dtype=bool, copy=True)
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def is_blank(column: Any) -> Array:
    return np.isnan(column) if isinstance(column, np.ndarray) else column.isna().to_numpy()


def take(values: Values, rows: Array) -> Values:
    return {name: column[rows] for name, column in values.items()}


def complete_rows(values: Values, names: list[str], nobs: int) -> Array:
    """The rows in which none of those columns is blank. A column that is not there is blank throughout."""
    blanks = [pd.isna(values[name]) if name in values else np.ones(nobs, dtype=bool) for name in names]
    return ~np.any([np.zeros(nobs, dtype=bool), *blanks], axis=0)


def is_date(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "Mm"


def in_days(dates: Array) -> Array:
    """Periods, or dates since 1970."""
    periods = dates - np.datetime64("1970-01-01") if dates.dtype.kind == "M" else dates
    return periods / np.timedelta64(1, "D")


def is_text(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "OU"
