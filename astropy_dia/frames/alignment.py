"""Bringing the reference onto the target's grid."""

import copy
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS
from scipy import ndimage

from ..core.arrays import Array, Shape, cell_centres, grow
from ..core.spatial import SpatialBasis
from ..core.threads import parallel_map, strips, use_threads
from ..errors import AlignmentError
from ..io import headers
from ..io.reading import read_image
from .frame import Frame, prepare
from .noise_model import NoiseModel
from .registration import Registration, register

#: Takes an image of the reference's grid and a spline order; gives NaN where it has no pixels.
Sampler = Callable[[Array, int], Array]


def align(reference: Any, target: Any) -> CCDData:
    """Put the reference on the target's pixel grid.

    The reference is shifted by whole pixels when the kernel can absorb the rest. Otherwise it
    is resampled, by its WCS or by its stars. A WCS is always checked against the stars.

    Parameters
    ----------
    reference, target : path-like, HDU, array or `~astropy.nddata.NDData`
        Anything that `read_image` reads. They may differ in size, scale, rotation and parity.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The reference with the target's shape and WCS, masked where it has no data. The
        header's ``DIAALIGN`` says what was done. Resampling conserves flux (or surface
        brightness, for units per solid angle) and correlates the noise; the uncertainty is
        then the one that gives the right error for a sum over several pixels.

    Raises
    ------
    AlignmentError
        If the images do not show the same field.

    Examples
    --------
    >>> from astropy_dia import align, datasets
    >>> pair = datasets.simulate_pair()
    >>> align(pair.reference[10:, 25:], pair.target).meta["DIAALIGN"]
    'shifted by (25, 10) pixels'
    """
    reference, target = read_image(reference), read_image(target)
    with use_threads():
        template = Template(reference)
        moved = template.moved(template.register(target))
    moved.wcs = target.wcs
    return moved


class Template:
    """A reference, whose stars and noise are measured once for any number of targets."""

    def __init__(self, image: CCDData, noise: NoiseModel | None = None) -> None:
        self.image, self.noise = image, noise

    @cached_property
    def frame(self) -> Frame:
        return prepare(self.image, "reference", self.noise)

    def register(self, target: CCDData) -> Registration:
        def with_stars(own: bool) -> Frame:
            frame = self.frame if own else prepare(target, "target")
            _ = frame.stars
            return frame

        ours, theirs = parallel_map(with_stars, (True, False))
        return register(ours, theirs, self.image.wcs, target.wcs)

    def moved(self, registration: Registration, margin: int = 0) -> CCDData:
        """The reference on the target's grid and ``margin`` pixels around it, without a WCS."""
        shape = tuple(side + 2 * margin for side in registration.transform.shape)
        meta, how = copy.copy(self.image.meta), registration.description
        if registration.shift:
            offset = np.subtract(registration.shift, margin)
            moved = _shifted(self.image, self.frame, offset, shape)
            if headers.was_resampled(meta):
                how = "resampled, then " + how
        else:
            moved = _resampled(self.image, self.frame, registration, shape, margin, meta)
        if moved.mask.all():
            raise AlignmentError(
                "The images do not overlap. Use a reference that covers the target."
            )
        meta[headers.ALIGNMENT_KEY] = how
        moved.meta = meta
        return moved

    def moved_noise(self, registration: Registration, margin: int) -> NoiseModel | None:
        """The caller's noise model on the new grid; resampling puts it into the uncertainty."""
        if self.noise is None or not registration.shift:
            return None
        noise = copy.copy(self.noise)
        if noise._flat is not None:
            shape = tuple(side + 2 * margin for side in registration.transform.shape)
            noise._flat = _shift(noise._flat, np.subtract(registration.shift, margin), shape, 1)
        return noise


def _shift(array: Array, offset: Array, shape: Shape, fill: Any) -> Array:
    """The part of the array that starts at ``offset`` (x, y), filled out to the shape."""
    spans = list(zip(offset[::-1], shape, array.shape, strict=True))
    source = tuple(slice(max(o, 0), max(min(o + new, old), 0)) for o, new, old in spans)
    destination = tuple(slice(max(-o, 0), max(min(new, old - o), 0)) for o, new, old in spans)
    result = np.full(shape, fill, array.dtype)
    result[destination] = array[source]
    return result


def _shifted(image: CCDData, frame: Frame, offset: Array, shape: Shape) -> CCDData:
    uncertainty = image.uncertainty
    if uncertainty is not None:
        values = _shift(uncertainty.array, offset, shape, 0)
        uncertainty = type(uncertainty)(values, unit=uncertainty.unit, copy=False)
    data = _shift(image.data.astype(frame.data.dtype, copy=False), offset, shape, frame.sky)
    mask = _shift(image.mask, offset, shape, True)
    return CCDData(data, unit=image.unit, mask=mask, uncertainty=uncertainty)


def _resampled(
    image: CCDData, frame: Frame, registration: Registration, shape: Shape, margin: int, meta: Any
) -> CCDData:
    """Interpolate the filled pixels, their variance and their mask. ``meta`` is updated."""
    area = _pixel_area(registration, shape, margin)
    typical = float(np.median(area[::8, ::8]))
    # The outermost pixels lack the neighbours that interpolation needs.
    data, bad = (
        frame.data,
        frame.bad | np.pad(np.zeros(np.subtract(frame.shape, 2), bool), 1, constant_values=True),
    )
    if typical > 1.3:  # finer pixels must be averaged, not merely sampled
        data = ndimage.gaussian_filter(data, 0.45 * np.sqrt(typical - 1))
        bad = grow(bad, np.ones((2 * round(0.5 * np.sqrt(typical)) + 1,) * 2, bool))
    sample = _by_wcs(registration, shape, margin) or _by_transform(registration, shape, margin)
    values = sample(data, 3)
    variance = sample(frame.noise.variance(data) * frame.noise.grain.sum() ** 2, 1)
    mask = ~(sample(bad.astype(np.float32), 1) < 0.05) | np.isnan(values)
    if np.isfinite(frame.saturation):
        values[sample(frame.saturated.astype(np.float32), 1) >= 0.05] = 1.2 * frame.saturation

    per_solid_angle = any(base.is_equivalent((u.sr, u.deg)) for base in image.unit.bases)
    gain = np.ones_like(area) if per_solid_angle else area
    for key, _ in list(headers.lookup(meta, headers.SATURATION_KEYS)):
        meta.pop(key, None)
    if np.isfinite(frame.saturation):
        level = 1.15 * frame.saturation * frame.unit + frame.sky
        meta["SATURATE"] = level * (1 if per_solid_angle else typical)
    values = (np.nan_to_num(values) * frame.unit + frame.sky) * gain
    sigma = np.sqrt(np.nan_to_num(variance, nan=frame.noise.typical) / area) * gain * frame.unit
    dtype = frame.data.dtype
    uncertainty = StdDevUncertainty(sigma.astype(dtype), copy=False)
    return CCDData(values.astype(dtype), unit=image.unit, mask=mask, uncertainty=uncertainty)


def _pixel_area(registration: Registration, shape: Shape, margin: int) -> Array:
    """The area of each new pixel, in old pixels."""
    x, y = cell_centres(shape, 6)
    points = np.column_stack([x, y]) - margin
    origin, right, up = (
        registration.to_reference(points + step) for step in ((0, 0), (1, 0), (0, 1))
    )
    area = np.abs(np.linalg.det(np.nan_to_num(np.stack([right - origin, up - origin], axis=1))))
    area[area == 0] = np.median(area[area > 0])
    fit = np.linalg.lstsq(SpatialBasis(shape).terms(x, y, 2), area, rcond=None)[0]
    return SpatialBasis(shape).surface(fit, np.float32)


def _by_wcs(registration: Registration, shape: Shape, margin: int) -> Sampler | None:
    """reproject's interpolation, where the stars ask no more of the WCS than a shift."""
    if not registration.wcs_pair or not isinstance(registration.wcs_pair[0], WCS):
        return None
    target_wcs, reference_wcs = registration.wcs_pair
    points = np.column_stack(cell_centres(registration.transform.shape, 4))
    offsets = registration.transform(points) - points
    if np.ptp(offsets, axis=0).max() > 0.1 or target_wcs.has_distortion:
        return None
    from reproject import reproject_interp

    corrected = target_wcs.deepcopy()
    corrected.wcs.crpix += margin - offsets.mean(0)

    def sample(array: Array, order: int) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reproject_interp(
                (array, reference_wcs),
                corrected,
                shape,
                order=order,
                roundtrip_coords=False,
                return_footprint=False,
            )

    return sample


def _by_transform(registration: Registration, shape: Shape, margin: int) -> Sampler:
    coordinates = np.empty((2, *shape))
    for rows in strips(shape):
        y, x = np.mgrid[rows, : shape[1]] - margin
        mapped = registration.to_reference(np.stack([x, y], axis=-1).astype(float))
        coordinates[:, rows] = np.moveaxis(np.nan_to_num(mapped, nan=-9), -1, 0)[::-1]

    def sample(array: Array, order: int) -> Array:
        spline = ndimage.spline_filter(array, order, mode="mirror") if order > 1 else array

        def sample_rows(rows: slice) -> Array:
            places = coordinates[:, rows]
            values = ndimage.map_coordinates(spline, places, None, order, "mirror", prefilter=False)
            outside = (places < -0.5) | (places > np.reshape(array.shape, (2, 1, 1)) - 0.5)
            return np.where(outside.any(0), np.nan, values)

        return np.concatenate(parallel_map(sample_rows, strips(shape)))

    return sample
