"""Whether a source looks like the PSF, and how much it may cost its flux if it does not."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.arrays import FWHM_PER_SIGMA, Array, distances
from ..psf.crowd import PIXEL_ERROR
from .stamp_fit import StampFit, dot

#: A source's shape is judged out to this many core radii, which is also the checking aperture.
SHAPE_REACH = 1.5
#: An excess of chi-squared, or of an aperture's flux over the PSF's, counts beyond so many sigma.
CHI2_SIGMA = 4.5
APERTURE_SIGMA = 3.5
#: A good fit leaves less than this fraction of a source, beyond what the PSF is known to leave.
MOST_MISFIT = 0.12
#: Allowances for the PSF's faults and for the light beneath a source are so many of their sigma.
ALLOWANCE_SIGMA = 3.0
#: Unexplained light moves a flux by up to its own size; this much of it is taken as one sigma.
MISFIT_ERROR = 0.5
#: A spike is matched by one pixel, or by a Gaussian of this part of the PSF's FWHM. Together
#: they fit better than the PSF does whatever is under two thirds of its width.
SPIKE_WIDTH = 0.45
#: They must win by this ratio of chi-squared and this much more, which noise does for under 1%
#: of real sources at five sigma, and for none above eight.
SPIKE_RATIO = 1.1
SPIKE_MARGIN = 5.0
#: A misfit is put down to a spike beside the source if that accounts for this part of it.
SPIKE_SHARE = 0.5


@dataclass(frozen=True)
class Shapes:
    """``spike`` and ``misfit`` are severities, which exceed one for a source that fails.

    ``error`` is what unexplained light adds to the flux's error, in steps of the noise.
    """

    spike: Array
    misfit: Array
    error: Array


def judge(
    fit: StampFit, index: Array, flux: Array, level: Array, host: Array, scatter: Array
) -> Shapes:
    """For these of the sources. ``host`` has stamps of what the subtraction may leave there."""
    psf, noise = fit.scene.psf, fit.scene.noise
    aperture = 0 if isinstance(fit.method, str) else fit.method
    inside = distances(fit.radius) <= max(SHAPE_REACH * psf.core, aperture) + 0.5
    good = fit.good[index] & inside
    roots = fit.roots[index] / scatter.astype(np.float32)[:, None, None]
    own = fit.stars[index] * flux.astype(np.float32)[:, None, None]
    residual = fit.residual[index] - level.astype(np.float32)[:, None, None]
    residual += fit.stars[index] * (fit.flux[index] - flux).astype(np.float32)[:, None, None]
    left, source, beneath = noise.whitened(np.array([residual, own, host]) * roots) * good

    count, signal = good.sum((1, 2)), dot(source, source).astype(float)
    excess = dot(left, left) - count
    chance = CHI2_SIGMA * np.sqrt(2 * count * noise.whitened_area)
    chance += ALLOWANCE_SIGMA**2 * dot(beneath, beneath)
    known = ALLOWANCE_SIGMA**2 * (psf.misfit**2 + psf.error**2 + PIXEL_ERROR**2)
    misfit = excess.clip(0) / (chance + (known + MOST_MISFIT**2) * signal)
    unexplained = np.sqrt((excess - chance - known * signal).clip(0) / signal) * np.abs(flux)

    # An aperture takes in the same light whatever the profile, so it shows a wrong PSF.
    enclosed = dot(fit.stars[index], good)
    missed = dot(residual, good) / enclosed
    variance = noise.correlated_area * dot(good, 1 / np.where(good, roots, 1) ** 2)
    variance = (variance + dot(host, good) ** 2) / enclosed**2 + (psf.error * flux) ** 2
    missed = np.sqrt((missed**2 - APERTURE_SIGMA**2 * variance).clip(0))
    misfit = np.maximum(misfit, (missed / (MOST_MISFIT * flux)) ** 2)

    # A PSF that may be a galaxy's would make a spike of every star.
    width = SPIKE_WIDTH * psf.fwhm / FWHM_PER_SIGMA * psf.confirmed
    whole = (left + source) * np.sign(flux).astype(np.float32)[:, None, None]
    as_star = (dot(left, source) + signal) ** 2 / signal
    spike = _sharp_power(whole, width) / (SPIKE_RATIO * as_star + SPIKE_MARGIN)
    beside = np.maximum(*(_sharp_power(s * left, width) for s in (1, -1)))
    spike = np.maximum(spike, np.minimum(misfit, beside / (SPIKE_SHARE * excess.clip(1))))
    return Shapes(spike, misfit, np.maximum(MISFIT_ERROR * unexplained, missed))


def _sharp_power(stamps: Array, width: float) -> Array:
    """The most chi-squared that one positive pixel, or one Gaussian of this sigma, accounts for."""
    unit = np.zeros(2 * stamps.shape[-1] + 1)
    unit[stamps.shape[-1]] = 1
    power = stamps.max((1, 2), initial=0) ** 2
    if not width:
        return power
    norm = np.sum(ndimage.gaussian_filter(unit, width) ** 2)
    smooth = ndimage.gaussian_filter(stamps, (0, width, width), mode="constant")
    return np.maximum(power, (smooth.max((1, 2), initial=0) / norm) ** 2)
