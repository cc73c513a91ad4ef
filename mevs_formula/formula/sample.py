"""The rows that a model uses: one mask of missing values covers every column, before any transform."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from .frames import Values, aligned, column_of, plain, take
from .recipe import require_finite
from .specification import Specification
from .text import not_numeric


@dataclass(frozen=True)
class Sample:
    values: Values
    index: pd.Index
    weights: Array | None
    #: Cluster numbers from 0, with none skipped.
    clusters: Array | None
    dropped: int

    @property
    def nobs(self) -> int:
        return len(self.index)

    def resampled(self, rows: Array, clusters: Array | None) -> "Sample":
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, values=take(self.values, rows), index=self.index[rows], weights=weights, clusters=clusters)


def _side_column(frame: pd.DataFrame, given: Any, argument: str) -> pd.Series | None:
    if given is None:
        return None
    return column_of(frame, given) if isinstance(given, str) else aligned(given, frame.index, f"{argument}=")


def _checked_weights(column: pd.Series) -> Array:
    weights = plain(column, "weights")
    if weights.dtype.kind not in "fb":
        raise not_numeric("weights", map(str, weights))
    if (weights < 0).any() or np.isinf(weights).any():
        raise MEVSError("weights= holds a negative or infinite value. Case weights are finite and 0 or more.")
    return weights.astype(float)


def draw_sample(spec: Specification, frame: pd.DataFrame, weights: Any, groups: Any, missing: str) -> Sample:
    require_choice("missing", missing, ["drop", "raise"])
    scope = spec.scope
    needed = scope.columns_in(spec.response, *spec.predictors())
    alternatives: list[list[list[str]]] = []
    optional: list[str] = []
    for declared in spec.declarations.values():
        alternatives.append([scope.columns_in(reading) for reading in declared.readings])
        optional += scope.columns_in(*declared.readings)
        for argument, node in declared.arguments.items():
            (optional if argument == "truth" else needed).extend(scope.columns_in(node))
    columns = {
        name: scope.vectors[name] if name in scope.vectors else column_of(frame, name)
        for name in dict.fromkeys(needed + optional + spec.subtracted)
    }

    def blank(names: list[str]) -> Array:
        return np.any([columns[name].isna().to_numpy() for name in names], axis=0)

    blanks = {name: blank([name]) for name in needed + spec.subtracted}
    for readings in alternatives:
        blanks[" and ".join(name for names in readings for name in names)] = np.all(
            [blank(names) for names in readings if names], axis=0
        )
    weight_column, group_column = (
        _side_column(frame, weights, "weights"),
        _side_column(frame, groups, "groups"),
    )
    for name, column in (("weights", weight_column), ("groups", group_column)):
        if column is not None:
            blanks[f"{name}="] = column.isna().to_numpy()
    keep = ~np.any([np.zeros(len(frame), dtype=bool), *blanks.values()], axis=0)
    worst = max(blanks, key=lambda name: blanks[name].sum(), default="")
    if missing == "raise" and not keep.all():
        raise MEVSError(f'{worst} is missing in {blanks[worst].sum()} rows. Fill them or pass missing="drop".')
    if weight_column is not None and keep.any():
        keep[keep] = _checked_weights(weight_column[keep]) > 0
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
    return Sample(
        values,
        frame.index[keep],
        None if weight_column is None else _checked_weights(kept(weight_column)),
        None if group_column is None else pd.factorize(kept(group_column))[0],
        int((~keep).sum()),
    )
