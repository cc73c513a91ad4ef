"""The inverse of a large matrix that changes a few columns at a time."""

import numpy as np
from scipy.linalg.blas import dgemm

from .._arrays import Array

#: Rounding accumulates, so the inverse is computed afresh after this many changes.
MOST_UPDATES = 400


class UpdatedInverse:
    """An inverse and the sign of its determinant, kept current by Woodbury's identity."""

    def __init__(self, matrix: Array) -> None:
        """Raises LinAlgError if it is singular."""
        self.inverse, self.sign = np.asfortranarray(np.linalg.inv(matrix)), np.linalg.slogdet(matrix)[0]
        self.updates = 0

    @property
    def is_worn(self) -> bool:
        return self.updates > MOST_UPDATES

    def add_to_columns(self, columns: Array, changes: Array) -> None:
        moved = self.inverse @ changes
        self._update(moved, self.inverse[columns], moved[columns])

    def stretch_column(self, column: int, factor: float) -> None:
        """Multiply one column's difference from the identity's, which needs no product with the inverse."""
        moved = (1 - factor) * self.inverse[:, [column]]
        moved[column] += factor - 1
        self._update(moved, self.inverse[[column]], moved[[column]])

    def add_outer(self, column: Array, row: Array) -> None:
        moved = self.inverse @ column[:, None]
        self._update(moved, row[None] @ self.inverse, row[None] @ moved)

    def _update(self, left: Array, right: Array, core: Array) -> None:
        core = core + np.eye(len(core))
        sign, log_size = np.linalg.slogdet(core)
        solved = right / core if len(core) == 1 and sign else np.linalg.solve(core, right)
        self.inverse = dgemm(-1.0, left, solved, 1.0, self.inverse, overwrite_c=True)
        # An update through a nearly singular matrix costs many digits at once.
        self.sign, self.updates = (
            self.sign * sign,
            self.updates + (1 if abs(log_size) < 9 * len(core) else MOST_UPDATES + 1),
        )
