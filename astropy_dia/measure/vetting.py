"""Telling real point sources from artefacts, by what lies around them and in the two inputs.

Each test gives a severity, which sets its flag if it exceeds one.
"""

from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, cutouts, disc, distances, nearest
from ..core.threads import parallel_map, pieces
from ..flags import PixelFlag
from .fluxes import Fluxes
from .photometry import Photometer
from .policy import Finding

#: A candidate's surroundings reach this many core radii. Its sky is judged beyond the second.
REACH, SKY_REACH = 3.0, 1.5
#: That sky is the lowest of this many sectors, so that no slope or neighbour makes a hole.
SECTORS = 8
#: Light is missing from an input if this part of the change lies below that input's sky.
MISSING_SHARE = 0.5
#: With this share of the pixels beside it unseen, a candidate may be the rim of anything.
MOST_UNSEEN = 0.12
#: A dipole's other lobe lies within this many core radii, or at least so many pixels. It has
#: this significance, which chance seldom reaches there, and this part of the candidate's.
DIPOLE_REACH, DIPOLE_SIGMA, DIPOLE_RATIO = (1.6, 3.0), 3.7, 0.35
#: No misalignment leaves lobes of this share of a star. Such a source moved, and is only just
#: flagged, so that it ranks above the artefacts.
MOVED_SHARE, JUST_FLAGGED = 0.4, 1.02
#: A trail is sought along this many rays, at these distances in core radii.
TRAIL_RAYS, TRAIL_STEPS = 90, np.linspace(2, 9, 12)
#: Three quarters of a ray exceed this significance, and this part of the candidate's.
TRAIL_SIGMA, TRAIL_RATIO = 1.8, 0.2
#: A row of separate sources is no trail: its quartiles differ by more than this ratio and margin.
TRAIL_EVENNESS = (2.5, 2.0)
#: A change must exceed what the subtraction may leave at its place by so much that this many of
#: a field's stars would do so by chance. A field counts as having a number within this range.
FALSE_RESIDUALS, STARS_AT_RISK = 0.008, (15, 120)
#: A curved background is fitted out to this many core radii. It may take up this share of a
#: candidate, as it does of one star in forty at five sigma.
CURVED_REACH, MOST_BROAD = 1.6, 0.55
#: Out to this many core radii, where its light barely fixes the kernel, a star may leave this part
#: of itself. The fit would have mended a residual there of more than this significance.
WING_REACH, WING_RESIDUAL, WING_SIGMA = 5.0, 0.005, 2.2
#: Candidates are vetted this many at a time, to bound the memory.
BATCH = 250


def severities(photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> dict[Finding, Array]:
    parts = parallel_map(
        lambda part: _Candidates(photometer, x[part], y[part], fluxes[part]).severities(),
        pieces(len(x), BATCH) or [slice(0)],
    )
    return {finding: np.concatenate([part[finding] for part in parts]) for finding in parts[0]}


class _Candidates:
    def __init__(self, photometer: Photometer, x: Array, y: Array, fluxes: Fluxes) -> None:
        self.photometer, self.x, self.y, self.fluxes = photometer, x, y, fluxes
        self.subtraction, self.psf = photometer.subtraction, photometer.psf
        self.sign, self.snr = np.sign(fluxes.flux)[:, None], np.abs(fluxes.flux) / fluxes.noise
        #: The size of each change on the difference's own scale.
        self.change = np.abs(fluxes.flux * self.subtraction.solution.scale_at(x, y))

    def severities(self) -> dict[Finding, Array]:
        return {
            Finding.OPPOSITE_LOBE: self.dipole(),
            Finding.NO_POINT: (1 - self.point_like[1]).clip(0) / MOST_BROAD,
            Finding.ON_A_LINE: self.trail(),
            Finding.AT_A_RIM: self.unseen_share() / MOST_UNSEEN,
            Finding.HOLE: (-self.steady_light / (MISSING_SHARE * self.change)).clip(0),
            Finding.LEFT_OVER: self.residual(),
        }

    def around(self, image: Array, radius: float, fill: float = 0) -> Array:
        footprint = disc(radius)
        place = nearest(self.x), nearest(self.y), len(footprint) // 2
        return cutouts(image, *place, fill)[:, footprint]

    @cached_property
    def steady_light(self) -> Array:
        """The flux of a point here in the input that has less of it, on the difference's scale.

        Light only adds to the sky. A hole in one input leaves the same difference as a new source
        in the other, but makes this negative.
        """
        x, y, radius = self.x, self.y, int(np.ceil(REACH * self.psf.core))
        place, radii = (nearest(x), nearest(y), radius), distances(radius)
        light = cutouts(self.subtraction.model, *place).astype(float)
        light += cutouts(self.subtraction.difference, *place) * (self.sign < 0)[..., None]
        good = ~cutouts(self.photometer.mask, *place, True)
        down, across = np.indices(radii.shape) - radius
        sector = (np.arctan2(down, across) / (2 * np.pi) * SECTORS + 0.5) // 1 % SECTORS
        ring = (radii > SKY_REACH * self.psf.core) & (radii <= radius + 0.5)
        levels = [np.median(light[:, ring & (sector == k)], axis=1) for k in range(SECTORS)]
        stars = self.psf.draw(x, y, x - place[0], y - place[1], radius)
        light -= np.min(levels, axis=0)[:, None, None]
        return np.sum(good * stars * light, (1, 2)) / np.sum(stars**2, (1, 2))

    def unseen_share(self) -> Array:
        flags = self.around(self.subtraction.flags, SKY_REACH * self.psf.core + 1, PixelFlag.EDGE)
        return np.mean(flags & ~np.uint8(PixelFlag.REJECTED | PixelFlag.DEFECT) != 0, axis=1)

    def dipole(self) -> Array:
        """A lobe of the other sign lies near."""
        radius = max(DIPOLE_REACH[0] * self.psf.core, DIPOLE_REACH[1])
        opposite = (-self.sign * self.around(self.photometer.score, radius)).max(1)
        severity = opposite.clip(0) / np.maximum(DIPOLE_SIGMA, DIPOLE_RATIO * self.snr)
        moved = self.change > MOVED_SHARE * (self.change + np.abs(self.steady_light))
        return np.where(moved, np.minimum(severity, JUST_FLAGGED), severity)

    def trail(self) -> Array:
        """The score stays high along a ray that leads well clear of the source."""
        turns = np.exp(2j * np.pi * np.arange(TRAIL_RAYS)[:, None] / TRAIL_RAYS)
        rays = (self.x + 1j * self.y)[:, None, None] + self.psf.core * TRAIL_STEPS * turns
        along = ndimage.map_coordinates(self.photometer.score, [rays.imag, rays.real], order=0)
        ranked, quarter = np.sort(self.sign[..., None] * along), len(TRAIL_STEPS) // 4
        low, high = ranked[..., quarter], ranked[..., -1 - quarter]
        even = high < TRAIL_EVENNESS[0] * low + TRAIL_EVENNESS[1]
        return (low * even).max(1).clip(0) / np.maximum(TRAIL_SIGMA, TRAIL_RATIO * self.snr)

    @cached_property
    def point_like(self) -> tuple[Array, Array]:
        """The host and the change as measured on a curved background, both over the change.

        That takes up a galaxy or the shadow of a dust grain, and spares a star.
        """
        x, y, radius = self.x, self.y, int(np.ceil(CURVED_REACH * self.psf.core))
        column, row = nearest(x), nearest(y)
        down, across = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius
        curved = np.linalg.qr(np.c_[across**0, across, down, across**2, across * down, down**2])[0]
        stars = self.psf.draw(x, y, x - column, y - row, radius).reshape(-1, len(curved))
        host, change, bad = (
            cutouts(image, column, row, radius).reshape(stars.shape)
            for image in (self.subtraction.model, self.subtraction.difference, self.photometer.mask)
        )
        change = np.where(bad, stars * self.change[:, None], change * self.sign)
        host, sharp = host - self.photometer.surroundings.sky, stars - stars @ curved @ curved.T
        host, change = (np.vecdot(sharp, part) / np.vecdot(sharp, stars) for part in (host, change))
        return np.abs(host) / self.change, change / self.change

    def residual(self) -> Array:
        """Small beside what the light around it may leave, by its colour, shape or spikes."""
        psf, fluxes, radius = self.psf, self.fluxes, WING_REACH * self.psf.core
        footprint = disc(radius)
        reach = np.maximum(distances(len(footprint) // 2)[footprint] / psf.core, 1).astype("f4")
        light = self.around(self.subtraction.model, radius, self.photometer.surroundings.sky)
        light = light - np.median(light[:, reach > SKY_REACH][:, ::3], axis=1)[:, None]
        # The flux of a star as high as the light nearby, faded as its core and its wings are.
        to_flux = np.abs(fluxes.flux) / self.change / psf.tables.central().max()
        core, wings = ((light / reach**power).max(1) * to_flux for power in (6, 2))
        controls = self.photometer.surroundings.controls.at(self.x, self.y)
        core *= controls.mimic
        wings = np.minimum(WING_RESIDUAL * wings, WING_SIGMA * fluxes.noise)
        # A host's colour leaves the host's own shape, so only its point-like part can deceive.
        host, change = self.point_like
        colour = np.hypot(self.photometer.surroundings.colour_scatter, controls.offset)
        mimic = colour * (host + 1 / self.snr) / (change - 2 / self.snr).clip(np.finfo("f4").eps)
        parts = (
            np.minimum(fluxes.host_error, mimic * np.abs(fluxes.flux)),
            fluxes.kernel_error,
            fluxes.misfit_error,
            core,
            wings,
        )
        expected = np.linalg.norm(parts, axis=0)
        # Noise and a residual may add up to a candidate, but noise alone is the threshold's affair.
        expected = np.hypot(expected, np.minimum(fluxes.noise, 2 * expected))
        stars = np.clip(self.subtraction.quality.get("shared_stars", np.inf), *STARS_AT_RISK)
        return np.sqrt(2 * np.log(stars / FALSE_RESIDUALS)) * expected / np.abs(fluxes.flux)
