"""Artificial sources, and the fraction of them that detection recovers."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, nearest, where
from ..errors import InputError
from ..psf.profiles import PSF
from . import filtering
from .detection import find_candidates
from .photometry import Photometer


def drawn(psf: PSF, x: Array, y: Array, flux: Array) -> Array:
    """An image of these sources alone."""
    radius, (height, width) = psf.radius, psf.tables.shape
    if not np.all((x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)):
        raise InputError("Sources can only be injected on the image. Drop the positions beyond it.")
    image = np.zeros((height + 2 * radius, width + 2 * radius))
    columns, rows = nearest(x), nearest(y)
    stars = psf.draw(x, y, x - columns, y - rows, radius)
    for star, amount, column, row in zip(stars, flux, columns, rows, strict=True):
        image[row : row + len(star), column : column + len(star)] += amount * star.astype(float)
    return image[radius:-radius, radius:-radius]


def photon_variance(light: Array, gain: float | None) -> Array:
    return light.clip(0) / gain if gain else np.zeros_like(light)


def recovered_fraction(
    photometer: Photometer, flux: float, count: int, threshold: float, rng: np.random.Generator
) -> float:
    """Add sources to the difference, a well-spaced batch at a time, and detect them again."""
    subtraction, fwhm = photometer.subtraction, photometer.fwhm
    spacing = int(8 * fwhm) + 1
    if "score" not in photometer.calibrations:  # fix the noise before any source is added
        filtering.score(photometer)
    photometer.calibration("optimal")
    clear = ndimage.distance_transform_edt(np.pad(~photometer.mask, 1))[1:-1, 1:-1] > 1.5 * fwhm + 2
    if not clear.any():
        raise InputError("No place is clear of masked pixels, so there is nowhere to put a source.")
    found = tried = 0
    while tried < count:
        start = rng.integers(0, np.minimum(spacing, subtraction.shape))
        rows, columns = where(clear[start[0] :: spacing, start[1] :: spacing])
        chosen = rng.permutation(len(rows))[: count - tried]
        x, y = (
            np.array([columns, rows])[:, chosen] * spacing
            + start[::-1, None]
            + rng.uniform(-0.49, 0.49, (2, len(chosen)))
        )
        light = drawn(photometer.psf, x, y, flux * subtraction.solution.scale_at(x, y))
        variance = photon_variance(light, subtraction.choices["target_gain"])
        light += rng.normal(size=light.shape) * np.sqrt(variance)
        noises = {
            name: np.sqrt(getattr(subtraction, name).astype(float) ** 2 + variance)
            for name in ("sigma", "target_sigma")
        }
        changed = replace(subtraction, difference=subtraction.difference + light, **noises)
        again = Photometer(changed, photometer.psf, photometer.calibrations)
        xs, ys, fluxes = find_candidates(again, filtering.score(again), threshold)
        right = (fluxes.flags == 0) & (np.sign(fluxes.flux) == np.sign(flux))
        found += (np.hypot(x[:, None] - xs[right], y[:, None] - ys[right]) < fwhm).any(1).sum()
        tried += len(x)
    return float(found / tried)
