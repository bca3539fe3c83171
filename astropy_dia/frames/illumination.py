"""Pixels that see no sky: an overscan strip, or the corners behind a field stop.

Light only adds to the sky, so a scene has a floor. An area far below that floor, which reaches
the frame's edge and lacks the sky's photon noise, is part of the camera.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, block_reduce, median, quantile, robust_rms, thinned, where
from ..io.headers import keywords

#: The sky's floor is this quantile of the blocks, which leaves room for a round field in a square.
#: Its spread is the rise from there to the second.
_FLOOR_QUANTILES = 0.4, 0.6
#: A dark area lies this many spreads below the floor, where smooth vignetting reaches five, and
#: this many times a pixel's noise.
_DARK_SPREADS, _DARK_SIGMA = 8, 3
#: Its noise differs from the sky's by this factor, as that of another amplifier does not.
_OTHER_NOISE = 1.15


def unlit(data: Array, missing: Array, meta: Mapping[str, Any]) -> Array | None:
    """The pixels that see no sky, with their half-lit rims. ``data`` is counted from the sky."""
    found = _outside_data_section(data, missing, meta)
    missing = missing if found is None else missing | found
    if (dark := _dark_areas(data, missing)) is not None:
        return dark if found is None else dark | found
    return found


def _outside_data_section(data: Array, missing: Array, meta: Mapping[str, Any]) -> Array | None:
    """What DATASEC leaves out, if it is dark: the card outlives trimming and mosaicking."""
    if not (lit := keywords.section(meta, "DATASEC", data.shape)):
        return None
    outside = np.ones(data.shape, bool)
    outside[lit[0] : lit[1], lit[2] : lit[3]] = False
    strip, sky = data[outside & ~missing], thinned(data)[~thinned(outside | missing)]
    if not (strip.size and sky.size):
        return None
    return outside if median(strip) < quantile(sky, 0.16) else None  # a sigma below the sky


def _dark_areas(data: Array, missing: Array) -> Array | None:
    seen = ~block_reduce(missing, np.logical_or)
    if np.count_nonzero(seen) < BLOCK**2:
        return None
    with np.errstate(invalid="ignore", over="ignore"):  # missing pixels may hold anything
        means = np.where(seen, block_reduce(data, np.add) / BLOCK**2, 0)
    floor, above = (quantile(means[seen], share) for share in _FLOOR_QUANTILES)
    dark = seen & (means < floor - _DARK_SPREADS * (above - floor))
    if not dark.any():
        return None
    sigma = _noise_of(_pixels_in(data, seen & (means >= floor) & (means <= above)))
    labels, _ = ndimage.label(dark & (means < floor - _DARK_SIGMA * sigma))
    outer = ndimage.binary_dilation(~seen, border_value=True)
    dark[:] = False
    for label in np.setdiff1d(labels[outer], 0):
        pixels = _pixels_in(data, labels == label)
        low, high = sorted([_noise_of(pixels), sigma])
        # Dead pixels and bad lines lower a block's mean too, but not its median.
        if high > _OTHER_NOISE * low and median(pixels) < floor - _DARK_SIGMA * sigma:
            dark |= labels == label
    if not dark.any():
        return None
    # The rim goes on for as long as the level keeps climbing by a pixel's noise in each block.
    climbing = (means < floor) & (means - ndimage.minimum_filter(means, 3) > sigma)
    dark = ndimage.maximum_filter(ndimage.binary_propagation(dark, mask=dark | climbing), 3)
    return dark.repeat(BLOCK, 0).repeat(BLOCK, 1)[: len(data), : data.shape[1]]


def _pixels_in(data: Array, blocks: Array) -> Array:
    """Of a sample of these blocks, as (block, row, column)."""
    rows, columns = (BLOCK * axis[:: len(axis) // 200 + 1, None, None] for axis in where(blocks))
    steps = np.arange(BLOCK)
    return data[
        np.minimum(rows + steps[:, None], len(data) - 1),
        np.minimum(columns + steps, data.shape[1] - 1),
    ]


def _noise_of(pixels: Array) -> float:
    """From differences across squares of four pixels, to which a slope adds nothing."""
    return robust_rms(np.diff(np.diff(pixels, axis=1), axis=2)) / 2
