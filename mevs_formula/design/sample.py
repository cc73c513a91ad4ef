"""The rows that a model uses: one mask of missing values covers every column, before any transform."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from ..formula.frames import Values, aligned, column_of, from_other_library, plain, take
from ..formula.parsed import ParsedFormula
from ..formula.syntax import called, text_of
from ..formula.text import not_numeric
from .spec import require_finite


@dataclass(frozen=True)
class Sample:
    """The columns and rows that a model uses."""

    values: Values
    index: pd.Index
    weights: Array | None
    #: Cluster numbers from 0, with none skipped.
    clusters: Array | None
    dropped: int
    #: ``offset=`` plus the log of ``exposure=``.
    offset: Array | None = None

    @property
    def nobs(self) -> int:
        return len(self.index)

    def resampled(self, rows: Array, clusters: Array | None) -> "Sample":
        weights, offset = (None if column is None else column[rows] for column in (self.weights, self.offset))
        values = take(self.values, rows)
        return replace(self, values=values, index=self.index[rows], weights=weights, clusters=clusters, offset=offset)


def side_column(frame: pd.DataFrame, given: Any, argument: str, subset: Array | None = None) -> pd.Series:
    """An argument with a value for each row: a column's name, a vector, or for an offset one number."""
    if isinstance(given, str):
        return column_of(frame, given)
    if argument in ("offset", "exposure") and isinstance(given, int | float | np.number):
        return pd.Series(float(given), frame.index)
    if subset is not None and np.ndim(given) == 1 and len(given) == subset.sum() < len(frame):
        within = aligned(given, frame.index[subset], f"{argument}=").set_axis(np.flatnonzero(subset))
        return within.reindex(range(len(frame))).set_axis(frame.index)
    return aligned(given, frame.index, f"{argument}=")


def _numbers(column: pd.Series, argument: str) -> Array:
    values = plain(column, argument)
    if values.dtype.kind not in "fbiu":
        raise not_numeric(argument, map(str, values))
    return values.astype(float)


def _checked_weights(column: pd.Series) -> Array:
    weights = _numbers(column, "weights")
    if (weights < 0).any() or np.isinf(weights).any():
        raise MEVSError("weights= holds a negative or infinite value. Case weights are finite and 0 or more.")
    return weights


def total_offset(columns: dict[str, pd.Series]) -> Array | None:
    """``offset`` plus the log of ``exposure``, if there is either. A blank stays blank."""
    parts = []
    for argument in sorted(columns.keys() & {"offset", "exposure"}):
        values = _numbers(columns[argument], argument)
        if argument == "exposure" and (count := np.count_nonzero(values <= 0)):
            raise MEVSError(f"exposure= is 0 or negative in {count} rows. Give it unlogged, and remove such rows.")
        require_finite(values[np.isinf(values)], f"{argument}=")
        parts.append(np.log(values) if argument == "exposure" else values)
    return np.sum(parts, axis=0) if parts else None


def _subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """As ``frame.loc[subset]``: booleans or index labels. Also the name of a column of booleans."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    subset = column_of(frame, subset, " For a condition, pass its booleans.") if isinstance(subset, str) else subset
    subset = from_other_library(subset)
    if np.ndim(subset) == 1 and pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return aligned(subset, frame.index, "subset=").astype("boolean").to_numpy(dtype=bool, na_value=False)
    try:
        rows = pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()
    except Exception:
        rows = None
    if rows is None or len(np.unique(rows)) < len(rows):
        raise MEVSError("subset= must be True or False for each row, or labels of the data's index, each once.")
    return np.isin(np.arange(len(frame)), rows)


def _refuse_filling_blanks(formula: ParsedFormula, blanks: dict[str, Array]) -> None:
    for call in (part for node in (formula.response, *formula.predictors()) for part in ast.walk(node)):
        if isinstance(call, ast.Call) and called(call) in ("pmin", "pmax"):
            removes = any(option.arg == "na.rm" and text_of(option.value) in ("True", "T") for option in call.keywords)
            if removes and any(blanks[name].any() for name in formula.scope.columns_in(call)):
                raise MEVSError(
                    f"na.rm= cannot keep the incomplete rows of {text_of(call)}, which are dropped before any "
                    f"transform. Compute it as a column first."
                )


def draw_sample(
    formula: ParsedFormula, frame: pd.DataFrame, sides: dict[str, Any], subset: Any, missing: str
) -> Sample:
    """``sides`` holds those of weights=, groups=, offset= and exposure= that were given."""
    require_choice("missing", missing, ["drop", "raise"])
    scope, chosen = formula.scope, _subset_rows(frame, subset)
    needed = scope.columns_in(formula.response, *formula.predictors())
    alternatives: list[list[list[str]]] = []
    optional: list[str] = []
    for declared in formula.declarations.values():
        alternatives.append([scope.columns_in(reading) for reading in declared.readings])
        optional += scope.columns_in(*declared.readings)
        for argument, node in declared.arguments.items():
            (optional if argument == "truth" else needed).extend(scope.columns_in(node))
    columns = {
        name: scope.vectors[name] if name in scope.vectors else column_of(frame, name)
        for name in dict.fromkeys(needed + optional + formula.subtracted)
    }

    def blank(names: list[str]) -> Array:
        return np.any([columns[name].isna().to_numpy() for name in names], axis=0) & chosen

    blanks = {name: blank([name]) for name in needed + formula.subtracted}
    _refuse_filling_blanks(formula, blanks)
    for readings in alternatives:
        blanks[" and ".join(name for names in readings for name in names)] = np.all(
            [blank(names) for names in readings if names], axis=0
        )
    sides = {argument: side_column(frame, given, argument, chosen) for argument, given in sides.items()}
    blanks |= {f"{argument}=": column.isna().to_numpy() & chosen for argument, column in sides.items()}
    keep = ~np.any([~chosen, *blanks.values()], axis=0)
    worst = max(blanks, key=lambda name: blanks[name].sum(), default="")
    if missing == "raise" and (keep != chosen).any():
        raise MEVSError(f'{worst} is missing in {blanks[worst].sum()} rows. Fill them or pass missing="drop".')
    if "weights" in sides and keep.any():
        keep[keep] = _checked_weights(sides["weights"][keep]) > 0
    if keep.sum() < 2:
        cause = f": {worst} is missing in {blanks[worst].sum()}" if worst and blanks[worst].any() else ""
        raise MEVSError(f"Too few rows: {keep.sum()} of {len(frame)} can be used{cause}. Supply more data.")

    def kept(column: pd.Series) -> pd.Series:
        return column if keep.all() else column[keep]

    values = {name: plain(kept(columns[name]), name) for name in dict.fromkeys(needed + optional)}
    for name, column in values.items():
        if column.dtype == float:
            require_finite(column[np.isinf(column)], f"Column {name!r}")
            if (size := np.fmax.reduce(np.abs(column))) > 1e50 or 0 < size < 1e-50:
                raise MEVSError(f"Column {name!r} is too large or too small to compute with. Change its units.")
    sides = {argument: kept(column) for argument, column in sides.items()}
    return Sample(
        values,
        frame.index[keep],
        _checked_weights(sides["weights"]) if "weights" in sides else None,
        pd.factorize(sides["groups"])[0] if "groups" in sides else None,
        int(chosen.sum() - keep.sum()),
        total_offset(sides),
    )
