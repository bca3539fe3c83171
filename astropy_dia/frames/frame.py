"""An image made ready for arithmetic: sky removed, rescaled, defects found, noise known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..core.arrays import BLOCK, Array, block_reduce, thinned
from ..core.threads import strips
from ..errors import InputError
from ..io import headers
from ..validation import MIN_SIDE
from . import defects
from .noise import Noise, infer_noise, stated_variance
from .noise_model import NoiseModel
from .saturation import saturation_level
from .stars import Stars, find_stars


@dataclass(frozen=True)
class Frame:
    """``data`` is ``(image - sky) / unit``, finite everywhere, so that any flux unit is safe.

    Bad pixels are of three kinds: ``saturated`` ones keep their value, thin defects are
    ``bridged`` (rows, columns, doubt), and the ``holes`` that remain hold the local level.
    """

    data: Array
    sky: float
    unit: float
    noise: Noise
    bad: Array
    saturated: Array
    holes: Array
    bridged: tuple[Array, Array, Array]
    saturation: float
    block_means: Array
    block_peaks: Array
    #: Too few counts a pixel for Gaussian statistics.
    starved: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @cached_property
    def precision(self) -> float:
        """The smallest standard deviation that rounding lets the pixels have."""
        largest = max(float(np.abs(self.block_peaks).max()), abs(self.sky) / self.unit, 1e-30)
        return largest * (3e-7 if self.data.dtype == np.float32 else 1e-10)

    @cached_property
    def sigma(self) -> float:
        return max(float(np.sqrt(self.noise.typical)), self.precision)

    @cached_property
    def stars(self) -> Stars:
        return find_stars(self.data, self.block_means, self.block_peaks, self.sigma, self.bad)

    def cropped(self, margin: tuple[int, int]) -> "Frame":
        """Without this many rows and columns on each side."""
        if not any(margin):
            return self
        inner = tuple(slice(m, side - m) for m, side in zip(margin, self.shape, strict=True))
        rows, columns, doubts = (
            self.bridged[0] - margin[0],
            self.bridged[1] - margin[1],
            self.bridged[2],
        )
        data = self.data[inner]
        kept = (rows >= 0) & (rows < data.shape[0]) & (columns >= 0) & (columns < data.shape[1])
        means, peaks = block_summary(data)
        return replace(
            self,
            data=data,
            noise=self.noise.select(lambda term: term[inner]),
            bad=self.bad[inner],
            saturated=self.saturated[inner],
            holes=self.holes[inner],
            bridged=(rows[kept], columns[kept], doubts[kept]),
            block_means=means,
            block_peaks=peaks,
        )


def working_dtype(*images: CCDData) -> np.dtype:
    """Single precision, at twice the speed, when it holds the pixels exactly."""
    return np.dtype("f4" if all(np.can_cast(image.dtype, "f4") for image in images) else "f8")


def prepare(
    image: CCDData,
    name: str,
    model: NoiseModel | None = None,
    dtype: Any = None,
    search: bool = True,
) -> Frame:
    """Make a `Frame` of an image from `read_image`, which is left untouched.

    With ``search``, dead pixels and bad lines are masked too.
    """
    raw, dtype = image.data, np.dtype(dtype or working_dtype(image))
    if min(raw.shape) < MIN_SIDE:
        raise InputError(f"The {name} has the shape {raw.shape}. Use at least {MIN_SIDE} a side.")
    if model is not None and not isinstance(model, NoiseModel):
        raise InputError(
            f"{name}_noise must be a NoiseModel. For a noise map, use read_image(..., noise=map)."
        )
    read_variance, slope, blind = model._terms(image.unit, raw.shape) if model else (0, 0, None)
    bad = image.mask.copy()
    for missing in (blind, defects.zero_filled(raw)):
        if missing is not None:
            bad |= missing
    sky, unit = _sky_and_unit(raw, bad, name)
    with np.errstate(over="ignore", invalid="ignore"):
        data = np.subtract(raw, sky, dtype=dtype, casting="unsafe", order="C")
        data *= 1 / unit
    variance = None if model else stated_variance(image, unit, dtype)
    if variance is not None and np.isfinite(thinned(variance)).any():
        bad |= np.isinf(variance)
    if not max(-np.nanmin(data), np.nanmax(data)) < 1e12:
        bad |= ~(np.abs(data) < 1e12)  # fill values such as 1e38
    hidden_at = np.flatnonzero(bad)
    hidden = data.flat[hidden_at]
    data.flat[hidden_at] = 0
    if search:
        for pixels in defects.dead_pixels(data), *defects.bad_lines(data):
            bad[pixels], data[pixels] = True, 0

    means, peaks = block_summary(data)
    stated = headers.positive(image.meta, headers.SATURATION_KEYS)
    level = saturation_level(data, peaks, stated and (stated - sky) / unit)
    saturated = data >= level * (1 - 1e-6)
    # Saturated pixels that were already masked still show where flux is missing.
    saturated.flat[hidden_at] = (hidden >= level * (1 - 1e-6)) & (hidden < 1.5 * level)
    data.flat[hidden_at] = np.where(saturated.flat[hidden_at], hidden, 0)
    holes = bad & ~saturated
    bad |= saturated
    if bad.all():
        raise InputError(f"Every pixel of the {name} is masked or saturated. Check the exposure.")
    bridged = defects.bridge(data, holes, bad)
    holes[bridged[:2]] = False
    if holes.any():
        defects.fill_holes(data, holes)
    if len(bridged[0]) or holes.any():
        means, peaks = block_summary(data)

    starved = _is_starved(thinned(raw, 4000)[~thinned(bad, 4000)])
    if model:
        base, slope = (read_variance + slope * max(sky, 0)) / unit**2, slope / unit
        noise = Noise(base, slope, "caller").select(lambda term: term.astype(dtype))
    else:
        noise = infer_noise(image, data, bad, variance, sky, unit)
    return Frame(
        data, sky, unit, noise, bad, saturated, holes, bridged, level, means, peaks, starved
    )


def _is_starved(sample: Array) -> bool:
    """Whether the sky is mostly two or three values, as when it holds about a photon a pixel."""
    shares = np.sort(np.unique(sample[:4000], return_counts=True)[1]) / (len(sample[:4000]) or 1)
    return len(shares) > 1 and bool(shares[-1] > 0.3 and shares[-2] > 0.02)


def _sky_and_unit(raw: Array, bad: Array, name: str) -> tuple[float, float]:
    sample = thinned(raw)[~thinned(bad)]
    if sample.size < 100:
        sample = raw[~bad]
    if not sample.size:
        raise InputError(
            f"Every pixel of the {name} is masked, zero or not finite. "
            "Check the mask: True, or non-zero, marks a bad pixel."
        )
    sky = float(np.quantile(sample.astype(float), 0.5, method="lower"))
    if _is_starved(sample):
        sky = float(sample[sample <= np.quantile(sample, 0.99)].mean())
    spread = np.abs(sample.astype(float) - sky)
    typical = max(np.quantile(spread, 0.99), 1e-6 * np.quantile(spread, 0.9999)) or abs(sky) or 1.0
    return sky, float(2.0 ** np.round(np.log2(typical)))


def block_summary(data: Array) -> tuple[Array, Array]:
    """The mean and the maximum of each block, without hot pixels."""
    means, peaks = [], []
    for rows in strips(data.shape):
        start = max(rows.start - 1, 0)
        clean = defects.despiked(data[start : rows.stop + 1])[
            rows.start - start : rows.stop - start
        ]
        means.append(block_reduce(clean, np.add) / BLOCK**2)
        peaks.append(block_reduce(clean, np.maximum))
    return np.concatenate(means), np.concatenate(peaks)
