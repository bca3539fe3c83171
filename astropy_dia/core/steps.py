"""Steps in the background, as between a detector's amplifiers."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from .arrays import Array, robust_rms

#: A step is measured in stretches of this many pixels along it, from this many on each side.
_STRETCH, _WIDTH = 64, 4
#: The jump across a line, less the trend that the next pixels on each side show.
_JUMP = np.repeat([0.5, -1.5, 1.5, -0.5], _WIDTH) / _WIDTH
#: The same from further off. A step shows there to within this share, and a streak does not.
_LASTING = np.repeat([-1, 0, 0, 0, 0, 1], _WIDTH) / _WIDTH
_LASTS_WITHIN = 0.4
#: A stretch counts for at most this many sigma, so that a step must run through several.
_CAP = 4
#: The stretches' chi-squared must exceed its mean by this many of its sigma, and this much more.
_SIGMA, _MARGIN = 6, 12
#: No detector has more steps than this along one axis.
_MOST_STEPS = 16


def find_steps(difference: Array, unusable: Array) -> tuple[tuple[Array, Array], Array]:
    """The first rows and the first columns after each step, and each rectangle's offset."""
    profiles = _profiles(difference.T, unusable.T), _profiles(difference, unusable)
    jumps = [_filtered(profile, _JUMP) for profile in profiles]
    edges = _edges(profiles[0], jumps[0]), _edges(profiles[1], jumps[1])
    cells = np.arange((len(edges[0]) + 1) * (len(edges[1]) + 1)).reshape(len(edges[0]) + 1, -1)
    # Each side that two rectangles share tells the difference of their offsets.
    rows, heights = [np.ones(cells.size)], [0.0]
    for axis, grid in enumerate((cells, cells.T)):
        middles = (np.arange(len(jumps[axis])) + 0.5) * _STRETCH
        bounds = [0, *edges[1 - axis], np.inf]
        for index, edge in enumerate(edges[axis]):
            for other, (low, high) in enumerate(pairwise(bounds)):
                along = jumps[axis][(middles >= low) & (middles < high), edge]
                if len(along := along[np.isfinite(along)]):
                    unit = np.eye(cells.size)
                    rows.append(unit[grid[index + 1, other]] - unit[grid[index, other]])
                    heights.append(float(np.median(along)))
    return edges, np.linalg.lstsq(np.array(rows), heights, rcond=None)[0].reshape(cells.shape)


def _profiles(image: Array, unusable: Array) -> Array:
    """The level of each column, for each stretch of rows; NaN where it cannot be told."""
    count, width = len(image) // _STRETCH, image.shape[1]
    profiles = np.empty((count, width))
    for index in range(count):
        rows = slice(index * _STRETCH, (index + 1) * _STRETCH)
        ordered = np.sort(np.ascontiguousarray(image[rows].T))
        profiles[index] = ordered[:, _STRETCH // 4 : -_STRETCH // 4].mean(1)
        profiles[index, unusable[rows].mean(0) > 0.5] = np.nan
    return profiles


def _filtered(profiles: Array, taps: Array) -> Array:
    return ndimage.correlate1d(profiles, taps, 1, mode="constant", cval=np.nan)


def _edges(profiles: Array, jumps: Array) -> Array:
    known = np.isfinite(jumps)
    if not known.any() or not (sigma := robust_rms(jumps[known])) > 0:
        return np.empty(0, int)
    squares, counts = np.nan_to_num(jumps / sigma) ** 2, known.sum(0)
    excess = np.minimum(squares, _CAP**2).sum(0) - counts
    strength = np.sqrt(squares).sum(0)
    peaks = strength == ndimage.maximum_filter1d(strength, len(_JUMP) + 1)
    found = np.flatnonzero(peaks & (excess > _SIGMA * np.sqrt(2 * counts) + _MARGIN))
    near, far = (np.nan_to_num(image[:, found]) for image in (jumps, _filtered(profiles, _LASTING)))
    lasting = np.sum(near * far, axis=0) / np.sum(near**2, axis=0)
    found = found[np.abs(lasting - 1) < _LASTS_WITHIN]
    return np.sort(found[np.argsort(-strength[found])[:_MOST_STEPS]])
