"""Choosing the rows that a model uses: one mask of missing values covers every column, before any transform."""

import ast

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from ..formula.frames import aligned, column_of, columns_of, from_other_library, is_blank
from ..formula.parsed import ParsedFormula
from ..formula.syntax import called, text_of
from ..sampling.clusters import rows_or_clusters
from .external import Source, argument_key, external_study
from .sample import RowArgument, Sample, Subset, argument_column, checked_values, checked_weights, total_offset

#: Nothing varies among fewer rows than this.
FEWEST_USABLE = 2


def draw_sample(
    formula: ParsedFormula,
    frame: pd.DataFrame,
    by_row: dict[str, RowArgument],
    subset: Subset | None,
    missing: str,
    also: list[str],
    validation: pd.DataFrame | None,
) -> Sample:
    """The complete rows of the ``subset``, with any external study.

    ``by_row`` holds those of weights=, groups=, offset= and exposure= that were given. ``also`` names columns that are
    needed beside the formula's.
    """
    require_choice("missing", missing, ["drop", "raise"])
    chosen = _subset_rows(frame, subset)
    needed, optional = _names_read(formula, also)
    columns = _columns(formula, frame, needed, optional)

    blanks = _formula_blanks(formula, columns, needed, chosen)
    arguments = {name: argument_column(frame, given, name, chosen) for name, given in by_row.items()}
    for name, column in arguments.items():
        blanks[f"{name}="] = column.isna().to_numpy() & chosen
    keep = _usable_rows(chosen, blanks, arguments.get("weights"), missing)
    values = checked_values(_in_rows({name: columns[name] for name in needed + optional}, keep))

    sources = []
    unanswered = _any_blank(columns, formula.scope.columns_in(formula.response), chosen)
    if optional and unanswered.any():
        sources.append(_unanswered_source(columns | _keyed(arguments), frame.index, unanswered))
    if validation is not None:
        sources.append(_validation_source(validation, list(columns), by_row))

    arguments = _in_rows(arguments, keep)
    clusters = None
    cluster_names = pd.Index([])
    if "groups" in arguments:
        clusters, cluster_names = pd.factorize(arguments["groups"])
    external, external_from_data = external_study(formula, sources, optional, pd.Index(cluster_names))

    weights = None
    if "weights" in arguments:
        weights = checked_weights(arguments["weights"])
    nobs = int(keep.sum())
    sampling = rows_or_clusters(nobs, clusters)
    dropped = int(chosen.sum()) - nobs - external_from_data
    return Sample(values, frame.index[keep], weights, sampling, dropped, total_offset(arguments), external)


def _subset_rows(frame: pd.DataFrame, subset: Subset | None) -> Array:
    """A mask of the rows of ``frame.loc[subset]``. The subset may also be the name of a column of booleans."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str):
        subset = column_of(frame, subset, " For a condition, pass its booleans.")
    selector = from_other_library(subset)
    if np.ndim(selector) == 1 and pd.api.types.infer_dtype(selector, skipna=True) == "boolean":
        flags = aligned(selector, frame.index, "subset=").astype("boolean")
        return flags.to_numpy(dtype=bool, na_value=False)
    positions = np.arange(len(frame))
    try:
        rows = pd.Series(positions, frame.index).loc[selector].to_numpy()
    except Exception:
        rows = None
    if rows is None or len(np.unique(rows)) < len(rows):
        raise MEVSError("subset= must be True or False for each row, or labels of the data's index, each once.")
    return np.isin(positions, rows)


def _names_read(formula: ParsedFormula, also: list[str]) -> tuple[list[str], list[str]]:
    """The columns that every row needs, and those of readings and true values, which may have blanks."""
    columns_in = formula.scope.columns_in
    needed = columns_in(formula.response, *formula.predictors(), *formula.strata) + also
    if formula.response_declaration:
        needed += columns_in(*formula.response_declaration.arguments.values())
    optional = []
    for declared in formula.declarations.values():
        optional += columns_in(*declared.readings)
        for argument, node in declared.arguments.items():
            if argument == "truth":
                optional += columns_in(node)
            else:
                needed += columns_in(node)
    return needed, list(dict.fromkeys(optional))


def _columns(
    formula: ParsedFormula, frame: pd.DataFrame, needed: list[str], optional: list[str]
) -> dict[str, pd.Series | Array]:
    """Those columns, (n,), from the frame or the caller's vectors. One that only validation= has is blank."""
    vectors = formula.scope.vectors
    elsewhere = [name for name in optional if name not in frame.columns and name not in vectors]
    names = dict.fromkeys(needed + optional + formula.subtracted)
    in_frame = [name for name in names if name not in vectors and name not in elsewhere]
    columns = columns_of(frame, in_frame)
    columns |= {name: vectors[name] for name in names if name in vectors}
    columns |= {name: pd.Series(np.nan, frame.index) for name in elsewhere}
    return columns


def _any_blank(columns: dict[str, pd.Series | Array], names: list[str], chosen: Array) -> Array:
    """A mask of the ``chosen`` rows in which any of those columns is blank."""
    blank = np.zeros(len(chosen), dtype=bool)
    for name in names:
        blank = blank | is_blank(columns[name])
    return blank & chosen


def _formula_blanks(
    formula: ParsedFormula, columns: dict[str, pd.Series | Array], needed: list[str], chosen: Array
) -> dict[str, Array]:
    """For each thing that the formula needs, a mask of the ``chosen`` rows that lack it."""
    blanks = {name: _any_blank(columns, [name], chosen) for name in needed + formula.subtracted}
    _refuse_filling_blanks(formula, blanks)
    for declared in formula.declarations.values():
        # Any one of a variable's readings will do.
        unread = np.ones(len(chosen), dtype=bool)
        all_names = []
        for reading in declared.readings:
            if names := formula.scope.columns_in(reading):
                unread = unread & _any_blank(columns, names, chosen)
                all_names += names
        blanks[" and ".join(all_names)] = unread
    return blanks


def _refuse_filling_blanks(formula: ParsedFormula, blanks: dict[str, Array]) -> None:
    for node in (formula.response, *formula.predictors()):
        if isinstance(node, ast.Name):
            continue
        for call in ast.walk(node):
            if not (isinstance(call, ast.Call) and _fills_blanks(call)):
                continue
            if any(blanks[name].any() for name in formula.scope.columns_in(call)):
                raise MEVSError(
                    f"na.rm= cannot keep the incomplete rows of {text_of(call)}, which are dropped before any "
                    f"transform. Compute it as a column first."
                )


def _fills_blanks(call: ast.Call) -> bool:
    """Whether it is ``pmin`` or ``pmax`` with ``na.rm=TRUE``."""
    if called(call) not in ("pmin", "pmax"):
        return False
    return any(option.arg == "na.rm" and text_of(option.value) in ("True", "T") for option in call.keywords)


def _usable_rows(chosen: Array, blanks: dict[str, Array], weights: pd.Series | None, missing: str) -> Array:
    """A mask of the ``chosen`` rows that have no blank, and whose weight is not 0."""
    keep = ~np.any([~chosen, *blanks.values()], axis=0)
    counts = {name: np.count_nonzero(blank) for name, blank in blanks.items()}
    worst = max(counts, key=counts.__getitem__, default="")
    if missing == "raise" and (keep != chosen).any():
        raise MEVSError(f'{worst} is missing in {counts[worst]} rows. Fill them or pass missing="drop".')
    if weights is not None and keep.any():
        keep[keep] = checked_weights(weights[keep]) > 0
    if keep.sum() >= FEWEST_USABLE:
        return keep
    cause = ""
    if worst and counts[worst]:
        cause = f": {worst} is missing in {counts[worst]}"
    raise MEVSError(f"Too few rows: {keep.sum()} of {len(keep)} can be used{cause}. Supply more data.")


def _in_rows(columns: dict[str, pd.Series], keep: Array) -> dict[str, pd.Series]:
    """The columns in the rows of that mask. Nothing is copied if all are kept."""
    if keep.all():
        return columns
    return {name: column[keep] for name, column in columns.items()}


def _unanswered_source(columns: dict[str, pd.Series], index: pd.Index, unanswered: Array) -> Source:
    """The data's rows that lack the response, which may still show the error."""
    rows = {name: pd.Series(column, index)[unanswered] for name, column in columns.items()}
    return Source(rows, is_validation=False)


def _validation_source(validation: pd.DataFrame, names: list[str], by_row: dict[str, RowArgument]) -> Source:
    """What validation= has of those columns, and of any that the ``by_row`` arguments name."""
    columns = {name: column_of(validation, name) for name in names if name in validation.columns}
    for argument, given in by_row.items():
        if isinstance(given, str) and given in validation.columns:
            columns[argument_key(argument)] = column_of(validation, given)
    return Source(columns, is_validation=True)


def _keyed(arguments: dict[str, pd.Series]) -> dict[str, pd.Series]:
    return {argument_key(argument): column for argument, column in arguments.items()}
