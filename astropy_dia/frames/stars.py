"""The brightest sources of an image, with their positions and sizes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from ..core.arrays import (
    BLOCK,
    FWHM_PER_SIGMA,
    Array,
    Columns,
    binned,
    block_reduce,
    cutouts,
    label_each,
    nearest,
    where,
)
from ..core.threads import strips
from .defects import SIGNIFICANT, despiked

#: The seeing, in pixels, that is assumed where nothing shows it.
USUAL_FWHM = 3.0
#: Sources are kept from this signal-to-noise ratio, at which moments still converge.
LEAST_SNR = 7.0
#: From this ratio, a width is good to a tenth.
GOOD_SNR = 20.0
#: Stamps of this radius hold a star of up to `_WIDEST` pixels' FWHM; wider ones are binned.
_RADIUS, _WIDEST = 9, 5.5
#: The size of the sources is first judged on this many, out to this radius, by their area
#: above this share of the peak. That is low enough to go all round an uneven ring.
_SIZE_SOURCES, _SIZE_RADIUS, _SIZE_LEVEL = 12, 36, 0.35
#: A stamp's sky is this quantile of its rim: below the median, for the neighbours.
_SKY_QUANTILE = 0.4
#: The moments converge to a hundredth of a pixel in this many rounds.
_ROUNDS = 12
#: A source that still moves by this many pixels in the last round is no single star.
_SETTLED = 0.1
#: The least variance of the weight, lest an undersampled star's collapse onto one pixel.
_LEAST_VARIANCE = 0.3
#: The greatest correlation between x and y; a trail of 4 to 1 has this much.
_MOST_CORRELATION = 0.9
#: A hot pixel holds more than this share of its weighted light, and spills less than the rest.
_LONE_SHARE = 0.9
#: A bad pixel spoils a star where the weight is above this share of its peak.
_CORE_WEIGHT = 0.05
#: A faint source that is narrower than this share of the seeing is no star.
_NARROWEST = 0.7
#: A source that fills its stamp is taken for uneven sky below this signal-to-noise ratio.
_LUMP_SNR = 50
#: Two peaks closer than this many FWHM are one source.
_SAME_SOURCE = 0.7
#: So many sources are listed, which is enough to align frames that share a tenth of their field.
STAR_COUNT = 200


@dataclass(frozen=True)
class Stars(Columns):
    """Adaptive moments of sources; ``shape`` has rows of (xx, xy, yy).

    ``clean`` sources converged and have no bad pixel in their core.
    """

    x: Array
    y: Array
    flux: Array
    shape: Array
    snr: Array
    clean: Array

    def at(self, points: Array) -> "Stars":
        return replace(self, x=points[:, 0], y=points[:, 1])

    @property
    def points(self) -> Array:
        return np.column_stack([self.x, self.y])

    @property
    def widths(self) -> Array:
        """The full width at half maximum of a round Gaussian of the same area."""
        xx, xy, yy = self.shape.T
        return FWHM_PER_SIGMA * np.abs(xx * yy - xy**2) ** 0.25

    @property
    def fwhm(self) -> float:
        """The seeing. Galaxies and blends are broader than stars, hence the lower quartile."""
        best = self[self.clean] if self.clean.any() else self
        widths = np.sort(best.widths[best.snr >= min(GOOD_SNR, best.snr.max(initial=0) / 2)])
        return float(widths[(len(widths) - 1) // 4]) if len(widths) else USUAL_FWHM

    def peaks(self, data: Array) -> tuple[Array, Array]:
        """x and y of each source's brightest pixel, which for a ring is on its rim."""
        x, y, radius = nearest(self.x), nearest(self.y), max(int(self.fwhm / 2), 1)
        side = 2 * radius + 1
        down, across = np.divmod(cutouts(data, x, y, radius).reshape(-1, side**2).argmax(1), side)
        return x + across - radius, y + down - radius


def block_summary(data: Array) -> tuple[Array, Array]:
    """The mean and the maximum of each block, without hot pixels."""
    means, peaks = [], []
    for rows in strips(data.shape):
        start = max(rows.start - 1, 0)
        clean = despiked(data[start : rows.stop + 1])[rows.start - start : rows.stop - start]
        means.append(block_reduce(clean, np.add) / BLOCK**2)
        peaks.append(block_reduce(clean, np.maximum))
    return np.concatenate(means), np.concatenate(peaks)


def updated_summary(
    summary: tuple[Array, Array], data: Array, changed: Array
) -> tuple[Array, Array]:
    """The `block_summary` after these pixels have changed."""
    rows, columns = where(block_reduce(changed, np.logical_or))
    if len(rows) > summary[0].size / 8:  # stamps cost several times as much as strips do
        return block_summary(data)
    x, y, half = BLOCK * columns + BLOCK // 2, BLOCK * rows + BLOCK // 2, BLOCK // 2 + 1
    stamps = despiked(cutouts(data, x, y, half).transpose(1, 2, 0))[1 : BLOCK + 1, 1 : BLOCK + 1]
    means, peaks = (part.copy() for part in summary)
    means[rows, columns], peaks[rows, columns] = stamps.mean((0, 1)), stamps.max((0, 1))
    return means, peaks


def find_stars(
    data: Array, means: Array, peaks: Array, sigma: float, bad: Array, count: int = STAR_COUNT
) -> Stars:
    """About ``count`` sources, brightest first, from the blocks that stand out most."""
    x, y, unspoiled = _candidates(data, means, peaks, sigma, bad, count)
    chosen = np.flatnonzero(unspoiled if unspoiled.any() else ~unspoiled)[:_SIZE_SOURCES]
    size = _apparent_size(data, x[chosen], y[chosen])
    if size > _WIDEST and min(data.shape) > 4 * size:
        # A ring of defocus has peaks all round it, and only one once the image is coarse enough.
        side = int(np.ceil(size / USUAL_FWHM))
        whole = tuple(slice(length // side * side) for length in data.shape)
        coarse = binned(despiked(data[whole]), np.add, side)
        spoiled = binned(bad[whole], np.logical_or, side)
        means, peaks = block_reduce(coarse, np.add) / BLOCK**2, block_reduce(coarse, np.maximum)
        found = _candidates(coarse, means, peaks, sigma * side, spoiled, count)
        x, y = (side * axis + (side - 1) / 2 for axis in found[:2])
    stars = measure_stars(data, x, y, sigma, bad, stamp_radius(size))
    xx, _, yy = stars.shape.T
    # The edge of an overscan or a bleed is as long as the stamp allows, and much narrower. A
    # lump of the flat field is as long too, and faint.
    long, short = np.maximum(xx, yy), np.minimum(xx, yy)
    ridge = (long >= stamp_radius(size) ** 2 / 4) & ((4 * short < long) | (stars.snr < _LUMP_SNR))
    stars = stars[(stars.snr > LEAST_SNR) & ~ridge]
    # Warm pixels that lie together by chance can outnumber the stars, and would align the images.
    stars = stars[(stars.snr > GOOD_SNR) | (stars.widths > _NARROWEST * stars.fwhm)]
    stars = stars[np.argsort(-stars.flux, kind="stable")]
    apart = np.hypot(stars.x - stars.x[:, None], stars.y - stars.y[:, None])
    return stars[~np.tril(apart < max(2.0, _SAME_SOURCE * stars.fwhm), -1).any(1)]


def stamp_radius(fwhm: float) -> int:
    """The radius that holds a star of this width and some sky around it."""
    return _RADIUS if fwhm <= _WIDEST else int(min(2 * fwhm, 2 * _SIZE_RADIUS))


def _candidates(
    data: Array, means: Array, peaks: Array, sigma: float, bad: Array, count: int
) -> tuple[Array, Array, Array]:
    """x and y of the highest peaks, and whether each is clear of bad pixels."""
    floor = ndimage.minimum_filter(means, 3)
    contrast = np.where(peaks - floor > SIGNIFICANT / 2 * sigma, peaks + means - 2 * floor, 0)
    # Saturated stars serve for alignment, but must not crowd out those that show the seeing.
    spoiled = ndimage.maximum_filter(block_reduce(bad, np.logical_or), 3)
    clear, other = (_brightest(data, contrast * kind, count) for kind in (~spoiled, spoiled))
    least = clear[2, -1] if clear.shape[1] == count else 0
    x, y = np.hstack([clear[:2], other[:2, other[2] > least]])
    return x, y, np.arange(len(x)) < clear.shape[1]


def _brightest(data: Array, contrast: Array, count: int) -> Array:
    """x, y and contrast of each leading block's top, where it is highest within two pixels."""
    order = np.flatnonzero(contrast > 0)
    most = 4 * count  # a star lights up to four blocks
    if len(order) > most:
        order = order[np.argpartition(-contrast.flat[order], most)[:most]]
    order = order[np.argsort(-contrast.flat[order], kind="stable")]
    bottom, left = BLOCK * np.array(np.divmod(order, contrast.shape[1]))
    stamps = cutouts(data, left + BLOCK // 2, bottom + BLOCK // 2, BLOCK)
    smooth = smoothed(despiked(np.ascontiguousarray(stamps.transpose(1, 2, 0))))
    own = slice(BLOCK // 2 - 1, BLOCK // 2 - 1 + BLOCK)
    down, across = np.divmod(smooth[own, own].reshape(BLOCK**2, -1).argmax(0), BLOCK)
    steps = np.arange(-2, 3)[:, None] + own.start
    around = smooth[(down + steps)[:, None], across + steps, np.arange(len(order))]
    summit = around[2, 2] >= around.max((0, 1))
    return np.array([left + across, bottom + down, contrast.flat[order]])[:, summit][:, :count]


def smoothed(planes: Array) -> Array:
    """[1, 2, 1] along the first two axes, each of which loses its ends."""
    rows = planes[:-2] + 2 * planes[1:-1] + planes[2:]
    return rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]


def _apparent_size(data: Array, x: Array, y: Array) -> float:
    """A FWHM that assumes no profile, from the spread of each source's brighter pixels."""
    if not len(x):
        return USUAL_FWHM
    stamps = cutouts(data, nearest(x), nearest(y), _SIZE_RADIUS + 1).transpose(1, 2, 0)
    stamps = smoothed(despiked(np.ascontiguousarray(stamps))).transpose(2, 0, 1)
    near = slice(_SIZE_RADIUS // 2, -_SIZE_RADIUS // 2, 3)
    around = stamps[:, near, near].reshape(len(x), -1)
    level = np.partition(around, rank := around.shape[1] // 4)[:, rank, None, None]
    centre = np.s_[:, _SIZE_RADIUS, _SIZE_RADIUS, None, None]
    labels = label_each(stamps - level >= _SIZE_LEVEL * (stamps[centre] - level))
    own = labels == labels[centre]
    steps, variance = (
        np.arange(own.shape[1]),
        np.full(len(x), -1.0),
    )  # less what the smoothing added
    for profile in own.sum(1), own.sum(2):
        profile = profile / profile.sum(1, keepdims=True)
        variance = variance + profile @ steps**2 - (profile @ steps) ** 2
    # Fainter peaks may all be knots of one galaxy, and the very narrowest a cosmic ray.
    leading = np.sort(variance[: _SIZE_SOURCES // 3])[:2][-1]
    variance = min(leading, np.quantile(variance, 0.25, method="lower"))
    # At this level, the two variances of a Gaussian's area add up to its own.
    return FWHM_PER_SIGMA * float(np.sqrt(max(variance, 0)))


def measure_stars(data: Array, x: Array, y: Array, sigma: float, bad: Array, radius: int) -> Stars:
    """Fit each source with the Gaussian weight that matches its own moments."""
    column, row = nearest(x), nearest(y)
    side = (radius // (_RADIUS + 2)) | 1  # wide stamps are binned
    reach = radius // side
    radius = reach * side + side // 2
    planes = np.ascontiguousarray(cutouts(data, column, row, radius).transpose(1, 2, 0), "f4")
    rim = np.concatenate([planes[0], planes[-1], planes[1:-1, 0], planes[1:-1, -1]])
    planes -= np.sort(rim, axis=0)[int(len(rim) * _SKY_QUANTILE)]
    for _ in range(2):  # twice, for a hot pixel beside a hot column
        lowered = despiked(planes)
        lone = (planes > SIGNIFICANT * sigma) & (lowered < (1 - _LONE_SHARE) * planes)
        np.copyto(planes, lowered, where=lone)
    bins = (2 * reach + 1, side) * 2
    values = planes.reshape(*bins, len(x)).sum((1, 3)).reshape(bins[0] ** 2, len(x)).T.copy()
    spoiled = cutouts(bad, column, row, radius, True).reshape(len(x), *bins).any((2, 4))

    start = np.array([x - column, y - row]) / side
    centre, shape, total, weights, moved = _adaptive_moments(values, start, reach)
    # On blank sky the level was taken too low, and a wide weight would make a star of that.
    pedestal = -special.ndtri(_SKY_QUANTILE) * sigma * side**2 * weights.sum(1)
    snr = (total - pedestal) / (side * sigma * np.sqrt(np.einsum("ij,ij->i", weights, weights)))
    spike = (weights * values).max(1, initial=0) > _LONE_SHARE * total
    clean = (moved < _SETTLED) & (shape[::2].max(0) < reach**2 / 4) & (snr > LEAST_SNR) & ~spike
    clean &= (spoiled.reshape(weights.shape) * weights).max(1) <= _CORE_WEIGHT
    shape = shape.T * side**2 - np.array([1, 0, 1]) * (side**2 - 1) / 12
    x, y = centre * side + [column, row]
    return Stars(x, y, 2 * total, shape, np.where(spike, 0, snr), clean)


def _adaptive_moments(values: Array, centre: Array, radius: int) -> tuple[Array, ...]:
    """Centres, moments, weighted sums, weights and last moves (Bernstein and Jarvis 2002)."""
    v, u = (np.indices((2 * radius + 1,) * 2) - radius).reshape(2, -1)
    powers = np.array([np.ones_like(u), u, v, u * u, u * v, v * v], np.float32)
    xx, xy, yy = np.array([[1.0], [0.0], [1.0]]) * np.full(len(values), (2 * radius / _RADIUS) ** 2)
    for _ in range(_ROUNDS):
        a, b, c = np.array([yy, -xy, xx]) / (xx * yy - xy**2)
        dx, dy = centre
        along, down = a * dx + b * dy, b * dx + c * dy
        exponent = np.array([-(along * dx + down * dy) / 2, along, down, -a / 2, -b, -c / 2])
        weights = exponent.T.astype(np.float32) @ powers
        np.exp(np.maximum(weights, -30, out=weights), out=weights)  # no slow subnormal numbers
        sums = ((weights * values) @ powers.T).T.astype(float)
        mx, my, mxx, mxy, myy = means = sums[1:] / np.where(sums[0] > 0, sums[0], np.inf)
        moved = np.hypot(mx - dx, my - dy)
        # A matched weight halves each offset and each variance; a full step would overshoot.
        centre = np.clip(means[:2] + (means[:2] - centre) / 2, -radius / 2, radius / 2)
        xx, yy = np.clip([2 * (mxx - mx**2), 2 * (myy - my**2)], _LEAST_VARIANCE, radius**2 / 4)
        limit = _MOST_CORRELATION * np.sqrt(xx * yy)
        xy = np.clip(2 * (mxy - mx * my), -limit, limit)
    return centre, np.array([xx, xy, yy]), sums[0], weights, moved
