"""Simulated fields with known truth, for the demo, the tutorials and tests of your own."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData
from astropy.table import QTable
from numpy.typing import NDArray

from ..errors import InputError
from ..io.kinds import Length
from ..validation import in_pixels, positive_number
from .drawing import GAIN, PIXEL, moffat_stars, observe, random_field, spiral_galaxy, transparency

__all__ = ["SimulatedPair", "SimulatedSeries", "simulate_pair", "simulate_series"]

#: The reference is a deep stack under a dark sky, in adu, taken ten days before the others.
_REFERENCE_FRAMES, _REFERENCE_SKY, _REFERENCE_MJD = 16, 250, 60_000.0
_MJD, _FRAMES_A_DAY = _REFERENCE_MJD + 10, 96
#: A star of this flux, in adu, stays below saturation in the default seeing.
_BRIGHTEST = 4e5
#: A pair's target: its transparency, its sky in adu, and what opaque cloud would add to that.
_CLEAR, _SKY, _CLOUD_GLOW = 0.8, 400, 300
#: Its offset in pixels, and its seeing's fractional change across the field.
_OFFSET, _SEEING_SLOPE = (0.3, -0.2), 0.1
#: Its variables change by 10 to these powers of adu, and those that fade lose one part in three.
_CHANGES, _FADING = (3.7, 4.3), 3
#: Its supernova lies this many pixels from the nucleus, on the disc.
_SUPERNOVA = 9.3, 4.6
#: A series' variables: 10 to these powers of adu, and their fractional amplitude.
_VARIABLE_FLUXES, _AMPLITUDE = (4.5, 5), 0.3
#: Its ranges of transparency and of sky, and its reference's share of the best seeing.
_TRANSPARENCIES, _SKIES, _SHARPER = (0.6, 1), (300, 500), 0.97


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
    scale: NDArray[np.float64]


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
    target_fwhm: Length = 4.0,
    reference_fwhm: Length = 3.0,
    cloud: float = 0.0,
    galaxy: bool = False,
    brightest: float | u.Quantity = _BRIGHTEST,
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
    target_fwhm, reference_fwhm : float or `~astropy.units.Quantity`
        The seeing, in pixels or as an angle. A pixel spans 0.4 arcseconds.
    cloud : float
        The fractional change of transparency across the target.
    galaxy : bool
        Whether to add a galaxy, with the first variable on it as a supernova.
    brightest : float or `~astropy.units.Quantity`
        The greatest flux of a star, in adu or electrons. Pixels saturate at 60,000 adu.
    seed : int
        Of the field and of the noise.

    Returns
    -------
    SimulatedPair

    See Also
    --------
    simulate_series : A run of frames of one field.

    Notes
    -----
    Stars have a round Moffat profile of index 3.5. The detector has a gain of 2 electrons an
    adu and a read noise of 8 electrons, and no defects. Real images are harder than these.

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> datasets.simulate_pair(shape=(100, 120), cloud=0.2).target.shape
    (100, 120)
    """
    rng = np.random.default_rng(seed)
    x, y, flux = random_field(rng, shape, stars, variables)
    target_fwhm = _pixels("target_fwhm", target_fwhm)
    reference_fwhm = _pixels("reference_fwhm", reference_fwhm)
    flux = flux.clip(max=_adu("brightest", brightest))
    change = 10 ** rng.uniform(*_CHANGES, variables) * np.resize([1, -1], variables)
    flux[stars:] = -_FADING * change.clip(max=0)
    if galaxy and variables:
        x[stars], y[stars] = np.array(shape[::-1]) / 2 + _SUPERNOVA
    offset = np.array(_OFFSET)
    scale = _CLEAR * transparency(np.arange(shape[1]), np.arange(shape[0])[:, None], shape, cloud)

    reference = moffat_stars(shape, x, y, flux, reference_fwhm)
    seen = (flux + np.r_[np.zeros(stars), change]) * _CLEAR * transparency(x, y, shape, cloud)
    widths = target_fwhm * (1 + _SEEING_SLOPE * (x / shape[1] - 0.5))
    target = moffat_stars(shape, x + offset[0], y + offset[1], seen, widths)
    if galaxy:
        reference += spiral_galaxy(shape, reference_fwhm, 0 * offset)
        target += spiral_galaxy(shape, target_fwhm, offset) * scale
    table = QTable(
        {"x": x + offset[0], "y": y + offset[1], "flux": np.r_[flux[:stars], change] * u.adu}
    )
    return SimulatedPair(
        target=observe(rng, target + _SKY + _CLOUD_GLOW * (_CLEAR - scale), 1, offset, _MJD),
        reference=_reference(rng, reference),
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
    fwhm: tuple[Length, Length] | u.Quantity = (2.8, 4.5),
    cloud: float = 0.1,
    drift: Length = 5.0,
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
    fwhm : (float, float) or `~astropy.units.Quantity`
        The best and the worst seeing, in pixels or as angles. A pixel spans 0.4 arcseconds.
    cloud : float
        The greatest fractional change of transparency across a frame.
    drift : float or `~astropy.units.Quantity`
        The greatest pointing error, in pixels or as an angle.
    seed : int
        Of the field and of the noise.

    Returns
    -------
    SimulatedSeries

    See Also
    --------
    simulate_pair : Describes the stars and the detector.

    Examples
    --------
    >>> from astropy_dia import datasets
    >>> len(datasets.simulate_series(frames=5).images)
    5
    """
    rng = np.random.default_rng(seed)
    x, y, flux = random_field(rng, shape, stars, variables)
    best, worst = (_pixels("fwhm", width) for width in fwhm)
    drift = _pixels("drift", abs(drift), zero=True)
    flux = flux.clip(max=_BRIGHTEST)
    flux[stars:] = 10 ** rng.uniform(*_VARIABLE_FLUXES, variables)
    cycles, phases = rng.uniform(1, 2, variables), rng.uniform(size=variables)
    waves = np.sin(2 * np.pi * (np.arange(frames)[:, None] / frames * cycles + phases))
    fluxes = flux[stars:] * (1 + _AMPLITUDE * waves)
    images = []
    for index in range(frames):
        offset = rng.uniform(-drift, drift, 2) * (index > 0)
        clear = rng.uniform(*_TRANSPARENCIES) * transparency(
            x, y, shape, cloud * rng.uniform(-1, 1)
        )
        seen = np.r_[flux[:stars], fluxes[index]] * clear
        light = moffat_stars(shape, x + offset[0], y + offset[1], seen, rng.uniform(best, worst))
        light += rng.uniform(*_SKIES)
        images.append(observe(rng, light, 1, offset, _MJD + index / _FRAMES_A_DAY))
    reference = _reference(rng, moffat_stars(shape, x, y, flux, _SHARPER * best))
    table = QTable({"x": x, "y": y, "flux": flux * u.adu})
    return SimulatedSeries(images, reference, table[:stars], table[stars:], fluxes * u.adu)


def _reference(rng: np.random.Generator, light: NDArray[np.float64]) -> CCDData:
    return observe(rng, light + _REFERENCE_SKY, _REFERENCE_FRAMES, np.zeros(2), _REFERENCE_MJD)


def _pixels(name: str, length: Length, zero: bool = False) -> float:
    if isinstance(length, u.Quantity) and length.unit.is_equivalent(u.deg):
        length = (length / PIXEL).to(u.one)
    return positive_number(name, in_pixels(name, length), zero=zero)


def _adu(name: str, flux: float | u.Quantity) -> float:
    if not isinstance(flux, u.Quantity):
        return flux
    if flux.unit not in (u.adu, u.electron):
        raise InputError(f"{name} must be in adu or electron, not {flux.unit}.")
    return float(flux.value) / (GAIN if flux.unit == u.electron else 1)
