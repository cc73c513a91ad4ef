"""Linear hypotheses, from any of the forms that the tests take, and a table of their tests."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._arrays import Array
from ..exceptions import MEVSError
from ..labels import find_label, read_hypotheses
from ..report.record import Record

#: Text, several texts, a value for each of some coefficients, a matrix R, or (R, q) for R params = q.
Hypotheses: TypeAlias = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


def constraints(record: Record, hypotheses: Hypotheses) -> tuple[Array, Array]:
    """R (constraints, the record's names) and q (constraints,). It refuses any that involve a dropped coefficient."""
    names = record.pool.names
    matrix, values = _read(hypotheses, names)
    untestable = matrix.any(axis=0) & ~record.widened(record.kept)
    if untestable.any():
        raise MEVSError(
            f"{names[untestable.argmax()]} was dropped by the selection, so it has no standard error. "
            f"To test it, fit with keep= or penalty=None."
        )
    return matrix[:, record.pool.positions], values


def _read(hypotheses: object, names: list[str]) -> tuple[Array, Array]:
    if isinstance(hypotheses, list | tuple) and all(isinstance(item, str) for item in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        return read_hypotheses(hypotheses, names)
    if isinstance(hypotheses, Mapping):
        return _from_values(hypotheses, names)
    if isinstance(hypotheses, tuple) and len(hypotheses) == 2:
        matrix, values = hypotheses
        return _from_matrix(matrix, values, names)
    return _from_matrix(hypotheses, np.zeros(1), names)


def _from_values(values: Mapping[str, float], names: list[str]) -> tuple[Array, Array]:
    positions = [find_label(name, names, "In the hypothesis") for name in values]
    matrix = np.equal.outer(positions, np.arange(len(names))).astype(float)
    return matrix, np.array(list(values.values()), dtype=float)


def _from_matrix(given: object, values: ArrayLike, names: list[str]) -> tuple[Array, Array]:
    matrix = np.array(given, dtype=float, ndmin=2)
    if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise MEVSError(f"A hypothesis matrix needs {len(names)} columns, one for each entry of params.")
    return matrix, np.broadcast_to(np.ravel(values), len(matrix)).astype(float)


def table_of_tests(tests: list[tuple[str, ContrastResults]], are_f: bool) -> WaldTestResults:
    """A row for each named test."""
    names = [name for name, _ in tests]
    if are_f:
        rows = [(float(test.statistic), float(test.pvalue), int(test.df_num), test.df_denom) for _, test in tests]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
        return WaldTestResults(None, "F", None, table=table)
    chi2_rows = [(float(test.statistic), float(test.pvalue), int(test.df_denom)) for _, test in tests]
    table = pd.DataFrame(chi2_rows, names, ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=table)
