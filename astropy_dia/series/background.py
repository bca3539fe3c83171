"""A smooth background that follows the sky and ignores the sources."""

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, block_reduce, robust_rms
from .statistics import ratio

#: Each pass fits what the last one left, and weights the blocks again.
PASSES = 5
#: A block this many robust standard deviations from the surface has half its weight.
HALF_WEIGHT_SIGMA = 2.5
#: A stripe is the median of this many segments of a row, and must reach this many sigma.
STRIPE_SEGMENTS, STRIPE_SIGMA = 5, 4.0
#: The error of such a median of five medians, over that of one segment's mean.
STRIPE_ERROR = 0.67


def smooth_background(image: Array, weights: Array, scale: float) -> Array:
    """Estimate the background by robust normalised convolution (Knutsson & Westin 1993).

    Parameters
    ----------
    image, weights : 2-D arrays
        The pixels and their inverse variances, which are zero where masked.
    scale : float
        The standard deviation of the smoothing Gaussian, in pixels.
    """
    total = block_reduce(weights, np.add, "constant").astype(float)
    means = ratio(block_reduce(image * weights, np.add, "constant"), total)
    known, sigma = total > 0, max(scale / BLOCK, 0.7)
    down, across = (_gaussian_matrix(side, sigma) for side in means.shape)

    def smoothed(values: Array, weight: Array) -> Array:
        return ratio(down @ (values * weight) @ across, down @ weight @ across)

    # A median starts the fit, so that a bright source cannot pull it.
    means = np.where(known, means, smoothed(means, total))
    surface = smoothed(ndimage.median_filter(means, (3, 3), mode="nearest"), total)
    for _ in range(PASSES):
        pulls = (means - surface) * np.sqrt(total)
        spread = HALF_WEIGHT_SIGMA * robust_rms(pulls[known])
        surface += smoothed(means - surface, total / (1 + ratio(pulls, np.array(spread)) ** 4))
    rows, columns = (
        _interpolation_matrix(*sides) for sides in zip(image.shape, means.shape, strict=True)
    )
    return rows @ surface.astype("f4") @ columns.T


def stripes(image: Array, weights: Array, length: int) -> Array:
    """Estimate the offsets along rows, such as the smear behind a saturated star.

    Each row's medians over ``length`` pixels are filtered by a running median, so that sources
    have no say. Offsets that noise could give are shrunk to zero (Breiman 1995, Technometrics
    37, 373).
    """
    count = image.shape[1] // length
    if count < STRIPE_SEGMENTS:
        return np.zeros_like(image)
    length = image.shape[1] // count
    segments = np.s_[:, : count * length]
    values = np.multiply(image[segments], weights[segments] > 0, order="C").reshape(
        -1, count, length
    )
    values.sort()
    offsets = ndimage.median_filter(values[..., length // 2], (1, STRIPE_SEGMENTS), mode="mirror")
    total = np.sum(weights, axis=1, keepdims=True) / count + np.zeros_like(offsets)
    pulls = offsets * np.sqrt(total)
    limit = STRIPE_SIGMA * max(robust_rms(pulls[total > 0]), STRIPE_ERROR)
    offsets *= np.maximum(1 - ratio(limit**2, pulls**2, 1) ** 2, 0)
    return offsets.astype("f4") @ _interpolation_matrix(image.shape[1], count, length).T


def _gaussian_matrix(size: int, sigma: float) -> Array:
    """Return a smoothing matrix. Its faint power-law tails carry the surface across gaps."""
    distance = (np.arange(size) - np.arange(size)[:, None]) / sigma
    return np.exp(-0.5 * distance**2) + 1e-6 / (1 + distance**4)


def _interpolation_matrix(pixels: int, blocks: int, side: int = BLOCK) -> Array:
    """Return the matrix that interpolates linearly between the centres of blocks."""
    position = ((np.arange(pixels) + 0.5) / side - 0.5).clip(0, blocks - 1)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(blocks)), 0).astype("f4")
