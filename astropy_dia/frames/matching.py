"""Matching two lists of star positions, brightest first."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from ..core.arrays import Array, Shape
from ..core.spatial import SpatialBasis


@dataclass(frozen=True)
class Transform:
    """A polynomial map of points (x, y) on a grid of ``shape``."""

    coefficients: Array
    shape: Shape

    @classmethod
    def fit(cls, points: Array, images: Array, shape: Shape, degree: int = 1) -> "Transform":
        terms = SpatialBasis(shape).terms(points[:, 0], points[:, 1], degree)
        return cls(np.linalg.lstsq(terms, images, rcond=None)[0], shape)

    @classmethod
    def shift(cls, offset: Array, shape: Shape) -> "Transform":
        corners = np.array([[0.0, 0], [shape[1], 0], [0, shape[0]]])
        return cls.fit(corners, corners + offset, shape)

    def __call__(self, points: Array) -> Array:
        return SpatialBasis(self.shape).evaluate(self.coefficients, points[..., 0], points[..., 1])


@dataclass(frozen=True)
class Match:
    """A transform, the pairs that it joins, and how many it could have joined."""

    transform: Transform
    points: Array
    images: Array
    possible: int
    #: The negative decimal logarithm of the chance that unrelated lists give as many pairs.
    significance: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def convincing(self) -> bool:
        return self.significance > 9

    @property
    def decisive(self) -> bool:
        """So many pairs that no other transform need be tried."""
        return self.convincing and len(self) > 0.45 * self.possible


class Matcher:
    """Finds the transform that takes ``points``, on a grid of ``shape``, onto ``others``."""

    def __init__(self, points: Array, others: Array, shape: Shape, tolerance: float) -> None:
        self.points, self.others, self.shape, self.tolerance = points, others, shape, tolerance

    def in_place(self) -> Match:
        return self.refine(Transform.shift(np.zeros(2), self.shape))

    def by_shift(self) -> Match:
        """Vote among the offsets of all pairs."""
        offsets = (self.others[None, :150] - self.points[:150, None]).reshape(-1, 2)
        matches = []
        for index in _densest(offsets / (2 * self.tolerance), 3):
            matches.append(self.refine(Transform.shift(offsets[index], self.shape)))
            if matches[-1].decisive:
                return matches[-1]
        return max([self.in_place(), *matches], key=lambda match: match.significance)

    def by_triangles(self) -> Iterator[Match]:
        """Vote among the similarity transforms, mirrored or not, that join similar triangles."""
        from scipy.spatial import KDTree

        if min(len(self.points), len(self.others)) < 4:
            return
        (first, keys), (second, other_keys) = _triangles(self.points), _triangles(self.others)
        near = KDTree(keys).sparse_distance_matrix(KDTree(other_keys), 0.006, output_type="ndarray")
        source, image = first[near["i"]], second[near["j"]]
        mirrored = _handedness(source) != _handedness(image)
        centre = complex(self.shape[1], self.shape[0]) / 2
        source = np.where(mirrored[:, None], (source - centre).conj(), source - centre)
        spokes = source - source.mean(1, keepdims=True)
        factor = (image * spokes.conj()).sum(1) / (np.abs(spokes) ** 2).sum(1)
        origin = image.mean(1) - factor * source.mean(1)
        # Comparing origins in units of the source's pixels favours no scale over another.
        size = 0.03 * max(self.shape) * 1.3 ** np.round(np.log(np.abs(factor)) / np.log(1.3))
        turn = factor / np.abs(factor)
        votes = [np.log(np.abs(factor)) / 0.03, turn.real / 0.03, turn.imag / 0.03, 9 * mirrored]
        for index in _densest(
            np.column_stack([*votes, origin.real / size, origin.imag / size]), 12
        ):
            corners = first[near["i"][index]]
            points = np.column_stack([corners.real, corners.imag])
            images = origin[index] + factor[index] * source[index]
            yield self.refine(Transform.fit(points, np.c_[images.real, images.imag], self.shape))

    def refine(self, transform: Transform) -> Match:
        """Pair the stars and refit in turn, with as much freedom as the pairs justify."""
        points = images = np.empty((0, 2))
        for widening in (2, 2, 1.5, 1, 1):
            before = points
            points, images = self._pairs(transform, widening * self.tolerance)
            if len(points) and not np.array_equal(points, before):
                transform = self._refit(transform, points, images)
        if not len(points):
            return Match(transform, points, images, min(len(self.points), len(self.others)), 0.0)
        mapped = transform(self.points)
        low = np.maximum(mapped.min(0), self.others.min(0)) - 5 * self.tolerance
        high = np.minimum(mapped.max(0), self.others.max(0)) + 5 * self.tolerance
        counts = [np.all((p >= low) & (p <= high), axis=1).sum() for p in (mapped, self.others)]
        chance = counts[0] * counts[1] * np.pi * self.tolerance**2 / np.prod(high - low)
        # The transform was fitted to the pairs, so the first of them prove nothing.
        free = 1 if _is_shift(transform) else 3
        tail = special.gammainc(len(points) - free, chance) if len(points) > free else 1.0
        significance = -np.log10(max(tail, 1e-300)) + 1e-3 * len(points)
        return Match(transform, points, images, int(min(counts)), float(significance))

    def _pairs(self, transform: Transform, radius: float) -> tuple[Array, Array]:
        """Mutually nearest stars within the radius."""
        if not len(self.points) or not len(self.others):
            return np.empty((0, 2)), np.empty((0, 2))
        x, y = transform(self.points).T[:, :, None]
        squared = (x - self.others[:, 0]) ** 2 + (y - self.others[:, 1]) ** 2
        partner, index = squared.argmin(1), np.arange(len(x))
        paired = (squared[index, partner] < radius**2) & (squared.argmin(0)[partner] == index)
        return self.points[paired], self.others[partner[paired]]

    def _refit(self, transform: Transform, points: Array, images: Array) -> Transform:
        coefficients = transform.coefficients.copy()
        coefficients[0] += np.median(images - transform(points), axis=0)
        best = Transform(coefficients, self.shape)
        for degree, needed in ((1, 6), (2, 30), (3, 60)):
            if len(points) < needed:
                break
            errors = np.hypot(*(best(points) - images).T)
            candidate, kept = best, errors <= 4 * np.median(errors)
            for _ in range(2):
                candidate = Transform.fit(points[kept], images[kept], self.shape, degree)
                misses = np.hypot(*(candidate(points) - images).T)
                kept = misses <= 3 * np.median(misses)
            gain = np.median(misses) / max(np.median(errors), 1e-9)
            if gain < max(1 - 8 / len(points), 0.35) * (0.95 if degree == 1 else 0.75):
                best = candidate
        return best


def _is_shift(transform: Transform) -> bool:
    shift = Transform.shift(np.zeros(2), transform.shape).coefficients
    return len(transform.coefficients) == 3 and np.allclose(transform.coefficients[1:], shift[1:])


def _densest(votes: Array, count: int) -> list[int]:
    """One member from each of the fullest unit cells, over two staggered grids."""
    found = []
    for stagger in (0, 0.5):
        cells = np.floor(votes + stagger).astype(np.int64) @ 100_003 ** np.arange(votes.shape[1])
        _, first, sizes = np.unique(cells, return_index=True, return_counts=True)
        found += [(-sizes[i], first[i]) for i in np.lexsort((first, -sizes))[:count]]
    return list(dict.fromkeys(int(index) for _, index in sorted(found)))[:count]


def _triangles(points: Array) -> tuple[Array, Array]:
    """Triangles of neighbours, as complex corners, and their ratios of sides.

    They are drawn among the brightest few, then among more and more, so that lists from
    fields of very different size or depth still share some.
    """
    z = points[:, 0] + 1j * points[:, 1]
    found = []
    for count in {min(len(z), limit) for limit in (8, 16, 32, 64, 128, 256)}:
        nearest = np.argsort(np.abs(z[:count] - z[:count, None]), axis=1)[:, :6]
        others = list(combinations(range(1, nearest.shape[1]), 2))
        found.append(nearest[:, [(0, *pair) for pair in others]].reshape(-1, 3))
    corners = z[np.unique(np.sort(np.concatenate(found)), axis=0)]
    sides = np.abs(np.roll(corners, 1, 1) - np.roll(corners, 2, 1))
    order = np.argsort(sides)
    corners, sides = np.take_along_axis(corners, order, 1), np.take_along_axis(sides, order, 1)
    keys = sides[:, :2] / sides[:, 2:]
    usable = (keys[:, 0] > 0.15) & (keys.sum(1) > 1.03)
    return corners[usable], keys[usable]


def _handedness(corners: Array) -> Array:
    return ((corners[:, 1] - corners[:, 0]).conj() * (corners[:, 2] - corners[:, 0])).imag > 0
