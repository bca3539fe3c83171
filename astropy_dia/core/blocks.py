"""A set of square blocks of pixels. The fit holds every image as (block, pixel)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import polynomials
from .arrays import BLOCK, Array, block_view, where
from .polynomials import Shape

#: The approximate normal matrix treats the polynomials as constant in each of CELLS² cells.
CELLS = 8


@dataclass(frozen=True)
class Blocks:
    """Blocks by their row and column in the grid of blocks, sorted by cell."""

    rows: Array
    columns: Array
    shape: Shape

    @classmethod
    def where(cls, chosen: Array, shape: Shape) -> "Blocks":
        blocks = cls(*where(chosen), shape)
        return blocks[np.argsort(blocks.cells, kind="stable")]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Array | slice) -> "Blocks":
        return Blocks(self.rows[index], self.columns[index], self.shape)

    @property
    def grid_shape(self) -> tuple[int, int]:
        return -(-self.shape[0] // BLOCK), -(-self.shape[1] // BLOCK)

    @cached_property
    def cells(self) -> Array:
        height, width = self.grid_shape
        return self.rows * CELLS // height * CELLS + self.columns * CELLS // width

    def index_of(self, subset: "Blocks") -> Array:
        table = np.zeros(self.grid_shape, np.intp)
        table[self.rows, self.columns] = np.arange(len(self))
        return table[subset.rows, subset.columns]

    def centres(self) -> tuple[Array, Array]:
        return BLOCK * self.columns + (BLOCK - 1) / 2, BLOCK * self.rows + (BLOCK - 1) / 2

    def coordinates(self) -> tuple[Array, Array]:
        """x and y, broadcastable to (block, row, column)."""
        steps = np.arange(BLOCK)
        x = BLOCK * self.columns[:, None, None] + steps
        return x, BLOCK * self.rows[:, None, None] + steps[:, None]

    def terms(self, degree: int) -> Array:
        """The polynomial terms as (block, pixel, term)."""
        terms = polynomials.terms_at(*self.coordinates(), self.shape, degree)
        return terms.reshape(len(self), BLOCK**2, -1)

    def take(self, image: Array | float) -> Array:
        """An image's pixels, with zeros past its edge. A scalar stays a scalar."""
        if np.ndim(image) == 0:
            return np.asarray(image)
        return block_view(np.asarray(image))[self.rows, self.columns].reshape(len(self), -1)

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
