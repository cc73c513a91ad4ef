"""Taking in the user's data: any frame, any dtype, never changed."""

from collections.abc import Hashable, Mapping
from typing import Any
from unicodedata import combining, normalize

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, suggestion
from .text import looks_numeric
from .values import Column

#: What the names in an expression stand for: a ``Column`` for each variable, and a value for each nonlinear parameter.
Values = dict[str, Any]
#: With more columns than this it pays to read them together, since pandas is slow to hand them out one by one.
MANY_COLUMNS = 30
#: A float holds every integer up to this, and not all beyond.
_LARGEST_EXACT_INTEGER = 2**53
#: How many column names a message lists.
_COLUMNS_SHOWN = 8


def collation_key(text: str) -> tuple[str, str, str]:
    """A key that sorts as R and a dictionary do: accents and then case only break a tie, lower case first."""
    folded = text.casefold()
    return _without_accents(folded), folded, text.swapcase()


def _without_accents(text: str) -> str:
    if text.isascii():
        return text
    return "".join(char for char in normalize("NFD", text) if not combining(char))


def _sorted_levels(values: list[str] | pd.Categorical) -> pd.Categorical:
    """A factor with sorted levels, for an encoding whose order is only that in which the rows came."""

    def key(level: Any) -> Any:
        if isinstance(level, str):
            return collation_key(level)
        return level

    factor = pd.Categorical(values)
    return factor.reorder_categories(sorted(factor.categories, key=key))


def _library_of(value: object) -> str:
    """The package that defines its type. Asking so spares us importing polars or Arrow."""
    return type(value).__module__.split(".")[0]


def from_other_library(column: Any) -> Any:
    """A polars or Arrow column as pandas holds it, and anything else unchanged.

    Levels keep their order only if it was declared.
    """
    library = _library_of(column)
    if library == "polars":
        return _from_polars(column)
    if library == "pyarrow":
        values = column.to_pandas().array
        if isinstance(values, pd.Categorical) and not values.ordered:
            return _sorted_levels(values)
        return values
    if isinstance(column, pd.Series) and _is_arrow_factor(column):
        return pd.Series(from_other_library(column.array.__arrow_array__()), column.index)
    return column


def _from_polars(column: Any) -> Array | pd.api.extensions.ExtensionArray:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return _sorted_levels(column.to_list())
    if kind in ("List", "Array", "Struct", "Object", "Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object).array
    if kind in ("Int64", "UInt64") and column.null_count():
        # NumPy would make these floats, and so merge long IDs.
        return pd.Series(column.to_list(), dtype=kind).array
    return column.to_numpy()


def _is_arrow_factor(column: pd.Series) -> bool:
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return hasattr(arrow_type, "ordered")


def as_frame(data: Any, what: str = "The data") -> pd.DataFrame:
    """The user's table as a pandas frame whose columns are named by strings. ``what`` names it in a refusal."""
    library = _library_of(data)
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
        frame = _frame_from_mapping(data, what)
    elif isinstance(data, pd.Series):
        frame = data.to_frame().T.infer_objects()
    else:
        raise MEVSError(f"{what} must be a pandas or polars frame or a dict, not {type(data).__name__}.")

    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def _frame_from_mapping(data: Mapping[Hashable, object], what: str) -> pd.DataFrame:
    columns = {name: from_other_library(column) for name, column in data.items()}
    try:
        is_one_row = all(np.ndim(value) == 0 for value in columns.values())
        if is_one_row:
            return pd.DataFrame([columns])
        return pd.DataFrame(columns)
    except (TypeError, ValueError):
        raise MEVSError(f"{what} cannot form a table. Give plain columns of one length.") from None


def column_of(frame: pd.DataFrame, name: str, hint: str = "") -> pd.Series:
    """The one column with that name. ``hint`` ends the refusal if there is none."""
    if name not in frame.columns:
        raise MEVSError(missing_column(name, list(frame.columns)) + hint)
    column = frame[name]
    if column.ndim > 1:
        raise MEVSError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    return from_other_library(column)


def columns_of(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series | Array]:
    """Those columns (n,), by name. They are Series, except that among many the plain numbers come as float arrays."""
    numeric = {}
    if len(names) > MANY_COLUMNS and frame.columns.is_unique:
        numeric = _numeric_columns(frame, names)
    columns = {}
    for name in names:
        if name in numeric:
            columns[name] = numeric[name]
        else:
            columns[name] = column_of(frame, name)
    return columns


def _numeric_columns(frame: pd.DataFrame, names: list[str]) -> dict[str, Array]:
    """Those of the columns that floats hold exactly, read in one step."""
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items() if isinstance(dtype, np.dtype)}
    numeric_names = [name for name in names if kinds.get(name) in ("f", "i", "u")]
    matrix = frame[numeric_names].to_numpy(dtype=float)
    columns = {}
    for name, column in zip(numeric_names, matrix.T):
        if kinds[name] == "f" or np.abs(column).max(initial=0) < _LARGEST_EXACT_INTEGER:
            columns[name] = column
    return columns


def missing_column(name: str, columns: list[str]) -> str:
    """The message for a name that is not among ``columns``, with the likely cause."""
    message = f"There is no column {name!r} in the data."
    for separator in ";\t|":
        if any(separator in column and name in column for column in columns):
            return f"{message} The names have run together: read the file with sep={separator!r}."
    if nearest := suggestion(name, columns):
        return message + nearest
    shown = [repr(column) for column in columns[:_COLUMNS_SHOWN]]
    if len(columns) > _COLUMNS_SHOWN:
        shown.append("...")
    message += f" Its columns are {', '.join(shown)}."
    if len(columns) == 1 or any(column.startswith("Unnamed:") for column in columns[1:]):
        message += " If the file has lines above its header, read it with skiprows=."
    return message


def aligned(values: object, index: pd.Index, what: str) -> pd.Series:
    """A vector (n,) from outside the frame as one of its columns. A Series is matched by label."""
    vector = from_other_library(values)
    if np.ndim(vector) != 1 or len(vector) != len(index):
        raise MEVSError(f"{what} must hold one value for each of the {len(index)} rows, or name a column.")
    if isinstance(vector, pd.Categorical):
        return pd.Series(vector, index=index)
    if not isinstance(vector, pd.Series):
        return pd.Series(np.asarray(vector), index=index)
    if vector.index.equals(index):
        return vector
    if vector.index.is_unique and index.is_unique and index.isin(vector.index).all():
        return vector.reindex(index)
    raise MEVSError(f"{what} is a Series whose index differs from the data's. Make it a column of the data.")


def plain(column: pd.Series | Array, name: str) -> Column:
    """A copy of the column (n,) in one of the kinds used inside the package. Only numbers may still hold blanks."""
    if isinstance(column, np.ndarray):
        return column.copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_factor(column)
    kind = column.dtype.kind
    if kind in "iu" and _needs_integers(column):
        return column.to_numpy(dtype=f"{kind}8", copy=True)
    if kind in "iuf":
        return _plain_numbers(column)
    if kind == "b":
        return _plain_logicals(column)
    return _plain_by_contents(column, name)


def _needs_integers(column: pd.Series) -> bool:
    """Whether a complete column of integers has one that a float might not hold."""
    if column.hasnans or len(column) == 0:
        return False
    largest = max(int(column.max()), -int(column.min()))
    return largest > _LARGEST_EXACT_INTEGER


def _plain_factor(column: pd.Series) -> Column:
    names = [str(level) for level in column.array.remove_unused_categories().categories]
    is_mixed = column.dtype.categories.inferred_type in ("mixed", "mixed-integer")
    if is_mixed and looks_numeric(names):
        # Stata's measurements with a label on one value, such as a code for "refused".
        return _plain_text(column)
    return column.array.copy()


def _plain_text(column: pd.Series) -> Array:
    return np.array([str(value) for value in column], dtype=object)


def _plain_numbers(column: pd.Series) -> Array:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _plain_logicals(column: pd.Series) -> Array:
    if column.hasnans:
        return _plain_numbers(column)
    return column.to_numpy(dtype=bool, copy=True)


def _plain_by_contents(column: pd.Series, name: str) -> Array:
    """A column whose dtype is not numeric, converted according to the values in it."""
    objects = column.astype(object)
    inferred = pd.api.types.infer_dtype(objects, skipna=True)
    if inferred in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
        return _plain_numbers(column)
    if inferred == "boolean":
        return _plain_logicals(column)
    if inferred in ("string", "mixed", "mixed-integer"):
        return _plain_text(column)
    if inferred in ("date", "datetime", "datetime64"):
        local_times = pd.to_datetime(objects).dt.tz_localize(None)
        return local_times.to_numpy("datetime64[us]", copy=True)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(objects).to_numpy("timedelta64[us]", copy=True)
    raise MEVSError(f"Column {name!r} holds {inferred} values. Convert it to numbers or to text.")


def is_blank(column: pd.Series | Array) -> Array:
    """A mask (n,) of the missing values in a column that ``columns_of`` gave."""
    if isinstance(column, np.ndarray):
        return np.isnan(column)
    return column.isna().to_numpy()


def take(values: Values, rows: Array) -> Values:
    """Those rows of every column. ``rows`` is a mask or positions."""
    return {name: column[rows] for name, column in values.items()}


def complete_rows(values: Values, names: list[str], nobs: int) -> Array:
    """A mask (nobs,) of the rows in which none of those columns is blank. An absent column is blank throughout."""
    complete = np.ones(nobs, dtype=bool)
    for name in names:
        if name not in values:
            return np.zeros(nobs, dtype=bool)
        complete &= ~pd.isna(values[name])
    return complete


def is_date(values: object) -> bool:
    """Whether it is an array of dates or of periods."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "Mm"


def in_days(dates: Array) -> Array:
    """Periods as days, or dates as days since 1970, in floats of the same shape."""
    periods = dates
    if dates.dtype.kind == "M":
        periods = dates - np.datetime64("1970-01-01")
    return periods / np.timedelta64(1, "D")


def is_text(values: object) -> bool:
    """Whether it is an array of text. A factor is not, nor is a lone string."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "OU"
