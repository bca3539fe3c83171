"""The least-squares matrix of equation 20, exactly or nearly."""

import numpy as np
from numpy.typing import DTypeLike

from . import polynomials
from .arrays import BLOCK, Array
from .design import SampleDesign
from .polynomials import Layout
from .threads import parallel_map, pieces


def exact_matrix(design: SampleDesign, layout: Layout, weights: Array) -> Array:
    """Equation 20, in double precision."""
    terms = design.terms(layout.degree)

    def accumulate(share: slice) -> Array:
        total = np.zeros((layout.size, layout.size))
        for start in range(share.start, share.stop, 32):
            part = slice(start, min(start + 32, share.stop))
            rows = _weighted_rows(design.images[part], weights[part], float)
            local = terms[part].reshape(len(rows), -1)
            rows = rows.take(layout.functions, axis=1) * local.take(layout.terms, axis=1)
            total += rows.T @ rows
        return total

    return np.sum(parallel_map(accumulate, pieces(len(weights), -(-len(weights) // 4))), axis=0)


def cell_matrix(
    design: SampleDesign, layout: Layout, weights: Array, dtype: DTypeLike = float
) -> Array:
    """Equation 20 with each cell's polynomial terms replaced by their weighted means.

    One Gram matrix a cell then serves every pair of terms, so the cost hardly grows with the
    degree. The result is positive semi-definite, and exact for a constant kernel.
    """
    if not layout.kernel_degree:
        return _constant_kernel_matrix(design, layout, weights, dtype)
    blocks, count = design.blocks, len(layout.degrees) + 1
    starts = np.flatnonzero(np.diff(blocks.cells, prepend=-1))
    cells = [slice(*ends) for ends in zip(starts, [*starts[1:], len(blocks)], strict=True)]
    moments = _cell_moments(design, layout, weights, starts).astype(dtype)

    def accumulate(share: slice) -> Array:
        grams = np.empty((share.stop - share.start, count, count), dtype)
        for gram, cell in zip(grams, cells[share], strict=True):
            rows = _weighted_rows(design.images[cell], weights[cell], dtype)
            np.matmul(rows.T, rows, out=gram)
        return moments[share].T @ grams.reshape(len(grams), -1)

    total = np.zeros((moments.shape[1], count**2))
    shares = pieces(len(cells), max(1, min(-(-len(cells) // 4), 2**22 // count**2)))
    for batch in pieces(len(shares), 4):
        for share in parallel_map(accumulate, shares[batch]):
            total += share
    # Section 5.2's repeated entries: two terms enter only through their product.
    index = polynomials.product_terms(layout.degree)[layout.terms][:, layout.terms] * count**2
    index += layout.functions[:, None] * count + layout.functions
    return total.take(index)


def _constant_kernel_matrix(
    design: SampleDesign, layout: Layout, weights: Array, dtype: DTypeLike
) -> Array:
    terms = design.terms(layout.background_degree)

    def gram(part: slice) -> Array:
        rows = _weighted_rows(design.images[part], weights[part], dtype, terms[part])
        return rows.T @ rows

    return np.sum(parallel_map(gram, pieces(len(weights), 48)), axis=0, dtype=float)


def _cell_moments(design: SampleDesign, layout: Layout, weights: Array, starts: Array) -> Array:
    """Mean products of terms in each cell, weighted by where its information lies."""
    information = (weights * design.images[..., 0].astype(float) ** 2).sum(1)
    share = weights.sum(1, dtype=float)
    information = information + 0.05 * share * information.sum() / max(share.sum(), 1e-300) + 1e-300
    x, y = design.blocks.centres()
    # Four points give each block the spread of its pixels, which a small image needs.
    spread = BLOCK / np.sqrt(12) * np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    terms = polynomials.terms_at(
        x[:, None] + spread[0], y[:, None] + spread[1], design.blocks.shape, 2 * layout.degree
    ).mean(1)
    totals = np.add.reduceat(terms * information[:, None], starts)
    return totals / totals[:, :1]


def _weighted_rows(
    images: Array, weights: Array, dtype: DTypeLike, background: Array | None = None
) -> Array:
    """Basis images, then the background's terms or an image of ones, times the weights' roots."""
    roots, count = np.sqrt(weights, dtype=dtype).reshape(-1, 1), images.shape[-1]
    extra = roots if background is None else roots * background.reshape(len(roots), -1)
    rows = np.empty((len(roots), count + extra.shape[1]), dtype)
    np.multiply(images.reshape(len(roots), -1), roots, out=rows[:, :count])
    rows[:, count:] = extra
    return rows
