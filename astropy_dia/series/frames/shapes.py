"""Telling a point source from the artefacts that mimic one, by comparing rival profiles."""

import numpy as np

from ...core.arrays import FWHM_PER_SIGMA, Array
from ..statistics import ratio

#: A smooth patch is represented by a Gaussian of this many times the PSF's width.
BROAD = 2.0
#: A rival that lowers chi-squared by less than this is noise. Chance gives that once in a hundred.
MIN_RIVAL_CHI2 = 16.0
#: The chi-squared of row offsets must exceed its expectation by this many standard deviations.
ROW_CHI2_SIGMA = 3.0
#: The directions along which a line is tried. One of 8 lies within 11 degrees of any trail.
LINE_ANGLES = np.arange(8) * np.pi / 8


def is_point_source(
    image: Array,
    weights: Array,
    psf: Array,
    light: Array,
    offsets: Array,
    fwhm: Array,
    excess: Array,
) -> Array:
    """Return whether the PSF explains more of each stamp than any rival profile does.

    The rivals are a hot pixel, a trail, offsets by row or by column, a smooth patch, and what
    the steady light leaves when it is shifted or blurred. Each is fitted with a constant.

    Parameters
    ----------
    image, weights, psf, light : (row, y, x) arrays
        The difference, its inverse variance, the source's profile and the matched reference.
    offsets : (2, row, side) array
        The distance of each column and each row from the source.
    fwhm : (row,) array
        In pixels.
    excess : (row,) array
        The part of the PSF's amplitude that noise is known to have added, as a fraction.
    """
    count, sigma = len(image), (fwhm / FWHM_PER_SIGMA).astype("f4")[:, None, None]
    x, y = offsets[0][:, None] / sigma, offsets[1][:, :, None] / sigma
    squared = x**2 + y**2
    # Only the light that lies under the source can mimic it.
    local = light * np.exp(-squared / (2 * BROAD**2) ** 2 * 2)
    down, across = np.gradient(local, axis=(1, 2))
    blurred = np.gradient(down, axis=1) + np.gradient(across, axis=2)
    lines = [np.exp(-0.5 * (x * np.sin(a) + y * np.cos(a)) ** 2) for a in LINE_ANGLES.astype("f4")]
    profiles = [psf, down, across, blurred, np.exp(-0.5 * squared / BROAD**2), *lines]
    rivals = np.stack(profiles, 1).reshape(count, len(profiles), -1)

    weights = weights.reshape(count, 1, -1).astype("f4")
    share = weights / weights.sum(2, keepdims=True).clip(1e-30)
    rivals = rivals - np.vecdot(rivals, share)[..., None]
    data = image.reshape(count, 1, -1) - np.vecdot(image.reshape(count, 1, -1), share)[..., None]
    power = np.vecdot(rivals**2, weights)
    amplitude = ratio(np.vecdot(rivals[:, 0] * weights[:, 0], data[:, 0]), power[:, 0])
    data = data - (excess * amplitude)[:, None, None] * rivals[:, :1]
    explained = ratio(np.vecdot(rivals * weights, data) ** 2, power)
    # The two gradients together stand for a shift in any direction.
    explained[:, 1] += explained[:, 2]
    spike = np.max(
        data[:, 0] ** 2 * weights[:, 0] * (squared.reshape(count, -1) < FWHM_PER_SIGMA**2), 1
    )
    weighted, weights = (own.reshape(image.shape) for own in (data * weights, weights))
    # Chance gives each row a chi-squared of one, with a variance of two.
    chance = image.shape[-1] + ROW_CHI2_SIGMA * np.sqrt(2 * image.shape[-1])
    stripes = [ratio(weighted.sum(axis) ** 2, weights.sum(axis)).sum(1) - chance for axis in (1, 2)]
    rival = np.max([explained[:, 1:].max(1), spike, *stripes], axis=0)
    return rival < np.maximum(explained[:, 0], MIN_RIVAL_CHI2)
