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

#: Rows are made about this many values at a time, so that they stay in the cache; but with more
#: than this many images, the products are too large for that to matter.
_CACHED_VALUES, _BATCH_IMAGES = 400_000, 200
#: The work is cut into this many shares, whatever the number of threads.
_SHARES = 4
#: A cell's sky counts for this share in where its information lies, for the background's sake.
_SKY_SHARE = 0.05
#: The Gram matrices of at most this many values are held at once.
_GRAM_VALUES = 2**23
#: A sketch draws about this many blocks, or 70 pixels for each function, if there are this many
#: times more. What a block tells is judged on one function in this many.
_SKETCH_BLOCKS, _SKETCH_GAIN, _SKETCH_STEP = 110, 1.5, 8
#: No block counts for more than ten others, and large objects are always drawn.
_LEAST_CHANCE = 0.1


def exact_matrix(
    design: SampleDesign, layout: Layout, weights: Weights, dtype: DTypeLike = float
) -> Array:
    """Equation 20."""
    terms, kernel = design.terms(layout.degree), layout.functions < len(layout.degrees)
    batches = _batches(design.blocks.starts, len(design.blocks), min(layout.size, _BATCH_IMAGES))

    def accumulate(share: slice) -> Array:
        total = np.zeros((layout.size, layout.size))
        for edges in batches[share]:
            part = slice(edges[0], edges[-1])
            images = design.images[part]
            if layout.kernel_degree:
                images = images[:, layout.functions[kernel]].astype(dtype, copy=False)
                images *= terms[part, layout.terms[kernel]]
            background = terms[part, : term_count(layout.background_degree)]
            total += _grams(images, background, weights, edges[[0, -1]], dtype)[0]
        return total

    shares = pieces(len(batches), -(-len(batches) // _SHARES))
    return np.sum(parallel_map(accumulate, shares), axis=0)


def sketched_matrix(design: SampleDesign, layout: Layout, weights: Weights) -> Array:
    """Equation 20 from a draw of the objects, in which those that tell the most are certain.

    It is good to about a tenth, which serves to precondition and to rank functions.
    """
    blocks, dtype = design.blocks, design.images.dtype
    if len(blocks) < _SKETCH_GAIN * _SKETCH_BLOCKS:
        return exact_matrix(design, layout, weights, dtype)
    powers = (design.images[:, ::_SKETCH_STEP] ** 2 @ weights.diagonal[..., None])[..., 0]
    powers = np.c_[powers.astype(float), weights.diagonal.sum(1)]
    sizes = blocks.per_object(np.ones(len(blocks)))
    worth = blocks.per_object((powers / powers.sum(0).clip(np.finfo(float).tiny)).mean(1)) / sizes
    chance = np.maximum(_SKETCH_BLOCKS * worth, _LEAST_CHANCE * np.sqrt(sizes)).clip(0, 1)
    drawn = np.diff(np.floor(np.cumsum(chance) + 1 / 2), prepend=0) > 0
    index = np.flatnonzero(drawn[blocks.objects])
    some = weights[index].times(1 / chance[blocks.objects[index]])
    return exact_matrix(design[index], layout, some, dtype)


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
    moments, ones = _cell_moments(design, layout, weights, starts).astype(dtype), design.terms(0)

    def grams_of(edges: Array) -> Array:
        part = slice(edges[0], edges[-1])
        return _grams(design.images[part], ones[part], weights, edges, dtype)

    matrix, edges = np.zeros((layout.size, layout.size)), np.r_[starts, len(blocks)]
    for cells in pieces(len(starts), max(1, _GRAM_VALUES // count**2)):
        grams = parallel_map(grams_of, _batches(starts[cells], edges[cells.stop], count))
        _add_products(matrix, np.concatenate(grams), moments[cells], layout)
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


def _grams(images: Array, terms: Array, weights: Weights, edges: Array, dtype: DTypeLike) -> Array:
    """The weighted products of images and terms, as (block, image, pixel), for each run of blocks.

    The runs lie between these ``edges``, and hold whole objects.
    """
    part, count, edges = slice(edges[0], edges[-1]), images.shape[1], edges - edges[0]
    roots = np.sqrt(weights.diagonal[part], dtype=dtype)
    rows = np.empty((count + terms.shape[1], *roots.shape), dtype)
    np.multiply(images.swapaxes(0, 1), roots, out=rows[:count])
    np.multiply(terms.swapaxes(0, 1), roots, out=rows[count:])
    grams, runs = np.empty((len(edges) - 1, len(rows), len(rows)), dtype), list(pairwise(edges))
    for gram, (start, stop) in zip(grams, runs, strict=True):
        flat = rows[:, start:stop].reshape(len(rows), -1)
        np.matmul(flat, flat.T, out=gram)

    vectors = [*weights.local, *([] if weights.shared is None else [weights.shared])]
    if vectors:
        # They meet rows that are weighted already.
        allowed = np.stack([vector[part] for vector in vectors], axis=1, dtype=dtype)
        allowed /= np.where(roots > 0, roots, 1)[:, None]
        allowed = allowed @ rows.transpose(1, 2, 0)
        if weights.shared is not None:  # an object's sum takes the place of its first block
            starts = np.flatnonzero(np.diff(weights.blocks.peaks[part], prepend=-1))
            sums = np.add.reduceat(allowed[:, -1], starts)
            allowed[:, -1] = 0
            allowed[starts, -1] = sums
        for gram, (start, stop) in zip(grams, runs, strict=True):
            flat = allowed[start:stop].reshape(-1, len(rows))
            gram -= flat.T @ flat.copy()  # for so few rows, the general product is the faster
    return grams


def _batches(starts: Array, count: int, images: int) -> list[Array]:
    """Runs that begin at ``starts``, as edges, gathered until their rows would leave the cache."""
    labels = starts // max(_CACHED_VALUES // (images * BLOCK**2), 1)
    firsts, edges = np.flatnonzero(np.diff(labels, prepend=-1)), np.r_[starts, count]
    return [edges[first : last + 1] for first, last in pairwise([*firsts, len(starts)])]


def _cell_moments(design: SampleDesign, layout: Layout, weights: Weights, starts: Array) -> Array:
    """Mean products of terms in each cell, weighted by where its information lies."""
    light, blocks, tiny = design.images[:, 0].astype(float), design.blocks, np.finfo(float).tiny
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
