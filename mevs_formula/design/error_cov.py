"""The errors that ``error_cov=`` declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import missing_column

FORMS = "a dict or Series of variances by column, or a covariance frame with the columns' names on both axes"


@dataclass(frozen=True)
class ErrorCov:
    """Error variances by column, and the correlations that are not 0."""

    variances: dict[str, float]
    #: Positions in ``variances``, (2, pairs), each pair once.
    pairs: Array
    correlations: Array

    @cached_property
    def _off_diagonal(self) -> Any:
        # The last row and column are empty, and stand for every other variable.
        upper = sparse.csr_array((self.correlations, tuple(self.pairs)), shape=(len(self.variances) + 1,) * 2)
        return upper + upper.T

    def among(self, labels: Sequence[str]) -> Any:
        """The correlations between these variables, as a sparse matrix with an empty diagonal."""
        if not len(self.correlations):
            return sparse.csr_array((len(labels),) * 2)
        known = {f"me({name})": position for position, name in enumerate(self.variances)}
        chosen = np.array([known.get(label, len(known)) for label in labels], dtype=int)
        return self._off_diagonal[chosen][:, chosen]


NO_ERROR_COV = ErrorCov({}, np.zeros((2, 0), dtype=int), np.zeros(0))


def read_error_cov(given: Any, columns: list[str]) -> ErrorCov:
    if given is None:
        return NO_ERROR_COV
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame) or not len(given):
        raise MEVSError(f"error_cov= must be {FORMS}.")
    names, known = [str(name) for name in given.keys()], set(columns)  # noqa: SIM118
    if len(set(names)) < len(names):
        raise MEVSError(f"error_cov= names {pd.Index(names)[pd.Index(names).duplicated()][0]!r} twice. Keep one.")
    for name in names:
        if name not in known:
            raise MEVSError(f"error_cov= must be {FORMS}. {missing_column(name, columns)}")
    if is_matrix := isinstance(given, pd.DataFrame):
        given = given.set_axis([str(name) for name in given.index])
        if sorted(given.index) != sorted(names):
            raise MEVSError("The rows of error_cov= must have the same names as its columns. Set its index to those.")
        given = given.loc[names]
    try:
        values = np.array(list(given.values()) if isinstance(given, Mapping) else given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 + is_matrix:
        raise MEVSError("error_cov= must hold one number in each entry. For a size that varies by row, write me().")
    variances = np.diag(values) if is_matrix else values
    if (bad := ~np.isfinite(values).reshape(len(names), -1).all(axis=1) | (variances < 0)).any():
        raise MEVSError(
            f"error_cov= is negative, blank or infinite for {names[bad.argmax()]}. A variance is 0 (exact) or more."
        )
    rest = _correlations(values, names) if is_matrix else (NO_ERROR_COV.pairs, NO_ERROR_COV.correlations)
    return ErrorCov(dict(zip(names, variances.tolist())), *rest)


def _correlations(covariance: Array, names: list[str]) -> tuple[Array, Array]:
    """It may be singular, as one estimated from fewer replicates than columns is."""
    sd = np.sqrt(np.diag(covariance)) + 1e-150
    correlation = covariance / sd / sd[:, None]
    if (gap := np.abs(correlation - correlation.T)).max() > 1e-8:
        a, b = np.unravel_index(gap.argmax(), gap.shape)
        raise MEVSError(f"error_cov= is not symmetric: it has two values for {names[a]} and {names[b]}. Fill in both.")
    pairs = np.array(np.nonzero(np.triu(correlation, 1)))
    try:
        if pairs.size:
            np.linalg.cholesky(correlation + 1e-8 * np.eye(len(names)))
    except np.linalg.LinAlgError:
        raise MEVSError(
            "error_cov= is no covariance matrix: its entries cannot all hold at once. Check their signs and sizes, "
            "and that its diagonal holds variances."
        ) from None
    return pairs, correlation[tuple(pairs)]
