"""The simulated telescope: its stars, galaxy, cloud and detector."""

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..errors import InputError

Array = NDArray[np.float64]

#: An ordinary 16-bit CCD: electrons an adu, electrons, adu, and the angle that a pixel spans.
GAIN, READ_NOISE, SATURATION = 2.0, 8.0, 60_000.0
PIXEL = 0.4 * u.arcsec
#: The Moffat index of ordinary seeing.
_BETA = 3.5
#: Stars are drawn out to this many FWHM, beyond which lies under 0.02% of their light.
_REACH = 7
#: Below this FWHM a pixel's centre does not stand for the pixel, so each side is split in three.
_SHARP, _SUBPIXELS = 2.5, 3
#: The faintest star, in adu, is a 10-sigma source, and fluxes follow a power law of this index.
_FAINTEST, _FLUX_INDEX = 1500, -1.5
#: Variables keep this many pixels from the edges, so that drift does not take them off a frame.
_BORDER = 25
#: A smaller image, in pixels, has no room for a star and its sky.
_LEAST_SIDE = 16
#: The galaxy's disc and bulge, each as a central brightness in adu and a scale length in pixels.
_DISC, _BULGE = (900, 16), (5000, 2.5)
#: Its axis ratio; its two arms' contrast and winding, and the radius at which that sets in.
_AXIS_RATIO, _ARM_CONTRAST, _WINDING, _ARM_START = 1.5, 0.4, 4, 5


def random_field(
    rng: np.random.Generator, shape: tuple[int, int], stars: int, variables: int
) -> Array:
    """Rows of x, y and flux. The variables come last."""
    if np.shape(shape) != (2,) or min(shape) < _LEAST_SIDE or min(stars, variables) < 0:
        raise InputError(
            f"shape must be two sides of at least {_LEAST_SIDE}, and the counts not negative."
        )
    size = np.array(shape[::-1])[:, None]
    border = np.minimum(_BORDER, size / 4)
    points = np.c_[
        rng.uniform(0, size - 1, (2, stars)), rng.uniform(border, size - border, (2, variables))
    ]
    return np.vstack([points, _FAINTEST * rng.uniform(size=stars + variables) ** _FLUX_INDEX])


def transparency(x: NDArray, y: NDArray, shape: tuple[int, int], cloud: float) -> Array:
    """An arbitrary quadratic that is one at the centre and spans about ``cloud``."""
    eta, xi = x / shape[1] - 0.5, y / shape[0] - 0.5
    return 1 + cloud * (0.7 * eta - 0.4 * xi - 0.8 * eta * xi - 0.5 * xi**2)


def moffat_stars(
    shape: tuple[int, int], x: ArrayLike, y: ArrayLike, flux: ArrayLike, fwhm: Array | float
) -> Array:
    """Integrated over the pixels where they are sharp enough for it to matter."""
    radius = int(_REACH * np.max(fwhm, initial=1)) + 2
    fine = _SUBPIXELS if np.min(fwhm, initial=np.inf) < _SHARP else 1
    steps = (np.arange((2 * radius + 1) * fine) + 0.5) / fine - 0.5 - radius
    image = np.zeros(np.add(shape, 4 * radius))
    for x0, y0, total, width in np.broadcast(x, y, flux, fwhm):
        if -radius < x0 < shape[1] + radius - 1 and -radius < y0 < shape[0] + radius - 1:
            column, row = round(x0), round(y0)
            core = (width / 2) ** 2 / (2 ** (1 / _BETA) - 1)
            squared = (steps + column - x0) ** 2 + (steps + row - y0)[:, None] ** 2
            star = ((1 + squared / core) ** -_BETA).reshape(2 * radius + 1, fine, -1, fine)
            window = np.s_[
                row + radius : row + 3 * radius + 1, column + radius : column + 3 * radius + 1
            ]
            image[window] += star.mean((1, 3)) * total * (_BETA - 1) / (np.pi * core)
    return image[2 * radius : -2 * radius, 2 * radius : -2 * radius]


def spiral_galaxy(shape: tuple[int, int], fwhm: float, offset: Array) -> Array:
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2
    radius, angle = np.hypot(x, _AXIS_RATIO * y), np.arctan2(_AXIS_RATIO * y, x)
    arms = 1 + _ARM_CONTRAST * np.cos(2 * angle - _WINDING * np.log1p(radius / _ARM_START))
    disc, bulge = (peak * np.exp(-radius / length) for peak, length in (_DISC, _BULGE))
    star = moffat_stars(shape, shape[1] // 2 + offset[0], shape[0] // 2 + offset[1], 1, fwhm)
    return fft.irfft2(fft.rfft2(disc * arms + bulge) * fft.rfft2(fft.ifftshift(star)), shape)


def observe(
    rng: np.random.Generator, light: Array, frames: int, offset: Array, mjd: float
) -> CCDData:
    """The mean of so many exposures, with its header and WCS."""
    gain, read_noise = GAIN * frames, READ_NOISE * frames**0.5
    electrons = rng.poisson(light.clip(0) * gain) + rng.normal(0, read_noise, light.shape)
    data = np.minimum(electrons / gain, SATURATION).astype(np.float32)
    cards = {
        "GAIN": gain,
        "RDNOISE": read_noise,
        "SATURATE": SATURATION,
        "EXPTIME": 60.0,
        "MJD-OBS": mjd,
    }
    wcs, degrees = WCS(naxis=2), PIXEL.value / 3600
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 2.0]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-degrees, degrees], np.array(light.shape[::-1]) / 2 + offset
    return CCDData(data, unit="adu", meta=fits.Header(cards), wcs=wcs)
