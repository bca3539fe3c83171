"""Residuals that adjoin a saturated core: bleeding, smear and non-linearity."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, cutouts, label_each, nearest, where
from ..fitting.pair import Pair
from ..fitting.solve.usable import NAMED_FWHM
from ..frames.frame import Fault
from .damage import touching

#: A halo is sought to this many FWHM and this many times the core's width, up to this radius.
_HALO_FWHM, _HALO_CORES, _LARGEST_HALO = 2.5, 3, 96
#: It holds pixels whose neighbourhood has this mean chi-squared, each capped at 5 sigma, or
#: this many sigma in a sum as wide as a star.
_HALO_CHI2, _HALO_CAP, _HALO_SIGMA = 3.5, 5, 3
#: Noise alone does that beside one core in ten, so somewhere it must reach this many times that.
_HALO_SEED = 1.5
#: A transient is no part of a halo. It has this significance, and this share of the light beneath
#: it, which no misfit leaves. Over three times its width, its mean falls to this share.
_OWN_SIGMA, _OWN_SHARE, _COMPACT = 7, 0.3, 0.4


def saturation_halos(
    pair: Pair, difference: Array, sigma: Array, masked: Array, correlation: float
) -> tuple[Array, Array]:
    """Their rows and columns."""
    faults = pair.source.faults | pair.fixed.faults
    rows, columns = where((faults & np.uint8(Fault.SATURATED)) != 0)
    clumps, found = touching(rows, columns), [np.empty((2, 0), int)]
    y, x = (nearest(np.array([axis[clump].mean() for clump in clumps])) for axis in (rows, columns))
    radii = _HALO_FWHM * pair.seeing.broader + _HALO_CORES * np.sqrt([len(c) for c in clumps])
    radii = 8 * np.ceil(np.minimum(radii, _LARGEST_HALO) / 8).astype(int)
    side, spared = int(1.5 * pair.seeing.broader) | 1, [pair.known.sources]
    for radius in np.unique(radii):
        xs, ys = x[radii == radius], y[radii == radius]
        known = cutouts(masked, xs, ys, radius)
        whole = cutouts(difference, xs, ys, radius) / cutouts(sigma, xs, ys, radius, 1) * ~known
        pulls = whole.clip(-_HALO_CAP, _HALO_CAP)
        sums = side * np.abs(ndimage.uniform_filter(pulls, (1, side, side))) / np.sqrt(correlation)
        chi2 = ndimage.uniform_filter(pulls**2, (1, 3, 3))
        strength = np.maximum(chi2 / _HALO_CHI2, sums / _HALO_SIGMA)
        labels = label_each(ndimage.maximum_filter(known, (1, 5, 5)) | (strength > 1))
        halo = (strength > 1) & (labels == labels[:, radius, radius, None, None])
        halo &= (halo & (strength > _HALO_SEED)).any((1, 2), keepdims=True)
        index, down, across = np.nonzero(ndimage.maximum_filter(halo, (1, 3, 3)))
        found.append(np.array([ys[index] + down, xs[index] + across]) - radius)

        if (peaks := halo & (sums > _OWN_SIGMA)).any():
            heights = np.abs(ndimage.uniform_filter(whole, (1, side, side)))
            peaks &= heights == ndimage.maximum_filter(heights, (1, side + 2, side + 2))
            index, *offsets = np.nonzero(peaks)
            down, across = np.subtract(offsets, radius)
            # Bleeding and smear run along the core's own rows and columns.
            aside = np.minimum(np.abs(down), np.abs(across)) > side / 2
            aside &= np.hypot(down, across) > NAMED_FWHM * pair.seeing.broader
            places = np.column_stack([xs[index] + across, ys[index] + down])[aside]
            spared.append(places[_are_transients(pair, difference, masked, places, side // 2)])
    rows, columns = np.hstack(found)
    for x, y in np.vstack(spared):
        apart = np.hypot(columns - x, rows - y) > NAMED_FWHM * pair.seeing.broader
        rows, columns = rows[apart], columns[apart]
    return rows.clip(0, pair.shape[0] - 1), columns.clip(0, pair.shape[1] - 1)


def _are_transients(
    pair: Pair, difference: Array, masked: Array, places: Array, radius: int
) -> Array:
    x, y = places.T
    change, light = (cutouts(image, x, y, radius).mean((1, 2)) for image in (difference, pair.data))
    wide = x, y, 3 * radius + 1
    around = np.abs((cutouts(difference, *wide) * ~cutouts(masked, *wide)).mean((1, 2)))
    return np.abs(change) > np.maximum(_OWN_SHARE * np.abs(light - change), around / _COMPACT)
