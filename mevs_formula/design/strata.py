"""Strata: groups of rows that each have a baseline of their own, which absorbs a constant."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import Values
from ..formula.levels import observed_levels
from ..formula.syntax import called, text_of
from .layout import Column
from .spec import ModelSpec

#: A column that keeps less than this share of its size within the strata is constant there, but for rounding.
ABSORBED = 1e-9


@dataclass(frozen=True)
class Strata:
    """Each row's stratum, as a position in ``names``, (n,)."""

    numbers: Array
    names: list[str]

    @classmethod
    def read(cls, spec: ModelSpec, values: Values, nobs: int) -> "Strata":
        """Those of the formula's ``strata()``. Without any, all the rows are in one that has no name."""
        if not spec.formula.strata:
            return cls(np.zeros(nobs, dtype=int), [""])
        names, numbers = np.unique(stratum_names(spec, values, nobs), return_inverse=True)
        return cls(numbers, [str(name) for name in names])

    @property
    def count(self) -> int:
        return len(self.names)

    def within(self, columns: Array) -> Array:
        """Each of the columns, (columns, n), less its mean in the row's stratum."""
        sizes = np.bincount(self.numbers)
        centred = np.empty(columns.shape)
        for j, column in enumerate(columns):
            means = np.bincount(self.numbers, column) / sizes
            centred[j] = column - means[self.numbers]
        return centred


def stratum_names(spec: ModelSpec, values: Values, nobs: int) -> Array:
    """Each row's stratum, by name, (n,)."""
    names = np.full(nobs, "")
    for node in spec.formula.strata:
        column = spec.evaluate(node, values)
        if np.shape(column) != (nobs,):
            raise MEVSError(f"strata({text_of(node)}) does not give one value for each row. Name a column.")
        codes, levels = observed_levels(column)
        clauses = np.array([f", {text_of(node)} = {level}" for level in levels])
        names = np.char.add(names, clauses[codes])
    return np.char.lstrip(names, ", ")


def leave_out_absorbed(spec: ModelSpec, values: Values, strata: Strata) -> None:
    """Remove the columns that a crossing brings in and the strata absorb, as g in ``x*g + strata(g)``. R gives NA."""
    formula = spec.formula
    parents = {frozenset(term) - {label} for term in formula.terms for label in term}
    brought_in = {
        ":".join(term)
        for term in formula.terms
        if frozenset(term) in parents or any(called(formula.factors[label]) == "strata" for label in term)
    }

    def is_absorbed(column: Column) -> bool:
        if column.term not in brought_in:
            return False
        product = spec.products([column.parts or ()], values, len(strata.numbers))
        return bool(np.abs(strata.within(product)).max() < ABSORBED * np.abs(product).max())

    spec.learnt.columns = [column for column in spec.columns if not is_absorbed(column)]
