"""One frame on the reference's grid, brought to the flux scale and the sky of another."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.arrays import Array, cutouts, disc, distances, grow, nearest, robust_rms
from ...errors import FitError
from ...frames.alignment import aligned
from ...frames.frame import Fault, Frame
from ...frames.registration import on_one_grid, register
from ...frames.stars import GOOD_SNR
from ..statistics import CLIP_SIGMA, masked_median

#: A star's flux is summed out to this many FWHM of the broader frame, minus the ring out to the
#: next. The wings beyond differ by under a percent between frames of like seeing.
APERTURE, SKY_RING = 2.5, 3.5
#: With this many stars, the scale factor may tilt across the field, as thin cloud makes it.
STARS_FOR_TILT = 30
#: Frames of one filter agree on their stars' fluxes to better than this fraction.
MAX_FLUX_SCATTER = 0.1
#: No star's ratio of fluxes counts as better known than this fraction, so that none decides alone.
MIN_RATIO_ERROR = 0.01
#: The robust weights of the scale factor's fit settle in this many iterations.
ITERATIONS = 3
#: The skies are compared in squares of this many FWHM, which no star fills.
SKY_SIDE = 16


@dataclass(frozen=True)
class Layer:
    """One frame of a stack. Its stars lie ``offset`` pixels (x, y) from where the grid has them."""

    name: str
    data: Array
    sigma: Array
    good: Array
    saturated: Array
    offset: Array
    fwhm: float
    #: Rows of (x, y) of its bright stars.
    stars: Array
    #: Whether neighbouring pixels share noise. ``sigma`` is then the one that counts in sums.
    correlated: bool
    meta: Any
    unit: Any
    #: What ``data`` and ``sigma`` were divided by: a typical factor, and its change over the field.
    scale: float = 1.0
    tilt: tuple[float, float] = (0.0, 0.0)


def on_grid(name: str, own: Frame, grid: Frame, aligned_already: bool) -> Layer:
    """Register a frame, and put it on the grid."""
    registration = (on_one_grid if aligned_already or own is grid else register)(own, grid)
    frame, centre = aligned(own, grid, registration), np.array([grid.shape[::-1]]) / 2
    saturated, stars = frame.having(Fault.SATURATED), frame.stars
    return Layer(
        name,
        frame.data * frame.step + frame.sky,
        frame.sigma_in_sums() * frame.step,
        ~frame.bad | saturated,
        saturated,
        (registration.to_reference(centre) - registration.aligned_to_original(centre))[0],
        stars.fwhm,
        stars.points[stars.snr >= min(GOOD_SNR, stars.snr.max(initial=0) / 2)],
        registration.shift is None or frame.noise.kernel.size > 1,
        frame.meta,
        frame.unit,
    )


def transparency(tilt: tuple[float, float] | Array, shape: tuple[int, ...]) -> Array:
    """Return a plane that is one at the centre, and changes by ``tilt`` from edge to edge."""
    y, x = (np.linspace(-1 / 2, 1 / 2, side, dtype=np.float32) for side in shape)
    return 1 + float(tilt[0]) * x + float(tilt[1]) * y[:, None]


def matched(layer: Layer, anchor: Layer) -> Layer:
    """Bring a layer to the anchor's flux scale and sky.

    Aperture fluxes give the scale well enough for a mean, in a twentieth of a kernel fit's time.
    """
    scale, *slopes = _scale_terms(layer, anchor)
    tilt = slopes[0] / scale, slopes[1] / scale
    factor = scale * transparency(tilt, layer.data.shape)
    if not factor.min() > 0:
        raise FitError(f"Its stars do not match those of {anchor.name}. Check it for cloud.")
    # The sky is taken out first, since cloud does not dim it as it dims the stars.
    data = (layer.data - float(np.median(layer.data[layer.good][::SKY_SIDE]))) / factor
    side = round(SKY_SIDE * max(layer.fwhm, anchor.fwhm))
    shared, excess = layer.good & anchor.good, data - anchor.data
    # Trails and the stars' changes would pull a median, so it is taken again without them.
    left = np.abs(excess - _smooth_part(excess, shared, side))
    inliers = shared & ~grow(left > CLIP_SIGMA * robust_rms(left[shared][::SKY_SIDE]), disc(2))
    data -= _smooth_part(excess, inliers if 2 * inliers.sum() > shared.sum() else shared, side)
    return replace(layer, data=data, sigma=layer.sigma / factor, scale=scale, tilt=tilt)


def _scale_terms(layer: Layer, anchor: Layer) -> list[float]:
    """Fit a plane to the stars' flux ratios; return its central value and its two slopes."""
    fwhm, (x, y) = max(layer.fwhm, anchor.fwhm), nearest(anchor.stars).T
    radius = int(np.ceil(SKY_RING * fwhm))
    # A soft edge keeps a fraction of a pixel's offset from moving a neighbour in or out.
    inside = np.clip(APERTURE + 1 / 2 - distances(radius) / fwhm, 0, 1)
    ring = (1 - inside) * (distances(radius) <= radius)
    weights = inside - ring * inside.sum() / ring.sum()
    fluxes, errors, usable = [], [], np.ones(len(x), bool)
    for own in layer, anchor:
        fluxes.append(np.einsum("nij,ij->n", cutouts(own.data, x, y, radius), weights))
        errors.append(cutouts(own.sigma, x, y, 0)[:, 0, 0] * np.linalg.norm(weights))
        # A defect was interpolated; only saturation and an edge spoil the sum.
        usable &= cutouts(own.good, x, y, radius).mean((1, 2)) > 1 - 1 / radius
        usable &= ~cutouts(own.saturated, x, y, radius).any((1, 2)) & (fluxes[-1] > 0)
    if not usable.any():
        raise FitError(f"It shares no unsaturated star with {anchor.name}. Check their overlap.")
    (flux, other), error = np.array(fluxes)[:, usable], np.array(errors)[:, usable]
    ratios, noise = flux / other, np.hypot(error[0] / flux, error[1] / other)
    places = anchor.stars[usable] / layer.data.shape[::-1] - 1 / 2
    design = np.column_stack([np.ones(len(flux)), places * (len(flux) >= STARS_FOR_TILT)])
    model = np.full(len(flux), np.median(ratios[noise <= np.median(noise)]))
    for _ in range(ITERATIONS):
        pulls = (ratios / model - 1) / np.hypot(noise, MIN_RATIO_ERROR)
        beyond = pulls / max(robust_rms(pulls), 1) / (CLIP_SIGMA / 2)
        root = 1 / np.hypot(noise, MIN_RATIO_ERROR) / np.sqrt(1 + beyond**4)
        terms = np.linalg.lstsq(design * root[:, None], ratios * root, rcond=None)[0]
        model = design @ terms
    if robust_rms((ratios / model - 1) / np.hypot(CLIP_SIGMA * noise, MAX_FLUX_SCATTER)) > 1:
        raise FitError(f"Its stars do not match those of {anchor.name}. Check its filter.")
    return terms.tolist()


def _smooth_part(image: Array, good: Array, side: int) -> Array:
    """Interpolate the medians of squares linearly, and extrapolate them to the edges."""
    counts = np.maximum(np.array(image.shape) // side, 2)
    height, width = np.array(image.shape) // counts

    def squares(values: Array) -> Array:
        cut = values[: counts[0] * height, : counts[1] * width].reshape(
            -1, height, counts[1], width
        )
        return cut[:, ::2, :, ::2].transpose(1, 3, 0, 2).reshape(-1, *counts)

    medians, known = masked_median(squares(image), squares(good)), squares(good).mean(0)
    unknown = known < known.max() / 2
    nearby = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    medians = np.pad(medians[tuple(nearby)], 2, "reflect", reflect_type="odd")
    down, across = (
        np.maximum(1 - np.abs((np.arange(n)[:, None] + 1 / 2) / size + 3 / 2 - np.arange(c + 4)), 0)
        for n, size, c in zip(image.shape, (height, width), counts, strict=True)
    )
    return (down @ medians @ across.T).astype(image.dtype)
