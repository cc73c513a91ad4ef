"""The errors that ``error_cov=`` declares."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import missing_column

FORMS = "a dict or Series of variances by column, or a covariance frame with the columns' names on both axes"
#: Asymmetry, or a negative eigenvalue, of this size in a correlation matrix is rounding error.
ROUNDING = 1e-8
#: Added to an SD, so that the covariances of an exact column can be divided by it.
TINY_SD = 1e-150


@dataclass(frozen=True)
class ErrorCov:
    """Error variances by column, and the correlations that are not 0."""

    variances: dict[str, float]
    #: Positions in ``variances``, (2, pairs), each pair once.
    pairs: Array
    correlations: Array

    @cached_property
    def _off_diagonal(self) -> sparse.csr_array:
        # The last row and column are empty, and stand for every other variable.
        size = len(self.variances) + 1
        upper = sparse.csr_array((self.correlations, tuple(self.pairs)), shape=(size, size))
        return upper + upper.T

    def among(self, labels: Sequence[str]) -> sparse.csr_array:
        """The correlations between these variables, as a sparse matrix with an empty diagonal."""
        if not len(self.correlations):
            return sparse.csr_array((len(labels), len(labels)))
        known = {f"me({name})": position for position, name in enumerate(self.variances)}
        chosen = np.array([known.get(label, len(known)) for label in labels], dtype=int)
        return self._off_diagonal[chosen][:, chosen]


NO_ERROR_COV = ErrorCov({}, np.zeros((2, 0), dtype=int), np.zeros(0))


def read_error_cov(given: object, columns: list[str]) -> ErrorCov:
    """What ``error_cov=`` declares, checked. ``columns`` are those of the data."""
    if given is None:
        return NO_ERROR_COV
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame) or not len(given):
        raise MEVSError(f"error_cov= must be {FORMS}.")
    names = [str(name) for name in given.keys()]  # noqa: SIM118
    _check_names(names, columns)

    if isinstance(given, pd.DataFrame):
        covariance = _numbers(_with_rows_in_order(given, names), ndim=2)
        is_finite: Array = np.all(np.isfinite(covariance), axis=1)
        variances = _checked_variances(names, np.diag(covariance), is_finite)
        return ErrorCov(variances, *_correlations(covariance, names))

    if isinstance(given, Mapping):
        given = list(given.values())
    values = _numbers(given, ndim=1)
    variances = _checked_variances(names, values, np.isfinite(values))
    return ErrorCov(variances, NO_ERROR_COV.pairs, NO_ERROR_COV.correlations)


def _check_names(names: list[str], columns: list[str]) -> None:
    if len(set(names)) < len(names):
        index = pd.Index(names)
        raise MEVSError(f"error_cov= names {index[index.duplicated()][0]!r} twice. Keep one.")
    known = set(columns)
    for name in names:
        if name not in known:
            raise MEVSError(f"error_cov= must be {FORMS}. {missing_column(name, columns)}")


def _with_rows_in_order(matrix: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    matrix = matrix.set_axis([str(name) for name in matrix.index])
    if sorted(matrix.index) != sorted(names):
        raise MEVSError("The rows of error_cov= must have the same names as its columns. Set its index to those.")
    return matrix.loc[names]


def _numbers(entries: object, ndim: int) -> Array:
    with suppress(TypeError, ValueError):
        values = np.array(entries, dtype=float)
        if values.ndim == ndim:
            return values
    raise MEVSError("error_cov= must hold one number in each entry. For a size that varies by row, write me().")


def _checked_variances(names: list[str], variances: Array, is_finite: Array) -> dict[str, float]:
    invalid = ~is_finite | (variances < 0)
    if invalid.any():
        raise MEVSError(
            f"error_cov= is negative, blank or infinite for {names[invalid.argmax()]}. A variance is 0 (exact) or more."
        )
    return dict(zip(names, variances.tolist()))


def _correlations(covariance: Array, names: list[str]) -> tuple[Array, Array]:
    """The pairs that are correlated, (2, pairs), and their correlations.

    The covariance may be singular, as one estimated from fewer replicates than columns is.
    """
    sd = np.sqrt(np.diag(covariance)) + TINY_SD
    correlation = covariance / sd / sd[:, None]
    gap = np.abs(correlation - correlation.T)
    if gap.max() > ROUNDING:
        a, b = np.unravel_index(gap.argmax(), gap.shape)
        raise MEVSError(f"error_cov= is not symmetric: it has two values for {names[a]} and {names[b]}. Fill in both.")
    pairs = np.array(np.nonzero(np.triu(correlation, 1)))
    try:
        if pairs.size:
            np.linalg.cholesky(correlation + ROUNDING * np.eye(len(names)))
    except np.linalg.LinAlgError:
        raise MEVSError(
            "error_cov= is no covariance matrix: its entries cannot all hold at once. Check their signs and sizes, "
            "and that its diagonal holds variances."
        ) from None
    return pairs, correlation[tuple(pairs)]
