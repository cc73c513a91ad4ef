"""An external study: rows with no response that show the error."""

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.parsed import ParsedFormula
from .sample import Sample, checked_values, checked_weights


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
    formula: ParsedFormula, sources: list[tuple[dict[str, pd.Series], bool]], readings: list[str]
) -> tuple[Sample | None, int]:
    """The external study, and how many of its rows are the data's. Each source says whether it is validation=."""
    tables = []
    for columns, given in sources:
        table = pd.DataFrame({name: column.array for name, column in columns.items()})
        table = table[_informative(formula, table)]
        if "\0weights" in table:
            own = checked_weights(table["\0weights"])
            table = table.assign(**{"\0weights": own / (own[own > 0].mean() if (own > 0).any() else 1)})[own > 0]
        if given and not len(table):
            raise MEVSError(
                "validation= has no row with both a reading and its true value, or with two replicates. It must hold "
                f"the columns that me(w, truth=x) or me(cbind(w1, w2)) names: {', '.join(readings) or 'none here'}."
            )
        if len(table):
            tables.append(table.assign(**{"\0source": int(given)}))
    if not tables:
        return None, 0
    table = pd.concat([own.dropna(axis=1, how="all") for own in tables], ignore_index=True)
    exact = formula.scope.columns_in(*formula.predictors())
    complete = table.reindex(columns=exact).notna().all(axis=1)
    # Covariates are kept if most rows have them all, and otherwise the rows are.
    table, exact = (table[complete], exact) if complete.mean() >= 0.8 else (table, [])
    weights, groups = (table.get(f"\0{argument}") for argument in ("weights", "groups"))
    if groups is not None:
        # A row with no cluster is its own.
        numbers = np.where(groups.isna(), -1 - np.arange(len(table)), pd.factorize(groups)[0])
        groups = pd.factorize(2 * numbers + table["\0source"].to_numpy())[0]
    values = checked_values(dict(table.reindex(columns=list(dict.fromkeys(readings + exact))).items()))
    weights = None if weights is None else weights.fillna(1.0).to_numpy(float)
    return Sample(values, pd.RangeIndex(len(table)), weights, groups, 0), int((table["\0source"] == 0).sum())
