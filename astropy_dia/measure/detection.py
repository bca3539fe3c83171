"""Finding sources of both signs in the score image."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, cutouts, disc, where
from ..core.threads import parallel_map, pieces
from .photometry import Fluxes, Photometer
from .vetting import vet


def find_candidates(
    photometer: Photometer, score: Array, threshold: float
) -> tuple[Array, Array, Fluxes]:
    """x, y and fluxes of the score's peaks, with their flags."""
    x, y = _peaks(score, threshold, photometer.fwhm)
    refined = parallel_map(lambda part: _centre(photometer, x[part], y[part]), pieces(len(x), 250))
    x, y = np.concatenate([np.empty((2, 0)), *refined], axis=1)
    fluxes = photometer.measure(x, y, "optimal")
    found = np.isfinite(fluxes.flux)
    x, y, fluxes = x[found], y[found], Fluxes(*(column[found] for column in vars(fluxes).values()))
    return x, y, replace(fluxes, flags=fluxes.flags | vet(photometer, score, x, y, fluxes))


def _peaks(score: Array, threshold: float, fwhm: float) -> tuple[Array, Array]:
    rows, columns = where(np.abs(score) >= threshold)
    for footprint in np.ones((3, 3), bool), disc(max(0.8 * fwhm, 1)):
        around = cutouts(score, columns, rows, len(footprint) // 2)[:, footprint]
        peak = (around * np.sign(score[rows, columns])[:, None]).argmax(1) == footprint.sum() // 2
        rows, columns = rows[peak], columns[peak]
    return columns.astype(float), rows.astype(float)


def _centre(photometer: Photometer, x: Array, y: Array) -> Array:
    """Fit the PSF's position, which may not stray far from the peak."""
    radius = max(2, round(1.5 * photometer.fwhm))
    data, weights = (stamp.reshape(len(x), -1, 1) for stamp in photometer.stamps(x, y, radius))
    offsets, limit = np.zeros((2, len(x))), max(0.8, 0.3 * photometer.fwhm)
    for _ in range(4):
        rows = photometer.psf.draw(x, y, offsets[0], offsets[1], radius, slopes=True).astype(float)
        rows = rows.reshape(3, len(x), -1).swapaxes(0, 1)
        inverse = np.linalg.pinv(rows @ (weights * rows.swapaxes(1, 2)), hermitian=True)
        flux, *moved = (inverse @ rows @ (weights * data))[..., 0].T
        offsets = np.clip(offsets + moved / np.where(flux == 0, np.inf, flux), -limit, limit)
    height, width = photometer.subtraction.shape
    return np.array([(x + offsets[0]).clip(0, width - 1), (y + offsets[1]).clip(0, height - 1)])
