"""How well each place subtracted: the scatter of its sky, and what its nearest stars leave."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..core.arrays import Array, cutouts, distances, nearest
from ..fitting.record import Subtraction
from ..psf.profiles import PSF
from ..psf.selection import bright_peaks

#: A place's scatter is that of about this many independent points around it: good to 7%.
INDEPENDENT_POINTS = 100
#: The significance is sampled this many times across the width of a star's area.
SAMPLES_ACROSS = 1.5
#: A point beyond this many times the scatter is a source, and is left out with its neighbours.
#: That lowers the scatter of pure noise by half a per cent.
SOURCE_SIGMA = 3.5
#: Each round of leaving sources out starts from the last one's scatter.
ROUNDS = 2
#: The mean of ln(|z| + 1/2) for a unit normal z, which starts the first round.
MEAN_LOGARITHM = 0.158
#: An excess scatter is ignored below the first of these significances, and whole from the second.
EXCESS_SIGMA = (2.0, 4.0)

#: So many of the nearest bright sources speak for a place, and it takes at least this many.
WITNESSES = 7
FEWEST_WITNESSES = 3
#: A witness shows a change of 5% at one sigma.
WITNESS_SNR = 20.0
#: It is judged out to this many core radii.
WITNESS_REACH = 1.5
#: The witnesses' median change counts beyond this many of its standard errors.
OFFSET_SIGMA = 2.0
#: The standard error of a median over that of a mean.
MEDIAN_ERROR = 1.25


class LocalScatter:
    """How much more the sky scatters, at the scale of a star, than its pixels' noise says.

    It is never below one, and it is exactly one where chance would explain the excess.
    """

    def __init__(self, significance: Array, mask: Array, psf: PSF) -> None:
        self.step = step = max(int(np.sqrt(psf.area) / SAMPLES_ACROSS), 1)
        first = min(step // 2, min(mask.shape) - 1)
        values = np.abs(significance[first::step, first::step])
        good = ~mask[first::step, first::step]
        side = int(np.sqrt(INDEPENDENT_POINTS * psf.area) / step) | 1

        def total(samples: Array) -> Array:
            return ndimage.uniform_filter(samples.astype(np.float32), side, mode="constant")

        few = 0.5 / side**2  # less than one sample
        logarithms = total(np.log(values + 0.5) * good) / np.maximum(total(good), few)
        scatter = np.exp(logarithms - MEAN_LOGARITHM)
        for _ in range(ROUNDS):
            sources = values > SOURCE_SIGMA * np.maximum(scatter, 1)
            blank = good & ~ndimage.maximum_filter(sources, 2 * round(psf.core / step) + 1)
            share = np.maximum(total(blank), few)
            scatter = np.sqrt(np.maximum(total(values**2 * blank), 0) / share)
        # The whole frame has far more points, and so shows a far smaller excess.
        points = step**2 / psf.area
        typical = float(np.median(scatter[blank])) if blank.any() else 1.0
        overall = _if_significant(np.array(typical), 1.0, np.array(blank.sum() * points))
        self._map = _if_significant(scatter, float(overall), share * side**2 * points)

    def at(self, x: Array, y: Array) -> Array:
        rows, columns = (
            (nearest(values) // self.step).clip(0, length - 1)
            for values, length in zip((y, x), self._map.shape, strict=True)
        )
        return self._map[rows, columns].astype(float)

    def divide(self, image: Array) -> None:
        """Take the excess out of an image of significances, in place."""
        rows, columns = (
            np.minimum(np.arange(full) // self.step, length - 1)
            for full, length in zip(image.shape, self._map.shape, strict=True)
        )
        image /= self._map[:, columns][rows]


def _if_significant(scatter: Array, expected: float, points: Array) -> Array:
    sigmas = (scatter / expected - 1) * np.sqrt(2 * points)
    low, high = EXCESS_SIGMA
    return expected + (scatter - expected) * np.clip((sigmas - low) / (high - low), 0, 1)


@dataclass(frozen=True)
class Verdicts:
    """For each place, as fractions of a star: the error of the scale factor that its witnesses
    show, and what they leave of their profiles."""

    offset: Array
    leftover: Array


class Witnesses:
    """The bright sources of the model, most of which did not change, and what each one left."""

    def __init__(self, subtraction: Subtraction, mask: Array, psf: PSF, unit: float) -> None:
        x, y = bright_peaks(subtraction.model, mask)
        radius = int(np.ceil(WITNESS_REACH * psf.core))
        inside = distances(radius) <= radius + 0.5
        model, difference, sigma = (
            cutouts(image, x, y, radius, unit)[:, inside].astype(float) / unit
            for image in (subtraction.model, subtraction.difference, subtraction.sigma)
        )
        weights = ~cutouts(mask, x, y, radius, True)[:, inside] / sigma**2
        total = np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)
        model, difference = (
            values - (weights * values).sum(1, keepdims=True) / total
            for values in (model, difference)
        )
        power = (weights * model**2).sum(1)
        bright = power > WITNESS_SNR**2 + inside.sum()
        self._tree, power = KDTree(np.c_[x, y][bright]), power[bright]
        self._changes = (weights * model * difference).sum(1)[bright] / power
        self._variances = 1 / power
        chi2 = (weights * difference**2 - (weights > 0)).sum(1)[bright]
        # What noise alone could leave is not held against a star.
        chance = OFFSET_SIGMA * np.sqrt(2 * inside.sum())
        self._leftovers = np.sqrt(np.maximum((chi2 - chance) / power - self._changes**2, 0))

    def at(self, x: Array, y: Array, colour_scatter: float) -> Verdicts:
        count = min(WITNESSES, self._tree.n)
        if count < FEWEST_WITNESSES:
            return Verdicts(np.zeros(len(x)), np.zeros(len(x)))
        near = self._tree.query(np.c_[x, y], count)[1]
        offset, variance, leftover = (
            np.median(values[near], axis=1)
            for values in (self._changes, self._variances, self._leftovers)
        )
        chance = (OFFSET_SIGMA * MEDIAN_ERROR) ** 2 * (variance + colour_scatter**2) / count
        return Verdicts(np.sqrt(np.maximum(offset**2 - chance, 0)), leftover)
