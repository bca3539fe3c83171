"""Sharing out the light of sources that overlap.

Each flux starts as a weighted sum over a stamp, which takes in some of every neighbour.
Solving for those shares is the same as fitting all of the sources together.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..core.arrays import Array, nearest, pad_kernel
from ..core.threads import pieces

#: Positions closer than this many FWHM are one source that was listed twice.
TWIN_DISTANCE = 0.2
#: Sources whose variance would grow by more than this factor cannot be told apart.
MOST_INFLATION = 50.0
#: A flux's error allows for this many of its nearest neighbours; further ones add under 1%.
ERROR_NEIGHBOURS = 6
#: A neighbour with a smaller share than this adds under 0.1% to a variance.
LEAST_SHARE = 0.03
#: Stamps of this many pixels in all stay in the cache.
CACHED_PIXELS = 50_000


def first_twins(x: Array, y: Array, fwhm: float) -> Array:
    """For each position, the index of the first one that is the same source."""
    first = np.arange(len(x))
    pairs = KDTree(np.c_[x, y]).query_pairs(TWIN_DISTANCE * fwhm, output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    # A chain of close positions is not one source.
    return np.where(first[first] == first, first, np.arange(len(x)))


class Blends:
    """``weights`` are stamps that each measure a flux of one in their own of the ``stars``."""

    def __init__(self, x: Array, y: Array, weights: Array, stars: Array, fwhm: float) -> None:
        count, tree = len(x), KDTree(np.c_[x, y])
        pairs = tree.query_pairs(weights.shape[-1] // 2, output_type="ndarray")
        own, other = np.vstack([pairs, pairs[:, ::-1]]).T
        first = first_twins(x, y, fwhm)
        #: False for a position that repeats an earlier one, whose light must not count twice.
        self.distinct = first == np.arange(count)
        kept = self.distinct[other] & (first[own] != other)
        own, other = own[kept], other[kept]
        self.overlapping = len(own) > 0
        shares = _shares(nearest(x), nearest(y), weights, stars, own, other)

        #: The factor by which fitting the neighbours raises each variance.
        self.inflation = np.ones(count)
        crowded = np.unique(own[np.abs(shares) > LEAST_SHARE])
        if len(crowded):
            self.inflation[crowded] = _inflation(_matrix(own, other, shares, count), tree, crowded)
        #: These are measured as if alone.
        self.inseparable = ~((self.inflation > 0) & (self.inflation < MOST_INFLATION))
        self.inflation = np.where(self.inseparable, 1, np.maximum(self.inflation, 1))
        kept = ~self.inseparable[own] & ~self.inseparable[other]
        matrix = _matrix(own[kept], other[kept], shares[kept], count)
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A") if kept.any() else None

    def fluxes(self, sums: Array) -> Array:
        return self._factor.solve(sums.astype(float)) if self._factor else sums


def _matrix(own: Array, other: Array, shares: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array((shares, (own, other)), (count, count)) + sparse.eye_array(count)


def _shares(
    columns: Array, rows: Array, weights: Array, stars: Array, own: Array, other: Array
) -> Array:
    """How much of each ``other`` star the ``own`` weights take in."""
    side, shares = weights.shape[-1], np.empty(len(own))
    if not len(own):
        return shares
    down, across = rows[own] - rows[other], columns[own] - columns[other]
    reach = int(np.abs([down, across]).max())
    windows = sliding_window_view(pad_kernel(stars, side // 2 + reach), (side, side), axis=(1, 2))
    for part in pieces(len(own), max(CACHED_PIXELS // side**2, 1)):
        seen = windows[other[part], reach + down[part], reach + across[part]]
        shares[part] = np.einsum("nij,nij->n", weights[own[part]], seen)
    return shares


def _inflation(matrix: sparse.csr_array, tree: KDTree, chosen: Array) -> Array:
    """Diagonal elements of the matrix's inverse, from each source's nearest neighbours alone."""
    count = min(ERROR_NEIGHBOURS + 1, tree.n)
    near = tree.query(tree.data[chosen], count)[1]
    rows, columns = np.broadcast_arrays(near[:, :, None], near[:, None])
    blocks = matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
    # A trace on the diagonal keeps a singular block finite, and its inflation huge.
    inverse = np.linalg.inv(blocks + np.finfo(np.float32).eps * np.eye(count))
    place = (near == chosen[:, None]).argmax(1)
    return inverse[np.arange(len(chosen)), place, place]
