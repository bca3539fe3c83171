"""Finding where each pixel of the target lies in the reference."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, Shape, cell_centres, nearest
from ..errors import AlignmentError, FitError
from .frame import Frame
from .matching import Match, Matcher, Transform

#: The kernel absorbs departures from a whole-field shift up to this many pixels.
ABSORBED = 0.5


@dataclass(frozen=True)
class Registration:
    """Maps target pixels to reference pixels: by ``transform``, then by the two WCSs if used.

    Where the kernel can absorb the rest, ``shift`` is the whole-pixel (x, y) offset to add.
    """

    transform: Transform
    wcs_pair: tuple[Any, Any] | None
    stars: int
    shift: tuple[int, int] | None = None

    def to_reference(self, points: Array) -> Array:
        moved = self.transform(points)
        return _through_sky(moved, *self.wcs_pair) if self.wcs_pair else moved

    def to_target(self, points: Array) -> Array:
        wanted = _through_sky(points, *self.wcs_pair[::-1]) if self.wcs_pair else points
        shape = self.transform.shape
        inverse = np.linalg.inv(self.transform.coefficients[1:3] / np.array(shape[::-1])[:, None])
        found = np.zeros_like(wanted)
        for _ in range(8):
            found = found + (wanted - self.transform(found)) @ inverse
        return found

    def aligned_to_original(self, points: Array) -> Array:
        """From the aligned reference's pixels to those of the reference as given."""
        return points + self.shift if self.shift else self.to_reference(points)

    def original_to_aligned(self, points: Array) -> Array:
        return points - self.shift if self.shift else self.to_target(points)

    @property
    def description(self) -> str:
        if self.shift:
            return f"shifted by ({-self.shift[0]}, {-self.shift[1]}) pixels"
        how = "its WCS and " if self.wcs_pair else ""
        return f"resampled by {how}{self.stars} stars"


def register(reference: Frame, target: Frame, reference_wcs: Any, target_wcs: Any) -> Registration:
    """Try the WCS, checked against the stars, then the stars alone."""
    attempts: list[tuple[Any, Any] | None] = [None]
    if all(getattr(wcs, "has_celestial", wcs) for wcs in (reference_wcs, target_wcs)):
        attempts.insert(0, (target_wcs, reference_wcs))
    fallback = None
    for pair in attempts:
        others = reference.stars.points
        if pair:
            others = _through_sky(others, *pair[::-1])
            reach = 100 + 0.25 * max(target.shape)
            near = (others > -reach) & (others < np.add(target.shape[::-1], reach))
            others = others[near.all(1)]
        matcher = Matcher(target.stars.points, others, target.shape, tolerance(target, reference))
        match = matcher.by_shift()
        if not pair and not match.decisive:
            match = max([match, *matcher.by_triangles()], key=lambda m: m.significance)
        if match.convincing and (not pair or len(match) > 0.25 * match.possible):
            return _simplest(Registration(match.transform, pair, len(match)), reference.shape)
        fallback = fallback or _with_few_stars(matcher, match, pair, reference, target)
    if fallback:
        return _simplest(fallback, reference.shape)
    require_sources(target, reference)
    raise AlignmentError(
        f"The target's {len(target.stars)} and the reference's {len(reference.stars)} brightest "
        "sources form no common pattern. Check that the images show the same field and overlap."
    )


def tolerance(first: Frame, second: Frame) -> float:
    """How far apart two measurements of one star may lie."""
    return max(1.5, 0.4 * max(first.stars.fwhm, second.stars.fwhm))


def require_sources(target: Frame, reference: Frame) -> None:
    for name, frame in ("target", target), ("reference", reference):
        if not len(frame.stars):
            raise FitError(
                f"The {name} shows no stars or other sources, so nothing fixes the kernel. "
                "Check that it is a sky exposure, not a dark, a flat or a clouded frame."
            )


def resemblance(first: Array, second: Array) -> float:
    """The correlation of two images' structure on the scale of stars, at most 1024 a side."""
    middle = tuple(slice(max(side // 2 - 512, 0), side // 2 + 512) for side in first.shape)
    bands = []
    for image in first[middle], second[middle]:
        band = ndimage.uniform_filter(image, 3) - ndimage.uniform_filter(image, 25)
        band = np.arcsinh(band / (5 * np.median(np.abs(band)) + 1e-3 * np.abs(band).max() + 1e-30))
        bands.append(band.ravel() / (np.linalg.norm(band) + 1e-30))
    return float(bands[0] @ bands[1])


def _with_few_stars(
    matcher: Matcher, match: Match, pair: Any, reference: Frame, target: Frame
) -> Registration | None:
    """Too few stars prove no pattern. Accept a guess if the pixels then resemble each other."""
    fewest = min(len(matcher.points), len(matcher.others))
    guesses = [matcher.in_place()] if fewest > 30 and not pair else [match, matcher.in_place()]
    best, score = None, 0.5
    window = [
        np.arange(max(side // 2 - 256, 0), min(side // 2 + 256, side)) for side in target.shape
    ]
    points = np.stack(np.meshgrid(window[1], window[0]), axis=-1).astype(float)
    unmoved = Match(
        Transform.shift(np.zeros(2), target.shape), np.empty((0, 2)), np.empty((0, 2)), 0, 0.0
    )
    for guess in [*guesses, unmoved]:
        candidate = Registration(guess.transform, pair, len(guess))
        x, y = np.moveaxis(np.nan_to_num(candidate.to_reference(points), nan=-1), -1, 0)
        moved = ndimage.map_coordinates(reference.data, [y, x], order=1, cval=np.nan)
        overlap = np.isfinite(moved)
        seen = np.where(overlap, target.data[np.ix_(*window)], 0)
        similar = resemblance(seen, np.where(overlap, moved, 0))
        # One bright star can be laid on any other, so a far shift needs more of them.
        far = np.abs(guess.transform(points[0, :1]) - points[0, :1]).max() > 5
        supported = not far or len(guess) >= max(0.6 * guess.possible, min(fewest, 3), 1)
        if supported and overlap.mean() > 0.1 and similar > score:
            best, score = candidate, similar + 0.02
    return best


def _simplest(registration: Registration, reference_shape: Shape) -> Registration:
    """Prefer a whole-pixel shift, which leaves the reference's noise as it is."""
    points = np.column_stack(cell_centres(registration.transform.shape, 24))
    mapped = registration.to_reference(points)
    inside = np.all((mapped > -1) & (mapped < reference_shape[::-1]), axis=1)
    offsets = (mapped - points)[inside if inside.sum() > 3 else slice(None)]
    middle = (offsets.max(0) + offsets.min(0)) / 2
    if not np.abs(offsets - middle).max() <= ABSORBED:
        return registration
    x, y = nearest(middle).tolist()
    return Registration(registration.transform, registration.wcs_pair, registration.stars, (x, y))


def _through_sky(points: Array, source: Any, destination: Any) -> Array:
    if not points.size:
        return points
    with warnings.catch_warnings():
        # A distortion need not invert far from its image; such points are dropped later.
        warnings.simplefilter("ignore")
        sky = source.pixel_to_world(points[..., 0], points[..., 1])
        return np.stack(destination.world_to_pixel(sky), axis=-1)
