"""Comparing two images pixel by pixel, where their stars are too few to prove a match."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from ..core.arrays import Array, cell_centres, median
from .frame import Frame
from .matching import Transform

#: The images are compared in a window of this side, on scales between these two, in pixels.
_WINDOW, _BAND = 512, (3, 25)
#: An offset is believed if it correlates this many times as well as any other, as one star laid
#: on another does not.
_UNRIVALLED = 2

ToReference = Callable[[Array], Array]


def resemblance(to_reference: ToReference, reference: Frame, target: Frame) -> float:
    """The correlation of the images' structure on the scale of stars, where they overlap."""
    bands = _bands(to_reference, reference, target)
    return float(np.vdot(*bands)) if bands else 0.0


def best_offset(to_reference: ToReference, reference: Frame, target: Frame) -> Array | None:
    """What to add to the target's (x, y) before the map, by cross-correlation."""
    if not (bands := _bands(to_reference, reference, target)):
        return None
    ours, theirs = (fft.rfft2(band) for band in bands)
    correlation = fft.fftshift(fft.irfft2(theirs * ours.conj(), bands[0].shape))
    peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    y, x = np.ogrid[: len(correlation), : correlation.shape[1]]
    rivals = correlation[np.hypot(y - peak[0], x - peak[1]) > _BAND[1]]
    if not correlation.max() > _UNRIVALLED * rivals.max(initial=0):
        return None
    return (peak - np.array(correlation.shape) // 2)[::-1].astype(float)


def _bands(to_reference: ToReference, reference: Frame, target: Frame) -> list[Array]:
    """The target and the mapped reference, filtered and of unit norm; or none, if they miss."""
    y, x = (
        np.arange(max(side - _WINDOW, 0) // 2, min((side + _WINDOW) // 2, side))
        for side in target.shape
    )
    nodes = np.column_stack(cell_centres(target.shape, 6))
    mapped = np.nan_to_num(to_reference(nodes), nan=-1)
    places = Transform.fit(nodes, mapped, target.shape, 2)(np.stack(np.meshgrid(x, y), axis=-1))
    moved = ndimage.map_coordinates(reference.data, places.T[::-1], order=1, cval=np.nan).T
    overlap = np.isfinite(moved)
    if overlap.mean() < 0.1:
        return []
    bands = []
    for image in np.where(overlap, target.data[np.ix_(y, x)], 0), np.where(overlap, moved, 0):
        band = ndimage.uniform_filter(image, _BAND[0]) - ndimage.uniform_filter(image, _BAND[1])
        # Softened from about 3 sigma, so that one bright star does not decide alone.
        soft = 5 * median(np.abs(band[::3, ::3])) + 1e-3 * np.abs(band).max()
        band = np.arcsinh(band / (soft or 1))
        bands.append(band / (np.linalg.norm(band) or 1))
    return bands
