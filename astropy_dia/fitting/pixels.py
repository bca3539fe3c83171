"""Which pixels the fit may use, and which of them are worth its time (section 2.6)."""

from functools import partial

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, block_reduce, disc, grow
from ..core.blocks import Blocks
from ..core.threads import together
from ..errors import FitError
from .pair import Pair

#: The most blocks in a sample, and the share of them that is drawn evenly, for the background.
BUDGET = 850
SKY_SHARE = 0.15


def usable_pixels(pair: Pair, allowed: Array | None, footprint: Array | None) -> Array:
    """Pixels that are good in the fixed image and whose model rests on good pixels.

    For a caller's basis that is the paper's rule, the kernel's whole ``footprint``, as long as
    it leaves a fair part of the image. Otherwise a bad pixel spoils only what it could damage.
    """
    good = ~pair.spoiled_in_fixed
    if allowed is not None:
        good &= allowed
    enough = 0.25 * np.count_nonzero(good & ~pair.source.bad)
    if footprint is not None:
        usable = good & ~_reached(pair, pair.outer.bad, footprint, edge=True)
        if np.count_nonzero(usable) > enough:
            return usable
    fwhm = pair.seeing.broader
    good &= ~pair.source.bad
    rows, columns, doubts = pair.outer.bridged
    harmful = pair.outer.holes.copy()
    harmful[rows, columns] = doubts * pair.ratio > 3 * pair.fixed.sigma
    for shrink in (1, 0.5, 0.25):
        near_holes, near_saturation = together(
            partial(_reached, pair, harmful, disc(1.5 * fwhm * shrink), edge=True),
            partial(_reached, pair, pair.outer.saturated, disc(3.5 * fwhm * shrink), edge=False),
        )
        usable = good & ~(near_holes | near_saturation)
        if np.count_nonzero(usable) > enough:
            break
    return usable


def _reached(pair: Pair, bad: Array, footprint: Array, edge: bool) -> Array:
    """Pixels whose footprint touches a bad pixel or, if ``edge``, leaves the source."""
    radius = len(footprint) // 2
    reached = grow(pair.around(bad, radius), footprint)
    reached = reached[radius : radius + pair.shape[0], radius : radius + pair.shape[1]]
    for axis in range(2 * edge):
        margin = (pair.outer.shape[axis] - pair.shape[axis]) // 2
        used = np.flatnonzero(footprint.any(1 - axis)) - radius
        lines = reached.swapaxes(0, axis)
        lines[: max(int(used.max()) - margin, 0)] = True
        lines[max(len(lines) + min(int(used.min()) + margin, 0), 0) :] = True
    return reached


def check_pixel_count(pixels: int, parameters: int) -> None:
    if pixels < 2 * parameters:
        raise FitError(
            f"Too few pixels for the model: {pixels} are usable, for {parameters} parameters. "
            "Use a smaller basis or lower degrees, or fit more of the image."
        )


def all_blocks(usable: Array) -> Blocks:
    return Blocks.where(block_reduce(usable, np.logical_or, "constant"), usable.shape)


def informative_blocks(
    pair: Pair, usable: Array, budget: int, ghosts: Array | None
) -> tuple[Blocks, Array]:
    """A sample of blocks, and the chance that each had of being drawn.

    The draw looks at the reference alone, and is the same for the transposed images. It takes
    little plain sky, which tells nothing of the kernel and whose noise biases it. ``ghosts``
    are offsets (y, x) far from a star at which the kernel is to be measured too.
    """
    filled = block_reduce(usable.view(np.uint8), np.add, "constant") / BLOCK**2
    information = _information(pair, ghosts)
    worth = (information * filled) ** 0.7
    sky = np.minimum(SKY_SHARE * budget * np.ceil(filled) / np.count_nonzero(filled), 1)
    ceiling = np.maximum(np.ceil(filled) * (information > 0.02), sky)
    chance = ceiling
    if ceiling.sum() > budget:
        factor = budget / worth.sum()
        for _ in range(8):
            chance = np.clip(factor * worth, sky, ceiling)
            factor *= (budget / chance.sum()) ** 1.5
    blocks = Blocks.where(_symmetric_dither(chance.shape) < chance, usable.shape)
    return blocks, chance[blocks.rows, blocks.columns]


def _information(pair: Pair, ghosts: Array | None) -> Array:
    """Squared signal over variance; beside a bright star, what its wings tell of the kernel."""
    reference, target, ratio = pair.reference, pair.target, pair.seeing.flux_ratio
    means = reference.block_means.astype(float)
    sky_variance = reference.sigma**2 + (target.sigma / ratio) ** 2
    signal = (
        means - ndimage.minimum_filter(means, 5) - reference.sigma * reference.noise.grain.sum() / 2
    )
    signal = np.where(block_reduce(reference.saturated, np.logical_or), 0, signal.clip(0))
    slope = reference.noise.typical_slope + target.noise.typical_slope / ratio
    core = signal**2 / (sky_variance + 2 * slope * signal + (0.005 * signal) ** 2)
    near = ndimage.maximum_filter(signal**2 / (sky_variance + (0.002 * signal) ** 2), 3)
    far = ndimage.maximum_filter(near, 3)
    if ghosts is not None:
        sign = 1 if pair.convolve == "reference" else -1
        for step in np.unique(np.rint(sign * ghosts / BLOCK).astype(int), axis=0):
            far = np.maximum(far, 5 * ndimage.shift(near, step, order=0))
    return core + 5e-3 * near + 1.2e-3 * far


def _symmetric_dither(shape: tuple[int, ...]) -> Array:
    """Fixed, evenly spread numbers from 0 to 1 that do not change when rows and columns swap."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return (0.7548776662 * np.minimum(rows, columns) + 0.5698402910 * np.maximum(rows, columns)) % 1
