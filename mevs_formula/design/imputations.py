"""Multiply imputed data, as a list of frames or one long frame, read as completed data sets with the same rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, listed, shown
from ..formula.frames import aligned, as_frame, column_of, from_other_library, is_blank
from .complete_cases import Cases

#: Where mice and Stata put the number of the imputation, they put the number of the row too.
ROW_NUMBERS = {".imp": ".id", "_mi_m": "_mi_id"}

Given = TypeVar("Given")


@dataclass(frozen=True)
class Completed:
    """The user's data as one frame, or as one for each imputation, all with the first's index."""

    frames: list[pd.DataFrame]
    #: The columns that only say which imputation and row a row is.
    reserved: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: If they came as one long frame: its index, and the positions in it of each one's rows.
    long_index: pd.Index | None = None
    positions: list[Array] = field(default_factory=list)

    def for_frame(self, number: int, given: Given, argument: str) -> Given | pd.Series:
        """An argument as it is for one of the frames. It may have a value for each row of the long frame."""
        if self.long_index is None or np.shape(from_other_library(given)) != (len(self.long_index),):
            return given
        column = aligned(given, self.long_index, f"{argument}=")
        return column.iloc[self.positions[number]].set_axis(self.frames[0].index)

    def cautions(self) -> list[str]:
        """A caution if the imputations are all the same."""
        first, *others = self.frames
        columns = first.columns.difference(self.reserved)
        if not others or not all(first[columns].equals(other[columns]) for other in others):
            return []
        return [
            f"The {len(self.frames)} imputations are identical, so the SEs take the imputed values as known. If they "
            f"come from MICEData, which changes one frame in place, keep copies: next_sample().copy()."
        ]


def read_completed(data: object, imputations: object) -> Completed:
    """The ``data``, which are imputed if they are a list, or if ``imputations`` names the column that numbers them."""
    if isinstance(data, list | tuple):
        if imputations is not None:
            raise MEVSError("imputations= is for one long frame, and the data are a list. Drop it.")
        return _from_list(data)
    frame = as_frame(data)
    if imputations is None:
        return Completed([frame])
    if not isinstance(imputations, str):
        raise MEVSError(f"imputations={shown(imputations)} must name the column that numbers the imputations.")
    return _from_long(frame, imputations)


def _from_list(tables: list[object] | tuple[object, ...]) -> Completed:
    is_record = [isinstance(table, Mapping) and not any(map(np.ndim, table.values())) for table in tables]
    if any(is_record):
        raise MEVSError("The data are a list of records, and a list is for imputed frames. Pass pd.DataFrame(data).")
    frames = [as_frame(table, "Each item of a list of imputations") for table in tables]
    _require_several(len(frames))
    first = frames[0]
    return Completed([frame.iloc[_order(first, frame, m)].set_axis(first.index) for m, frame in enumerate(frames)])


def _from_long(long: pd.DataFrame, name: str) -> Completed:
    codes, labels = pd.factorize(column_of(long, name), sort=True)
    if (codes < 0).any():
        raise MEVSError(f"{name} is blank in {(codes < 0).sum()} rows, which so belong to no imputation. Remove them.")
    positions = [np.flatnonzero(codes == code) for code in range(len(labels))]
    reserved = [name]
    labelled = long
    if ROW_NUMBERS.get(name) in long.columns:
        reserved.append(ROW_NUMBERS[name])
        labelled = long.set_axis(pd.Index(column_of(long, ROW_NUMBERS[name])).rename(None))
    frames = [labelled.iloc[rows] for rows in positions]

    notes = []
    if len(frames) > 1 and str(labels[0]) in ("0", "0.0") and _has_most_blanks(frames):
        notes.append(f"The rows where {name} is 0 are the data before imputing, and are left out.")
        del frames[0], positions[0]
    _require_several(len(frames))
    first = frames[0]
    positions = [rows[_order(first, frame, m)] for m, (frame, rows) in enumerate(zip(frames, positions))]
    frames = [long.iloc[rows].set_axis(first.index) for rows in positions]
    return Completed(frames, reserved, notes, long.index, positions)


def _has_most_blanks(frames: list[pd.DataFrame]) -> bool:
    first, *others = (int(frame.isna().to_numpy().sum()) for frame in frames)
    return first > max(others)


def _require_several(count: int) -> None:
    if count < 2:
        raise MEVSError(
            f"Rubin's rules need two or more imputations, and the data hold {count}. Pass them all; or, for complete "
            f"data, pass the frame itself."
        )


def _order(first: pd.DataFrame, frame: pd.DataFrame, number: int) -> Array:
    """Where the ``first`` imputation's rows are in another. Rows are matched by label, unless no label is shared."""
    which = f"Imputation {number + 1}"
    if unshared := first.columns.symmetric_difference(frame.columns, sort=False).tolist():
        raise MEVSError(f"{which} differs from the first in its columns: {listed(unshared)}. All must have the same.")
    if len(frame) != len(first):
        raise MEVSError(f"{which} has {len(frame)} rows, and the first has {len(first)}. All must have the same rows.")
    is_shared = frame.index.isin(first.index)
    if frame.index.equals(first.index) or not is_shared.any():
        return np.arange(len(frame))
    if is_shared.all() and frame.index.is_unique and first.index.is_unique:
        return frame.index.get_indexer(first.index)
    raise MEVSError(f"{which} has other rows than the first, by its index. All must have the same rows.")


def require_same_rows(first: Cases, other: Cases) -> None:
    """Refuse an imputation in which the model would use other rows, or other readings, than in the ``first``."""
    for name in first.columns | other.columns:
        is_shared = name in first.columns and name in other.columns
        if not is_shared or (is_blank(first.columns[name]) != is_blank(other.columns[name]))[first.chosen].any():
            raise MEVSError(f"{name} is blank in other rows than in the first. Pass only the completed data sets.")
    if not np.array_equal(first.keep, other.keep):
        raise MEVSError(
            "The rows that are used differ from the first's. Let subset= and weights of 0 depend only on columns that "
            "were not imputed."
        )
    if not np.array_equal(first.sampling.units, other.sampling.units):
        raise MEVSError("The clusters differ from the first's. groups= and strata= must not be imputed.")


@contextmanager
def naming_imputation(number: int, count: int) -> Iterator[None]:
    """A context in which an error says which of several imputations it is about. They are numbered from 0."""
    try:
        yield
    except MEVSError as error:
        if count == 1:
            raise
        raise type(error)(f"In imputation {number + 1} of {count}: {error}") from None
