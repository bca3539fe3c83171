"""The weights of the fitted pixels: noise on the model, and rejection (section 2.5)."""

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, clipped_rms, robust_rms
from ..core.blocks import Blocks
from ..core.convolution import VaryingKernel, convolve, convolve_patches
from ..core.threads import parallel_map, pieces
from .pair import Pair


class Weighing:
    """Follows the residuals of a set of blocks from one iteration to the next.

    ``variance`` is the stated noise. The residuals scatter by ``level`` times that on the sky,
    and by a further ``excess`` on stars, where no model is perfect.
    """

    def __init__(self, pair: Pair, blocks: Blocks, usable: Array, source_variance: Array) -> None:
        self.pair, self.blocks, self._source_variance = pair, blocks, source_variance
        self.data, self.usable = blocks.take(pair.data), blocks.take(usable)
        self.noise = pair.fixed.noise.select(blocks.take).scaled(float(np.sum(pair.fixed_blur**2)))
        self.kept = self.usable
        self.carried = np.zeros_like(self.data)
        self.prediction = np.zeros_like(self.data)
        self.level, self.excess = 1.0, np.ones_like(self.data)
        self.groups: list[Array] = []
        self.variance = self._variance(self.data)

    def _variance(self, signal: Array) -> Array:
        variance = self.noise.variance(signal) + self.carried
        return np.maximum(variance, self.pair.precision**2).astype(self.data.dtype, copy=False)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are too small to be noise, as with drawn or identical images."""
        residuals = (self.data - self.prediction)[self.kept]
        brightest = float(np.abs(self.prediction).max())
        return robust_rms(residuals[::7]) < max(1e-6 * brightest, 1e-3 * self.pair.fixed.sigma * (self.pair.fixed.noise.source != "caller"))

    def weights(self, tolerant: bool) -> Array:
        """The paper's inverse variances or, if ``tolerant``, those that the residuals show."""
        return self.kept / (self.variance * (self.level * self.excess if tolerant else 1))

    def distrust(self, padded_source: Array) -> None:
        """Before any fit, let no bright star or cosmic ray of either image outvote the rest."""
        patches = np.abs(self.blocks.patches(padded_source, 3) - self.pair.kept_sky)
        nearby = ndimage.maximum_filter(patches, (1, 7, 7))[:, 3:-3, 3:-3].reshape(self.data.shape)
        size = np.maximum(np.abs(self.data), 0.3 * self.pair.ratio * nearby)
        floor = 0.01 * np.quantile(size[self.usable], 0.9)
        self.excess = 1 + ((0.05 * size) ** 2 + (0.05 * floor) ** 2).astype(size.dtype) / self.variance

    def carry_source_noise(self, kernel: VaryingKernel, tolerance: float) -> None:
        """The last term of equation 24."""
        squared, blocks = kernel.squared(tolerance), self.blocks
        if len(blocks) * squared.kernels[0].size > 50 * np.prod(blocks.grid_shape):
            self.carried = blocks.take(convolve(self._source_variance, squared)).clip(0)
            return

        def carry(part: slice) -> Array:
            patches = blocks[part].patches(self._source_variance, squared.radius)
            x, y = blocks[part].centres()
            amounts = squared.weights_at(x, y).astype(patches.dtype)
            return np.einsum("bpk,bk->bp", convolve_patches(patches, squared.kernels), amounts)

        self.carried = np.concatenate(parallel_map(carry, pieces(len(blocks), 128))).clip(0)

    def update(self, prediction: Array, sigma_clip: float | None) -> None:
        """Evaluate the noise on the new model, measure the residuals, and reject anew."""
        self.prediction = prediction
        self.variance = self._variance(prediction)
        pulls = (self.data - prediction) / np.sqrt(self.variance)
        self._measure_scatter(pulls)
        if sigma_clip is not None:
            pulls /= np.sqrt(self.level * self.excess)
            spoiled = self._spoiled_blocks(np.clip(pulls, -sigma_clip, sigma_clip), sigma_clip + 0.5)
            self.kept = self.usable & (np.abs(pulls) < sigma_clip) & ~spoiled[:, None]

    def _measure_scatter(self, pulls: Array) -> None:
        """In groups of rising brightness, each half the size of the one before."""
        index = np.flatnonzero(self.usable)
        index = index[:: max(1, len(index) // 150_000) | 1]
        index = index[np.argsort(-self.prediction.ravel()[index])]
        self.groups = _doubling_groups(index, 80)
        variances = np.array([_variance_of(pulls.ravel()[group]) for group in self.groups])
        # Rounding errors must not pass for noise when the model is exact.
        least = (10 * self.pair.precision) ** 2 / np.median(self.variance.ravel()[self.groups[-1]])
        self.level = float(max(variances[-1], least, 1e-4))
        margins = 1 + 5 / np.sqrt([len(group) for group in self.groups])
        excess = np.maximum.accumulate(np.maximum(variances / self.level / margins, 1)[::-1])
        signals = [self.prediction.ravel()[group[len(group) // 2]] for group in self.groups[::-1]]
        self.excess = np.interp(self.prediction, signals, excess).astype(self.data.dtype)
        if excess[-1] > 1 and signals[-1] > 0:
            self.excess *= np.maximum(self.prediction / signals[-1], 1)

    def _spoiled_blocks(self, pulls: Array, threshold: float) -> Array:
        """Blocks with a significant sum of residuals: a variable's wings pass a cut on pixels."""
        half = BLOCK // 2
        quarters = (pulls * self.usable).reshape(-1, 2, half, BLOCK).sum(2)
        quarters = quarters.reshape(-1, half) @ np.full(half, 1 / half, pulls.dtype)
        quarters = quarters.reshape(-1, 4)
        sums = np.column_stack([quarters, quarters.sum(1) / 2])
        # Sums scatter more than their pixels where noise is correlated or the model falls short.
        for group in _doubling_groups(np.argsort(-(self.prediction * self.usable).max(1)), 48):
            for columns in slice(0, 4), slice(4, 5):
                values = sums[group, columns]
                sums[group, columns] = values / max(1, robust_rms(values[values != 0]))
        worst = np.abs(sums).max(1)
        seeds = np.zeros(self.blocks.grid_shape, bool)
        seeds[self.blocks.rows, self.blocks.columns] = worst > 1.5 * threshold
        beside = ndimage.maximum_filter(seeds, 3)[self.blocks.rows, self.blocks.columns]
        return (worst > threshold) | (beside & (worst > threshold / 2))


def _variance_of(pulls: Array) -> float:
    return clipped_rms(pulls[:: max(1, len(pulls) // 8000)]) ** 2


def _doubling_groups(ranked: Array, first: int) -> list[Array]:
    edges = [first * (2**k - 1) for k in range(1, 40) if first * (2**k - 1) < 0.6 * len(ranked)]
    return np.split(ranked, edges)
