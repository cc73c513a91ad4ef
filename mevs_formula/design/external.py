"""An external study: rows that show the error, and are not among those that the model is fitted to."""

from contextlib import suppress

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values
from ..formula.parsed import ParsedFormula
from ..sampling.clusters import Clusters
from ..sampling.design import SamplingDesign
from ..sampling.rows import IndependentRows
from .sample import Sample, checked_values, checked_weights

#: Rows that lack a covariate are left out if this share have it. Otherwise the study is taken not to have it.
MOSTLY = 0.8


def side_key(argument: str) -> str:
    """The key of weights=, groups=, offset= or exposure= among the columns, which no column has."""
    return f"\0{argument}"


def _informative(formula: ParsedFormula, table: pd.DataFrame) -> Array:
    """The rows that hold two readings of some variable, or its reading and its true value."""
    found = np.zeros(len(table), dtype=bool)
    for declared in formula.declarations.values():
        nodes = [*declared.readings, *(node for name, node in declared.arguments.items() if name == "truth")]
        found |= (
            sum(table.reindex(columns=formula.scope.columns_in(n)).notna().all(axis=1).to_numpy() for n in nodes) > 1
        )
    return found


def external_study(
    formula: ParsedFormula,
    sources: list[tuple[dict[str, pd.Series], bool]],
    readings: list[str],
    cluster_names: pd.Index,
) -> tuple[Sample | None, int]:
    """The external study, and how many of its rows are the data's.

    Each source says whether it is validation=. ``cluster_names`` are those of the model's own rows, by number.
    """
    tables = []
    for columns, given in sources:
        table = pd.DataFrame({name: column.array for name, column in columns.items()})
        table = _with_weights_checked(table[_informative(formula, table)])
        if given and not len(table):
            raise MEVSError(
                "validation= has no row with both a reading and its true value, or with two replicates. It must hold "
                f"the columns that me(w, truth=x) or me(cbind(w1, w2)) names: {', '.join(readings) or 'none here'}."
            )
        if len(table):
            tables.append(table.assign(**{side_key("validation"): given}))
    if not tables:
        return None, 0
    table = pd.concat([own.dropna(axis=1, how="all") for own in tables], ignore_index=True)
    if (offset := _offset(table, sources)) is not None:
        table[side_key("offset")] = offset
    table = table[_complete_enough(formula, table)]
    weights, groups, offsets = (table.get(side_key(argument)) for argument in ("weights", "groups", "offset"))
    external = Sample(
        _values(table, readings),
        pd.RangeIndex(len(table)),
        None if weights is None else weights.fillna(1.0).to_numpy(float),
        _sampling(len(table), groups, cluster_names),
        0,
        None if offsets is None else offsets.to_numpy(float),
    )
    return external, int((~table[side_key("validation")]).sum())


def _with_weights_checked(table: pd.DataFrame) -> pd.DataFrame:
    """Each source's have mean 1, and rows of weight 0 are gone."""
    if (key := side_key("weights")) not in table:
        return table
    weights = checked_weights(table[key])
    positive = weights > 0
    return table.assign(**{key: weights / (weights[positive].mean() if positive.any() else 1)})[positive]


def _offset(table: pd.DataFrame, sources: list[tuple[dict[str, pd.Series], bool]]) -> Array | None:
    """offset= plus the log of exposure=. It is blank where it is undefined, as for a subject never followed."""
    parts = []
    for argument in ("offset", "exposure"):
        if any(side_key(argument) in columns for columns, _ in sources):
            column = table.reindex(columns=[side_key(argument)]).iloc[:, 0]
            values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            with np.errstate(all="ignore"):
                parts.append(np.log(values) if argument == "exposure" else values)
    if not parts:
        return None
    total = np.sum(parts, axis=0)
    return np.where(np.isfinite(total), total, np.nan)


def _complete_enough(formula: ParsedFormula, table: pd.DataFrame) -> Array:
    """The rows that have every covariate that most rows have; or all the rows, if that leaves too few."""
    sizes = [
        node for own in formula.declarations.values() for name, node in own.arguments.items() if name in ("sd", "var")
    ]
    covariates = [*formula.scope.columns_in(*formula.predictors(), *formula.strata, *sizes), side_key("offset")]
    present = table.reindex(columns=covariates).notna()
    complete = present.loc[:, present.mean() >= MOSTLY].all(axis=1).to_numpy()
    return complete if complete.mean() >= MOSTLY else np.ones(len(table), dtype=bool)


def _values(table: pd.DataFrame, readings: list[str]) -> Values:
    """The readings must be usable. Any other column that is not counts as one that the study lacks."""
    values = checked_values(dict(table.reindex(columns=readings).items()))
    for name in table.columns:
        if name not in values and not name.startswith(side_key("")) and table[name].notna().any():
            with suppress(MEVSError):
                values |= checked_values({name: table[name]})
    return values


def _sampling(nobs: int, groups: pd.Series | None, cluster_names: pd.Index) -> SamplingDesign:
    """A cluster of the model's keeps its number, and the others follow those. A row with no cluster is its own."""
    if groups is None:
        return IndependentRows(nobs)
    numbers = cluster_names.astype(object).get_indexer(groups.astype(object))
    new = numbers < 0
    codes = np.where(groups.isna(), -1 - np.arange(len(groups)), pd.factorize(groups)[0])
    numbers[new] = len(cluster_names) + pd.factorize(codes[new])[0]
    return Clusters(numbers)
