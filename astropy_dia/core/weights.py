"""The inverse covariance of the fitted pixels.

The paper's weights are diagonal. A pattern that may be present in an unknown amount, such as
an offset of one block or a change of one star, adds to the covariance a term of rank one. By
the Sherman-Morrison formula that takes one such term from the weights, so the amounts are
allowed for without ever being parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .blocks import Blocks

#: A pattern loses at most this factor of its weight, which single precision can still hold.
_MOST_RELIEF = 1e4


@dataclass(frozen=True)
class Weights:
    """``diagonal``, less the outer product with itself of each vector. All are (block, pixel).

    The ``local`` vectors stand for one term in each block, and ``shared`` for one in each object.
    """

    blocks: Blocks
    diagonal: Array
    local: tuple[Array, ...] = ()
    shared: Array | None = None

    def __call__(self, values: Array) -> Array:
        """The weighted values."""
        weighted = self.diagonal * values
        for vector in self.local:
            weighted -= vector * row_dots(vector, values)[:, None]
        if self.shared is not None:
            amounts = self.blocks.per_object(row_dots(self.shared, values))
            weighted -= self.shared * amounts[self.blocks.objects, None]
        return weighted

    def allowing_in_blocks(self, pattern: Array, variance: Array) -> "Weights":
        """Let each block hold an amount of the pattern that has this variance."""
        weighted = self(pattern)
        factor = np.sqrt(variance / (1 + variance * row_dots(weighted, pattern).clip(0)))
        return replace(self, local=(*self.local, weighted * factor[:, None].astype(weighted.dtype)))

    def allowing_in_objects(self, pattern: Array, variance: Array) -> "Weights":
        """The same for each object. This comes last."""
        weighted = self(pattern)
        information = self.blocks.per_object(row_dots(weighted, pattern)).clip(0)
        variance = np.minimum(
            variance, _MOST_RELIEF / np.maximum(information, np.finfo("f4").tiny, dtype=float)
        )
        factor = np.sqrt(variance / (1 + variance * information)).astype(weighted.dtype)
        return replace(self, shared=weighted * factor[self.blocks.objects, None])

    def times(self, factor: Array | float) -> "Weights":
        """Multiplied by a factor, or by one for each block."""
        root = np.sqrt(np.reshape(factor, (-1, 1))).astype(self.diagonal.dtype)
        shared = None if self.shared is None else self.shared * root
        local = tuple(vector * root for vector in self.local)
        return Weights(self.blocks, self.diagonal * root**2, local, shared)

    def __getitem__(self, index: Array) -> "Weights":
        """Of these blocks, which make up whole objects."""
        local = tuple(vector[index] for vector in self.local)
        shared = None if self.shared is None else self.shared[index]
        return Weights(self.blocks[index], self.diagonal[index], local, shared)

    def of(self, subset: Blocks) -> "Weights":
        """The diagonal and the local terms of some of the blocks."""
        index = self.blocks.index_of(subset)
        return Weights(subset, self.diagonal[index], tuple(vector[index] for vector in self.local))


def row_dots(first: Array, second: Array) -> Array:
    return np.vecdot(first, second) if second.size > 1 else first.sum(1) * second.item()
