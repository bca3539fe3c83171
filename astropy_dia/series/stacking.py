"""Averaging aligned, scaled frames, without outliers and with their variance (equation 25)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

from ..core.arrays import FWHM_PER_SIGMA, Array, grow, thinned
from ..core.convolution import convolve_fixed
from ..core.shapes import gaussian_blur
from ..frames.defects import despiked
from ..frames.frame import Frame
from ..io import headers

#: From this FWHM, in pixels, a star can be moved by a fraction of a pixel without ringing.
WELL_SAMPLED = 2.3
#: Below this one, the ringing would swamp the noise.
ALIASED = 1.75


@dataclass
class Layer:
    """``image`` is the frame on the grid; ``data`` and ``sigma`` are that, divided by ``scale``.

    Its stars lie ``offset`` pixels (x, y) from where the grid has them.
    """

    name: str
    image: CCDData
    data: Array
    sigma: Array
    saturated: Array
    offset: Array
    fwhm: float
    #: How many stars are bright enough to set the flux scale.
    stars: int
    #: Whether neighbouring pixels share noise. ``sigma`` is then the one that counts in sums.
    correlated: bool
    frame: Frame
    scale: float = 1.0
    #: The frame's transparency across the field, over the first layer's and over ``scale``.
    pattern: Array | float = 1.0


def stack(layers: list[Layer], wcs: Any) -> CCDData:
    unit = float(np.median(thinned(layers[0].sigma))) or 1.0
    good = np.array([~layer.image.mask | layer.saturated for layer in layers])
    data = np.array(
        [np.where(kept, layer.data / unit, 0) for layer, kept in zip(layers, good, strict=True)]
    )
    variance = np.array([(layer.sigma / unit) ** 2 for layer in layers])
    # One weight for a whole frame keeps the PSF the same for bright and faint stars.
    weights = 1 / np.array([np.median(thinned(image)) + 1e-12 for image in variance])
    patchy = good.all(0).sum() < 0.8 * good.any(0).sum()
    blurred = patchy or (len(layers) > 1 and min(layer.fwhm for layer in layers) < ALIASED)
    good &= ~_outliers(data, variance, good, [layer.fwhm for layer in layers])
    offset = np.average([layer.offset for layer in layers], axis=0, weights=weights)
    if blurred:
        _equalise_psfs(layers, data, good)

    shares = good * weights.astype(data.dtype)[:, None, None]
    shares /= np.maximum(shares.sum(0), 1e-30)
    mean, error = (
        np.einsum("kij,kij->ij", shares, data),
        np.sqrt(np.einsum("kij,kij->ij", shares**2, variance)),
    )
    missing, saturated = ~good.any(0), np.any([layer.saturated for layer in layers], axis=0)
    mean[missing], error[missing] = np.median(mean[~missing]), np.median(error[~missing])
    if not blurred and np.abs(offset).max() > 0.02:
        mean, missing = _recentred(mean, offset), grow(np.asarray(missing), np.ones((3, 3), bool))

    # The layers carry the first one's cloud; the median of all of them has less.
    pattern = np.median(np.broadcast_arrays(*(layer.pattern for layer in layers)), axis=0)
    sky = np.median(thinned(mean))
    mean, error = (
        ((mean - sky) * pattern + sky).astype(mean.dtype),
        (error * pattern).astype(mean.dtype),
    )
    factor = unit * max(layer.scale for layer in layers)
    meta = _header(layers)
    if blurred or any(layer.correlated for layer in layers):
        meta[headers.ALIGNMENT_KEY] = "stacked from resampled frames"
    if (saturated := saturated & ~missing).any():
        # The core of a star that saturates in any frame is spoiled.
        level = np.quantile(mean[saturated], 0.1)
        mean[saturated] = mean[saturated].clip(level, 1.4 * level)
        meta["SATURATE"] = float(level * factor * (1 - 1e-5))
    uncertainty = StdDevUncertainty(error * factor)
    return CCDData(
        mean * factor,
        unit=layers[0].image.unit,
        uncertainty=uncertainty,
        mask=missing | saturated,
        meta=meta,
        wcs=wcs,
    )


def _equalise_psfs(layers: list[Layer], data: Array, good: Array) -> None:
    """Give every layer one width and centre, lest the PSF jump where a frame's coverage ends."""
    worst = max(WELL_SAMPLED, *(layer.fwhm for layer in layers))
    for index, layer in enumerate(layers):
        kept = good[index]
        nearest = ndimage.distance_transform_edt(~kept, return_distances=False, return_indices=True)
        blur = gaussian_blur(np.eye(2) * (worst**2 - layer.fwhm**2) / FWHM_PER_SIGMA**2)
        data[index] = _recentred(convolve_fixed(data[index][tuple(nearest)], blur), layer.offset)


def _outliers(data: Array, variance: Array, good: Array, seeing: list[float]) -> Array:
    """Pixels far from the median, beyond what seeing and sub-pixel offsets do to a star."""
    # The lower median, so that of two frames the one with the cosmic ray loses.
    middle = (good.sum(0).clip(1) - 1) // 2
    order = np.take_along_axis(np.argsort(np.where(good, data, np.inf), axis=0), middle[None], 0)
    median, own_variance = (np.take_along_axis(array, order, 0)[0] for array in (data, variance))
    contrast = ndimage.maximum_filter(median, 5) - ndimage.minimum_filter(median, 7)
    share = max(0.5, 4 / min(seeing) ** 2) + 1.5 * ((max(seeing) / min(seeing)) ** 2 - 1)
    tolerance = share * (contrast - 2.5 * np.sqrt(own_variance)).clip(0)
    outliers = np.abs(data - median) > 4.5 * np.sqrt(variance + own_variance) + tolerance
    # On a star only a spike is rejected: a variable that lost its core would have no PSF.
    spikes = data - despiked(data.transpose(1, 2, 0)).transpose(2, 0, 1) > 0.5 * np.abs(
        data - median
    )
    on_sky = contrast < 8 * np.sqrt(own_variance)
    outliers &= good & (spikes | on_sky | (np.abs(data - median) > 5 * contrast))
    # A trail is followed past stars. Its faint edges go too, but only on the sky.
    height = (median - ndimage.minimum_filter(median, 7)).clip(0)
    plain = np.abs(data - median) > 4.5 * np.sqrt(variance + own_variance) + 2 * share * height
    outliers |= good & plain & ndimage.maximum_filter(outliers, (1, 9, 9))
    edges = ndimage.maximum_filter(outliers, (1, 5, 5)) & on_sky
    edges &= (good & ~edges).any(0)
    return outliers | edges


def _recentred(image: Array, offset: Array) -> Array:
    """Undo the stack's mean sub-pixel offset with a Lanczos filter, which keeps the noise white."""
    for axis, shift in zip((1, 0), offset, strict=True):
        steps = np.arange(-6, 7) - shift
        taps = np.sinc(steps) * np.sinc(steps / 7)
        image = ndimage.correlate1d(image, taps / taps.sum(), axis, mode="mirror")
    return image


def _header(layers: list[Layer]) -> Any:
    meta = headers.writable_header(layers[0].image.meta)
    stale = (
        *headers.GAIN_KEYS,
        *headers.READ_NOISE_KEYS,
        *headers.SATURATION_KEYS,
        headers.ALIGNMENT_KEY,
    )
    for key, _ in list(headers.lookup(meta, stale)):
        del meta[key]
    meta["NCOMBINE"] = len(layers), "frames in this reference"
    for layer in layers:
        meta.add_history(f"stacked {headers.as_text(layer.name)}")
    return meta
