"""Telling real point sources from artefacts, by what lies around them.

Each test gives a severity, which sets its flag if it exceeds one.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import MAD_TO_SIGMA, Array, cutouts, disc, distances, nearest
from ..core.threads import parallel_map, pieces
from ..flags import PixelFlag
from .photometry import LEAST_LEFTOVER, Fluxes, Photometer
from .policy import Finding

#: A dipole's other lobe lies within this many core radii, or at least so many pixels. It has
#: this significance, which chance seldom reaches there, and this part of the candidate's.
DIPOLE_REACH = (1.6, 3.0)
DIPOLE_SIGMA = 3.7
DIPOLE_RATIO = 0.35
#: A track has at least the first of these numbers of masked pixels within the first of these
#: distances, and between the other two within the second.
TRACK_PIXELS, TRACK_REACH = (2, 3, 12), (3.0, 9.0)
#: What masking leaves of it stays below this significance; a brighter one fails on its shape.
TRACK_SIGMA = 15.0
#: A trail is sought along this many rays, at these distances in core radii.
TRAIL_RAYS = 90
TRAIL_STEPS = np.linspace(2, 9, 12)
#: Three quarters of a ray exceed this significance, and this part of the candidate's.
TRAIL_SIGMA = 1.8
TRAIL_RATIO = 0.2
#: A row of separate sources is no trail: its quartiles differ by more than this ratio and margin.
TRAIL_EVENNESS = (2.5, 2.0)
#: A star's residual may lie this many core radii from it.
HOST_REACH = 1.2
#: Out to this many, where its light barely fixes the kernel, it may leave this part of its flux.
WING_REACH = 3.5
WING_RESIDUAL = 0.005
#: From this many on, that part falls as the square of the distance.
WING_START = 1.5
#: The fit would have mended a residual there of more than this significance.
WING_SIGMA = 12.0
#: The sky is this quantile of the pixels within that reach.
SKY_QUANTILE = 0.3
#: A change must be this many times what the light beneath it is expected to leave.
HOST_SIGMA = 4.5
#: Within this many core radii of saturation, a candidate needs this significance.
SATURATION_REACH = 5.0
SATURATION_SIGMA = 10.0
#: Within this many core radii, one this many times stronger may leave as much through its PSF.
OUTSHINING_REACH = 3.0
OUTSHINING_RATIO = 15.0
#: Between these numbers of core radii, blank sky's score scatters by less than this. Where it
#: scatters by more, as in a kernel's ripples, a candidate must be this many times that.
RIPPLE_RING = (1.5, 3.5)
QUIET = 1.6
RIPPLE_SIGMA = 6.0
#: Candidates are vetted this many at a time, to bound the memory.
BATCH = 250


def severities(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> dict[Finding, Array]:
    tests = {
        Finding.TOO_SHARP: _rest_of_track,
        Finding.OPPOSITE_LOBE: _dipole,
        Finding.ON_A_LINE: _trail,
        Finding.LEFT_BY_STARS: _star_residual,
    }
    parts = parallel_map(
        lambda i: [test(photometer, x[i], y[i], fluxes[i]) for test in tests.values()],
        pieces(len(x), BATCH),
    )
    return dict(zip(tests, np.hstack([np.empty((len(tests), 0)), *parts]), strict=True))


def _around(image: Array, x: Array, y: Array, radius: float) -> Array:
    footprint = disc(radius)
    return cutouts(image, nearest(x), nearest(y), len(footprint) // 2)[:, footprint]


def _rest_of_track(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> Array:
    """A cosmic ray whose sharpest pixels were masked leaves the others beside them."""
    flags, reach = photometer.subtraction.flags, min(photometer.psf.core, TRACK_REACH[0])
    near, around = (
        np.count_nonzero(_around(flags, x, y, radius) & np.uint8(PixelFlag.DEFECT), axis=1)
        for radius in (reach, TRACK_REACH[1])
    )
    # A bad column goes on, and a star may well lie across it.
    is_track = (near >= TRACK_PIXELS[0]) & (around >= TRACK_PIXELS[1]) & (around <= TRACK_PIXELS[2])
    return is_track * TRACK_SIGMA * fluxes.noise / np.abs(fluxes.flux)


def _dipole(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> Array:
    """A lobe of the other sign lies near."""
    snr = fluxes.flux / fluxes.noise
    radius = max(DIPOLE_REACH[0] * photometer.psf.core, DIPOLE_REACH[1])
    opposite = (-np.sign(snr)[:, None] * _around(photometer.score, x, y, radius)).max(1)
    return opposite.clip(0) / np.maximum(DIPOLE_SIGMA, DIPOLE_RATIO * np.abs(snr))


def _trail(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> Array:
    """The score stays high along a ray that leads well clear of the source."""
    snr = fluxes.flux / fluxes.noise
    angles = np.linspace(0, 2 * np.pi, TRAIL_RAYS, endpoint=False)[:, None]
    steps = photometer.psf.core * TRAIL_STEPS
    rays = [y[:, None, None] + steps * np.sin(angles), x[:, None, None] + steps * np.cos(angles)]
    along = np.sign(snr)[:, None, None] * ndimage.map_coordinates(photometer.score, rays, order=0)
    low, high = np.quantile(along, [0.25, 0.75], axis=2)
    even = high < TRAIL_EVENNESS[0] * low + TRAIL_EVENNESS[1]
    return (low * even).max(1).clip(0) / np.maximum(TRAIL_SIGMA, TRAIL_RATIO * np.abs(snr))


def _star_residual(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> Array:
    """Small beside the light beneath it, a saturated star, a far stronger change or ripples."""
    subtraction, psf, flux = photometer.subtraction, photometer.psf, np.abs(fluxes.flux)
    wide = _around(subtraction.model, x, y, WING_REACH * psf.core)
    sky = np.quantile(wide, SKY_QUANTILE, axis=1)
    light = _around(subtraction.model, x, y, HOST_REACH * psf.core) - sky[:, None]
    footprint, middle = disc(HOST_REACH * psf.core), np.array(psf.shape[::-1])[:, None] / 2
    profile = psf.draw(middle[0], middle[1], np.zeros(1), np.zeros(1), len(footprint) // 2)[
        0, footprint
    ]
    # A star's residual is broader than the star, so it lies between these two measures of it.
    brightest, beneath = light.max(1) / profile.max(), light @ profile / (profile @ profile)
    scale = np.abs(subtraction.solution.scale_at(x, y))
    star = np.sqrt(np.abs(brightest * beneath)) / scale
    reach = disc(WING_REACH * psf.core)
    fading = np.maximum(distances(len(reach) // 2)[reach] / (WING_START * psf.core), 1) ** -2
    beside = ((wide - sky[:, None]) * fading.astype(np.float32)).max(1)
    in_wings = WING_RESIDUAL * beside / profile.max() / scale / flux
    nearby = photometer.witnesses.at(x, y, photometer.colour_scatter)
    expected = np.hypot(fluxes.host_error, star * np.maximum(nearby.mimic, LEAST_LEFTOVER))
    # Noise and a residual may add up to a candidate, but noise alone is the threshold's affair.
    hosted = HOST_SIGMA * np.hypot(expected, np.minimum(fluxes.noise, 2 * expected)) / flux

    snr = flux / fluxes.noise
    in_wings = np.minimum(in_wings, WING_SIGMA / snr)
    flags = _around(subtraction.flags, x, y, SATURATION_REACH * psf.core)
    saturated = (flags & np.uint8(PixelFlag.SATURATED)).any(1) * SATURATION_SIGMA / snr
    strongest = np.abs(_around(photometer.score, x, y, OUTSHINING_REACH * psf.core)).max(1)
    outshone = strongest / (OUTSHINING_RATIO * snr)

    inner, outer = (reach * psf.core for reach in RIPPLE_RING)
    around = _around(photometer.score, x, y, outer)
    ring = distances(len(disc(outer)) // 2)[disc(outer)] > inner
    ripples = MAD_TO_SIGMA * np.median(np.abs(around[:, ring]), axis=1)
    rippled = RIPPLE_SIGMA * np.where(ripples > QUIET, ripples, 0) / snr
    return np.max([hosted, in_wings, saturated, outshone, rippled], axis=0)
