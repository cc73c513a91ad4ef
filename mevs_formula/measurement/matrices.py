"""Matrices of misclassification from the rates that a user states, checked."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError

#: Columns may miss a sum of 1 by this much, as rates printed to two places do, and are then rescaled.
PRINTED_ROUNDING = 0.011
#: Rows that sum to 1 as exactly as the first, beside columns that miss it by the second, show a transposed matrix.
EXACT, INEXACT = 1e-9, 1e-6


def stated_matrices(label: str, levels: list[str], given: Mapping[str, object]) -> Array:
    """P(observed i, given true j), (levels, levels, n or 1).

    ``given`` holds a matrix in the order of the levels, or a sensitivity and a specificity for each row.
    """
    if "matrix" in given:
        return _checked_matrix(label, levels, given["matrix"])[..., None]
    if len(levels) != 2:
        raise MEVSError(
            f"sensitivity= and specificity= are for two levels, and {label} has {len(levels)}. Give matrix=, or "
            f"if it is a measurement, sd=."
        )
    sensitivity, specificity = np.broadcast_arrays(
        _checked_rate(label, "sensitivity", np.asarray(given["sensitivity"])),
        _checked_rate(label, "specificity", np.asarray(given["specificity"])),
    )
    return np.array([[specificity, 1 - sensitivity], [1 - specificity, sensitivity]])


def _checked_rate(label: str, name: str, rates: Array) -> Array:
    impossible = rates[(rates < 0) | (rates > 1)]
    if len(impossible):
        raise MEVSError(f"{name}= of {label} holds {impossible[0]:g}. It is a probability: write 80% as 0.8.")
    return condensed(rates)


def _checked_matrix(label: str, levels: list[str], given: object) -> Array:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    size = len(levels)
    if matrix.shape != (size, size):
        raise MEVSError(
            f"matrix= of {label} must be {size} by {size} numbers, for the levels that occur: {', '.join(levels[:10])}."
        )
    meaning = "Entry [i, j] is P(observed i, given true j)"
    if not ((matrix >= 0) & (matrix <= 1)).all():
        raise MEVSError(f"matrix= of {label} must hold probabilities. {meaning}: divide counts by their column sums.")
    columns_miss = np.abs(matrix.sum(axis=0) - 1).max()
    rows_miss = np.abs(matrix.sum(axis=1) - 1).max()
    if columns_miss > PRINTED_ROUNDING or (rows_miss < EXACT and columns_miss > INEXACT):
        fix = "Its rows do, so transpose it." if rows_miss <= PRINTED_ROUNDING else "Correct it."
        raise MEVSError(f"The columns of matrix= of {label} must sum to 1. {meaning}. {fix}")
    return matrix / matrix.sum(axis=0)
