"""Telling real point sources from artefacts."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, cutouts, disc, distances, nearest, where
from ..core.threads import parallel_map, pieces
from ..flags import PixelFlag, SourceFlag
from .photometry import Fluxes, Photometer


def vet(photometer: Photometer, score: Array, x: Array, y: Array, fluxes: Fluxes) -> Array:
    """The flags that each candidate's shape and surroundings earn it."""
    flux = fluxes.flux * photometer.subtraction.solution.scale_at(x, y)
    snr = fluxes.flux / fluxes.noise

    def vet_part(part: slice) -> Array:
        place = x[part], y[part]
        flags = SourceFlag.DIPOLE * _dipoles(photometer, score, *place, snr[part])
        flags |= SourceFlag.TRAIL * _trails(score, *place, snr[part], photometer.fwhm)
        flags |= SourceFlag.SPIKE * _spikes(
            photometer, *place, 0.06 * np.abs(flux[part]), 0.6, np.sign(flux[part])
        )
        flags |= SourceFlag.STAR_RESIDUAL * _star_residuals(
            photometer, score, *place, flux[part], snr[part]
        )
        return np.where(
            flags, flags, SourceFlag.POOR_FIT * _misfits(photometer, *place, flux[part])
        )

    return np.concatenate([np.empty(0, int), *parallel_map(vet_part, pieces(len(x), 250))]).astype(
        np.int32
    )


def forced(photometer: Photometer, x: Array, y: Array, method: str | float) -> Fluxes:
    """Photometry at given positions, flagged where a cosmic ray or a trail may spoil the flux."""
    fluxes = photometer.measure(x, y, method)
    # An artefact that matters makes a source out of nothing, or lies on one.
    suspects = np.flatnonzero(np.abs(fluxes.flux) > 2.5 * fluxes.noise)
    reach = 1.0 if isinstance(method, str) else method / photometer.fwhm

    def vet_part(part: slice) -> None:
        index = suspects[part]
        place = x[index], y[index]
        scale = photometer.subtraction.solution.scale_at(*place)
        spiked = _spikes(photometer, *place, 0.5 * fluxes.noise[index] * scale, reach, 0 * index)
        misfit = _on_a_slope(
            photometer, *place, fluxes.flux[index] * scale, fluxes.noise[index] * scale
        )
        misfit |= _has_stray_light(photometer, *place)
        fluxes.flags[index] |= np.where(spiked, SourceFlag.SPIKE, SourceFlag.POOR_FIT * misfit)

    parallel_map(vet_part, pieces(len(suspects), 250))
    blended = _blended(x[suspects], y[suspects], fluxes.flux[suspects], photometer.fwhm * reach)
    fluxes.flags[suspects[blended]] |= SourceFlag.POOR_FIT
    return fluxes


def _blended(x: Array, y: Array, flux: Array, width: float) -> Array:
    """The indices of those that another of them, of comparable flux, overlaps."""
    from scipy.spatial import KDTree

    pairs = KDTree(np.column_stack([x, y])).query_pairs(1.5 * width, output_type="ndarray")
    own, other = np.vstack([pairs, pairs[:, ::-1]]).T
    apart = np.hypot(x[own] - x[other], y[own] - y[other]) > 0.2 * width  # else one source twice
    return own[apart & (np.abs(flux[other]) > 0.1 * np.abs(flux[own]))]


def _has_stray_light(photometer: Photometer, x: Array, y: Array) -> Array:
    """A slightly displaced PSF leaves more than the star beneath it would explain."""
    radius, subtraction = max(3, round(1.5 * photometer.fwhm)), photometer.subtraction
    data, weights = (stamp.reshape(len(x), -1) for stamp in photometer.stamps(x, y, radius))
    rows = photometer.psf.draw(x, y, x - nearest(x), y - nearest(y), radius, slopes=True)
    rows = rows.reshape(3, len(x), -1).swapaxes(0, 1).astype(float)
    vector = rows @ (weights * data)[..., None]
    inverse = np.linalg.pinv(rows * weights[:, None] @ rows.swapaxes(1, 2), hermitian=True)
    signal = (vector * (inverse @ vector)).sum((1, 2))
    host = cutouts(subtraction.model, nearest(x), nearest(y), radius).reshape(data.shape)
    host = (host - host.min(1, keepdims=True)) / photometer.noise.unit
    allowed = max(0.02, 3 * subtraction.quality["star_residual"]) ** 2 * (weights * host**2).sum(1)
    return (weights * data**2).sum(1) > 1.015 * signal + allowed + 1.3 * data.shape[1] + 50


def _on_a_slope(photometer: Photometer, x: Array, y: Array, flux: Array, noise: Array) -> Array:
    """Other light around the source, such as a trail's or a neighbour's, enough to bias it."""
    radius, unit = max(3, round(1.7 * photometer.fwhm)), photometer.noise.unit
    data, weights = photometer.stamps(x, y, radius)
    star = photometer.psf.draw(x, y, x - nearest(x), y - nearest(y), radius)
    ring = (
        (weights > 0) & (distances(radius) >= photometer.fwhm) & (distances(radius) <= radius + 0.5)
    )
    count = np.maximum(ring.sum((1, 2)), 1)
    level = ((data - star * (flux / unit)[:, None, None]) * ring).sum((1, 2)) / count
    # What that level would add to the flux if it went on beneath the source.
    bias = np.abs(level) * star.sum((1, 2)) / (star**2).sum((1, 2)) * unit
    chance = noise / np.sqrt(count * (star**2).sum((1, 2)))
    return bias > 5 * chance + 0.05 * np.abs(flux)


def _around(image: Array, x: Array, y: Array, radius: float) -> Array:
    footprint = disc(radius)
    return cutouts(image, nearest(x), nearest(y), len(footprint) // 2)[:, footprint]


def _dipoles(photometer: Photometer, score: Array, x: Array, y: Array, snr: Array) -> Array:
    """A lobe of the other sign lies near, unless that is a cosmic ray and well clear."""
    radius = max(1.7 * photometer.fwhm, 3)
    opposite = -np.sign(snr)[:, None] * _around(score, x, y, radius)
    found = opposite.max(1) > np.maximum(3.5, 0.35 * np.abs(snr))
    footprint = disc(radius)
    dy, dx = np.array(where(footprint))[:, opposite.argmax(1)] - len(footprint) // 2
    apart = np.flatnonzero(found & (np.hypot(dx, dy) > 1.2 * photometer.fwhm))
    place, signs = ((x + dx)[apart], (y + dy)[apart]), -np.sign(snr[apart])
    found[apart] = ~_spikes(photometer, *place, np.zeros(len(apart)), 0.9, signs)
    return found


def _trails(score: Array, x: Array, y: Array, snr: Array, fwhm: float) -> Array:
    """The score stays high along a ray that leads well clear of the source."""
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)[:, None]
    steps = fwhm * np.linspace(2, 9, 12)
    rays = [y[:, None, None] + steps * np.sin(angles), x[:, None, None] + steps * np.cos(angles)]
    along = np.sign(snr)[:, None, None] * ndimage.map_coordinates(score, rays, order=0)
    low, high = np.quantile(along, [0.25, 0.75], axis=2)
    even = high < 2.5 * low + 2  # a row of separate sources is no trail
    return (low * even).max(1) > np.maximum(1.8, 0.2 * np.abs(snr))


def _spikes(
    photometer: Photometer, x: Array, y: Array, least: Array, reach: float, signs: Array
) -> Array:
    """The image that holds the extra light has a pixel there sharper than its PSF allows.

    The pixel must stand out by ``least`` and lie within ``reach`` times the FWHM. A sign of
    zero tries both images. The inputs are judged, as the kernel can make a cosmic ray
    look like a star.
    """
    subtraction, found = photometer.subtraction, np.zeros(len(x), bool)
    radius = max(2, round(reach * photometer.fwhm)) + 1
    for name, sign in ("target", 1), ("reference", -1):
        image, sigma = (
            cutouts(getattr(subtraction, key), nearest(x), nearest(y), radius).astype(float)
            for key in (name, f"{name}_sigma")
        )
        middle = image[:, 1:-1, 1:-1]
        sides = image[:, :-2, 1:-1] + image[:, 2:, 1:-1], image[:, 1:-1, :-2] + image[:, 1:-1, 2:]
        drop = middle - np.minimum(*sides) / 2
        sky = np.quantile(_around(getattr(subtraction, name), x, y, radius + 3), 0.3, axis=1)
        fwhm, height = subtraction.choices[f"{name}_fwhm"], (middle - sky[:, None, None]).clip(0)
        noise = sigma[:, 1:-1, 1:-1]
        sharp = drop > (1.1 - np.exp(-4.2 / fwhm**2)) * height + 4.5 * noise
        # That finds tracks too, but on an undersampled image it misses faint hot pixels.
        spilled = height - (middle - sum(sides) / 4)
        sharp |= (height > 5 * noise) & (spilled < 0.45 * np.exp(-2.8 / fwhm**2) * height - noise)
        size = least / (1 if name == "target" else abs(subtraction.quality["scale"]))
        sharp &= drop > size[:, None, None]
        found |= sharp.any((1, 2)) & (signs != -sign)
    return found


def _star_residuals(
    photometer: Photometer, score: Array, x: Array, y: Array, flux: Array, snr: Array
) -> Array:
    """Small beside the star beneath it, a saturated star near it, or a far stronger change."""
    subtraction, fwhm = photometer.subtraction, photometer.fwhm
    peak = photometer.psf.tables.central().max()
    sky = np.quantile(_around(subtraction.model, x, y, 3 * fwhm), 0.3, axis=1)
    host = (_around(subtraction.model, x, y, 1.2 * fwhm).max(1) - sky) / peak
    quality = subtraction.quality
    tolerance = max(0.01, 3 * quality["star_scatter"], 2 * quality["star_residual"])
    saturated = (_around(subtraction.flags, x, y, 6 * fwhm) & np.uint8(PixelFlag.SATURATED)).any(1)
    outshone = np.abs(_around(score, x, y, 3 * fwhm)).max(1) > 8 * np.abs(snr)
    return (np.abs(flux) < tolerance * host) | (saturated & (np.abs(snr) < 10)) | outshone


def _misfits(photometer: Photometer, x: Array, y: Array, flux: Array) -> Array:
    """Much of the signal is left when the PSF is taken away."""
    radius = max(2, round(1.2 * photometer.fwhm))
    data, weights = photometer.stamps(x, y, radius)
    weights = weights * (distances(radius) <= radius + 0.5)
    star = photometer.psf.draw(x, y, x - nearest(x), y - nearest(y), radius)
    star = star * (flux / photometer.noise.unit)[:, None, None]
    signal, left = ((weights * image**2).sum((1, 2)) for image in (star, data - star))
    count = np.count_nonzero(weights, axis=(1, 2))
    return left - count > 0.25 * signal + 5 * np.sqrt(2 * count)
