"""Choosing the rows that a model uses: one mask of missing values covers every column, before any transform."""

import ast
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from ..formula.frames import aligned, column_of, columns_of, from_other_library, is_blank
from ..formula.parsed import ParsedFormula
from ..formula.syntax import called, text_of
from ..sampling.clusters import rows_or_clusters
from .external import external_study, side_key
from .sample import Sample, checked_values, checked_weights, side_column, total_offset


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
    nodes = [node for node in (formula.response, *formula.predictors()) if not isinstance(node, ast.Name)]
    for call in (part for node in nodes for part in ast.walk(node)):
        if isinstance(call, ast.Call) and called(call) in ("pmin", "pmax"):
            removes = any(option.arg == "na.rm" and text_of(option.value) in ("True", "T") for option in call.keywords)
            if removes and any(blanks[name].any() for name in formula.scope.columns_in(call)):
                raise MEVSError(
                    f"na.rm= cannot keep the incomplete rows of {text_of(call)}, which are dropped before any "
                    f"transform. Compute it as a column first."
                )


def draw_sample(
    formula: ParsedFormula,
    frame: pd.DataFrame,
    sides: dict[str, Any],
    subset: Any,
    missing: str,
    also: list[str],
    validation: pd.DataFrame | None,
) -> Sample:
    """``sides`` holds those of weights=, groups=, offset= and exposure= that were given. ``also`` are columns."""
    require_choice("missing", missing, ["drop", "raise"])
    scope, chosen = formula.scope, _subset_rows(frame, subset)
    needed = scope.columns_in(formula.response, *formula.predictors(), *formula.strata) + also
    if formula.response_declaration:
        needed += scope.columns_in(*formula.response_declaration.arguments.values())
    alternatives: list[list[list[str]]] = []
    optional: list[str] = []
    for declared in formula.declarations.values():
        alternatives.append([scope.columns_in(reading) for reading in declared.readings])
        optional += scope.columns_in(*declared.readings)
        for argument, node in declared.arguments.items():
            (optional if argument == "truth" else needed).extend(scope.columns_in(node))
    elsewhere = [name for name in optional if name not in frame.columns and name not in scope.vectors]
    names = list(dict.fromkeys(needed + optional + formula.subtracted))
    columns = columns_of(frame, [name for name in names if name not in scope.vectors and name not in elsewhere])
    columns |= {name: scope.vectors[name] for name in names if name in scope.vectors}
    columns |= {name: pd.Series(np.nan, frame.index) for name in elsewhere}

    nothing = np.zeros(len(frame), dtype=bool)

    def blank(names: list[str]) -> Array:
        return reduce(or_, (is_blank(columns[name]) for name in names), nothing) & chosen

    blanks = {name: blank([name]) for name in needed + formula.subtracted}
    _refuse_filling_blanks(formula, blanks)
    for readings in alternatives:
        blanks[" and ".join(name for names in readings for name in names)] = reduce(
            and_, (blank(names) for names in readings if names), ~nothing
        )
    named = {argument: given for argument, given in sides.items() if isinstance(given, str)}
    sides = {argument: side_column(frame, given, argument, chosen) for argument, given in sides.items()}
    blanks |= {f"{argument}=": column.isna().to_numpy() & chosen for argument, column in sides.items()}
    keep = ~np.any([~chosen, *blanks.values()], axis=0)
    worst = max(blanks, key=lambda name: np.count_nonzero(blanks[name]), default="")
    if missing == "raise" and (keep != chosen).any():
        raise MEVSError(f'{worst} is missing in {blanks[worst].sum()} rows. Fill them or pass missing="drop".')
    if "weights" in sides and keep.any():
        keep[keep] = checked_weights(sides["weights"][keep]) > 0
    if keep.sum() < 2:
        cause = f": {worst} is missing in {blanks[worst].sum()}" if worst and blanks[worst].any() else ""
        raise MEVSError(f"Too few rows: {keep.sum()} of {len(frame)} can be used{cause}. Supply more data.")

    complete = keep.all()

    def kept(column: Any) -> Any:
        return column if complete else column[keep]

    values = checked_values({name: kept(columns[name]) for name in dict.fromkeys(needed + optional)})
    unanswered = blank(scope.columns_in(formula.response))
    outside = (
        [({name: pd.Series(c, frame.index)[unanswered] for name, c in (columns | _keyed(sides)).items()}, False)]
        if optional and unanswered.any()
        else []
    )
    if validation is not None:
        own = {name: column_of(validation, name) for name in columns if name in validation.columns}
        own |= _keyed({key: column_of(validation, name) for key, name in named.items() if name in validation.columns})
        outside.append((own, True))
    sides = {argument: kept(column) for argument, column in sides.items()}
    clusters, cluster_names = pd.factorize(sides["groups"]) if "groups" in sides else (None, [])
    external, from_data = external_study(formula, outside, list(dict.fromkeys(optional)), pd.Index(cluster_names))
    return Sample(
        values,
        frame.index[keep],
        checked_weights(sides["weights"]) if "weights" in sides else None,
        rows_or_clusters(int(keep.sum()), clusters),
        int(chosen.sum() - keep.sum()) - from_data,
        total_offset(sides),
        external,
    )


def _keyed(sides: dict[str, pd.Series]) -> dict[str, pd.Series]:
    return {side_key(argument): column for argument, column in sides.items()}
