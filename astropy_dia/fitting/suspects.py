"""Sources that have plainly changed, found before any kernel is fitted.

Among few stars, a bright variable can bend the kernel until it no longer stands out.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import (
    BLOCK,
    FWHM_PER_SIGMA,
    Array,
    block_reduce,
    cutouts,
    disc,
    grow,
    nearest,
    neighbour_sigma,
    robust_rms,
)
from ..core.blocks import Blocks
from ..frames.defects import lone_spikes
from ..frames.frame import Frame
from .pair import Pair


def changed_sources(pair: Pair, usable: Array, threshold: float) -> Array:
    """The pixels around sources whose flux ratio differs from that of the others."""
    seeing, changed = pair.seeing, np.zeros(pair.shape, bool)
    points = np.vstack(
        [pair.reference.stars.points[:100], pair.target.stars.points[:100] - seeing.offset]
    )
    pixels = nearest(points).clip(0, np.array(pair.shape[::-1]) - 1)
    points, pixels = (array[usable[pixels[:, 1], pixels[:, 0]]] for array in (points, pixels))
    # Weights that make up for the difference in seeing measure any source alike in both images.
    width = (seeing.broader / FWHM_PER_SIGMA) ** 2 - min(
        np.linalg.eigvalsh(seeing.broadening)[0], 0
    )
    radius = int(min(2.5 * seeing.broader, 40)) + 2
    new, new_noise = _weighted_fluxes(
        pair.target, points + seeing.offset, width * np.eye(2), radius
    )
    old, old_noise = _weighted_fluxes(
        pair.reference, points, width * np.eye(2) + seeing.broadening, radius
    )
    good = (old > 10 * old_noise) & (new > 10 * new_noise)
    if good.sum() < 6:  # each star is in both lists
        return changed
    ratio = np.median(new[good] / old[good])
    noise = np.hypot(new_noise, ratio * old_noise)
    good &= old >= np.quantile(old[good], 0.4)
    spread = robust_rms(new[good] / old[good] / ratio - 1)
    suspect = np.abs(new - ratio * old) > threshold * np.hypot(
        noise, max(spread, 0.015) * ratio * old
    )
    changed[pixels[suspect, 1], pixels[suspect, 0]] = True
    return grow(changed, disc(2.5 * seeing.broader))


def _weighted_fluxes(
    frame: Frame, points: Array, covariance: Array, radius: int
) -> tuple[Array, float]:
    """Gaussian-weighted means above the local sky, NaN where spoiled; and their noise."""
    centres, steps = nearest(points), np.arange(-radius, radius + 1)
    dx, dy = (steps - (points - centres)[:, axis, None] for axis in (0, 1))
    (xx, xy), (_, yy) = np.linalg.inv(covariance)
    dx, dy = dx[:, None, :], dy[:, :, None]
    weights = np.exp(-(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) / 2)
    weights /= 2 * np.pi * np.sqrt(np.linalg.det(covariance))
    stamps = cutouts(frame.data, centres[:, 0], centres[:, 1], radius)
    sky = np.quantile(stamps[:, disc(radius) ^ np.pad(disc(radius - 2), 2)], 0.4, axis=1)
    spoiled = (weights * cutouts(frame.bad, centres[:, 0], centres[:, 1], radius, True)).sum(
        (1, 2)
    ) > 0.01
    fluxes = (weights * (stamps - sky[:, None, None])).sum((1, 2))
    noise = (
        1.3
        * frame.sigma
        * frame.noise.grain.sum()
        / np.sqrt(4 * np.pi * np.sqrt(np.linalg.det(covariance)))
    )
    return np.where(spoiled, np.nan, fluxes), float(noise)


def hot_pixels(pair: Pair) -> tuple[Array, Array, Array]:
    """The source's lone spikes, and values to fit with in their place.

    Each is too faint to reject, but together they would smooth the kernel and shrink its sum.
    """
    data = pair.source.data
    # Without stars, single pixels may be the scene itself.
    if len(pair.seeing.stars) < 3:
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    return lone_spikes(data, 4 * max(pair.source.sigma, neighbour_sigma(data.T)))


def stray_light(pair: Pair) -> tuple[Array, Array]:
    """Pixels of blocks where one image alone has light, and those of the source that hold it.

    A cosmic ray or a trail in the source would tell the fit that the kernel is nil all around
    it, and do so too loudly to be rejected afterwards.
    """
    source, fixed = (
        block_reduce(frame.data, np.add) / BLOCK**2 for frame in (pair.source, pair.fixed)
    )
    source = source * pair.ratio
    noise = np.hypot(
        *(
            f.sigma * f.noise.grain.sum() * k
            for f, k in ((pair.source, pair.ratio), (pair.fixed, 1))
        )
    )
    excess = source - fixed
    sky = ndimage.median_filter(excess[::3, ::3], 5, mode="mirror").repeat(3, 0).repeat(3, 1)
    excess -= sky[: len(excess), : excess.shape[1]]
    reach = 3 + 2 * int(pair.seeing.broader // 6)
    common = ndimage.maximum_filter(fixed, reach) - ndimage.minimum_filter(fixed, reach + 2)
    spoiled = block_reduce(pair.source.bad | pair.fixed.bad, np.logical_or)
    tolerance = max(1.5, pair.seeing.broader / pair.seeing.sharper - 1)
    patches = _patches(
        np.abs(excess) > 4 * noise / BLOCK + tolerance * (common - 3 * noise / BLOCK).clip(0),
        pair.shape,
    )
    stray = Blocks.where((excess > 6 * noise / BLOCK + tolerance * common) & ~spoiled, pair.shape)
    if not len(stray):
        return patches, np.zeros(pair.shape, bool)
    extra = stray.take(pair.source.data) * pair.ratio - stray.take(pair.fixed.data)
    bright = extra - sky[stray.rows, stray.columns, None] > 2 * noise
    return patches | stray.put(np.ones_like(bright)), stray.put(bright)


def _patches(odd: Array, shape: tuple[int, ...]) -> Array:
    """The pixels where odd blocks gather, with the stars among them: a ghost in either image."""
    gathered = ndimage.maximum_filter(ndimage.uniform_filter(odd.astype(np.float32), 5) > 0.45, 5)
    blocks = Blocks.where(gathered & (gathered.mean() < 0.3), shape)
    return blocks.put(np.ones((len(blocks), BLOCK**2), bool))
