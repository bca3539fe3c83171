"""Whole-image filters: noise decorrelation (Reiss and Lupton 2016) and the matched filter."""

import numpy as np
from scipy import fft

from ..core.arrays import Array, pad_kernel
from ..core.convolution import Tile, Tiling
from ..core.threads import parallel_map
from .correlation import centred_kernel, centred_spectrum
from .stamp_fit import Scene

#: A filter reaches this many of the PSF's core radii, and half of the noise's correlation.
FILTER_REACH = 2.0
#: The image is filtered in tiles, each with its own kernel, PSF and noise: this many along its
#: longer side, within these limits in pixels.
TILES_ACROSS = 3
TILE_SIDES = (96, 232)
#: A tile's typical noise is judged on one pixel of this many, along each axis.
NOISE_STEP = 7
#: Single precision leaves a filtered variance wrong by this part of the largest.
ROUNDING = 1e-6


def decorrelated(scene: Scene) -> tuple[Array, Array]:
    """The difference with white noise and unchanged fluxes, and its standard deviation."""
    image, sigma = _filtered(scene, matched=False)
    return image * scene.noise.unit, sigma * scene.noise.unit


def significance(scene: Scene) -> Array:
    """That of a point source at each pixel, against the pixels' own noise."""
    image, sigma = _filtered(scene, matched=True)
    image /= sigma
    image[scene.mask] = 0
    return image


def _filtered(scene: Scene, matched: bool) -> tuple[Array, Array]:
    subtraction, noise, psf, mask = scene.subtraction, scene.noise, scene.psf, scene.mask
    reach = int(np.ceil(FILTER_REACH * psf.core)) + noise.radius // 2
    margin = reach + noise.radius // 2
    side = int(np.clip(np.ceil(max(subtraction.shape) / TILES_ACROSS), *TILE_SIDES))
    tiling = Tiling(subtraction.shape, margin, side + 2 * margin)
    size = (fft.next_fast_len(2 * margin + 2, True),) * 2
    image, sigma = np.empty((2, *subtraction.shape), np.float32)

    def window(array: Array, tile: Tile, mode: str) -> Array:
        """The tile and its margin, extended where that leaves the image."""
        inner = tuple(slice(max(s.start - margin, 0), s.stop + margin) for s in tile)
        extra = [
            (max(margin - s.start, 0), max(s.stop + margin - length, 0))
            for s, length in zip(tile, array.shape, strict=True)
        ]
        return np.pad(array[inner], extra, mode) if np.any(extra) else array[inner]  # type: ignore[call-overload]

    def spectrum(kernel: Array) -> Array:
        """As ``tiling.spectrum``, without transforming the empty rows."""
        rows = fft.rfft(pad_kernel(kernel.astype(np.float32), margin), tiling.size[1])
        return fft.fft(rows, tiling.size[0], axis=0)

    def inverted(product: Array, tile: Tile) -> Array:
        return tiling.invert_rows(tiling.invert_columns(product, tile), tile)

    def filter_tile(tile: Tile) -> None:
        y, x = ((s.start + s.stop - 1) / 2 for s in tile)
        transfers = noise.transfers(x, y, size)
        sigmas = [window(part.sigma, tile, "edge") / part.level for part in noise.components]
        levels = [np.median(values[::NOISE_STEP, ::NOISE_STEP]) for values in sigmas]
        parts = zip(transfers, levels, strict=True)
        power = noise.floored(np.sum([np.abs(t * level) ** 2 for t, level in parts], axis=0))
        if matched:
            star = psf.draw(np.array([x]), np.array([y]), np.zeros(1), np.zeros(1), margin)[0]
            kernel = centred_kernel(centred_spectrum(star, size).conj() / power, size, reach)
        else:
            kernel = centred_kernel(power**-0.5, size, reach)
        kernel /= np.abs(kernel).sum() if matched else kernel.sum()

        data = (window(subtraction.difference, tile, "constant") / noise.unit).astype(np.float32)
        data[window(mask, tile, "constant")] = 0
        image[tile] = inverted(tiling.spectrum(data) * spectrum(kernel), tile)
        carried = centred_kernel(centred_spectrum(kernel, size) * transfers, size, margin)
        first, second = (
            tiling.spectrum(np.square(values, dtype=np.float32)) * spectrum(through**2)
            for values, through in zip(sigmas, carried, strict=True)
        )
        total = inverted(first + second, tile)
        sigma[tile] = np.sqrt(np.maximum(total, ROUNDING * total.max() + np.finfo("f4").tiny))

    parallel_map(filter_tile, tiling)
    return image, sigma
