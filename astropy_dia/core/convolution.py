"""Convolution with a spatially varying kernel, in tiled FFTs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from . import polynomials
from .arrays import BLOCK, Array, crop_kernel, enclosing_radius, principal_components
from .polynomials import Shape
from .threads import parallel_map, pieces

Tile = tuple[slice, slice]


@dataclass(frozen=True)
class VaryingKernel:
    """Equation 12 as a short sum: fixed ``kernels``, each times a polynomial.

    ``weights`` has a row of polynomial coefficients for each kernel, on a grid of ``shape``.
    """

    kernels: Array
    weights: Array
    shape: Shape

    @classmethod
    def from_terms(cls, kernels: Array, shape: Shape) -> "VaryingKernel":
        """From one kernel for each polynomial term."""
        return cls(kernels, np.eye(len(kernels)), shape)

    @classmethod
    def from_basis(cls, basis: Array, coefficients: Array, shape: Shape) -> "VaryingKernel":
        return cls.from_terms(np.tensordot(coefficients.T, basis, 1), shape)

    @classmethod
    def fixed(cls, kernel: Array, shape: Shape) -> "VaryingKernel":
        return cls.from_terms(kernel[None], shape)

    @property
    def radius(self) -> int:
        return self.kernels.shape[-1] // 2

    def weights_at(self, x: Array | float, y: Array | float) -> Array:
        return polynomials.evaluate(self.weights.T, x, y, self.shape)

    def at(self, x: Array | float, y: Array | float) -> Array:
        return np.tensordot(self.weights_at(x, y), self.kernels, 1)

    def central(self) -> Array:
        return self.at((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2)

    def blurred(self, blur: Array) -> "VaryingKernel":
        if blur.size == 1:
            return self
        return VaryingKernel(convolve_kernels(self.kernels, blur), self.weights, self.shape)

    def squared(self, tolerance: float) -> "VaryingKernel":
        """The square of the kernel, which carries variance (equation 24).

        It has twice the degree, yet a few principal components hold it to within
        ``tolerance``, and its far wings, holding less than that, are folded into the centre.
        """
        degree = 2 * polynomials.degree_of(self.weights.shape[1])
        x, y = polynomials.grid(self.shape, degree + 1)
        samples = self.at(x, y) ** 2
        radius = enclosing_radius(samples.sum(0), 1 - tolerance / 4)
        core = crop_kernel(samples, radius).copy()
        core[:, radius, radius] += samples.sum((1, 2)) - core.sum((1, 2))
        totals = np.maximum(core.sum((1, 2)), 1e-300)[:, None]
        profiles = core.reshape(len(x), -1) / totals
        # Components about the mean profile sum to zero, so a flat variance is carried exactly.
        mean = profiles.mean(0)
        components = principal_components(profiles - mean, tolerance * np.linalg.norm(mean))
        amounts = totals * np.c_[np.ones(len(x)), (profiles - mean) @ components.T]
        terms = polynomials.terms_at(x, y, self.shape, degree)
        weights = np.linalg.lstsq(terms, amounts, rcond=None)[0].T
        kernels = np.vstack([mean, components]).reshape(-1, *core.shape[1:])
        return VaryingKernel(kernels, weights, self.shape)


def convolve_kernels(first: Array, second: Array) -> Array:
    """The full convolution of centred squares; leading axes broadcast."""
    side = first.shape[-1] + second.shape[-1] - 1
    size = (fft.next_fast_len(side, True),) * 2
    return fft.irfft2(fft.rfft2(first, size) * fft.rfft2(second, size), size)[..., :side, :side]


def lags(patches: Array, stamps: Array) -> Array:
    """What each pixel of a kernel adds to a stamp's weighted sum of the convolved patch."""
    side, size = patches.shape[-1], (fft.next_fast_len(patches.shape[-1], True),) * 2
    product = fft.rfft2(patches, size) * fft.rfft2(stamps, size).conj()
    last = side - stamps.shape[-1]
    return fft.irfft2(product, size)[..., last::-1, last::-1]


def convolve_patches(patches: Array, kernels: Array) -> Array:
    """Equation 9 on blocks padded by the kernels' radius, as (block, pixel, kernel)."""
    windows = sliding_window_view(patches, kernels.shape[1:], axis=(1, 2))
    flipped = kernels[:, ::-1, ::-1].reshape(len(kernels), -1).astype(patches.dtype)
    images = windows.reshape(-1, flipped.shape[1]) @ flipped.T
    return images.reshape(len(patches), BLOCK**2, len(kernels))


class Tiling:
    """Cuts a grid into tiles that, with a kernel's reach, fill a fast FFT size."""

    def __init__(self, shape: Shape, radius: int, side: int = 384) -> None:
        self.shape, self.radius = shape, radius
        usable = max(side - 2 * radius, 4 * radius)
        steps = [-(-length // -(-length // usable)) for length in shape]
        self.size = tuple(_fast_length(step + 2 * radius) for step in steps)
        self.rows, self.columns = pieces(shape[0], steps[0]), pieces(shape[1], steps[1])

    def __iter__(self) -> Iterator[Tile]:
        return ((rows, columns) for rows in self.rows for columns in self.columns)

    def window(self, padded: Array, tile: Tile) -> Array:
        """A tile and its surroundings, from an image padded evenly by at least the radius."""
        spare = (padded.shape[0] - self.shape[0]) // 2 - self.radius
        rows, columns = (slice(s.start + spare, s.stop + spare + 2 * self.radius) for s in tile)
        return padded[rows, columns]

    def spectrum(self, array: Array) -> Array:
        return fft.rfft2(array, self.size)

    def invert_columns(self, spectrum: Array, tile: Tile) -> Array:
        """Half of the inverse transform of a product of spectra, cut to the tile's own rows."""
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)
        return rows[2 * self.radius :][: tile[0].stop - tile[0].start]

    def invert_rows(self, rows: Array, tile: Tile) -> Array:
        """The other half."""
        pixels = fft.irfft(rows, self.size[1], axis=1, overwrite_x=True)
        return pixels[:, 2 * self.radius :][:, : tile[1].stop - tile[1].start]


def _fast_length(length: int) -> int:
    return 4 * fft.next_fast_len(-(-length // 4), True)


def convolve(padded: Array, kernel: VaryingKernel) -> Array:
    """Convolve an image that is padded evenly around the kernel's grid."""
    tiling = Tiling(kernel.shape, kernel.radius)
    spectra = tiling.spectrum(kernel.kernels.astype(padded.dtype))
    result = np.zeros(kernel.shape, padded.dtype)
    terms = np.array_equal(kernel.weights, np.eye(len(spectra)))
    combine = (_sum_of_terms if terms else _weighted_sum)(tiling, kernel, padded.dtype)

    def convolve_tile(tile: Tile) -> None:
        window = tiling.window(padded, tile)
        if window[0].any() or window.any():
            spectrum = tiling.spectrum(window)
            halves = (tiling.invert_columns(spectrum * other, tile) for other in spectra)
            result[tile] = combine(halves, tile)

    parallel_map(convolve_tile, tiling)
    return result


Combination = Callable[[Iterator[Array], Tile], Array]


def _weighted_sum(tiling: Tiling, kernel: VaryingKernel, dtype: np.dtype) -> Combination:
    weigh = _TileWeights(kernel.weights, kernel.shape, dtype)

    def combine(halves: Iterator[Array], tile: Tile) -> Array:
        parts = (weigh(i, tile) * tiling.invert_rows(half, tile) for i, half in enumerate(halves))
        return reduce(iadd, parts)

    return combine


def _sum_of_terms(tiling: Tiling, kernel: VaryingKernel, dtype: np.dtype) -> Combination:
    """Powers of y are applied halfway, so terms with one power of x share the second half."""
    degree = polynomials.degree_of(len(kernel.kernels))
    xi, eta = (polynomials.powers(np.arange(n), n, degree).T.astype(dtype) for n in kernel.shape)

    def combine(halves: Iterator[Array], tile: Tile) -> Array:
        sums: list[Array] = []
        for (m, n), half in zip(polynomials.exponents(degree), halves, strict=True):
            if n:
                parts = half.view(dtype)
                parts *= xi[n, tile[0], None]
                sums[m] += half
            else:
                sums.append(half)
        total = tiling.invert_rows(sums.pop(), tile)
        while sums:
            total *= eta[1, tile[1]]
            total += tiling.invert_rows(sums.pop(), tile)
        return total

    return combine


def convolve_fixed(image: Array, kernel: Array) -> Array:
    """Convolve with one kernel, mirroring the image at its edges."""
    padded = np.pad(image, len(kernel) // 2, "symmetric")
    return convolve(padded, VaryingKernel.fixed(kernel, image.shape))


def correlate(padded: Array, image: Array, radius: int, degree: int) -> Array:
    """The adjoint of `convolve`: ``image`` times each term, against each shift of ``padded``."""
    tiling = Tiling(image.shape, radius)
    count = polynomials.term_count(degree)
    weigh = _TileWeights(np.eye(count), image.shape, padded.dtype)

    def correlate_row(rows: slice) -> Array:
        total = np.zeros((count, tiling.size[0], tiling.size[1] // 2 + 1), padded.dtype) * 1j
        for columns in tiling.columns:
            tile = rows, columns
            spectrum = tiling.spectrum(tiling.window(padded, tile)).conj()
            for index in range(count):
                total[index] += spectrum * tiling.spectrum(weigh(index, tile) * image[tile])
        lags = fft.irfft2(total.conj(), tiling.size)
        return lags[:, 2 * radius :: -1, 2 * radius :: -1].astype(float)

    return np.sum(parallel_map(correlate_row, tiling.rows), axis=0)


class _TileWeights:
    """Polynomials on tiles, as products of a few rows and columns."""

    def __init__(self, weights: Array, shape: Shape, dtype: np.dtype) -> None:
        self.factors = [polynomials.factors(row, shape, dtype) for row in weights]

    def __call__(self, index: int, tile: Tile) -> Array:
        down, across = self.factors[index]
        return np.dot(down[tile[0]], across[:, tile[1]])
