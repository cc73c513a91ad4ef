"""The rows that a model uses, and the arguments that have a value for each."""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values, aligned, column_of, is_text, plain, take
from ..formula.text import not_numeric
from ..sampling.design import Resample, SamplingDesign
from .spec import require_finite

#: An argument with a value for each row: a column's name, a vector, or for some of them one number.
RowArgument: TypeAlias = str | float | ArrayLike
#: A boolean column's name, booleans, or labels of the index.
Subset: TypeAlias = str | ArrayLike
#: These arguments may be one number for all the rows.
MAY_BE_CONSTANT = ("offset", "exposure", "strata", "fpc")
#: Outside these sizes, a column's powers and products are at risk of underflow or overflow.
SMALLEST_VALUE = 1e-50
LARGEST_VALUE = 1e50


@dataclass(frozen=True)
class Sample:
    """The columns and rows that a model uses."""

    values: Values
    index: pd.Index
    weights: Array | None
    sampling: SamplingDesign
    dropped: int
    #: ``offset=`` plus the log of ``exposure=``.
    offset: Array | None = None
    #: Rows that inform the errors only. They may lack any column but the readings.
    external: "Sample | None" = None
    #: What the summary should say of how these rows were taken from the data.
    notes: list[str] = field(default_factory=list)
    #: With multiply imputed data, these are the first completed data set's rows, and those are the others'.
    other_imputations: tuple["Sample", ...] = ()

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def nobs_with_external(self) -> int:
        """The number of rows, with the external ones."""
        return sum(part.nobs for part in self.parts)

    @property
    def parts(self) -> list["Sample"]:
        """The model's rows, then any external study's."""
        if self.external is None:
            return [self]
        return [self, self.external]

    @property
    def imputations(self) -> list["Sample"]:
        """Each completed data set by itself."""
        return [replace(self, other_imputations=()), *self.other_imputations]

    @property
    def joint_sampling(self) -> SamplingDesign:
        """The design of the model's rows followed by the external ones."""
        if self.external is None:
            return self.sampling
        return self.sampling.with_external(self.external.sampling)

    def with_only(self, names: list[str]) -> "Sample":
        """The same rows, with only those columns."""
        values = {name: self.values[name] for name in names if name in self.values}
        if self.external is None:
            return replace(self, values=values)
        return replace(self, values=values, external=self.external.with_only(names))

    def resampled(self, random: np.random.Generator) -> "Sample":
        """One bootstrap draw, with one of the external study. Imputed data are drawn from one set, taken at random."""
        if self.other_imputations:
            imputations = self.imputations
            return imputations[random.integers(len(imputations))].resampled(random)
        if self.external is None:
            draw, _ = self.sampling.resample(random, None)
            return self._drawn(draw)
        draw, external_draw = self.sampling.resample(random, self.external.sampling)
        if external_draw is None:
            return self._drawn(draw)
        return replace(self._drawn(draw), external=self.external._drawn(external_draw))

    def _drawn(self, draw: Resample) -> "Sample":
        def taken(column: Array | None) -> Array | None:
            return None if column is None else column[draw.rows]

        values = take(self.values, draw.rows)
        weights = taken(self.weights)
        if draw.multipliers is not None:
            weights = draw.multipliers if weights is None else weights * draw.multipliers
        return Sample(values, self.index[draw.rows], weights, draw.sampling, self.dropped, taken(self.offset))


def argument_column(frame: pd.DataFrame, given: RowArgument, argument: str, subset: Array | None = None) -> pd.Series:
    """An argument with a value for each row, as a column of the frame.

    A vector may have values only for the rows in the mask ``subset``, and is then blank in the others.
    """
    if isinstance(given, str):
        return column_of(frame, given)
    if argument in MAY_BE_CONSTANT and isinstance(given, int | float | np.number):
        return pd.Series(float(given), frame.index)
    if subset is not None and np.ndim(given) == 1 and np.shape(given)[0] == subset.sum() < len(frame):
        within = aligned(given, frame.index[subset], f"{argument}=")
        by_position = within.set_axis(np.flatnonzero(subset))
        return by_position.reindex(range(len(frame))).set_axis(frame.index)
    return aligned(given, frame.index, f"{argument}=")


def as_numbers(column: pd.Series, argument: str) -> Array:
    """The values (n,) of an argument that must be numeric."""
    values = plain(column, argument)
    if values.dtype.kind not in "fbiu":
        raise not_numeric(argument, map(str, values))
    return values.astype(float)


def checked_weights(column: pd.Series) -> Array:
    """The case weights, (n,). A blank stays blank."""
    weights = as_numbers(column, "weights")
    if (weights < 0).any() or np.isinf(weights).any():
        raise MEVSError("weights= holds a negative or infinite value. Case weights are finite and 0 or more.")
    return weights


def total_offset(columns: dict[str, pd.Series]) -> Array | None:
    """``offset`` plus the log of ``exposure``, (n,), if there is either. A blank stays blank."""
    parts = []
    if "exposure" in columns:
        exposure = as_numbers(columns["exposure"], "exposure")
        if count := np.count_nonzero(exposure <= 0):
            raise MEVSError(f"exposure= is 0 or negative in {count} rows. Give it unlogged, and remove such rows.")
        _refuse_infinite(exposure, "exposure=")
        parts.append(np.log(exposure))
    if "offset" in columns:
        offset = as_numbers(columns["offset"], "offset")
        _refuse_infinite(offset, "offset=")
        parts.append(offset)
    if not parts:
        return None
    return np.sum(parts, axis=0)


def _refuse_infinite(values: Array, name: str) -> None:
    require_finite(values[np.isinf(values)], name)


def checked_values(columns: dict[str, pd.Series]) -> Values:
    """The columns in the kinds used inside the package, with None for blank text."""
    values = {name: plain(column, name) for name, column in columns.items()}
    for name, column in values.items():
        if is_text(column):
            column[columns[name].isna().to_numpy()] = None
        if column.dtype == float:
            _refuse_extreme(column, name)
    return values


def _refuse_extreme(column: Array, name: str) -> None:
    size = np.fmax.reduce(np.abs(column))
    if size > LARGEST_VALUE or 0 < size < SMALLEST_VALUE:
        _refuse_infinite(column, f"Column {name!r}")
        raise MEVSError(f"Column {name!r} is too large or too small to compute with. Change its units.")
