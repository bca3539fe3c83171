"""Simulated fields with known truth, for the demo, the tutorials and tests of your own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.typing import NDArray
from scipy import fft

from .errors import InputError

__all__ = ["SimulatedPair", "SimulatedSeries", "simulate_pair", "simulate_series"]

_Array = NDArray[Any]
_GAIN, _READ_NOISE, _SATURATION, _BETA = 2.0, 8.0, 60_000.0, 3.5
_REFERENCE_FRAMES = 16


@dataclass(frozen=True)
class SimulatedPair:
    """Two images and the truth about them, from `simulate_pair`.

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> datasets.simulate_pair().variables.colnames
    ['x', 'y', 'flux']
    """

    #: The new image.
    target: CCDData
    #: The mean of 16 exposures.
    reference: CCDData
    #: ``x, y, flux`` of the constant stars, in the target and on the reference's scale.
    stars: QTable
    #: The same for the variables, with the change in flux.
    variables: QTable
    #: The true scale factor at each pixel.
    scale: _Array


@dataclass(frozen=True)
class SimulatedSeries:
    """A run of images and the truth about them, from `simulate_series`.

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> datasets.simulate_series(frames=3, variables=2).fluxes.shape
    (3, 2)
    """

    #: The frames, in order of time.
    images: list[CCDData]
    #: A deep, sharp image with every star at its mean flux, on the first frame's grid.
    reference: CCDData
    #: ``x, y, flux`` of the constant stars, on the reference's grid and scale.
    stars: QTable
    #: The same for the variables.
    variables: QTable
    #: The variables' total fluxes, as (frame, variable).
    fluxes: u.Quantity


def simulate_pair(
    *,
    shape: tuple[int, int] = (300, 400),
    stars: int = 250,
    variables: int = 6,
    target_fwhm: float = 4.0,
    reference_fwhm: float = 3.0,
    cloud: float = 0.0,
    galaxy: bool = False,
    brightest: float = 4e5,
    seed: int = 0,
) -> SimulatedPair:
    """Draw a target and a deep reference, star by star, with photon and read noise.

    The target's transparency is 0.8, its seeing changes by a tenth across the field, and it is
    offset by a fraction of a pixel. Both images have a WCS and state their gain.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    stars, variables : int
        How many constant stars, and how many sources that change. Those alternate between new
        sources and stars that fade.
    target_fwhm, reference_fwhm : float
        The seeing, in pixels.
    cloud : float
        The fractional change of transparency across the target.
    galaxy : bool
        Whether to add a galaxy, with the first variable on it as a supernova.
    brightest : float
        The greatest flux of a star, in adu. Pixels saturate at 60,000.
    seed : int
        Of the field and of the noise.

    Returns
    -------
    SimulatedPair

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> datasets.simulate_pair(shape=(100, 120), cloud=0.2).target.shape
    (100, 120)
    """
    rng = np.random.default_rng(seed)
    x, y, flux = _field(rng, shape, stars, variables)
    flux = flux.clip(max=brightest)
    change = 10 ** rng.uniform(3.7, 4.3, variables) * np.resize([1, -1], variables)
    flux[stars:] = -3 * change.clip(max=0)
    if galaxy and variables:
        x[stars], y[stars] = shape[1] / 2 + 9.3, shape[0] / 2 + 4.6
    offset = np.array([0.3, -0.2])
    scale = (
        _transparency(*np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), shape, cloud) * 0.8
    )

    reference = _draw(shape, x, y, flux, reference_fwhm)
    seen = (flux + np.r_[np.zeros(stars), change]) * 0.8 * _transparency(x, y, shape, cloud)
    widths = target_fwhm * (1 + 0.1 * (x / shape[1] - 0.5))
    target = _draw(shape, x + offset[0], y + offset[1], seen, widths)
    if galaxy:
        reference += _galaxy(shape, reference_fwhm, 0 * offset)
        target += _galaxy(shape, target_fwhm, offset) * scale
    table = QTable(
        {"x": x + offset[0], "y": y + offset[1], "flux": np.r_[flux[:stars], change] * u.adu}
    )
    return SimulatedPair(
        target=_observe(rng, target + 400 + 300 * (0.8 - scale), 1, offset, 60_010.0),
        reference=_observe(rng, reference + 250, _REFERENCE_FRAMES, 0 * offset, 60_000.0),
        stars=table[:stars],
        variables=table[stars:],
        scale=scale,
    )


def simulate_series(
    *,
    frames: int = 12,
    shape: tuple[int, int] = (200, 200),
    stars: int = 400,
    variables: int = 3,
    fwhm: tuple[float, float] = (2.8, 4.5),
    cloud: float = 0.1,
    drift: float = 5.0,
    seed: int = 0,
) -> SimulatedSeries:
    """Draw a night's frames with changing seeing, cloud, sky and pointing.

    Parameters
    ----------
    frames : int
        How many images, a quarter of an hour apart.
    shape : (int, int)
        Rows and columns.
    stars, variables : int
        How many constant stars, and how many that vary as sine waves by 30%.
    fwhm : (float, float)
        The best and the worst seeing, in pixels.
    cloud : float
        The greatest fractional change of transparency across a frame.
    drift : float
        The greatest pointing error, in pixels.
    seed : int
        Of the field and of the noise.

    Returns
    -------
    SimulatedSeries

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> len(datasets.simulate_series(frames=5).images)
    5
    """
    rng = np.random.default_rng(seed)
    x, y, flux = _field(rng, shape, stars, variables)
    flux = flux.clip(max=4e5)
    flux[stars:] = 10 ** rng.uniform(4.5, 5, variables)
    cycles, phases = rng.uniform(1, 2, variables), rng.uniform(size=variables)
    waves = np.sin(2 * np.pi * (np.arange(frames)[:, None] / frames * cycles + phases))
    fluxes = flux[stars:] * (1 + 0.3 * waves)
    images = []
    for index in range(frames):
        offset = rng.uniform(-drift, drift, 2) * (index > 0)
        clear = rng.uniform(0.6, 1) * _transparency(x, y, shape, cloud * rng.uniform(-1, 1))
        seen = np.r_[flux[:stars], fluxes[index]] * clear
        light = _draw(shape, x + offset[0], y + offset[1], seen, rng.uniform(*fwhm))
        images.append(_observe(rng, light + rng.uniform(300, 500), 1, offset, 60_010 + index / 96))
    deep = _draw(shape, x, y, flux, 0.97 * fwhm[0]) + 250
    reference = _observe(rng, deep, _REFERENCE_FRAMES, np.zeros(2), 60_000.0)
    table = QTable({"x": x, "y": y, "flux": flux * u.adu})
    return SimulatedSeries(images, reference, table[:stars], table[stars:], fluxes * u.adu)


def _field(rng: np.random.Generator, shape: tuple[int, int], stars: int, variables: int) -> _Array:
    """Positions and power-law fluxes; the variables come last and keep clear of the edges."""
    if np.shape(shape) != (2,) or min(shape) < 16 or min(stars, variables) < 0:
        raise InputError("shape must be two sides of at least 16, and the counts not negative.")
    size = np.array(shape[::-1])[:, None]
    border = np.minimum(25, size / 4)
    points = np.c_[
        rng.uniform(0, size - 1, (2, stars)), rng.uniform(border, size - border, (2, variables))
    ]
    flux = 1500 * rng.uniform(size=stars + variables) ** -1.5
    return np.vstack([points, flux])


def _transparency(x: _Array, y: _Array, shape: tuple[int, int], cloud: float) -> _Array:
    eta, xi = x / shape[1] - 0.5, y / shape[0] - 0.5
    return 1 + cloud * (0.7 * eta - 0.4 * xi - 0.8 * eta * xi - 0.5 * xi**2)


def _draw(shape: tuple[int, int], x: Any, y: Any, flux: Any, fwhm: Any) -> _Array:
    """Moffat stars, integrated over the pixels where they are sharp enough for it to matter."""
    radius = int(7 * np.max(fwhm, initial=1)) + 2
    fine = 3 if np.min(fwhm, initial=9) < 2.5 else 1
    steps = (np.arange((2 * radius + 1) * fine) + 0.5) / fine - 0.5 - radius
    image = np.zeros(np.add(shape, 4 * radius))
    for x0, y0, total, width in np.broadcast(x, y, flux, fwhm):
        if -radius < x0 < shape[1] + radius - 1 and -radius < y0 < shape[0] + radius - 1:
            column, row = round(x0), round(y0)
            core = (width / 2) ** 2 / (2 ** (1 / _BETA) - 1)
            star = (
                1 + ((steps + column - x0) ** 2 + (steps + row - y0)[:, None] ** 2) / core
            ) ** -_BETA
            star = star.reshape(2 * radius + 1, fine, -1, fine).mean((1, 3))
            window = np.s_[
                row + radius : row + 3 * radius + 1, column + radius : column + 3 * radius + 1
            ]
            image[window] += star * total * (_BETA - 1) / (np.pi * core)
    return image[2 * radius : -2 * radius, 2 * radius : -2 * radius]


def _galaxy(shape: tuple[int, int], fwhm: float, offset: _Array) -> _Array:
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2
    radius, angle = np.hypot(x, 1.5 * y), np.arctan2(1.5 * y, x)
    arms = 1 + 0.4 * np.cos(2 * angle - 4 * np.log1p(radius / 5))
    light = 900 * np.exp(-radius / 16) * arms + 5000 * np.exp(-radius / 2.5)
    star = _draw(shape, shape[1] // 2 + offset[0], shape[0] // 2 + offset[1], 1, fwhm)
    return fft.irfft2(fft.rfft2(light) * fft.rfft2(fft.ifftshift(star)), shape)


def _observe(
    rng: np.random.Generator, light: _Array, frames: int, offset: _Array, mjd: float
) -> CCDData:
    gain, read_noise = _GAIN * frames, _READ_NOISE * frames**0.5
    electrons = rng.poisson(light.clip(0) * gain) + rng.normal(0, read_noise, light.shape)
    data = np.minimum(electrons / gain, _SATURATION).astype(np.float32)
    cards = {
        "GAIN": gain,
        "RDNOISE": read_noise,
        "SATURATE": _SATURATION,
        "EXPTIME": 60.0,
        "MJD-OBS": mjd,
    }
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 2.0]
    wcs.wcs.cdelt, wcs.wcs.crpix = (
        [-0.4 / 3600, 0.4 / 3600],
        np.array(light.shape[::-1]) / 2 + offset,
    )
    return CCDData(data, unit="adu", meta=fits.Header(cards), wcs=wcs)
