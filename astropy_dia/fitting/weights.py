"""The weights of the fitted pixels: noise on the model, and rejection (section 2.5)."""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from ..core import polynomials
from ..core.arrays import BLOCK, Array, clipped_rms, cutouts, grow, robust_rms
from ..core.blocks import Blocks
from ..core.convolution import VaryingKernel, convolve, convolve_patches
from ..core.threads import parallel_map, pieces
from .pair import PaddedSource, Pair
from .suspects import changed_sources


class Weighing:
    """Follows the residuals of a set of blocks from one iteration to the next.

    ``variance`` is the stated noise. The residuals scatter by ``level`` times that on the sky,
    and by a further ``excess`` on stars, where no model is perfect. A sum of many pixels
    varies ``correlation`` times more than if they were independent, since the kernel lowers
    the source's noise in each pixel but not in a star's total flux.
    """

    def __init__(self, pair: Pair, blocks: Blocks, usable: Array, source: PaddedSource) -> None:
        self.pair, self.blocks, self.source = pair, blocks, source
        self._usable_image = usable
        self.data, self.usable = blocks.take(pair.data), blocks.take(usable)
        self.noise = pair.fixed.noise.select(blocks.take).scaled(
            float(np.sum(pair.fixed_filter**2))
        )
        self.eligible = self.kept = self.usable
        #: Left out whatever their residuals, unless `acquit` clears them.
        self.suspect: Any = np.False_
        self.carried = np.zeros_like(self.data)
        self.prediction = self.signal = self._size = np.zeros_like(self.data)
        self.level, self.excess = 1.0, np.ones_like(self.data)
        self.correlation = 1.0
        self._gains: Any = np.inf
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
        return robust_rms(residuals[::7]) < max(
            1e-6 * brightest,
            1e-3 * self.pair.fixed.sigma * (self.pair.fixed.noise.source != "caller"),
        )

    def overdispersion(self, weights: Array) -> float:
        """How much more the stars' fluxes scatter about the model than these weights expect."""
        light = weights * (self.prediction - self.prediction.min(1, keepdims=True))
        scores = np.einsum("ij,ij->i", light, self.data - self.prediction, dtype=float)
        expected = np.einsum("ij,ij->", light, light / np.maximum(weights, 1e-30), dtype=float)
        return float(scores @ scores / max(expected, 1e-300))

    def weights(self, leniency: float | None = None) -> Array:
        """The paper's inverse variances or, given a ``leniency``, those that the residuals show.

        The excess on stars then counts up to that fraction of their signal. Any more would let
        the noise of the sky outvote them.
        """
        if leniency is None:
            return self.kept / self.variance
        variance = self.variance * self.level
        allowed = variance + (leniency * self._size) ** 2
        return self.kept / np.minimum(variance * self.excess, allowed)

    def bar(self, pixels: Array) -> None:
        """Reject these pixels for good."""
        self.eligible = self.kept = self.usable & ~pixels

    def distrust(self, sigma_clip: float | None) -> None:
        """Before any fit, let no bright star or cosmic ray of either image outvote the rest."""
        patches = np.abs(self.blocks.patches(self.source.data, 3) - self.pair.kept_sky)
        nearby = ndimage.maximum_filter(patches, (1, 7, 7))[:, 3:-3, 3:-3].reshape(self.data.shape)
        self._size = np.maximum(np.abs(self.data), 0.3 * self.pair.ratio * nearby)
        self.excess = np.full_like(self.data, np.inf)
        if sigma_clip is not None:
            self.suspect = self.blocks.take(
                changed_sources(self.pair, self._usable_image, sigma_clip)
            )
            if np.count_nonzero(self.eligible & ~self.suspect) < 0.3 * np.count_nonzero(
                self.usable
            ):
                self.suspect = np.False_
            self.kept = self.eligible & ~self.suspect

    def carry_source_noise(self, kernel: VaryingKernel, tolerance: float) -> None:
        """The last term of equation 24."""
        pair, blocks = self.pair, self.blocks
        kernel = kernel.blurred(pair.source.noise.grain)
        parts = pair.fixed_filter * pair.fixed.sigma, kernel.central() * pair.source.sigma
        self.correlation = max(
            1, sum(p.sum() ** 2 for p in parts) / sum(np.sum(p**2) for p in parts)
        )
        gains = np.sum(kernel.at(*polynomials.grid(blocks.shape, 3)) ** 2, axis=(1, 2))
        if tolerance > 0.01 and np.all(np.abs(gains - self._gains) <= tolerance * gains):
            return
        self._gains, squared = gains, kernel.squared(tolerance)
        if len(blocks) * squared.kernels[0].size > 50 * np.prod(blocks.grid_shape):
            variance = self.source.noise.variance_map(self.source.data)
            self.carried = blocks.take(convolve(variance, squared)).clip(0)
            return

        def carry(part: slice) -> Array:
            cut = partial(blocks[part].patches, radius=squared.radius)
            patches = self.source.noise.select(cut).variance(cut(self.source.data))
            x, y = blocks[part].centres()
            amounts = squared.weights_at(x, y).astype(patches.dtype)
            return np.einsum("bpk,bk->bp", convolve_patches(patches, squared.kernels), amounts)

        self.carried = np.concatenate(parallel_map(carry, pieces(len(blocks), 128))).clip(0)

    def update(self, prediction: Array, sigma_clip: float | None) -> None:
        """Evaluate the noise on the new model, measure the residuals, and reject anew."""
        self.prediction = self._size = prediction
        self.variance = self._variance(prediction)
        pulls = (self.data - prediction) / np.sqrt(self.variance)
        if sigma_clip is None:
            self._measure_scatter(pulls, self.eligible)
            return
        steady = self.eligible & ~self.suspect & ~self._changed_stars(sigma_clip)[:, None]
        self._measure_scatter(pulls, steady)
        pulls /= np.sqrt(self.level * self.excess)
        spoiled = self._spoiled_blocks(np.clip(pulls, -sigma_clip, sigma_clip), sigma_clip + 0.5)
        self.kept = steady & (np.abs(pulls) < sigma_clip) & ~spoiled[:, None]

    def acquit(self, sigma_clip: float | None) -> None:
        """Clear the suspects whose flux the model explains after all, as under a cloud."""
        if sigma_clip is not None and self.suspect.any():
            flux, change, variance = 9 * ndimage.uniform_filter(
                self._block_sums(), (1, 3, 3), mode="constant"
            )
            changed = change**2 > sigma_clip**2 * (variance + (0.005 * flux) ** 2)
            self.suspect &= changed[self.blocks.rows, self.blocks.columns, None]

    def _block_sums(self) -> Array:
        """The model, the residuals and their variance, summed onto the grid of blocks."""
        images = self.prediction, self.data - self.prediction, self.variance
        grids = np.zeros((3, *self.blocks.grid_shape))
        grids[:, self.blocks.rows, self.blocks.columns] = [
            (image * self.usable).sum(1) for image in images
        ]
        grids[2] *= self.level * self.correlation
        return grids

    def _changed_stars(self, threshold: float) -> Array:
        """The blocks of stars whose total flux has changed by more than the other stars' has.

        A total is blind to errors in the kernel's shape, so it tells a variable from a misfit.
        """
        blocks = self.blocks
        grids = self._block_sums()
        peaks = (grids[0] == ndimage.maximum_filter(grids[0], 3))[blocks.rows, blocks.columns]
        peaks &= (self.eligible & ~self.suspect).sum(1) > 0.5 * self.usable.sum(1)
        rows, columns = blocks.rows[peaks], blocks.columns[peaks]
        reach = 1 + int(self.pair.seeing.broader // BLOCK)
        flux, change, variance = (cutouts(grid, columns, rows, reach).sum((1, 2)) for grid in grids)
        bright = flux > 15 * np.sqrt(variance)
        if bright.sum() < 3:
            return np.zeros(len(blocks), bool)
        rows, columns = rows[bright], columns[bright]
        change, variance = change[bright] / flux[bright], variance[bright] / flux[bright] ** 2
        best = np.argsort(variance)[: max(len(change) // 3, 9)]
        change -= np.median(change[best])
        noise = np.median(variance[best])
        spread = max(robust_rms(change[best]) ** 2 - noise, 0.002**2) * (1 + 4 / len(best))
        changed = change**2 > threshold**2 * (variance + spread + 1.6 * noise / len(best))
        seeds = np.zeros(blocks.grid_shape, bool)
        seeds[rows[changed], columns[changed]] = True
        return grow(seeds, np.ones((2 * reach + 1,) * 2, bool))[blocks.rows, blocks.columns]

    def _measure_scatter(self, pulls: Array, steady: Array) -> None:
        """In groups of rising brightness, each half the size of the one before."""
        step = max(1, steady.size // 100_000) | 1
        index = step * np.flatnonzero((steady if steady.any() else self.usable).ravel()[::step])
        # The model holds the source's noise; ranking by it alone would sort the residuals too.
        self.signal = self.prediction + pulls.clip(-3, 3) * self.carried / np.sqrt(self.variance)
        index = index[np.argsort(-self.signal.ravel()[index])]
        self.groups = _doubling_groups(index, 80)
        variances = np.array([_variance_of(pulls.ravel()[group]) for group in self.groups])
        # Rounding errors must not pass for noise when the model is exact.
        least = (10 * self.pair.precision) ** 2 / np.median(self.variance.ravel()[self.groups[-1]])
        self.level = float(max(variances[-1], least, 1e-4))
        margins = 1 + 5 / np.sqrt([len(group) for group in self.groups])
        excess = np.maximum.accumulate(np.maximum(variances / self.level / margins, 1)[::-1])
        signals = [self.signal.ravel()[group[len(group) // 2]] for group in self.groups[::-1]]
        self.excess = np.ones_like(self.data)
        if excess[-1] > 1:
            raised = self.signal > signals[max(int(np.argmax(excess > 1)) - 1, 0)]
            signal = self.signal[raised]
            beyond = np.maximum(signal / signals[-1], 1) if signals[-1] > 0 else 1
            self.excess[raised] = np.interp(signal, signals, excess) * beyond

    def _spoiled_blocks(self, pulls: Array, threshold: float) -> Array:
        """Blocks with a significant sum of residuals: a variable's wings pass a cut on pixels."""
        half = BLOCK // 2
        quarter = np.add.outer(np.arange(BLOCK) // half * 2, np.arange(BLOCK) // half).reshape(
            -1, 1
        )
        parts = np.c_[quarter == np.arange(4), np.ones(BLOCK**2)].astype(pulls.dtype)
        # The model's own errors on a star do not average out as noise does.
        coherent = (np.sqrt(1 - 1 / self.excess) * self.usable) @ parts
        sums = (pulls * self.usable) @ parts / np.sqrt(parts.sum(0) + 0.3 * coherent**2)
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
