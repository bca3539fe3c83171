"""The pixels on which every frame's kernel is fitted, and the basis images there (equation 9)."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...core.arrays import FWHM_PER_SIGMA, Array, cutouts, disc, distances, grow, nearest
from ...core.pyramid import Pyramid
from ...core.solver import Cholesky
from ...frames.frame import Fault
from ..reference.reference import Reference

#: The number of patches, on frames up to so many pixels and on larger ones, whose optics vary more.
#: Twice the first does not lower the scatter of light curves in the Galactic bulge.
MAX_PATCHES, LARGE_FRAME = (56, 96), 500_000
#: A source with a lower signal-to-noise ratio says little about the kernel.
MIN_PATCH_SNR = 15.0
#: The patches are spread over this many cells along each axis.
CELLS = 4
#: In FWHM: a patch is dense out to the first radius, and four times sparser out to the second.
CORE_RADIUS, PATCH_RADIUS = 2.2, 4.5
#: In FWHM: the radius that is left out around a saturated core or a source that is new.
EXCLUDED_RADIUS = 1.5
#: In FWHM: the kernel reaches the wings of a frame of twice the reference's seeing.
KERNEL_RADIUS = 6.0
#: Prior rms of the flux in a tent at the kernel's centre, as a fraction of the kernel's sum.
TENT_PRIOR = 0.3
#: Both images are smoothed by a Gaussian whose sigma is this fraction of the FWHM. That removes
#: aliased power, which no kernel can match, and lets two samples across the FWHM suffice.
SMOOTHING = 0.23
MIN_SMOOTHING_PIXELS = 0.65


class Patches:
    """Samples of the smoothed reference around its bright sources.

    Parameters
    ----------
    allowed : 2-D array of bool
        Where the kernel may be fitted.
    changing : (n, 2) array
        x and y of sources that are expected to vary.
    fwhm : float
        The seeing in pixels, which sets all sizes.

    Attributes
    ----------
    free : (patch,) array of bool
        Whether the central source is expected to vary, which leaves its flux unconstrained.
    kernels, images : (function, y, x) and (patch, function, pixel) arrays
        The basis and its images. The first function has unit sum, and the others have zero sum
        and unit prior variance, in the order of how well the reference measures them.
    """

    def __init__(self, reference: Reference, allowed: Array, changing: Array, fwhm: float) -> None:
        self.shape, self.fwhm = reference.shape, fwhm
        self.centres = _centres(reference, allowed, fwhm)
        self.step, self._sigma = max(int(fwhm / 2), 1), max(SMOOTHING * fwhm, MIN_SMOOTHING_PIXELS)
        offsets = _offsets(fwhm, self.step)
        self._offsets, self.plane = (
            offsets,
            np.vstack([offsets[0] ** 0, offsets / fwhm]).astype("f4"),
        )
        x, y = nearest(self.centres).T[:, :, None] + offsets[:, None]
        self.y, self.x = y.clip(0, self.shape[0] - 1), x.clip(0, self.shape[1] - 1)
        spoiled = grow(
            reference.frame.having(Fault.SATURATED | Fault.HOLE), disc(EXCLUDED_RADIUS * fwhm)
        )
        self.usable = (x == self.x) & (y == self.y) & self.take(allowed & ~spoiled)
        self.free = np.zeros(len(x), bool)
        for place in changing:
            central = np.hypot(*(self.centres - place).T) < fwhm / 2
            near = np.hypot(x - place[0], y - place[1]) < EXCLUDED_RADIUS * fwhm
            self.free |= central
            self.usable &= central[:, None] | ~near

        pyramid = _tents(fwhm)
        smooth = ndimage.gaussian_filter(reference.frame.data, self._sigma, radius=self._reach)
        images = _tent_images(smooth, pyramid, self.x, self.y)
        level, radius = pyramid.nodes[:, 0], np.hypot(*pyramid.nodes[:, 1:].T)
        prior = TENT_PRIOR / (1 + (radius / fwhm) ** 2) * np.maximum(2.0**level / fwhm, 1)
        shapes = images[:, 1:] * prior[1:, None].astype("f4") * self.usable[:, None]
        shapes /= np.linalg.norm(shapes, axis=(1, 2), keepdims=True).clip(1e-30)
        flat = shapes.swapaxes(0, 1).reshape(len(prior) - 1, -1)
        mix = np.eye(len(prior))
        mix[1:, 1:] = np.linalg.eigh((flat @ flat.T).astype(float))[1].T[::-1] * prior[1:]
        self.kernels, self.images = np.tensordot(mix, pyramid.kernels, 1), mix.astype("f4") @ images
        zero_sum = self.kernels[1:].reshape(len(mix) - 1, -1)
        self._gram = Cholesky(zero_sum @ zero_sum.T)
        self.kernels = self.kernels.astype("f4")

    @property
    def _reach(self) -> int:
        return int(np.ceil(3 * self._sigma))

    @property
    def noise_factor(self) -> float:
        """The variance of white noise after smoothing, over its variance before."""
        return 1 / (4 * np.pi * self._sigma**2)

    def take(self, image: Array) -> Array:
        """Return an image's values as (patch, pixel)."""
        return image[self.y, self.x]

    def take_smoothed(self, image: Array) -> Array:
        """Return the values of the smoothed image, computing them on the patches alone."""
        steps = np.unique(self._offsets)
        radius = steps[-1] + self._reach
        distance = np.arange(-radius, radius + 1) - steps[:, None]
        taps = np.exp(-0.5 * (distance / self._sigma) ** 2) * (np.abs(distance) <= self._reach)
        taps = (taps / taps.sum(1, keepdims=True)).astype("f4")
        x, y = nearest(self.centres).T + radius
        smooth = taps @ cutouts(np.pad(image, radius, "symmetric"), x, y, radius) @ taps.T
        columns, rows = np.searchsorted(steps, self._offsets)
        return smooth[:, rows, columns]

    def gaussian(self, fwhm: float) -> Array:
        """Return the coefficients of a Gaussian kernel of unit sum."""
        sigma = max(fwhm / FWHM_PER_SIGMA, 0.1)
        kernel = np.exp(-0.5 * (distances(self.kernels.shape[-1] // 2) / sigma) ** 2)
        rest = (kernel / kernel.sum() - self.kernels[0]).astype("f4")
        return np.r_[1, self._gram.solve(np.tensordot(self.kernels[1:], rest).astype(float))]


def _centres(reference: Reference, allowed: Array, fwhm: float) -> Array:
    """Choose bright sources that do not share their cores, in turn from each part of the field."""
    x, y = nearest(reference.peaks).T
    kept = allowed[y, x] & reference.is_clean(reference.peaks)
    kept &= reference.peak_snr > min(MIN_PATCH_SNR, reference.peak_snr[kept].max(initial=0) / 2)
    most = MAX_PATCHES[int(np.prod(reference.shape) > LARGE_FRAME)]
    points = reference.peaks[kept][: 10 * most]
    pairs = KDTree(points).query_pairs(CORE_RADIUS * fwhm, output_type="ndarray")
    points = np.delete(points, pairs.max(1), axis=0)
    cell = (points / reference.shape[::-1] * CELLS).astype(int) @ [1, CELLS]
    rank_in_cell = np.tril(cell == cell[:, None], -1).sum(1)
    return points[np.argsort(rank_in_cell, kind="stable")[:most]]


def _offsets(fwhm: float, step: int) -> Array:
    """Return x and y of a patch's pixels, from its centre."""
    reach = int(PATCH_RADIUS * fwhm / step)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    radius = np.hypot(x, y) * step / fwhm
    kept = (radius <= CORE_RADIUS) | ((radius <= PATCH_RADIUS) & (x % 2 == 0) & (y % 2 == 0))
    return step * np.array([x[kept], y[kept]])


def _tents(fwhm: float) -> Pyramid:
    """Choose the basis. Tents a fifth to two thirds of the FWHM apart carry most of the shape."""
    inner, main, outer = 1.5, 3.2, 2.3  # each level's reach, in its own spacings
    levels = max(int(np.ceil(np.log2(KERNEL_RADIUS * fwhm / (outer + 1)))), 1) + 1
    spacing = 2.0 ** np.arange(levels) / fwhm
    reaches = np.select([spacing < 1 / 5, spacing < 2 / 3], [inner, main], outer)
    return Pyramid(tuple(reaches.tolist()))


def _tent_images(image: Array, pyramid: Pyramid, x: Array, y: Array) -> Array:
    """Convolve the image with each tent at these pixels; return (patch, function, pixel)."""
    margin = 2 * pyramid.radius
    smooth = np.pad(image, margin, "symmetric")
    width, flat = smooth.shape[1], smooth.ravel()
    index = (y + margin) * width + x + margin
    images = np.empty((len(x), len(pyramid.nodes), x.shape[1]), "f4")
    for level in range(len(pyramid.reaches)):
        for shift in (2 ** (level - 1), 2 ** (level - 1) * width) if level else ():
            flat[shift:-shift] = (
                flat[shift:-shift] / 2 + (flat[: -2 * shift] + flat[2 * shift :]) / 4
            )
        own = np.flatnonzero(pyramid.nodes[:, 0] == level)
        images[:, own] = flat[index[:, None] - (pyramid.nodes[own, 1:] @ [width, 1])[:, None]]
    images[:, 1:] -= images[:, :1].copy()
    return images
