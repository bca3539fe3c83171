"""The brightest sources of an image, with their positions and sizes."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, FWHM_PER_SIGMA, Array, block_reduce, cutouts, nearest
from .defects import despiked


@dataclass(frozen=True)
class Stars:
    """Adaptive moments of sources; ``shape`` has rows of (xx, xy, yy).

    ``clean`` sources converged and have no bad pixel in their core.
    """

    x: Array
    y: Array
    flux: Array
    shape: Array
    snr: Array
    clean: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Array | slice) -> "Stars":
        return Stars(*(getattr(self, column.name)[index] for column in fields(self)))

    @property
    def points(self) -> Array:
        return np.column_stack([self.x, self.y])

    @property
    def widths(self) -> Array:
        """The full width at half maximum of a round Gaussian of the same area."""
        xx, xy, yy = self.shape.T
        return FWHM_PER_SIGMA * np.maximum(xx * yy - xy**2, 1e-6) ** 0.25

    @property
    def fwhm(self) -> float:
        """The seeing. Galaxies and blends are broader than stars, hence the low quantile."""
        best = self[self.clean] if self.clean.any() else self
        best = best[best.snr >= min(20, 0.5 * best.snr.max(initial=0))][:100]
        return float(np.quantile(best.widths, 0.25, method="lower")) if len(best) else 3.0


def find_stars(
    data: Array, means: Array, peaks: Array, sigma: float, bad: Array, count: int = 250
) -> Stars:
    """About ``count`` sources, brightest first, from the blocks that stand out most."""
    floor = ndimage.minimum_filter(means, 3)
    contrast = np.where(peaks - floor > 3 * sigma, peaks + means - 2 * floor, 0)
    # Saturated stars serve for alignment, but must not crowd out those that show the seeing.
    spoiled = ndimage.maximum_filter(block_reduce(bad, np.logical_or), 3)
    found = [_brightest(data, contrast * kind, count) for kind in (~spoiled, spoiled)]
    least = min(found[0][2], default=0) if len(found[0][2]) == count else 0
    x, y = np.hstack([found[0][:2], found[1][:2, found[1][2] > least]])
    stars = measure_stars(data, x, y, sigma, bad, radius=9)
    if stars.fwhm > 5.5:
        stars = measure_stars(data, x, y, sigma, bad, radius=min(round(2 * stars.fwhm), 40))
    stars = stars[(stars.snr > 7) & (stars.widths > 0.9)]
    stars = stars[np.argsort(-stars.flux, kind="stable")]
    apart = np.hypot(stars.x - stars.x[:, None], stars.y - stars.y[:, None])
    return stars[~np.tril(apart < max(2.0, 0.7 * stars.fwhm), -1).any(1)]


def _brightest(data: Array, contrast: Array, count: int) -> Array:
    """x, y and contrast of each leading block's top, where it is highest within two pixels."""
    order = np.flatnonzero(contrast > 0)
    if len(order) > 4 * count:
        order = order[np.argpartition(-contrast.flat[order], 4 * count)[: 4 * count]]
    order = order[np.argsort(-contrast.flat[order], kind="stable")]
    bottom, left = BLOCK * np.array(np.divmod(order, contrast.shape[1]))
    stamps = cutouts(data, left + 4, bottom + 4, 8)
    clean = despiked(stamps.transpose(1, 2, 0))
    rows = clean[:-2] + 2 * clean[1:-1] + clean[2:]
    smooth = (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]).transpose(2, 0, 1)
    down, across = np.divmod(smooth[:, 3:11, 3:11].reshape(-1, BLOCK**2).argmax(1), BLOCK)
    index, steps = np.arange(len(stamps))[:, None, None], np.arange(1, 6)
    around = smooth[index, down[:, None, None] + steps[:, None], across[:, None, None] + steps]
    summit = around[:, 2, 2] >= around.max((1, 2), initial=-np.inf)
    return np.array([left + across, bottom + down, contrast.flat[order]])[:, summit][:, :count]


def measure_stars(data: Array, x: Array, y: Array, sigma: float, bad: Array, radius: int) -> Stars:
    """Fit each source with the Gaussian weight that matches its own moments."""
    column, row = nearest(x), nearest(y)
    stamps = cutouts(data, column, row, radius).astype(np.float32)
    rim = np.ones(stamps.shape[1:], bool)
    rim[1:-1, 1:-1] = False
    stamps -= np.quantile(stamps[:, rim], 0.4, axis=1)[:, None, None]
    planes = stamps.transpose(1, 2, 0)
    for _ in range(2):  # twice, for a hot pixel beside a hot column
        lowered = despiked(planes)
        np.copyto(planes, lowered, where=(planes > 5 * sigma) & (lowered < 0.1 * planes))
    values = stamps.reshape(len(x), rim.size)
    v, u = (np.indices(rim.shape) - radius).reshape(2, -1)
    powers = np.array([np.ones_like(u), u, v, u * u, u * v, v * v], np.float32)

    dx, dy = x - column, y - row
    xx, xy, yy = np.array([[1.0], [0.0], [1.0]]) * np.full(len(x), (radius / 4.5) ** 2)
    for _ in range(14):
        a, b, c = np.array([yy, -xy, xx]) / (xx * yy - xy**2)
        along, down = a * dx + b * dy, b * dx + c * dy
        exponent = np.array([-(along * dx + down * dy) / 2, along, down, -a / 2, -b, -c / 2])
        weights = np.exp(np.maximum(exponent.T.astype(np.float32) @ powers, -30))
        sums = ((weights * values) @ powers.T).T.astype(float)
        mx, my, mxx, mxy, myy = sums[1:] / np.where(sums[0] > 0, sums[0], np.inf)
        moved = np.hypot(mx - dx, my - dy)
        dx, dy = (
            np.clip(1.5 * m - 0.5 * d, -radius / 2, radius / 2) for m, d in ((mx, dx), (my, dy))
        )
        # The floor keeps an undersampled star's weight from collapsing onto one pixel.
        xx, yy = (np.clip(2 * m, 0.3, radius**2 / 4) for m in (mxx - mx**2, myy - my**2))
        xy = np.clip(2 * (mxy - mx * my), -0.9 * np.sqrt(xx * yy), 0.9 * np.sqrt(xx * yy))
    snr = sums[0] / (sigma * np.sqrt((weights**2).sum(1)))
    # A hot pixel has nothing beside it, which even the sharpest star has.
    spike = (weights * values).max(1, initial=0) > 0.9 * sums[0]
    spoiled = (cutouts(bad, column, row, radius, True).reshape(weights.shape) * weights).max(
        1
    ) > 0.05
    clean = ~spoiled & (moved < 0.1) & (np.maximum(xx, yy) < radius**2 / 4) & (snr > 7) & ~spike
    shape = np.column_stack([xx, xy, yy])
    return Stars(column + dx, row + dy, 2 * sums[0], shape, np.where(spike, 0, snr), clean)
