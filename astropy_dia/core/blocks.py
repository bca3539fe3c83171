"""A set of square blocks of pixels. The fit holds every image as (block, pixel)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import BLOCK, Array, Shape, block_view, where

#: The approximate normal matrix treats the spatial terms as constant within a cell. There are this
#: many cells a side, and within that range one for so many blocks, since each has its own cost.
_CELLS, _BLOCKS_PER_CELL = (4, 8), 16


@dataclass(frozen=True)
class Blocks:
    """Blocks by their row and column in the grid of blocks, sorted by cell and then by object.

    An object is a source with its surroundings. ``peaks`` names each block's object by the
    flat index of that object's brightest block.
    """

    rows: Array
    columns: Array
    peaks: Array
    shape: Shape

    @classmethod
    def where(cls, chosen: Array, shape: Shape, light: Array | None = None) -> "Blocks":
        """The chosen blocks, gathered into objects by the ``light`` in each block of the grid."""
        rows, columns = where(chosen)
        own = rows * chosen.shape[1] + columns
        blocks = cls(rows, columns, own if light is None else _summits(light, chosen), shape)
        return blocks[np.lexsort((blocks.peaks, blocks.cells))]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Array | slice) -> "Blocks":
        return Blocks(self.rows[index], self.columns[index], self.peaks[index], self.shape)

    @property
    def pixel_count(self) -> int:
        return len(self) * BLOCK**2

    @property
    def grid_shape(self) -> tuple[int, int]:
        return -(-self.shape[0] // BLOCK), -(-self.shape[1] // BLOCK)

    @cached_property
    def cells(self) -> Array:
        height, width = self.grid_shape
        rows, columns = np.divmod(self.peaks, width)
        side = int(np.clip(np.sqrt(len(self) / _BLOCKS_PER_CELL), *_CELLS))
        return rows * side // height * side + columns * side // width

    @cached_property
    def objects(self) -> Array:
        """Each block's object, counted from zero."""
        return np.cumsum(np.diff(self.peaks, prepend=-1) != 0) - 1

    @cached_property
    def starts(self) -> Array:
        """Each object's first block."""
        return np.flatnonzero(np.diff(self.peaks, prepend=-1))

    def per_object(self, values: Array) -> Array:
        """Sum values, which have a row for each block, over each object."""
        return np.add.reduceat(values, self.starts)

    def index_of(self, subset: "Blocks") -> Array:
        return self.on_grid(np.arange(len(self)))[subset.rows, subset.columns]

    def on_grid(self, values: Array) -> Array:
        """A value for each block, on the grid of blocks, with zeros elsewhere."""
        grid = np.zeros(self.grid_shape, values.dtype)
        grid[self.rows, self.columns] = values
        return grid

    def centres(self) -> tuple[Array, Array]:
        return BLOCK * self.columns + (BLOCK - 1) / 2, BLOCK * self.rows + (BLOCK - 1) / 2

    def places(self) -> tuple[Array, Array]:
        """x and y of each object's brightest block."""
        rows, columns = np.divmod(self.peaks[self.starts], self.grid_shape[1])
        return BLOCK * (columns + 0.5), BLOCK * (rows + 0.5)

    def coordinates(self) -> tuple[Array, Array]:
        """x and y, broadcastable to (block, row, column)."""
        steps = np.arange(BLOCK)
        x = BLOCK * self.columns[:, None, None] + steps
        return x, BLOCK * self.rows[:, None, None] + steps[:, None]

    def take(self, image: Array) -> Array:
        """An image's pixels, with zeros past its edge."""
        if not any(side % BLOCK for side in image.shape):
            return block_view(image)[self.rows, self.columns].reshape(len(self), BLOCK**2)
        x, y = self.coordinates()
        values = image[np.minimum(y, self.shape[0] - 1), np.minimum(x, self.shape[1] - 1)]
        values *= (y < self.shape[0]) & (x < self.shape[1])
        return values.reshape(len(self), BLOCK**2)

    def put(self, values: Array) -> Array:
        """The inverse of `take`: an image that is zero outside the blocks."""
        image = np.zeros(np.multiply(self.grid_shape, BLOCK), values.dtype)
        block_view(image)[self.rows, self.columns] = values.reshape(-1, BLOCK, BLOCK)
        return image[: self.shape[0], : self.shape[1]]

    def patches(self, padded: Array, radius: int) -> Array:
        """Blocks and their surroundings, from an image padded by a block more than ``radius``."""
        spare = (padded.shape[0] - self.shape[0]) // 2 - radius
        windows = sliding_window_view(padded[spare:, spare:], (BLOCK + 2 * radius,) * 2)
        return windows[BLOCK * self.rows, BLOCK * self.columns]


def _summits(light: Array, chosen: Array) -> Array:
    """The flat index at which each chosen block ends, stepping to ever brighter chosen ones.

    A block whose light is NaN stays where it is.
    """
    lit = chosen & ~np.isnan(light)
    rows, columns = where(chosen)
    padded = np.pad(np.where(lit, light, -np.inf), 1, constant_values=-np.inf)
    around = sliding_window_view(padded, (3, 3))[rows, columns].reshape(len(rows), 9)
    down, across = np.divmod(np.where(lit[rows, columns], around.argmax(1), 4), 3)
    own = rows * light.shape[1] + columns
    uphill = np.searchsorted(own, own + (down - 1) * light.shape[1] + across - 1)
    for _ in range(max(light.shape).bit_length() + 1):
        uphill = uphill[uphill]
    return own[uphill]
