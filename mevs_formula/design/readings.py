"""From ``me()`` declarations and the sample to the errors' numbers."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.markers import SIZE_ARGUMENTS
from ..formula.syntax import names_in, text_of
from ..labels import find_label
from ..measurement.errors import Errors, Readings
from ..measurement.kinds import read_error
from ..measurement.laws import frozen
from .sample import Sample
from .spec import ModelSpec, require_finite


def read_errors(
    spec: ModelSpec, sample: Sample, weights: Array, error_corr: Any, assumed: Mapping[str, float]
) -> Errors:
    """``weights`` has one value a row, with mean 1. ``assumed`` replaces the variances of the errors that it names."""
    variables = []
    for label, declared in spec.formula.declarations.items():
        values = np.array([_with_blanks(spec, sample, node, label) for node in declared.readings])
        if np.ptp(np.nanmean(values, axis=0)) == 0:
            raise MEVSError(f"{label} is constant in the rows used. Remove it.")
        arguments = {name: _argument(spec, sample, label, name, node) for name, node in declared.arguments.items()}
        error = read_error(Readings(label, values, arguments, weights))
        variables.append(error.assuming(assumed[label]) if label in assumed else error)
    return Errors(variables, _correlation(error_corr, list(spec.formula.declarations)))


def _argument(spec: ModelSpec, sample: Sample, label: str, name: str, node: ast.expr) -> Any:
    if name == "truth":
        return _with_blanks(spec, sample, node, "truth=")
    if name == "instrument":
        return _instruments(spec, sample, label, node)
    if name not in SIZE_ARGUMENTS:
        return frozen(spec.evaluate(node, sample.values))
    size = spec.vector(node, sample.values, sample.nobs, f"{name}= of {label}")
    if len(rows := sample.index[size < 0]) and name != "reliability":
        where = (
            f": {text_of(node)} is below 0 in {len(rows)} of the rows, first at index {', '.join(map(str, rows[:5]))}"
        )
        raise MEVSError(
            f"{name}= of {label} is negative ({size.min():g}){where * bool(np.ptp(size))}. It must be 0 (exact) "
            f"or more; make a code for a missing value blank."
        )
    return size


def _with_blanks(spec: ModelSpec, sample: Sample, node: ast.expr, role: str) -> Array:
    """A column that may be blank where its inputs are, but not where a function failed."""
    inputs = [sample.values[name] for name in names_in(node) if name in sample.values]
    column = spec.evaluate.numbers(node, sample.values, role)
    if column.shape != (sample.nobs,):
        raise MEVSError(f"{role} needs one number for each row, which {text_of(node)} does not give.")
    blank = np.any([np.zeros(sample.nobs), *(np.isnan(c) for c in inputs if c.dtype == float)], axis=0)
    require_finite(column[~blank], text_of(node))
    return np.where(blank, np.nan, column)


def _instruments(spec: ModelSpec, sample: Sample, label: str, node: ast.expr) -> Array:
    columns_in = spec.formula.scope.columns_in
    error_prone = [reading for declared in spec.formula.declarations.values() for reading in declared.readings]
    if set(columns_in(node)) & set(columns_in(*error_prone, spec.formula.response)):
        raise MEVSError(f"The instrument of {label} reads the response or a me() column. Use another.")
    instruments = spec.evaluate.numbers(node, sample.values, "instrument=")
    if instruments.shape[:1] != (sample.nobs,):
        raise MEVSError(f"instrument= of {label} must be a column, or several in cbind().")
    require_finite(instruments, text_of(node))
    return instruments.reshape(sample.nobs, -1).T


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
