"""From ``me()`` declarations and the sample to the errors' numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..measurement import sizes
from ..measurement.errors import Errors, Measured
from ..measurement.laws import Law, as_law, frozen, is_frozen_continuous
from .labels import find_label
from .markers import Declaration
from .recipe import Recipe, require_finite
from .sample import Sample
from .syntax import names_in, text_of


def read_errors(recipe: Recipe, sample: Sample, weights: Array, error_corr: Any) -> Errors:
    """``weights`` has one value a row, with mean 1."""
    variables = [_Reader(recipe, declared, sample, weights).read() for declared in recipe.spec.declarations.values()]
    return Errors(variables, _correlation(error_corr, [variable.label for variable in variables]))


class _Reader:
    def __init__(self, recipe: Recipe, declared: Declaration, sample: Sample, weights: Array) -> None:
        self.recipe, self.declared, self.values, self.weights = recipe, declared, sample.values, weights
        self.index = sample.index
        self.label, self.nobs = declared.label, len(weights)

    def read(self) -> Measured:
        kind, label, weights = self.declared.kind, self.label, self.weights
        readings = np.array([self._with_blanks(node, label) for node in self.declared.readings])
        if np.nanmax(readings) == np.nanmin(readings):
            raise MEVSError(f"{label} is constant in the rows used. Remove it.")
        given = self.declared.arguments.get("dist")
        dist: Any = "normal" if given is None else frozen(self.recipe.evaluate(given, self.values))
        empirical = isinstance(dist, str) and dist == "empirical"
        law: Law = sizes.law_of_replicates(label, readings, weights) if empirical else as_law(dist, label)
        if kind == "replicates":
            return sizes.from_replicates(label, readings, law, weights)
        if kind == "dist":
            if not is_frozen_continuous(dist):
                raise MEVSError(f"dist={dist!r} gives the shape of {label}'s error but not its size. Add sd=.")
            return sizes.known(label, readings, np.array([dist.var()]), law)
        node = self.declared.arguments[kind]
        if kind == "truth":
            return sizes.from_validation(label, readings[0], self._with_blanks(node, "truth="), law, weights)
        if kind == "instrument":
            return Measured(label, kind, readings[0], 0.0, law, instruments=self._instruments(node))
        size = self.recipe.vector(node, self.values, self.nobs, f"{kind}= of {label}")
        if kind == "reliability":
            if np.ptp(size) or not 0 < size[0] <= 1:
                raise MEVSError(f"reliability= of {label} must be one number above 0 and at most 1.")
            return sizes.from_reliability(label, readings[0], size[0], law, weights)
        if size.min() < 0:
            rows = self.index[size < 0]
            first = ", ".join(map(str, rows[:5]))
            where = f": {text_of(node)} is below 0 in {len(rows)} of the rows, first at index {first}"
            raise MEVSError(
                f"{kind}= of {label} is negative ({size.min():g}){where * bool(np.ptp(size))}. It must be 0 (exact) "
                f"or more; make a code for a missing value blank."
            )
        return sizes.known(label, readings, size**2 if kind == "sd" else size, law)

    def _with_blanks(self, node: Any, role: str) -> Array:
        """A column that may be blank where its inputs are, but not where a function failed."""
        inputs = [self.values[name] for name in names_in(node) if name in self.values]
        column = self.recipe.evaluate.numbers(node, self.values, role)
        if column.shape != (self.nobs,):
            raise MEVSError(f"{role} needs one number for each row, which {text_of(node)} does not give.")
        blank = np.any([np.zeros(self.nobs), *(np.isnan(c) for c in inputs if c.dtype == float)], axis=0)
        require_finite(column[~blank], text_of(node))
        return np.where(blank, np.nan, column)

    def _instruments(self, node: Any) -> Array:
        columns_in = self.recipe.spec.scope.columns_in
        error_prone = [r for declared in self.recipe.spec.declarations.values() for r in declared.readings]
        if set(columns_in(node)) & set(columns_in(*error_prone, self.recipe.spec.response)):
            raise MEVSError(f"The instrument of {self.label} reads the response or a me() column. Use another.")
        instruments = self.recipe.evaluate.numbers(node, self.values, "instrument=")
        if instruments.shape[:1] != (self.nobs,):
            raise MEVSError(f"instrument= of {self.label} must be a column, or several in cbind().")
        require_finite(instruments, text_of(node))
        return instruments.reshape(self.nobs, -1).T


def _correlation(given: Any, labels: list[str]) -> Array:
    matrix = np.eye(len(labels))
    if given is None:
        return matrix
    if not isinstance(given, Mapping) or not all(isinstance(k, tuple) and len(k) == 2 for k in given):
        raise MEVSError('error_corr= must map pairs of names to correlations, as in {("w1", "w2"): 0.4}.')
    for pair, value in given.items():
        a, b = (find_label(name, labels, "error_corr=") for name in pair)
        if a == b or not (isinstance(value, int | float | np.number) and -1 < value < 1):
            raise MEVSError(f"error_corr= for {pair} needs two variables and a number between -1 and 1.")
        if matrix[a, b] not in (0, value):
            raise MEVSError(f"error_corr= gives {pair} two different values. Keep one.")
        matrix[a, b] = matrix[b, a] = value
    if len(labels) and np.linalg.eigvalsh(matrix)[0] <= 1e-10:
        raise MEVSError("The correlations in error_corr= cannot all hold at once. Check their signs and sizes.")
    return matrix
