"""Oversampled PSF tables, and stars drawn from them at any sub-pixel position."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..core.arrays import Array, Shape, cell_centres, crop_kernel, principal_components
from ..core.convolution import VaryingKernel, convolve_kernels
from ..core.spatial import SpatialBasis


@dataclass(frozen=True)
class PSF:
    """The share of a star's flux that a pixel gets, tabulated ``oversampling`` times a pixel.

    Each table sums to ``oversampling**2``, as photutils expects.
    """

    tables: VaryingKernel
    oversampling: int

    @classmethod
    def from_nodes(cls, tables: Array, oversampling: int, shape: Shape) -> "PSF":
        """Interpolate between tables at the points of `cell_centres`."""
        side = round(np.sqrt(len(tables)))
        flat = tables.reshape(len(tables), -1).astype(float)
        flat = flat * (oversampling**2 / flat.sum(1, keepdims=True))
        mean = flat.mean(0)
        components = principal_components(flat - mean, 5e-4 * np.linalg.norm(mean))
        amounts = np.c_[np.ones(len(flat)), (flat - mean) @ components.T]
        terms = SpatialBasis(shape).terms(*cell_centres(shape, side), side - 1)
        weights = np.linalg.lstsq(terms, amounts, rcond=None)[0].T
        kernels = np.vstack([mean, components]).reshape(-1, *tables.shape[1:])
        return cls(VaryingKernel(kernels, weights, shape), oversampling)

    @cached_property
    def splines(self) -> Array:
        return spline_coefficients(self.tables.kernels).astype(np.float32)

    @property
    def radius(self) -> int:
        return self.tables.radius // self.oversampling

    @cached_property
    def fwhm(self) -> float:
        """Of the circle with the same area above half the peak, in pixels."""
        return half_width(self.tables.central()) / self.oversampling

    def draw(
        self, x: Array, y: Array, dx: Array, dy: Array, radius: int, slopes: bool = False
    ) -> Array:
        """Unit stars of the PSF at (x, y), offset by (dx, dy) from their stamps' centres."""
        reach = self.oversampling * (radius + 2 + int(np.abs([dx, dy]).max(initial=0))) + 2
        splines = crop_kernel(self.splines, reach)
        tables = np.tensordot(self.tables.weights_at(x, y).astype(np.float32), splines, 1)
        return draw(tables, self.oversampling, dx, dy, radius, slopes)


def half_width(table: Array) -> float:
    levels = np.linspace(0.45, 0.55, 5) * table.max()
    return float(2 * np.sqrt(np.mean(np.sum(table > levels[:, None, None], axis=(1, 2))) / np.pi))


def spline_coefficients(tables: Array) -> Array:
    return ndimage.spline_filter1d(ndimage.spline_filter1d(tables, axis=-1), axis=-2)


def spline_values(splines: Array) -> Array:
    """The inverse of `spline_coefficients`."""
    taps = np.array([1, 4, 1]) / 6
    return ndimage.convolve1d(
        ndimage.convolve1d(splines, taps, -1, mode="mirror"), taps, -2, mode="mirror"
    )


def sampling_matrix(
    offsets: Array, radius: int, oversampling: int, size: int, slope: bool = False
) -> Array:
    """Cubic B-spline weights that take a table's axis to a stamp's, as (..., pixel, node).

    With ``slope``, the weights of the derivative with respect to the star's offset.
    """
    start = size // 2 - oversampling * offsets
    first = np.floor(start)
    t = (start - first)[..., None]
    if slope:
        taps = [(1 - t) ** 2 / 2, 2 * t - 1.5 * t**2, 1.5 * t**2 - t - 0.5, -(t**2) / 2]
    else:
        taps = [(1 - t) ** 3, 4 - 6 * t**2 + 3 * t**3, 1 + 3 * (t + t**2 - t**3), t**3]
    weights = np.concatenate(taps, axis=-1) * (oversampling if slope else 1 / 6)
    # Each row is the one before it moved along, so all are windows on one sparse line.
    reach = oversampling * radius
    line = np.zeros((*offsets.shape, size + 2 * reach + 2), np.float32)
    nodes = first.astype(np.intp)[..., None] + np.arange(-1, 3) + reach + 1
    np.put_along_axis(line, nodes.clip(0, line.shape[-1] - 1), weights.astype(np.float32), -1)
    windows = sliding_window_view(line[..., 1:-1], size, axis=-1)
    return np.ascontiguousarray(windows[..., ::-oversampling, :])


def draw(
    splines: Array, oversampling: int, dx: Array, dy: Array, radius: int, slopes: bool = False
) -> Array:
    """Stamps from spline coefficients; with ``slopes``, stacked with their x and y derivatives."""
    geometry = radius, oversampling, splines.shape[-1]
    across = sampling_matrix(dx, *geometry).swapaxes(-1, -2)
    rows = sampling_matrix(dy, *geometry) @ splines
    if not slopes:
        return rows @ across
    by_x = rows @ sampling_matrix(dx, *geometry, slope=True).swapaxes(-1, -2)
    by_y = sampling_matrix(dy, *geometry, slope=True) @ splines @ across
    return np.stack([rows @ across, by_x, by_y])


def moffat(parameters: Array, radius: int, oversampling: int) -> Array:
    """An elliptical Moffat table from (log FWHM, two ellipticities, 1 / beta)."""
    size, plus, cross, softness = parameters
    x = np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling
    y = x[:, None]
    stretch = np.sqrt(1 + plus**2 + cross**2)
    squared = (stretch - plus) * x**2 + (stretch + plus) * y**2 - 2 * cross * x * y
    table = (1 + squared * 4 * (2**softness - 1) / np.exp(2 * size)) ** (-1 / softness)
    return table * (oversampling**2 / table.sum())


def convolved(tables: Array, kernels: Array, oversampling: int) -> Array:
    """Tables after their images are convolved with these kernels."""
    if kernels.shape[-1] == 1:
        return tables
    side = oversampling * (kernels.shape[-1] - 1) + 1
    tables = tables.astype(np.float32)
    spread = np.zeros((*kernels.shape[:-2], side, side), np.float32)
    spread[..., ::oversampling, ::oversampling] = kernels
    # Both fade towards their edges, so the sum of their radii would hold mostly zeros.
    radius = np.hypot(tables.shape[-1] // 2, side // 2) / oversampling
    return crop_kernel(convolve_kernels(tables, spread), oversampling * int(radius))


def centroids(tables: Array) -> Array:
    """Rows of (x, y), in table steps, weighted by a Gaussian of the PSF's own width."""
    sigma = half_width(tables.mean(0)) / 2.2
    tables = crop_kernel(tables, int(6 * sigma) + 16)
    steps = np.arange(tables.shape[-1]) - tables.shape[-1] // 2
    peak = np.unravel_index(tables.mean(0).argmax(), tables.shape[1:])
    centres = np.tile(steps[list(peak[::-1])].astype(float), (len(tables), 1))
    for _ in range(20):
        across, down = np.exp(-((steps - centres.T[:, :, None]) ** 2) / (2 * sigma**2))
        profiles = (
            np.einsum("nij,ni->nj", tables, down) * across,
            np.einsum("nij,nj->ni", tables, across) * down,
        )
        centres = np.column_stack([p @ steps / p.sum(1) for p in profiles])
    return centres


def shifted(tables: Array, offsets: Array) -> Array:
    """Move each table by its (x, y), in table steps."""
    side = tables.shape[-1]
    size = fft.next_fast_len(side, True)
    across = np.exp(-2j * np.pi * offsets[:, 0, None, None] * fft.rfftfreq(size))
    down = np.exp(-2j * np.pi * offsets[:, 1, None, None] * fft.fftfreq(size)[:, None])
    return fft.irfft2(fft.rfft2(tables, (size, size)) * across * down, (size, size))[
        :, :side, :side
    ]
