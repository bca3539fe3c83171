"""What the fit itself does to a measured flux.

Near a source that dominates the fit, the kernel bends to take up part of any change that was
not rejected, and its own errors rival the photon noise.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, cutouts, median, nearest
from ..core.convolution import convolve_kernels, lags
from .record import Subtraction
from .solution import Influence

#: The fit responds to light within this many FWHM of a source.
_REACH_FWHM = 3
#: A place matters if it holds twice its even share of the fitted light, within this range.
_SHARE_RANGE = 0.005, 0.03


class Leverage:
    """The response of the fitted model to a source, to first order."""

    def __init__(self, subtraction: Subtraction, influence: Influence, fwhm: float) -> None:
        self._solution = solution = subtraction.solution
        self._posterior, self._weights = influence.posterior, influence.weights
        self._source = subtraction.images[solution.convolved]
        self._kernels = solution.basis.kernels
        if solution.source_blur.size > 1:
            self._kernels = convolve_kernels(self._kernels, solution.source_blur)

        blocks, fitted = self._weights.blocks, self._weights.diagonal > 0
        pixels = blocks.take(self._source).astype(float)
        self._sky = median(pixels[fitted])
        light = ((pixels - self._sky).clip(0) * fitted).sum(1)
        side = 2 * int(np.ceil(_REACH_FWHM * fwhm / BLOCK)) + 1
        grid = blocks.on_grid(light / (light.sum() or 1))
        share = ndimage.uniform_filter(grid, side, mode="constant") * side**2
        self._dominant = share > np.clip(2 * side**2 / grid.size, *_SHARE_RANGE)
        self._index = blocks.on_grid(np.arange(1, len(blocks) + 1))

    def matters(self, x: Array, y: Array) -> Array:
        """Whether a fair share of the fitted light lies near; elsewhere the effect is slight."""
        height, width = self._solution.shape
        rows, columns = nearest(y).clip(0, height - 1), nearest(x).clip(0, width - 1)
        return self._dominant[rows // BLOCK, columns // BLOCK]

    def of(self, x: Array, y: Array, weights: Array, star: Array) -> tuple[Array, Array]:
        """The fraction of each source that the model took up, and the model's standard error.

        ``weights`` measure a flux of one in ``star``. The error is on the difference's scale.
        """
        solution, column, row = self._solution, nearest(x), nearest(y)
        # The weights tie each source to the rest of its blocks and object, so look further.
        margin = [(0, 0), *[(BLOCK, BLOCK)] * 2]
        weights, star = np.pad(weights, margin), np.pad(star, margin)
        stamps = np.array([weights, self._weighted(star, column, row)])
        reach = star.shape[-1] // 2 + self._kernels.shape[-1] // 2
        patches = cutouts(self._source, column, row, reach, self._sky).astype(float)
        functions = np.tensordot(lags(patches, stamps), self._kernels, ((2, 3), (1, 2)))
        functions = np.concatenate([functions, stamps.sum((2, 3))[..., None]], axis=2)
        layout = solution.layout
        terms = solution.space.terms(x, y, layout.degree)
        measuring, pulling = functions[..., layout.functions] * terms[:, layout.terms]
        response = measuring @ self._posterior
        error = np.sqrt(np.sum(response * measuring, axis=1).clip(0))
        return np.sum(response * pulling, axis=1), error * np.abs(solution.gain_at(x, y))

    def _weighted(self, stars: Array, column: Array, row: Array) -> Array:
        """The fit's weights applied to each stamp, as if it were all that the image held."""
        weights, radius = self._weights, stars.shape[-1] // 2
        steps = np.arange(-radius, radius + 1)
        y, x = row[:, None, None] + steps[:, None], column[:, None, None] + steps
        height, width = self._solution.shape
        block = self._index[y.clip(0, height - 1) // BLOCK, x.clip(0, width - 1) // BLOCK] - 1
        fitted = (block >= 0) & (y >= 0) & (x >= 0) & (y < height) & (x < width)
        pixel = y % BLOCK * BLOCK + x % BLOCK
        stamp = np.arange(len(stars))[:, None, None] * len(weights.blocks)
        result = weights.diagonal[block, pixel] * fitted * stars
        vectors = [(vector, block.clip(0)) for vector in weights.local]
        if weights.shared is not None:
            vectors.append((weights.shared, weights.blocks.objects[block]))
        for vector, group in vectors:
            values = vector[block, pixel] * fitted
            result -= (
                values
                * np.bincount((stamp + group).ravel(), (values * stars).ravel())[stamp + group]
            )
        return result
