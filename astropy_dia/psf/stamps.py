"""From an image to the places of its stars, and from their stamps back to an image."""

import numpy as np

from ..core.arrays import Array, Shape, cutouts, disc, where


def peaks(score: Array, threshold: float, radius: float) -> tuple[Array, Array]:
    """x and y of the pixels beyond the threshold, either way, that lead all within the radius."""
    rows, columns = where(np.abs(score) >= threshold)
    # Most fail beside their own neighbours, which are far cheaper to look at.
    for footprint in np.ones((3, 3), bool), disc(max(radius, 1)):
        around = cutouts(score, columns, rows, len(footprint) // 2)[:, footprint]
        peak = (around * np.sign(score[rows, columns])[:, None]).argmax(1) == footprint.sum() // 2
        rows, columns = rows[peak], columns[peak]
    return columns.astype(float), rows.astype(float)


def peak_positions(image: Array, columns: Array, rows: Array) -> Array:
    """Return the x and y of peaks, from a parabola through three pixels along each axis."""
    around = cutouts(image, columns, rows, 1).astype(float)
    offsets = [
        (after - before) / np.maximum(2 * (2 * around[:, 1, 1] - before - after), 1e-30)
        for before, after in (around[:, 1, ::2].T, around[:, ::2, 1].T)
    ]
    return np.column_stack([columns, rows]) + np.transpose(offsets).clip(-0.5, 0.5)


def added_up(stamps: Array, columns: Array, rows: Array, shape: Shape) -> Array:
    """An image that holds the sum of stamps centred on these pixels."""
    side = stamps.shape[-1]
    height, width = shape[0] + 2 * side, shape[1] + 2 * side
    image = np.zeros(height * width, stamps.dtype)
    top, left = (
        (centres + side - side // 2).clip(0, length - side)
        for centres, length in ((rows, height), (columns, width))
    )
    offsets = (width * np.arange(side)[:, None] + np.arange(side)).ravel()
    np.add.at(image, ((top * width + left)[:, None] + offsets).ravel(), stamps.ravel())
    return image.reshape(height, width)[side:-side, side:-side]
