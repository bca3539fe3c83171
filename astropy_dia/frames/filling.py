"""Giving bad pixels plausible values, so that an image can be convolved or resampled."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, block_reduce, grow, where

#: Gaps up to this wide are interpolated across; wider ones could hide a whole star.
WIDEST_GAP = 3


class Interpolated(NamedTuple):
    """Pixels that were interpolated, and how far each value may be off."""

    rows: Array
    columns: Array
    errors: Array

    def moved(self, rows: Array, columns: Array, shape: tuple[int, ...]) -> "Interpolated":
        """The same errors at new places, less those that fall off a grid of this shape."""
        kept = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        return Interpolated(rows[kept], columns[kept], self.errors[kept])


def interpolate(data: Array, missing: Array, bad: Array) -> Interpolated:
    """Draw a cubic, in place, through the two good pixels on each side of every narrow gap."""
    rows, columns = where(missing)
    if len(rows) > missing.size // 50:  # only the rims of large areas can be in narrow gaps
        rows, columns = where(missing & grow(~bad, np.ones((WIDEST_GAP + 2,) * 2, bool)))
    values, errors, weights = np.zeros((3, len(rows)))
    for down, across in (1, 0), (0, 1):
        steps = np.arange(1, WIDEST_GAP + 2) * np.array([[-1], [1]])
        y, x = rows[:, None, None] + down * steps, columns[:, None, None] + across * steps
        inside = (y >= 0) & (y < data.shape[0]) & (x >= 0) & (x < data.shape[1])
        y, x = y * inside, x * inside
        good = inside & ~bad[y, x]
        pairs = good[..., :-1] & good[..., 1:]
        first = good[..., :-1].argmax(2)[..., None]
        usable = np.take_along_axis(pairs, first, 2).all((1, 2)) & (first.sum((1, 2)) < WIDEST_GAP)
        near, far = (np.take_along_axis(data[y, x], first + k, 2)[..., 0] for k in (0, 1))
        before, after = first[..., 0].T + 1.0
        gap = before + after
        line = (near[:, 0] * after + near[:, 1] * before) / gap
        # The change of slope across the gap gives the curvature, and with it the cubic.
        bulge = (near - far).sum(1) * before * after / (2 * (gap + 1))
        weight = usable / gap**4
        values += weight * (line + bulge)
        errors += weight * np.abs(bulge) * (gap - 1) * 0.75
        weights += weight
    done = weights > 0
    rows, columns = rows[done], columns[done]
    data[rows, columns] = values[done] / weights[done]
    return Interpolated(rows, columns, errors[done] / weights[done])


def fill_holes(data: Array, holes: Array) -> None:
    """Set holes, in place, to the mean level of the nearest good blocks."""
    rows, columns = where(holes)
    if not len(rows):
        return
    data[rows, columns] = 0
    count = BLOCK**2 - block_reduce(holes.view(np.uint8), np.add)
    means = block_reduce(data, np.add) / np.maximum(count, 1)
    if not count.all():
        nearest = ndimage.distance_transform_edt(count == 0, None, False, return_indices=True)
        means = means[tuple(nearest)]
    data[rows, columns] = ndimage.uniform_filter(means, 3)[rows // BLOCK, columns // BLOCK]
