"""The least-squares matrix of equation 20, exactly or nearly."""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from .arrays import BLOCK, Array
from .design import SampleDesign
from .layout import Layout
from .spatial import term_count
from .threads import parallel_map, pieces
from .weights import Weights, row_dots

#: Blocks are taken about this many at a time, so that their rows stay in the cache.
_BATCH = 32
#: The work is cut into this many shares, whatever the number of threads.
_SHARES = 4
#: A cell's sky counts for this share in where its information lies, for the background's sake.
_SKY_SHARE = 0.05
#: The Gram matrices of at most this many values are held at once.
_GRAM_VALUES = 2**23


def exact_matrix(
    design: SampleDesign, layout: Layout, weights: Weights, dtype: DTypeLike = float
) -> Array:
    """Equation 20."""
    terms, starts = design.terms(layout.degree), design.blocks.starts
    edges = [*starts[np.unique(starts // _BATCH, return_index=True)[1]], len(design.blocks)]
    batches = [slice(*ends) for ends in pairwise(edges)]

    def columns(part: slice) -> Array:
        if not layout.kernel_degree:
            return np.concatenate([design.images[part], terms[part]], axis=2, dtype=dtype)
        images = _with_ones(design.images[part], dtype)
        return images.take(layout.functions, axis=2) * terms[part].take(layout.terms, axis=2)

    def accumulate(share: slice) -> Array:
        total = np.zeros((layout.size, layout.size))
        for part in batches[share]:
            total += _gram(columns(part), weights, part)
        return total

    shares = pieces(len(batches), -(-len(batches) // _SHARES))
    return np.sum(parallel_map(accumulate, shares), axis=0)


def cell_matrix(
    design: SampleDesign, layout: Layout, weights: Weights, dtype: DTypeLike = float
) -> Array:
    """Equation 20 with each cell's products of spatial terms replaced by their weighted means.

    One Gram matrix a cell then serves every pair of terms, so the cost hardly grows with the
    degree. The result is positive semi-definite, and exact for a constant kernel.
    """
    if not layout.kernel_degree:
        return exact_matrix(design, layout, weights, dtype)
    blocks, count = design.blocks, len(layout.degrees) + 1
    starts = np.flatnonzero(np.diff(blocks.cells, prepend=-1))
    cells = [slice(*ends) for ends in pairwise([*starts, len(blocks)])]
    moments = _cell_moments(design, layout, weights, starts).astype(dtype)

    def grams_of(share: list[slice]) -> list[Array]:
        return [_gram(_with_ones(design.images[cell], dtype), weights, cell) for cell in share]

    matrix = np.zeros((layout.size, layout.size))
    for batch in pieces(len(cells), max(1, _GRAM_VALUES // count**2)):
        some = cells[batch]
        shares = [some[part] for part in pieces(len(some), -(-len(some) // _SHARES))]
        grams = np.array([gram for share in parallel_map(grams_of, shares) for gram in share])
        _add_products(matrix, grams, moments[batch], layout)
    return matrix


def _add_products(matrix: Array, grams: Array, moments: Array, layout: Layout) -> None:
    """Sum each Gram entry times each moment over the cells, for runs of equal degree."""
    degrees = np.array([*layout.degrees, layout.background_degree])
    firsts = np.r_[0, np.cumsum([term_count(degree) for degree in degrees])]
    runs = [
        slice(*e) for e in pairwise([*np.flatnonzero(np.diff(degrees, prepend=-1)), len(degrees)])
    ]
    for index, one in enumerate(runs):
        for other in runs[index:]:
            terms = moments[:, : term_count(degrees[one.start]), : term_count(degrees[other.start])]
            block = np.tensordot(grams[:, one, other], terms, (0, 0)).swapaxes(1, 2)
            rows, columns = (slice(firsts[run.start], firsts[run.stop]) for run in (one, other))
            block = block.reshape(rows.stop - rows.start, -1)
            matrix[rows, columns] += block
            if other is not one:
                matrix[columns, rows] += block.T


def _gram(columns: Array, weights: Weights, part: slice) -> Array:
    """The weighted products of (block, pixel, column), which holds whole objects and is used up."""
    allowed = [(vector[part, None] @ columns)[:, 0] for vector in weights.local]
    if weights.shared is not None:
        starts = np.flatnonzero(np.diff(weights.blocks.peaks[part], prepend=-1))
        allowed.append(np.add.reduceat((weights.shared[part, None] @ columns)[:, 0], starts))
    columns *= np.sqrt(weights.diagonal[part], dtype=columns.dtype)[..., None]
    rows = columns.reshape(-1, columns.shape[-1])
    gram = rows.T @ rows
    if allowed:
        rows = np.concatenate(allowed)
        gram -= rows.T @ rows
    return gram


def _with_ones(images: Array, dtype: DTypeLike) -> Array:
    """The basis images, and the background's image of ones."""
    columns = np.empty((*images.shape[:2], images.shape[2] + 1), dtype)
    columns[..., :-1], columns[..., -1] = images, 1
    return columns


def _cell_moments(design: SampleDesign, layout: Layout, weights: Weights, starts: Array) -> Array:
    """Mean products of terms in each cell, weighted by where its information lies."""
    light, blocks, tiny = design.images[..., 0].astype(float), design.blocks, np.finfo(float).tiny
    on_shape = row_dots(weights.diagonal * light, light) + tiny
    # Bright stars tell most of the shape, but may have no more say in the scale than faint ones.
    heeded = blocks.per_object(row_dots(weights(light), light)) / blocks.per_object(on_shape)
    on_scale = on_shape * heeded.clip(0, 1)[blocks.objects] + tiny
    cell = np.cumsum(np.diff(blocks.cells, prepend=-1) != 0) - 1
    information = sum(part / np.add.reduceat(part, starts)[cell] for part in (on_shape, on_scale))
    sky = weights.diagonal.sum(1, dtype=float)
    information += _SKY_SHARE * sky * len(starts) / (sky.sum() or 1)
    x, y = design.blocks.centres()
    # Four points give each block the spread of its pixels, which a small image needs.
    spread = BLOCK / np.sqrt(12) * np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    terms = design.space.terms(x[:, None] + spread[0], y[:, None] + spread[1], layout.degree)
    products = (terms * information[:, None, None]).swapaxes(1, 2) @ terms
    totals = np.add.reduceat(products, starts)
    return totals / totals[:, :1, :1]
