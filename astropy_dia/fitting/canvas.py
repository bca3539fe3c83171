"""The difference and its noise on the whole grid (equations 24 and 26)."""

import numpy as np

from ..core import polynomials
from ..core.arrays import Array, cutouts, grow, where
from ..core.convolution import convolve, convolve_fixed
from ..core.threads import by_strips
from .model import Model
from .pair import Pair


class Canvas:
    """Images in the fixed frame's units, with the difference as fixed less model.

    ``fixed_variance`` and ``source_variance`` are those of the inputs before any convolution.
    """

    def __init__(self, pair: Pair, model: Model, precise: bool) -> None:
        self.pair = pair
        kernel, source = model.kernel, pair.padded_source(model.kernel.radius)
        squared = kernel.blurred(pair.source.noise.grain).squared(1e-4 if precise else 0.12)
        variance = source.noise.variance_map(source.data)
        margin = (len(variance) - pair.shape[0]) // 2
        self.source_variance = variance[margin:-margin, margin:-margin]
        self.sigma = convolve(variance, squared)
        self.difference = convolve(source.data, kernel)
        self.fixed_variance = np.empty_like(self.sigma)
        self._blurred = pair.fixed_blur.size > 1
        self._finish(model.layout.split(model.coefficients)[1])

    def _finish(self, background: Array) -> None:
        """Turn the convolved source into the difference, and its variance into the total noise."""
        pair = self.pair
        down, across = polynomials.factors(background, pair.shape, self.sigma.dtype)

        def subtract(rows: slice) -> None:
            signal = self.difference[rows] + np.dot(down[rows], across)
            np.subtract(pair.data[rows], signal, out=self.difference[rows])
            if self._blurred:  # on stars, restore the peaks that the blur took from the model
                signal += (pair.fixed.data[rows] - pair.data[rows]) * (
                    signal > 5 * pair.fixed.sigma
                )
            self.fixed_variance[rows] = pair.fixed.noise.select(lambda t: t[rows]).variance(signal)

        by_strips(subtract, pair.shape)
        seen = self.fixed_variance
        if self._blurred:
            seen = convolve_fixed(seen, pair.fixed_filter**2)
        least = pair.precision**2

        def total(rows: slice) -> None:
            np.sqrt(np.maximum(self.sigma[rows] + seen[rows], least), out=self.sigma[rows])

        by_strips(total, pair.shape)

    def subtract(self, background: Array) -> None:
        down, across = polynomials.factors(background, self.pair.shape, self.sigma.dtype)

        def subtract(rows: slice) -> None:
            self.difference[rows] -= np.dot(down[rows], across)

        by_strips(subtract, self.pair.shape)

    def rescale_noise(self, factor: Array | float) -> None:
        self.sigma *= factor
        self.fixed_variance *= factor**2
        self.source_variance *= factor**2

    def outliers(self, threshold: float) -> tuple[Array, Array, Array]:
        """The rows, columns and normalised differences of the pixels beyond the threshold."""

        def beyond(rows: slice) -> Array:
            return np.abs(self.difference[rows]) >= threshold * self.sigma[rows]

        rows, columns = where(np.concatenate(by_strips(beyond, self.pair.shape)))
        return rows, columns, self.difference[rows, columns] / self.sigma[rows, columns]

    def add_own_photon_noise(
        self, rows: Array, columns: Array, pulls: Array, masked: Array
    ) -> None:
        """Around those of these pixels that really changed, count the photons that are there.

        A bright supernova brings its own photon noise, which the model knows nothing of.
        """

        def unmasked(y: Array, x: Array, radius: int) -> Array:
            return cutouts(self.difference, x, y, radius) * ~cutouts(masked, x, y, radius)

        sums = unmasked(rows, columns, 1).sum((1, 2)) / self.sigma[rows, columns]
        real = ((np.abs(sums) > 18) | (np.abs(pulls) > 6)) & ~masked[rows, columns]
        seeds = np.zeros(self.pair.shape, bool)
        seeds[rows[real], columns[real]] = True
        changed = where(grow(seeds, np.ones((5, 5), bool)))
        noise, before = (
            self.pair.fixed.noise.select(lambda t: t[changed]),
            self.fixed_variance[changed],
        )
        model = self.pair.data[changed] - self.difference[changed]
        # Taken from its neighbours, a pixel's variance does not follow its own noise (Appendix B).
        around = unmasked(*changed, 2)
        near, far = (
            around[:, 2, pair].sum(1) + around[:, pair, 2].sum(1) for pair in ([1, 3], [0, 4])
        )
        change = np.median([0 * near, near / 3 - far / 12, near / 3], axis=0)
        after = before * noise.variance(model + change) / noise.variance(model).clip(1e-30)
        self.fixed_variance[changed] = after
        variance = self.sigma[changed] ** 2
        gained = (after - before) * np.sum(self.pair.fixed_filter**2)
        self.sigma[changed] = np.sqrt(np.maximum(variance + gained, 0.01 * variance))
