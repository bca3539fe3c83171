"""What the fit itself does to a measured flux.

Near a source that dominates the fit, the kernel bends to take up part of any change that was
not rejected, and its own errors rival the photon noise.
"""

import numpy as np
from scipy import ndimage

from ..core import polynomials
from ..core.arrays import BLOCK, Array, cutouts, nearest
from ..core.convolution import convolve_kernels, lags
from .solution import Influence
from .subtraction import Subtraction


class Leverage:
    """The response of the fitted model to a source, to first order."""

    def __init__(self, subtraction: Subtraction, influence: Influence, fwhm: float) -> None:
        self._solution = solution = subtraction.solution
        self._posterior, blocks = influence.posterior, influence.blocks
        self._source = getattr(subtraction, solution.convolved)
        self._weights = blocks.put(influence.weights)
        kernels = solution.basis.kernels
        if solution.source_blur.size > 1:
            kernels = convolve_kernels(kernels, solution.source_blur)
        self._kernels = kernels

        pixels = blocks.take(self._source).astype(float)
        self._sky = float(np.median(pixels[influence.weights > 0]))
        light = ((pixels - self._sky).clip(0) * (influence.weights > 0)).sum(1)
        grid = np.zeros(blocks.grid_shape)
        grid[blocks.rows, blocks.columns] = light / max(light.sum(), 1e-300)
        side = 2 * int(np.ceil(3 * fwhm / BLOCK)) + 1
        share = ndimage.uniform_filter(grid, side, mode="constant") * side**2
        self._dominant = share > max(0.005, min(2 * side**2 / grid.size, 0.03))

    def matters(self, x: Array, y: Array) -> Array:
        """Whether a fair share of the fitted light lies near; elsewhere the effect is slight."""
        height, width = self._solution.shape
        rows, columns = nearest(y).clip(0, height - 1), nearest(x).clip(0, width - 1)
        return self._dominant[rows // BLOCK, columns // BLOCK]

    def of(self, x: Array, y: Array, weights: Array, star: Array) -> tuple[Array, Array]:
        """The fraction of each source that the model took up, and the model's standard error.

        ``weights`` measure a flux of one in ``star``. The error is on the difference's scale.
        """
        solution, radius = self._solution, star.shape[-1] // 2
        column, row, layout = nearest(x), nearest(y), solution.layout
        stamps = np.array([weights, star * cutouts(self._weights, column, row, radius)])
        reach = radius + self._kernels.shape[-1] // 2
        patches = cutouts(self._source, column, row, reach, self._sky).astype(float)
        functions = np.tensordot(lags(patches, stamps), self._kernels, ((2, 3), (1, 2)))
        functions = np.concatenate([functions, stamps.sum((2, 3))[..., None]], axis=2)
        terms = polynomials.terms_at(x, y, solution.shape, layout.degree)
        measuring, pulling = functions[..., layout.functions] * terms[:, layout.terms]
        response = measuring @ self._posterior
        error = np.sqrt(np.sum(response * measuring, axis=1).clip(0))
        scale = np.abs(solution.scale_at(x, y)) if solution.convolved == "target" else 1
        return np.sum(response * pulling, axis=1), error * scale
