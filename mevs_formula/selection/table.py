"""A path, as a table."""

from typing import NamedTuple, TypedDict

import numpy as np

from .._arrays import Array
from ..exceptions import NoRootError


class Row(NamedTuple):
    """One point of a path. If it did not converge, its deviance, coefficients and sizes are NaN."""

    lam: float
    df: float
    #: The loss.
    deviance: float
    converged: bool
    #: The terms' coefficients, and which of them are in the model.
    coefs: Array
    kept: Array
    #: Each penalised term's size, as the penalty sees it.
    sizes: Array


class PathTable(TypedDict):
    """The fields of ``Row``, each with a first axis for the points."""

    lam: Array
    df: Array
    deviance: Array
    converged: Array
    coefs: Array
    kept: Array
    sizes: Array


def table_of(rows: list[Row]) -> PathTable:
    lam, df, deviance, converged, coefs, kept, sizes = (np.array(column) for column in zip(*rows))
    return PathTable(lam=lam, df=df, deviance=deviance, converged=converged, coefs=coefs, kept=kept, sizes=sizes)


def best_row(scores: Array) -> int:
    """The row with the least of a criterion's ``scores``. An unconverged point has none, and is never chosen."""
    if np.isnan(scores).all():
        raise NoRootError("The penalised equations were solved at none of the values of lam. Try others.")
    return int(np.nanargmin(scores))
