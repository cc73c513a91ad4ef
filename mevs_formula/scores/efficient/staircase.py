"""Products with a matrix whose entries lie near a diagonal."""

import numpy as np

from ..._arrays import Array, chunks


class Staircase:
    """A matrix whose rows each have one short run of entries, kept as dense blocks of neighbouring rows.

    Row i has ``runs[i]`` from column ``first[i]`` on; entries past the last of the ``columns`` are left out. Several
    rows may share a run's place: ``runs`` is (places, rows in each, length), and a block has ``height`` places.
    """

    def __init__(self, runs: Array, first: Array, columns: int, height: int) -> None:
        places, depth, length = runs.shape
        self.rows = places * depth
        self.blocks = []
        for part in chunks(places, height):
            left = first[part].min()
            offsets = first[part] - left
            block = np.zeros((len(offsets), depth, offsets.max() + length))
            np.put_along_axis(block, offsets[:, None, None] + np.arange(length), runs[part], axis=2)
            block = block.reshape(-1, block.shape[2])[:, : columns - left]
            rows = slice(part.start * depth, part.stop * depth)
            self.blocks.append((rows, slice(left, left + block.shape[1]), block))

    def __matmul__(self, values: Array) -> Array:
        product = np.empty((self.rows, values.shape[1]))
        for rows, columns, block in self.blocks:
            np.matmul(block, values[columns], out=product[rows])
        return product
