"""All that is known of one image: its sky, noise, faults and stars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData
from numpy.typing import DTypeLike

from ..core.arrays import (
    BLOCK,
    Array,
    Shape,
    block_reduce,
    cutouts,
    nearest,
    neighbour_sigma,
    thinned,
    window,
)
from ..errors import InputError
from ..io.headers import keywords
from ..validation import MIN_SIDE
from . import defects, filling
from .detector import NoiseModel
from .filling import Interpolated
from .illumination import unlit
from .noise import Noise, infer_noise, stated_variance
from .saturation import saturation_level
from .stars import STAR_COUNT, Stars, block_summary, find_stars, updated_summary

#: Values this many times the image's typical one are fill values, such as 1e38.
_ABSURD = 1e12
#: Rounding errors as a fraction of the largest value: a few steps of single precision, and in
#: double precision what the normal equations leave.
_ROUNDING = {4: 3e-7, 8: 1e-10}
#: A masked pixel far above the saturation level holds a fill value, not light.
_ABOVE_SATURATION = 1.5
#: Poisson counts with a mean below 1.4 are zero in this share of the pixels, and one in many.
_STARVED_SHARES = 0.25, 0.02
#: One count is then at least this share of the brighter pixels' signal.
_LEAST_COUNT = 1e-4
#: Without a few stars to compare them with, single pixels may be the scene itself.
_STARS_FOR_SPIKES = 3


class Fault(IntFlag):
    """What is wrong with a pixel of one image."""

    #: Masked, not finite, filled with zeros, unlit, or not covered.
    MISSING = 1
    SATURATED = 2
    #: Found here: a dead pixel, a bad line, a hot pixel or a cosmic ray.
    DEFECT = 4
    #: Added to either of those two where the gap was too wide to interpolate across.
    HOLE = 8


@dataclass(frozen=True)
class Frame:
    """``data`` is ``(image - sky) / step`` and finite everywhere, so that any flux unit is safe.

    Saturated pixels keep their values, narrow gaps are ``interpolated``, and holes hold the
    local level. The arrays are read-only.
    """

    data: Array
    faults: Array
    interpolated: Interpolated
    sky: float
    step: float
    noise: Noise
    #: The level from which pixels are saturated, in the units of ``data``; or infinity.
    saturation: float
    #: The smallest standard deviation that rounding lets the pixels have.
    precision: float
    #: Too few counts a pixel for Gaussian statistics.
    starved: bool
    stars: Stars
    unit: u.UnitBase
    wcs: Any
    meta: Any
    #: The PSF that the image carried, on its own pixels.
    psf: Array | None = None

    def __post_init__(self) -> None:
        self.data.flags.writeable = self.faults.flags.writeable = False

    @property
    def shape(self) -> Shape:
        return self.data.shape

    @property
    def bad(self) -> Array:
        return self.faults != 0

    def having(self, fault: Fault) -> Array:
        return (self.faults & np.uint8(fault)) != 0

    @cached_property
    def sigma(self) -> float:
        """The noise of the sky."""
        return max(float(np.sqrt(self.noise.typical)), self.precision)

    @property
    def block_sigma(self) -> float:
        """The noise of a block's mean on the sky, allowing for correlation."""
        return self.sigma * float(self.noise.kernel.sum()) / BLOCK

    def sigma_in_sums(self) -> Array:
        """The noise that each pixel adds to a sum over several, as in a flux."""
        sigma = np.sqrt(self.noise.variance(self.data)) * float(self.noise.kernel.sum())
        return np.maximum(sigma, self.precision, out=sigma)

    @cached_property
    def block_means(self) -> Array:
        return block_reduce(self.data, np.add).astype(float) / BLOCK**2

    def window(self, corner: Sequence[int], shape: Shape) -> "Frame":
        """The part of this shape from a (row, column) on. What lies beyond is uncovered."""
        if not any(corner) and shape == self.shape:
            return self
        rows, columns, _ = self.interpolated
        return replace(
            self,
            data=window(self.data, corner, shape),
            faults=window(self.faults, corner, shape, Fault.MISSING | Fault.HOLE),
            interpolated=self.interpolated.moved(rows - corner[0], columns - corner[1], shape),
            noise=self.noise.select(lambda term: window(term, corner, shape)),
            stars=self.stars.at(self.stars.points - corner[::-1]),
        )


def working_dtype(*images: CCDData) -> np.dtype:
    """Single precision, at twice the speed, when it holds the pixels exactly."""
    return np.dtype("f4" if all(np.can_cast(image.dtype, "f4") for image in images) else "f8")


def prepare(
    image: CCDData,
    name: str,
    model: NoiseModel | None = None,
    dtype: DTypeLike | None = None,
    find_defects: bool = True,
    star_count: int = STAR_COUNT,
) -> Frame:
    """Make a `Frame` of an image from `read_image`, which is left untouched."""
    raw, dtype = image.data, np.dtype(dtype or working_dtype(image))
    if min(raw.shape) < MIN_SIDE:
        raise InputError(f"The {name} has the shape {raw.shape}. Use at least {MIN_SIDE} a side.")
    if model is not None and not isinstance(model, NoiseModel):
        raise InputError(
            f"{name}_noise must be a NoiseModel. For a noise map, use read_image(..., noise=map)."
        )
    read_variance, slope, blind = model._terms(image.unit, raw.shape) if model else (0, 0, None)
    missing = image.mask.copy()
    for more in blind, defects.zero_filled(raw):
        if more is not None:
            missing |= more
    sky, step, starved = _sky_and_step(raw, missing, name)
    with np.errstate(over="ignore", invalid="ignore"):
        data = np.subtract(raw, sky, dtype=dtype, casting="unsafe", order="C")
        data *= 1 / step
    variance = None if model else stated_variance(image, step, dtype)
    if variance is not None and np.isfinite(thinned(variance)).any():
        missing |= np.isinf(variance)
    if not max(-data.min(), data.max()) < _ABSURD:
        missing |= ~(np.abs(data) < _ABSURD)
    if find_defects and (dark := unlit(data, missing, image.meta)) is not None:
        missing |= dark

    stated = keywords.saturation(image.meta)
    faults, level, summary = _mark(data, missing, stated and (stated - sky) / step, find_defects)
    bad = faults != 0
    if bad.all():
        raise InputError(f"Every pixel of the {name} is masked or saturated. Check the exposure.")
    interpolated = _fill(data, faults, (faults & ~np.uint8(Fault.SATURATED)) != 0)
    if model:
        base, slope = (read_variance + slope * max(sky, 0)) / step**2, slope / step
        noise = Noise(base, slope, "caller").select(lambda term: term.astype(dtype))
    else:
        noise = infer_noise(image, data, bad, variance, sky, step)
    precision = _ROUNDING[dtype.itemsize] * max(float(np.abs(summary[1]).max()), abs(sky) / step)
    precision = max(precision, float(np.finfo(np.float32).tiny) ** 0.25)
    sigma = max(float(np.sqrt(noise.typical)), precision)

    unfilled = (faults & np.uint8(Fault.SATURATED | Fault.HOLE)) != 0
    stars = find_stars(data, *updated_summary(summary, data, bad), sigma, unfilled, star_count)
    if find_defects and len(stars) >= _STARS_FOR_SPIKES:
        stars, repaired = _remove_spikes(data, faults, stars, noise, sigma)
        interpolated = Interpolated(*map(np.concatenate, zip(interpolated, repaired, strict=True)))
    return Frame(
        *(data, faults, interpolated, sky, step, noise, level, precision, starved, stars),
        *(image.unit, image.wcs, image.meta, getattr(image, "psf", None)),
    )


def _mark(
    data: Array, missing: Array, stated: float | None, find_defects: bool
) -> tuple[Array, float, tuple[Array, Array]]:
    """The faults, the saturation level and the `block_summary`. Bad pixels are set to the sky."""
    faults = missing.view(np.uint8)
    masked = np.flatnonzero(missing)
    hidden = data.flat[masked]
    data.flat[masked] = 0
    if find_defects:
        found: list[Any] = [defects.dead_pixels(data), *defects.bad_lines(data)]
        for pixels in found:
            faults[pixels], data[pixels] = Fault.DEFECT, 0
        faults.flat[masked] = Fault.MISSING
    summary = block_summary(data)
    level = saturation_level(data, summary[1], stated)
    if np.isfinite(level):
        # Saturated pixels that were already masked still show where flux is missing.
        lit = (hidden >= level) & (hidden < _ABOVE_SATURATION * level)
        data.flat[masked[lit]] = hidden[lit]
        faults.flat[np.flatnonzero(data >= level)] = Fault.SATURATED
    return faults, level, summary


def _fill(data: Array, faults: Array, pixels: Array) -> Interpolated:
    """Give these pixels values, and mark those that are holes. All three arrays are changed."""
    interpolated = filling.interpolate(data, pixels, faults != 0)
    pixels[interpolated[:2]] = False
    filling.fill_holes(data, pixels)
    faults.flat[np.flatnonzero(pixels)] |= np.uint8(Fault.HOLE)
    return interpolated


def _remove_spikes(
    data: Array, faults: Array, stars: Stars, noise: Noise, sigma: float
) -> tuple[Stars, Interpolated]:
    """Mark and fill hot pixels and cosmic rays, and drop the stars that were nothing else."""
    # A caller's noise may be too low, and noise would then pass for spikes.
    sigma = max(sigma, neighbour_sigma(data))
    summits = stars[stars.clean].peaks(data)
    found = defects.sharp_pixels(data, faults != 0, sigma, noise.typical_slope, summits, stars.fwhm)
    if not len(found[0]):
        return stars, Interpolated(*found, np.empty(0))
    x, y = nearest(stars.points).clip(0, np.array(data.shape[::-1]) - 1).T
    before = cutouts(data, x, y, 1).sum((1, 2))
    pixels = np.zeros(data.shape, bool)
    pixels[found], faults[found] = True, Fault.DEFECT
    repaired = _fill(data, faults, pixels)
    after = cutouts(data, x, y, 1).sum((1, 2))
    return stars[(before - after) * 2 < np.minimum(stars.flux, np.abs(before))], repaired


def _sky_and_step(raw: Array, bad: Array, name: str) -> tuple[float, float, bool]:
    """The sky's level, a power of two near the typical signal, and whether counts are too few."""
    sample = thinned(raw, 10_000)[~thinned(bad, 10_000)]
    sample = np.sort(sample if sample.size >= MIN_SIDE**2 else raw[~bad]).astype(float)
    if not sample.size:
        raise InputError(
            f"Every pixel of the {name} is masked, zero or not finite. "
            "Check the mask: True, or non-zero, marks a bad pixel."
        )
    count = len(sample)
    sky, bright, brightest = sample[[(count - 1) // 2, count * 99 // 100, count - 1]]
    # Rounded Gaussian noise takes few values too, but its lowest one is rare.
    lowest = np.searchsorted(sample, sample[0], "right")
    second = np.searchsorted(sample, sample[min(lowest, count - 1)], "right") - lowest
    starved = lowest > _STARVED_SHARES[0] * count and second > _STARVED_SHARES[1] * count
    # A drawn image's sky takes few values as well, but they differ by rounding alone.
    starved &= sample[min(lowest, count - 1)] - sample[0] > _LEAST_COUNT * (bright - sample[0])
    if starved:
        sky = sample[sample <= bright].mean()
    brightest = brightest if brightest - sky < _ABSURD * (bright - sky) else bright
    typical = max(bright - sky, sky - sample[count // 100], (brightest - sky) / _ABSURD**0.5)
    typical = typical or (sample[-1] - sky) or abs(sky) or 1.0
    return float(sky), float(2.0 ** np.round(np.log2(typical))), bool(starved)
