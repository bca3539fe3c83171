"""Whole-image filters: noise decorrelation (Reiss and Lupton 2016) and the matched filter."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..core.arrays import Array, cell_centres, cutouts, nearest, robust_rms
from ..core.convolution import Tile, Tiling
from ..core.threads import parallel_map
from .correlation import centred_kernel, centred_spectrum
from .photometry import Photometer

#: Takes a point, the FFT's size and the noise's power there; gives the filter's spectrum.
Recipe = Callable[[float, float, tuple[int, ...], Array], Array]


def decorrelated(photometer: Photometer) -> tuple[Array, Array]:
    """The difference with white noise and unchanged fluxes, and its standard deviation."""
    image, sigma = _filtered(
        photometer, lambda x, y, size, power: np.sqrt(power[0, 0] / power), True
    )
    return image * photometer.noise.unit, sigma * photometer.noise.unit


def score(photometer: Photometer) -> Array:
    """The significance of a point source at each pixel."""

    def matched(x: float, y: float, size: tuple[int, ...], power: Array) -> Array:
        point, zero = (np.array([x]), np.array([y])), np.zeros(1)
        star = photometer.psf.draw(*point, zero, zero, 2 * photometer.radius)[0]
        return centred_spectrum(star, size).conj() / (power / power[0, 0])

    image, sigma = _filtered(photometer, matched, False)
    image /= sigma
    image[photometer.mask] = 0
    if "score" not in photometer.calibrations:
        side = int(np.clip(np.sqrt(image.size) / photometer.fwhm, 1, 100))
        x, y = nearest(np.array(cell_centres(image.shape, side)))
        strongest = np.abs(cutouts(image, x, y, round(1.5 * photometer.fwhm))).max((1, 2))
        quiet = strongest < 4.5 * max(robust_rms(image[y, x]), 1)
        pulls = image[y, x][photometer.is_blank(x, y) & quiet]
        photometer.calibrations["score"] = photometer.excess_scatter(pulls, len(pulls) / 1.5)
    image /= photometer.calibrations["score"]
    return image


def _filtered(photometer: Photometer, recipe: Recipe, keep_flux: bool) -> tuple[Array, Array]:
    """Filter tile by tile, with each tile's own kernel, PSF and noise."""
    subtraction, noise = photometer.subtraction, photometer.noise
    reach = photometer.radius + noise.radius // 2
    margin = reach + noise.radius
    side = int(np.clip(max(subtraction.shape) / 4, 64, 192)) + 2 * margin
    tiling = Tiling(subtraction.shape, margin, side)
    data = np.where(photometer.mask, 0, subtraction.difference / noise.unit).astype(np.float32)
    data = np.pad(data, margin)
    variances = [
        np.pad((part.sigma / level).astype(np.float32) ** 2, margin, "edge")
        for part, level in zip(noise.components, noise.levels, strict=True)
    ]
    image, sigma = np.empty((2, *subtraction.shape), np.float32)

    def apply(padded: Array, kernel: Array, tile: Tile) -> Array:
        product = tiling.spectrum(tiling.window(padded, tile)) * tiling.spectrum(
            kernel.astype(np.float32)
        )
        return tiling.invert_rows(tiling.invert_columns(product, tile), tile)

    def filter_tile(tile: Tile) -> None:
        y, x = ((s.start + s.stop - 1) / 2 for s in tile)
        size = (fft.next_fast_len(2 * margin + 2, True),) * 2
        levels = [float(np.median(part.sigma[tile][::5, ::5])) for part in noise.components]
        spectrum = recipe(x, y, size, noise.spectrum(x, y, size, levels))
        kernel = centred_kernel(spectrum, size, reach)
        kernel /= kernel.sum() if keep_flux else np.abs(kernel).sum()
        spectrum = centred_spectrum(kernel, size)
        image[tile] = apply(data, np.pad(kernel, noise.radius), tile)
        total = np.zeros_like(image[tile])
        for part, variance, level in zip(noise.components, variances, noise.levels, strict=True):
            carried = centred_kernel(spectrum * noise.transfer(part, x, y, size), size, margin)
            total += apply(variance, (carried * level) ** 2, tile)
        sigma[tile] = np.sqrt(np.maximum(total, 1e-6 * total.max() + 1e-30))

    parallel_map(filter_tile, tiling)
    return image, sigma
