"""The level at which an image saturates, from the flat tops of its stars."""

import numpy as np

from ..core.arrays import BLOCK, Array, cutouts, label_each, thinned, where


def saturation_level(data: Array, peaks: Array, stated: float | None) -> float:
    """The level from which pixels are saturated, or infinity.

    ``data`` is counted from the sky, and ``peaks`` holds each block's despiked maximum. A
    saturated star has a flat top, which says more than a header does.
    """
    highest = float(peaks.max())
    order = np.argsort(-peaks[peaks > 0.7 * highest], kind="stable")[:60]
    rows, columns = (index[order] for index in where(peaks > 0.7 * highest))
    stamps = cutouts(data, BLOCK * columns + BLOCK // 2, BLOCK * rows + BLOCK // 2, 12)
    tops = peaks[rows, columns]
    relative = _own_pixels(stamps / tops[:, None, None])
    summit = np.count_nonzero((relative > 0.96) & (relative < 1.1), axis=(1, 2))
    body = np.count_nonzero(relative > 0.5, axis=(1, 2))
    equal = np.count_nonzero(relative == 1, axis=(1, 2))
    # A Gaussian's summit is 6% of its body; hard clipping leaves pixels that are exactly equal.
    flat = ((summit >= 6) & (summit > 0.22 * body)) | ((equal >= 3) & (tops == data.max()))
    is_top = stamps.max((1, 2)) < 1.1 * tops
    contrast = np.quantile(stamps, 0.1, axis=(1, 2)) < 0.5 * tops if len(tops) else flat
    flat &= is_top & contrast & (tops > 0.85 * highest)
    noise = float(np.median(np.abs(thinned(data, 4000))))
    if flat.any() and highest > 30 * noise and _piles_up(data, tops[flat], equal[flat]):
        found = 0.97 * float(np.median(tops[flat]))
        return min(found, stated) if stated and stated > 0.6 * found else found
    return stated if stated and stated > 0 and highest < 1.5 * stated else np.inf


def _own_pixels(relative: Array) -> Array:
    """Keep each stamp's central star, lest two sharp peaks add up to one flat top."""
    labels = label_each(relative > 0.5).reshape(len(relative), relative.shape[-1] ** 2)
    central = np.pad(np.ones((BLOCK + 1,) * 2), (relative.shape[-1] - BLOCK) // 2)
    top = (relative * central).reshape(labels.shape).argmax(1)[:, None]
    return relative * (labels == np.take_along_axis(labels, top, 1)).reshape(relative.shape)


def _piles_up(data: Array, tops: Array, equal: Array) -> bool:
    """Whether pixels gather at one level, which the flat tops of defocused stars do not."""
    level = np.median(tops)
    values = data[data > 0.6 * level]
    summit = np.count_nonzero(values > 0.95 * level)
    return bool((equal >= 3).any() or summit > 0.35 * len(values))
