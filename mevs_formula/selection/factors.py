"""The inverse of a large matrix that changes a few columns at a time."""

import numpy as np
from scipy.linalg.blas import dgemm

from .._arrays import Array

#: Rounding accumulates, so the inverse is computed afresh after this many changes.
MOST_UPDATES = 400
#: An update that changes the log determinant by this much a column passes through a nearly singular matrix, which
#: costs many digits at once.
DRASTIC_CHANGE = 9


class UpdatedInverse:
    """An inverse and the sign of its determinant, kept current by Woodbury's identity."""

    def __init__(self, matrix: Array) -> None:
        """Raises LinAlgError if it is singular."""
        self.inverse = np.asfortranarray(np.linalg.inv(matrix))
        self.sign, _ = np.linalg.slogdet(matrix)
        self.updates = 0

    @property
    def is_worn(self) -> bool:
        """Whether rounding may have built up."""
        return self.updates > MOST_UPDATES

    def add_to_columns(self, columns: Array, changes: Array) -> None:
        """Add ``changes`` (d, k) to k of the matrix's columns."""
        moved = self.inverse @ changes
        self._update(moved, self.inverse[columns], moved[columns])

    def stretch_column(self, column: int, factor: float) -> None:
        """Multiply one column's difference from the identity's, which needs no product with the inverse."""
        moved = (1 - factor) * self.inverse[:, [column]]
        moved[column] += factor - 1
        self._update(moved, self.inverse[[column]], moved[[column]])

    def add_outer(self, column: Array, row: Array) -> None:
        """Add the outer product of two vectors (d,) to the matrix."""
        moved = self.inverse @ column[:, None]
        self._update(moved, row[None] @ self.inverse, row[None] @ moved)

    def _update(self, left: Array, right: Array, core: Array) -> None:
        """Subtract left (I + core)^-1 right from the inverse."""
        rank = len(core)
        core = core + np.eye(rank)
        sign, log_determinant = np.linalg.slogdet(core)
        solved = right / core if rank == 1 and sign else np.linalg.solve(core, right)
        self.inverse = dgemm(-1.0, left, solved, 1.0, self.inverse, overwrite_c=True)
        self.sign = self.sign * sign
        if abs(log_determinant) < DRASTIC_CHANGE * rank:
            self.updates += 1
        else:
            self.updates += MOST_UPDATES + 1
