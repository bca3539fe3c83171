"""Finding sources of both signs in the score image."""

from dataclasses import replace

import numpy as np

from ..core.arrays import FWHM_PER_SIGMA, Array, nearest
from ..psf.blends import first_twins
from ..psf.selection import bright_peaks
from ..psf.stamps import peaks
from .fluxes import LEVERAGE_SIGMA, Fluxes
from .forced import fitted_positions
from .photometry import Photometer
from .policy import Finding, marks, passing
from .vetting import BATCH, severities

#: A peak leads all pixels within this many FWHM; two stars any closer make only one.
PEAK_SEPARATION = 0.8
#: A fitted position stays within this many FWHM of its peak, or this many pixels if that is more.
PEAK_TOLERANCE = (0.5, 0.8)
#: A peak is dropped if its neighbours and its background leave less than this part of the
#: threshold. For a lone source the two significances agree to within that.
LEAST_LEFT = 0.9
#: Those that are left are measured again without them, up to this many times in all.
ROUNDS = 2
#: A source of this significance is as likely to be noise as not, in a typical search.
EVEN_SIGMA = 4.5
#: Clutter is counted between these significances. On real frames its number falls by a factor of
#: e in this much more.
CLUTTER_BAND, CLUTTER_LENGTH = (4.0, 5.0), 0.65
#: It counts beyond this many sigma of what noise gives, and the other tests let this share pass.
CLUTTER_SIGMA, CLUTTER_PASSING = 2.0, 0.3
#: A peak is its host's affair if that may leave this part of the noise.
ON_HOST = 0.3


def find_candidates(
    photometer: Photometer, threshold: float, clutter: float | None = None
) -> tuple[Array, Array, Fluxes]:
    """x, y and fluxes of the score's peaks, with their flags and reliability.

    ``clutter`` is the `clutter_level`, if that is known already.
    """
    fwhm = photometer.fwhm
    x, y = peaks(photometer.score, threshold, PEAK_SEPARATION * fwhm)
    limit = max(PEAK_TOLERANCE[0] * fwhm, PEAK_TOLERANCE[1])
    x, y, _ = fitted_positions(photometer, x, y, limit)
    distinct = first_twins(x, y, fwhm) == np.arange(len(x))
    x, y = x[distinct], y[distinct]
    for _ in range(ROUNDS):
        fluxes = photometer.measure(x, y, "optimal", together=True)
        # Among those that go are the rings and side lobes of bright sources.
        kept = np.abs(fluxes.flux) > LEAST_LEFT * threshold * fluxes.noise
        x, y, fluxes = x[kept], y[kept], fluxes[kept]
        if kept.all():
            break

    clutter = clutter_level(photometer) if clutter is None else clutter
    # What a host leaves can lift a warm pixel over that level.
    doubt = np.hypot(fluxes.noise, fluxes.host_error)
    commonplace = {Finding.COMMONPLACE: clutter * doubt / np.abs(fluxes.flux)}
    found = marks(severities(photometer, x, y, fluxes) | commonplace)
    reliability = fluxes.reliability * passing(EVEN_SIGMA * fluxes.noise / np.abs(fluxes.flux))
    reliability *= found.reliability
    return x, y, replace(fluxes, flags=fluxes.flags | found.flags, reliability=reliability)


def position_error(fwhm: float, snr: Array | float) -> Array:
    """Along one axis, for a Gaussian star on an even sky (King 1983)."""
    return np.sqrt(2) * fwhm / FWHM_PER_SIGMA / np.abs(snr)


def clutter_level(photometer: Photometer) -> float:
    """The significance that the frame's own artefacts reach, if that is more than noise does.

    Warm pixels and flat-field errors give a score heavy tails, which its scatter does not show.
    They show as a surplus of peaks just short of the usual threshold, on blank sky.
    """
    x, y = peaks(photometer.score, CLUTTER_BAND[0], photometer.fwhm)
    faint = np.flatnonzero(np.abs(photometer.score[nearest(y), nearest(x)]) < CLUTTER_BAND[1])
    # The density of a Gaussian field's peaks of both signs (Bond and Efstathiou 1987).
    heights, cells = np.array(CLUTTER_BAND), np.sum(~photometer.mask) / photometer.psf.area
    expected = -np.diff(np.sqrt(2 / np.pi) * cells * heights * np.exp(-(heights**2) / 2))[0]
    allowed = expected + CLUTTER_SIGMA * np.sqrt(expected + 1)
    if len(faint) <= allowed + 1:
        return 0.0
    some = faint[:: len(faint) // BATCH + 1]
    fluxes = photometer.measure(x[some], y[some], "optimal", sways=False)
    blank = np.mean(fluxes.host_error < ON_HOST * fluxes.noise)
    surplus = CLUTTER_PASSING * (len(faint) * blank - allowed)
    return CLUTTER_BAND[1] + CLUTTER_LENGTH * float(np.log(surplus)) if surplus > 1 else 0.0


def bright_leverages(photometer: Photometer) -> Array:
    """`Absorption.to_store` of whatever is bright, in the difference or in the reference."""
    changed = peaks(photometer.score, LEVERAGE_SIGMA / 2, PEAK_SEPARATION * photometer.fwhm)
    stars = bright_peaks(photometer.subtraction.model, photometer.mask)
    return photometer.absorption.to_store(*np.hstack([changed, stars]).astype(float))
