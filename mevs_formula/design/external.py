"""An external study: rows that show the error, and are not among those that the model is fitted to."""

from contextlib import suppress
from dataclasses import dataclass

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


def argument_key(argument: str) -> str:
    """The key of an argument such as weights= among the columns, which no column has."""
    return f"\0{argument}"


@dataclass(frozen=True)
class Source:
    """Rows that may show the error: those of validation=, or those of the data that lack the response."""

    columns: dict[str, pd.Series]
    is_validation: bool


def _informative(formula: ParsedFormula, table: pd.DataFrame) -> Array:
    """A mask of the rows that hold two readings of some variable, or its reading and its true value."""
    informative = np.zeros(len(table), dtype=bool)
    for declared in formula.declarations.values():
        present = []
        for node in [*declared.replicates(formula.scope), *declared.truths]:
            inputs = table.reindex(columns=formula.scope.columns_in(node))
            present.append(inputs.notna().all(axis=1).to_numpy())
        informative |= np.count_nonzero(present, axis=0) > 1
    return informative


def _informative_tables(formula: ParsedFormula, sources: list[Source], readings: list[str]) -> list[pd.DataFrame]:
    """The rows that show the error, of each source that has any."""
    tables = []
    for source in sources:
        table = pd.DataFrame({name: column.array for name, column in source.columns.items()})
        table = _with_weights_checked(table[_informative(formula, table)])
        if len(table):
            tables.append(table.assign(**{argument_key("validation"): source.is_validation}))
        elif source.is_validation:
            raise MEVSError(
                "validation= has no row with both a reading and its true value, or with two replicates. It must hold "
                f"the columns that me(w, truth=x) or me(cbind(w1, w2)) names: {', '.join(readings) or 'none here'}."
            )
    return tables


def external_study(
    formula: ParsedFormula, sources: list[Source], readings: list[str], cluster_names: pd.Index
) -> tuple[Sample | None, int]:
    """The external study, and how many of its rows are the data's.

    ``readings`` are the columns of readings and true values. ``cluster_names`` are the model's clusters, by number.
    """
    response = formula.response_declaration
    if response and response.truths and any(source.is_validation for source in sources):
        raise MEVSError(
            f"The error in {response.label} is corrected from validated rows of the data themselves, and not from "
            f"validation=. Drop that; if its rows are part of this sample, add them to the data."
        )
    tables = _informative_tables(formula, sources, readings)
    if not tables:
        return None, 0
    table = pd.concat([part.dropna(axis=1, how="all") for part in tables], ignore_index=True)
    total_offset = _offset(table, sources)
    if total_offset is not None:
        table[argument_key("offset")] = total_offset
    table = table[_complete_enough(formula, table)]

    values = _values(table, readings)
    weights = table.get(argument_key("weights"))
    if weights is not None:
        weights = weights.fillna(1.0).to_numpy(float)
    sampling = _sampling(len(table), _groups(table, is_nested=cluster_names.nlevels > 1), cluster_names)
    offset = table.get(argument_key("offset"))
    if offset is not None:
        offset = offset.to_numpy(float)
    external = Sample(values, pd.RangeIndex(len(table)), weights, sampling, dropped=0, offset=offset)
    from_data = ~table[argument_key("validation")]
    return external, int(from_data.sum())


def _with_weights_checked(table: pd.DataFrame) -> pd.DataFrame:
    """One source's table, with its weights scaled to mean 1 and its rows of weight 0 gone."""
    key = argument_key("weights")
    if key not in table:
        return table
    weights = checked_weights(table[key])
    positive = weights > 0
    if positive.any():
        weights = weights / weights[positive].mean()
    return table.assign(**{key: weights})[positive]


def _offset(table: pd.DataFrame, sources: list[Source]) -> Array | None:
    """offset= plus the log of exposure=. It is blank where it is undefined, as for a subject never followed."""
    parts = []
    for argument in ("offset", "exposure"):
        key = argument_key(argument)
        if not any(key in source.columns for source in sources):
            continue
        column = table.reindex(columns=[key]).iloc[:, 0]
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if argument == "exposure":
            with np.errstate(all="ignore"):
                values = np.log(values)
        parts.append(values)
    if not parts:
        return None
    total = np.sum(parts, axis=0)
    return np.where(np.isfinite(total), total, np.nan)


def _complete_enough(formula: ParsedFormula, table: pd.DataFrame) -> Array:
    """A mask of the rows that have every covariate that most rows have; or of all the rows, if that leaves too few."""
    sizes = []
    for declared in formula.declarations.values():
        sizes += [node for name, node in declared.arguments.items() if name in ("sd", "var")]
    covariates = formula.scope.columns_in(*formula.predictors(), *formula.strata, *sizes)
    present = table.reindex(columns=[*covariates, argument_key("offset")]).notna()
    mostly_present = present.mean() >= MOSTLY
    complete = present.loc[:, mostly_present].all(axis=1).to_numpy()
    if complete.mean() >= MOSTLY:
        return complete
    return np.ones(len(table), dtype=bool)


def _values(table: pd.DataFrame, readings: list[str]) -> Values:
    """The study's columns. The readings must be usable; any other that is not counts as one that the study lacks."""
    values = checked_values(dict(table.reindex(columns=readings).items()))
    for name in table.columns:
        is_argument = name.startswith(argument_key(""))
        if name not in values and not is_argument and table[name].notna().any():
            with suppress(MEVSError):
                values |= checked_values({name: table[name]})
    return values


def _groups(table: pd.DataFrame, is_nested: bool) -> pd.Series | None:
    """Each row's cluster, if the study has any. A PSU that ``is_nested`` is named by its stratum too."""
    groups = table.get(argument_key("groups"))
    if groups is None or not is_nested:
        return groups
    strata = table.reindex(columns=[argument_key("strata")]).iloc[:, 0]
    pairs = zip(strata.astype(object).where(strata.notna(), None), groups)
    return pd.Series(list(pairs), groups.index).where(groups.notna())


def _sampling(nobs: int, groups: pd.Series | None, cluster_names: pd.Index) -> SamplingDesign:
    """The study's design. A row with no cluster is a cluster by itself.

    A cluster of the model's keeps its number, and the others follow those.
    """
    if groups is None:
        return IndependentRows(nobs)
    numbers = (
        cluster_names.to_flat_index().astype(object).get_indexer(pd.Index(groups, dtype=object, tupleize_cols=False))
    )
    new = numbers < 0
    codes, _ = pd.factorize(groups)
    unshared_codes = -1 - np.arange(len(groups))
    codes = np.where(groups.isna(), unshared_codes, codes)
    new_numbers, _ = pd.factorize(codes[new])
    numbers[new] = len(cluster_names) + new_numbers
    return Clusters(numbers)
