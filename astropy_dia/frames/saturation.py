"""The level at which an image saturates, from the flat tops of its stars."""

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, cutouts, label_each, thinned, where

#: A flat field spreads the saturation level: flat tops lie within this share of the highest.
_TOP_SHARE = 0.85
#: So many of the highest blocks are looked at, in stamps of this radius.
_BLOCKS, _RADIUS = 60, 12
#: A star's summit lies within these shares of its despiked peak, and its body above a half.
_SUMMIT = 0.96, 1.1
#: A Gaussian's summit is 6% of its body. A flat top's is this much, and this many pixels.
_FLAT_SHARE, _FLAT_PIXELS = 0.22, 6
#: Hard clipping leaves at least this many pixels exactly equal.
_EQUAL_PIXELS = 3
#: Below this many times the sky's noise, nothing is taken for saturation.
_LEAST_CONTRAST = 30
#: Detectors turn non-linear a little below their flat tops.
_LINEAR_SHARE = 0.97
#: A header's level is believed down to this share of the flat tops, or of the brightest star.
_BELIEVED = 0.63
#: Of the pixels above `_BELIEVED` of the level, saturation piles this share up at the summit.
_PILED_SHARE = 0.35
#: Clipping that makes a flat top widens a star's body by more than this factor in area. That is
#: judged against so many fainter stars, in stamps of this radius.
_WIDENED, _FAINTER_STARS, _WIDE_RADIUS = 1.15, 5, 28
#: Allows for the rounding of pixels that were stored exactly at the level.
_ROUNDING = 1 - 1e-6


def saturation_level(data: Array, peaks: Array, stated: float | None) -> float:
    """The level from which pixels are saturated, or infinity.

    ``data`` is counted from the sky, and ``peaks`` holds each block's despiked maximum. A
    saturated star has a flat top, which says more than a header does.
    """
    highest = float(peaks.max())
    rows, columns = where(peaks > _TOP_SHARE * abs(highest))
    order = np.argsort(-peaks[rows, columns], kind="stable")[:_BLOCKS]
    rows, columns = rows[order], columns[order]
    stamps = cutouts(data, BLOCK * columns + BLOCK // 2, BLOCK * rows + BLOCK // 2, _RADIUS)
    tops = peaks[rows, columns]
    relative = _own_pixels(stamps / tops[:, None, None])
    summit = np.count_nonzero((relative > _SUMMIT[0]) & (relative < _SUMMIT[1]), axis=(1, 2))
    body = np.count_nonzero(relative, axis=(1, 2))
    clipped = np.count_nonzero(relative == 1, axis=(1, 2)) >= _EQUAL_PIXELS
    flat = (summit >= _FLAT_PIXELS) & (summit > _FLAT_SHARE * body)
    if clipped.any():
        flat |= clipped & (tops == data.max())
    # Part of a plateau, such as a galaxy's or an amplifier's, has no sky around it.
    has_sky = np.mean(stamps < tops[:, None, None] / 2, axis=(1, 2)) > 1 - _TOP_SHARE
    flat &= has_sky & (stamps.max((1, 2)) < _SUMMIT[1] * tops)
    least = _LEAST_CONTRAST * np.median(np.abs(thinned(data, 4000))) if flat.any() else np.inf
    if highest > least:
        level = float(np.median(tops[flat]))
        if clipped[flat].any() or (
            _piles_up(data, level) and _are_widened(data, peaks, rows[flat], columns[flat], least)
        ):
            found = _LINEAR_SHARE * level
            return (
                min(found, stated * _ROUNDING) if stated and stated > _BELIEVED * found else found
            )
    return stated * _ROUNDING if stated and stated > max(_BELIEVED * highest, 0) else np.inf


def _own_pixels(relative: Array) -> Array:
    """Keep the body of each stamp's central star, lest two sharp peaks add up to one flat top."""
    labels = label_each(relative > 0.5).reshape(len(relative), relative.shape[-1] ** 2)
    central = np.pad(np.ones((BLOCK + 1,) * 2), (relative.shape[-1] - BLOCK) // 2)
    top = (relative * central).reshape(labels.shape).argmax(1)[:, None]
    return relative * (labels == np.take_along_axis(labels, top, 1)).reshape(relative.shape)


def _are_widened(data: Array, peaks: Array, rows: Array, columns: Array, least: float) -> bool:
    """Whether the stars in these blocks are wider than fainter ones, as a defocused one is not."""

    def bodies(rows: Array, columns: Array) -> Array:
        x, y = BLOCK * columns + BLOCK // 2, BLOCK * rows + BLOCK // 2
        relative = cutouts(data, x, y, _WIDE_RADIUS) / peaks[rows, columns][:, None, None]
        return np.count_nonzero(_own_pixels(relative), axis=(1, 2))

    fainter = (peaks > least / 2) & (peaks < _BELIEVED * peaks.max())
    down, across = where(fainter & (peaks == ndimage.maximum_filter(peaks, 3)))
    if not len(down):
        return True
    chosen = np.argsort(-peaks[down, across], kind="stable")[:_FAINTER_STARS]
    # Galaxies and blends are wider than stars, hence the lower quartile.
    usual = np.quantile(bodies(down[chosen], across[chosen]), 0.25, method="lower")
    return bool(np.median(bodies(rows, columns)) > _WIDENED * usual)


def _piles_up(data: Array, level: float) -> bool:
    """Whether pixels gather at one level, which the flat tops of defocused stars do not."""
    values = data[data > _BELIEVED * level]
    return bool(np.count_nonzero(values > _SUMMIT[0] * level) > _PILED_SHARE * len(values))
