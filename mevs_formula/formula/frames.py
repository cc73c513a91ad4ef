"""Taking in the user's data: any frame, any dtype, never changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, suggestion

#: A column inside the package: float64, bool or text (object) arrays, or a Categorical.
Values = dict[str, Any]


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_pandas"):
        try:
            frame = data.to_pandas()
        except ImportError:  # polars needs pyarrow for that
            frame = pd.DataFrame(data.to_dict(as_series=False))
    elif isinstance(data, Mapping):
        try:
            scalars = all(np.ndim(value) == 0 for value in data.values())
            frame = pd.DataFrame([data] if scalars else dict(data))
        except ValueError as error:
            raise MEVSError(f"The data cannot form a table ({error}). Give columns of one length.") from None
    elif isinstance(data, pd.Series):
        frame = data.to_frame().T.infer_objects()
    else:
        raise MEVSError(f"The data must be a pandas or polars frame or a dict, not {type(data).__name__}.")
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def column_of(frame: pd.DataFrame, name: str, hint: str = "") -> pd.Series:
    if name not in frame.columns:
        raise MEVSError(missing_column(name, list(frame.columns)) + hint)
    column = frame[name]
    if column.ndim > 1:
        raise MEVSError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    return column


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
    if np.ndim(values) != 1 or len(values) != len(index):
        raise MEVSError(f"{what} must hold one value for each of the {len(index)} rows, or name a column.")
    if not isinstance(values, pd.Series):
        return pd.Series(values if isinstance(values, pd.Categorical) else np.asarray(values), index=index)
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise MEVSError(f"{what} is a Series whose index differs from the data's. Make it a column of the data.")


def plain(column: pd.Series, name: str) -> Any:
    """The column's own copy in one of the four internal kinds. Only numbers may still hold blanks."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    kind = column.dtype.kind
    if kind not in "biuf":
        inferred = pd.api.types.infer_dtype(column.astype(object), skipna=True)
        if inferred in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
            kind = "f"
        elif inferred == "boolean":
            kind = "b"
        elif inferred in ("string", "mixed", "mixed-integer"):
            return np.array([str(value) for value in column], dtype=object)
        else:
            raise MEVSError(
                f"Column {name!r} holds {inferred} values, which a formula cannot use. Convert it to "
                f"numbers (for a date, days since some origin) or to text."
            )
    if kind == "b" and not column.hasnans:
        return column.to_numpy(dtype=bool, copy=True)
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def take(values: Values, rows: Array) -> Values:
    return {name: column[rows] for name, column in values.items()}


def is_text(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "OU"
