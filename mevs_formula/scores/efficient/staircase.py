"""Products with a matrix whose entries lie near a diagonal."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, chunks


@dataclass(frozen=True)
class Staircase:
    """A matrix as dense ``blocks``, each with its rows and columns. They cover the rows once, in order."""

    blocks: list[tuple[slice, slice, Array]]

    def __matmul__(self, values: Array) -> Array:
        last_rows, _, _ = self.blocks[-1]
        product = np.empty((last_rows.stop, values.shape[1]))
        for rows, columns, block in self.blocks:
            np.dot(block, values[columns], out=product[rows])
        return product


def staircase_of(matrix: Array, height: int) -> Staircase:
    """The ``matrix`` in blocks of so many rows, without the columns of zeros at either end of each."""
    blocks = []
    for rows in chunks(len(matrix), height):
        used = np.count_nonzero(matrix[rows], axis=0) > 0
        columns = slice(used.argmax(), len(used) - used[::-1].argmax())
        blocks.append((rows, columns, np.ascontiguousarray(matrix[rows, columns])))
    return Staircase(blocks)
