"""Finding sources of both signs in the score image."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..psf.blends import first_twins
from ..psf.selection import bright_peaks
from ..psf.stamps import peaks
from .fluxes import LEVERAGE_SIGMA, Fluxes
from .forced import fitted_positions
from .photometry import Photometer
from .policy import marks, passing
from .vetting import severities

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


def find_candidates(photometer: Photometer, threshold: float) -> tuple[Array, Array, Fluxes]:
    """x, y and fluxes of the score's peaks, with their flags and reliability."""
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

    found = marks(severities(photometer, x, y, fluxes))
    reliability = fluxes.reliability * passing(EVEN_SIGMA * fluxes.noise / np.abs(fluxes.flux))
    reliability *= found.reliability
    return x, y, replace(fluxes, flags=fluxes.flags | found.flags, reliability=reliability)


def bright_leverages(photometer: Photometer) -> Array:
    """`Absorption.to_store` of whatever is bright, in the difference or in the reference."""
    changed = peaks(photometer.score, LEVERAGE_SIGMA / 2, PEAK_SEPARATION * photometer.fwhm)
    stars = bright_peaks(photometer.subtraction.model, photometer.mask)
    return photometer.absorption.to_store(*np.hstack([changed, stars]).astype(float))
