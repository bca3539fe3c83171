"""Raw kernel shapes, before the transformation of section 2.3."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from .arrays import Array, disc, pad_kernel, where

#: A pixel is integrated at this many Gauss-Legendre nodes for each sigma that it spans, within
#: these limits. From a sigma of 0.7 pixels, that is good to a part in ten million.
_NODES_PER_SIGMA, _NODE_LIMITS = 4, (6, 24)
#: A blur reaches this many sigma, which hold 99.7% of it, and this many pixels more, since a
#: lattice's diffusion has longer tails than a Gaussian.
_BLUR_REACH, _BLUR_MARGIN = 3, 0.3
#: From this variance, in square pixels, a Gaussian has under a tenth of its amplitude left at
#: the Nyquist frequency, and can be used as it is.
_RESOLVED_VARIANCE = 0.5


def gaussian_functions(
    radius: int, sigmas: tuple[float, float], degree: int, angle: float, center: Sequence[float]
) -> Array:
    """Equation 28's Gaussian times polynomials, integrated over each pixel (equation 10)."""
    nodes, weights = leggauss(int(np.clip(_NODES_PER_SIGMA / min(sigmas), *_NODE_LIMITS)))
    fine = (np.arange(-radius, radius + 1)[:, None] + nodes / 2).ravel()
    dx, dy = fine - center[0], fine[:, None] - center[1]
    u = (dx * np.cos(angle) + dy * np.sin(angle)) / sigmas[0]
    v = (dy * np.cos(angle) - dx * np.sin(angle)) / sigmas[1]
    envelope = np.exp(-(u**2 + v**2) / 2)
    integrate = np.kron(np.eye(2 * radius + 1), weights / 2)
    return np.array(
        [
            integrate @ (envelope * u ** (total - n) * v**n) @ integrate.T
            for total in range(degree + 1)
            for n in range(total + 1)
        ]
    )


def single_pixels(footprint: Array) -> Array:
    """One delta function for each true pixel, the most central first (section 3.2)."""
    rows, columns = where(footprint)
    distance = np.hypot(rows - footprint.shape[0] // 2, columns - footprint.shape[1] // 2)
    order = np.argsort(distance, kind="stable")
    kernels = np.zeros((len(rows), *footprint.shape))
    kernels[np.arange(len(rows)), rows[order], columns[order]] = 1
    return kernels


def binned_pixels(edges: Sequence[int], sizes: Sequence[int]) -> list[Array]:
    """Section 3.3's bins, as masks.

    Bins of ``sizes[k]`` lie on a grid through the centre, with their centres within
    ``edges[k + 1]``. Each gives up the pixels that a finer level already holds.
    """
    reach = max(edge + size // 2 for edge, size in zip(edges[1:], sizes, strict=True))
    taken = pad_kernel(disc(edges[0]), reach)
    offsets = np.arange(-reach, reach + 1)
    bins = []
    for edge, size in zip(edges[1:], sizes, strict=True):
        cell = (offsets + size // 2) // size
        for row, column in np.ndindex(2 * (edge // size) + 1, 2 * (edge // size) + 1):
            i, j = row - edge // size, column - edge // size
            if size * np.hypot(i, j) <= edge + 0.5:
                pixels = (cell[:, None] == i) & (cell == j) & ~taken
                if pixels.any():
                    bins.append(pixels)
                    taken = taken | pixels
    return bins


def gaussian_blur(covariance: Array) -> Array:
    """A compact, unit-sum kernel with about this 2 by 2 covariance in (x, y).

    It is built from the lattice's own diffusion, which, unlike a sampled Gaussian, keeps
    the right width when that is far below one pixel or nil along one axis.
    """
    if not covariance.any():
        return np.ones((1, 1))
    (xx, xy), (_, yy) = covariance
    radius = int(np.ceil(_BLUR_REACH * np.sqrt(max(xx, yy)) + _BLUR_MARGIN))
    k = 2 * np.pi * np.fft.fftfreq(4 * radius + 1)
    kx, ky = k, k[:, None]
    if np.linalg.eigvalsh(covariance)[0] > _RESOLVED_VARIANCE:
        exponent = (xx * kx**2 + yy * ky**2) / 2 + xy * kx * ky
    else:
        exponent = xx * (1 - np.cos(kx)) + yy * (1 - np.cos(ky)) + xy * np.sin(kx) * np.sin(ky)
    kernel = np.fft.fftshift(np.fft.ifft2(np.exp(-exponent)).real)[radius:-radius, radius:-radius]
    return kernel / kernel.sum()


def nyquist_filter(strength: float) -> Array:
    """A blur that damps the finest frequencies, and at a strength of one removes them.

    Its second moments are zero, so unlike a Gaussian it pushes no flux out of an aperture.
    """
    taps = np.array([0, 0, 1, 0, 0]) - strength * np.array([1, -4, 6, -4, 1]) / 16
    return np.outer(taps, taps)
