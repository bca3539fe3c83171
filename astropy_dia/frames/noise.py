"""An image's noise: from the caller, the uncertainty, the header or the pixels, in that order."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty

from ..core.arrays import Array, robust_std, thinned
from ..core.threads import by_strips
from ..io import headers
from .pixel_noise import WHITE, PixelNoise, measure_noise


@dataclass(frozen=True)
class Noise:
    """Variance as ``base + slope * signal``, with the signal counted from the sky.

    Both may be maps. ``source`` says where they came from, and ``doubt`` why a source of
    higher rank was passed over. ``grain`` correlates neighbouring pixels, as in `PixelNoise`.
    """

    base: Any
    slope: Any
    source: str
    doubt: str = ""
    grain: Array = field(default_factory=lambda: WHITE)
    #: The signal that stands for the sky.
    zero: float = 0.0

    @property
    def typical(self) -> float:
        """The variance of the sky."""
        return float(np.median(thinned(self.base, 4000)) if np.ndim(self.base) else self.base)

    @property
    def typical_slope(self) -> float:
        return float(np.median(thinned(self.slope, 4000)) if np.ndim(self.slope) else self.slope)

    def variance(self, signal: Array) -> Array:
        variance = self.slope * signal
        variance += self.base - self.slope * self.zero if self.zero else self.base
        return np.maximum(variance, 0.1 * self.base, out=variance)

    def variance_map(self, image: Array) -> Array:
        result = np.empty_like(image)

        def fill(rows: slice) -> None:
            result[rows] = self.select(lambda term: term[rows]).variance(image[rows])

        by_strips(fill, image.shape)
        return result

    def select(self, take: Any) -> "Noise":
        """The same noise on some of the pixels; ``take`` picks them from a map."""
        base, slope = (take(term) if np.ndim(term) else term for term in (self.base, self.slope))
        return replace(self, base=base, slope=slope)

    def steeper(self, change: float) -> "Noise":
        return replace(self, slope=self.slope + change)

    def scaled(self, factor: Any) -> "Noise":
        return replace(self, base=self.base * factor, slope=self.slope * factor)


def stated_variance(image: CCDData, unit: float, dtype: Any) -> Array | None:
    """The image's uncertainty as a variance, in steps of ``unit``."""
    uncertainty = image.uncertainty
    if uncertainty is None:
        return None
    power = {StdDevUncertainty: 1, InverseVariance: -2}
    exponent = next((p for cls, p in power.items() if isinstance(uncertainty, cls)), 2)
    factor = (uncertainty.unit or image.unit**exponent).to(image.unit**exponent) / unit**exponent
    with np.errstate(all="ignore"):
        return ((uncertainty.array * np.float64(factor)) ** (2 / exponent)).astype(dtype)


def infer_noise(
    image: CCDData, data: Array, bad: Array, variance: Array | None, sky: float, unit: float
) -> Noise:
    """The first credible account of the noise. ``data`` is ``(image - sky) / unit``."""
    pixels = measure_noise(data, bad)
    noise = _credible(image, data, bad, variance, sky, unit, pixels)
    if noise.source != "uncertainty" or not headers.was_resampled(image.meta):
        return replace(noise, grain=pixels.grain)
    # The stated variance is the one that counts in sums. Splines keep the noise nearly white
    # unless the pixels were made finer.
    if pixels.best**2 > 0.5 * noise.typical:
        return noise
    return replace(noise.scaled(1 / float(pixels.grain.sum()) ** 2), grain=pixels.grain)


def _credible(
    image: CCDData,
    data: Array,
    bad: Array,
    variance: Array | None,
    sky: float,
    unit: float,
    pixels: PixelNoise,
) -> Noise:
    noiseless = pixels.lowest < 1e-6 * float(data.max())
    from_header = _from_header(image, pixels, sky, unit, noiseless)
    if variance is None:
        return from_header
    stated, fault = _from_map(data, bad, variance)
    if not fault:
        at_sky = stated.typical + stated.typical_slope * pixels.signal
        if noiseless or headers.was_resampled(image.meta) or pixels.allows(at_sky):
            return stated
        fault = f"is {np.sqrt(max(at_sky, 0)) / pixels.best:.2g} times the scatter of its sky"
        if from_header.source == "pixels" and _is_weight_map(data, bad, variance):
            rescaled = stated.scaled(pixels.best**2 / stated.typical)
            return replace(rescaled, doubt=f"uncertainty {fault}, so it was rescaled")
    doubt = f"uncertainty {fault}, so the noise was taken from the {from_header.source}"
    return replace(from_header, doubt=doubt)


def _from_map(data: Array, bad: Array, variance: Array) -> tuple[Noise, str]:
    """Take out of a variance map the part that follows the data's own noise (Appendix B)."""
    valid = np.isfinite(variance) & (variance > 0)
    left, right = (..., slice(None, -1)), (..., slice(1, None))
    pairs = thinned(valid[left] & valid[right] & ~bad[left] & ~bad[right])
    if pairs.sum() < 0.1 * np.count_nonzero(~thinned(bad[left])) or not pairs.any():
        return Noise(0.0, 0.0, "uncertainty"), "is mostly zero or not finite"
    first, second = thinned(variance[left])[pairs], thinned(variance[right])[pairs]
    change, rise = second - first, thinned(data[right])[pairs] - thinned(data[left])[pairs]
    quiet = (rise != 0) & (np.abs(rise) <= np.quantile(np.abs(rise), 0.8))
    ratios = change[quiet] / rise[quiet]
    slope = float(np.median(ratios)) if len(ratios) else 0.0
    if not robust_std(ratios) < slope:
        slope = _slope_of_bright_steps(change, rise, quiet)
    base = variance - slope * data
    valid &= base > 0
    if not valid.any():
        return Noise(0.0, 0.0, "uncertainty"), "does not follow the pixels"
    base[~valid | bad] = np.median(thinned(base[valid][None], 4000))
    rough = np.median(np.abs(change - slope * rise) / (first + second)) > 0.15
    fault = "jumps from pixel to pixel, as the scatter of a few frames does" if rough else ""
    return Noise(base, slope, "uncertainty"), fault


def _slope_of_bright_steps(change: Array, rise: Array, quiet: Array) -> float:
    """The slope where an uneven flat hides it from single pairs but not from their mean."""
    if quiet.sum() < 100:
        return 0.0
    products = change[quiet] * rise[quiet]
    significant = products.mean() > 5 * products.std() / np.sqrt(len(products))
    symmetric = np.mean(products > 0) > 0.55
    return float(products.mean() / np.mean(rise[quiet] ** 2)) if significant and symmetric else 0.0


def _is_weight_map(data: Array, bad: Array, variance: Array) -> bool:
    """Whether the variance is no higher on the brightest pixels than on the rest."""
    good = ~thinned(bad) & np.isfinite(thinned(variance))
    values, variances = thinned(data)[good], thinned(variance)[good]
    bright = values >= np.quantile(values, 0.998)
    return bool(np.median(variances[bright]) < 1.2 * np.median(variances))


def _from_header(
    image: CCDData, pixels: PixelNoise, sky: float, unit: float, noiseless: bool
) -> Noise:
    measured = pixels.best**2
    read_noise = headers.positive(image.meta, headers.READ_NOISE_KEYS)
    gains = _gains(image)
    for gain in gains:
        slope = 1 / (gain * unit)
        base = ((read_noise or 0) * slope) ** 2 + max(sky, 0) / unit * slope
        if base > 0 and (noiseless or pixels.allows(base + slope * pixels.signal)):
            return Noise(base, slope, "header")
    # A sky noise under two electrons means that the image is no longer in the header's units.
    gains = [gain for gain in gains if 2 < gain * unit * pixels.best < 3000]
    if not gains:
        return Noise(measured, 0.0, "pixels")
    slope = 1 / (gains[0] * unit)
    expected = ((read_noise or 0) * slope) ** 2 + max(sky / unit + pixels.signal, 0) * slope
    sky_removed = abs(sky / unit) < 5 * pixels.highest
    if sky_removed or (read_noise is None and expected < measured < 4 * expected):
        return Noise(measured, slope, "header and pixels")
    doubt = (
        f"header's gain and read noise predict {np.sqrt(expected / measured):.2g} times the "
        "scatter of its sky, so the noise was taken from the pixels"
    )
    return Noise(measured, slope * min(measured / max(expected, 1e-300), 1), "pixels", doubt)


def _gains(image: CCDData) -> list[float]:
    """Possible numbers of electrons for one unit of the image, the likeliest first."""
    stated = [
        headers.as_number(value) for _, value in headers.lookup(image.meta, headers.GAIN_KEYS)
    ]
    gains = [gain for gain in stated if gain and gain > 0]
    if image.unit == u.electron:
        # ccdproc converts to electrons and leaves GAIN in the header as it was.
        return [1.0, *gains]
    if image.unit in (u.electron / u.s, u.adu / u.s):
        seconds = headers.positive(image.meta, headers.EXPOSURE_KEYS)
        counts = [1.0] if image.unit == u.electron / u.s else gains
        return [seconds * count for count in counts] if seconds else []
    return gains
