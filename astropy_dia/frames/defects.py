"""Finding a detector's faults in one image: empty areas, dead pixels, bad lines and spikes."""

import numpy as np
from scipy import ndimage

from ..core.arrays import (
    Array,
    cutouts,
    grow,
    neighbour_sigma,
    quantile,
    robust_std,
    thinned,
    where,
)
from ..core.threads import strips

Pixels = tuple[Array, Array]

#: Noise alone passes this many sigma in one pixel of fifty million.
SIGNIFICANT = 5.5
#: A spike's neighbours fall short of a star's by this many sigma, on top of the margin below.
_TOO_FAINT = 3.0
#: A spike spills less than this share of what the sharper stars do, since a PSF narrows in
#: places, and the sharpest sources of a field may be galaxies.
_SPILL_MARGIN = 0.55
#: A Gaussian of 1.8 pixels' FWHM spills this much; anything smoother is never called a spike.
_MOST_SPILL = 0.42
#: The same for 1.3 pixels, which is all that fewer than `_ENOUGH_STARS` can vouch for.
_CAUTIOUS_SPILL = 0.2
_ENOUGH_STARS = 8
#: A star keeps at least this many samples across its FWHM, and this much spill, when pixels are
#: skipped. No hit is wider than this many pixels.
_STEPS_PER_STAR, _AMPLE_SPILL, _LONGEST_STEP = 2.4, 0.3, 3
#: No optics spill less than this, while a hot pixel spills nothing.
_LEAST_SPILL = 0.04
#: On a slope, the level under a pixel is uncertain by this share of the range around it.
_UNEVEN_RIM = 0.25
_CORNERS = np.array([[-2], [2]])
#: Cosmic rays are peeled from the top in this many rounds, enough for 4 pixels across.
_PEELS = 5

#: Bad lines are sought in one pixel of this many along them, and in runs of as many samples.
_LINE_STEP = 8
#: Up to this many neighbouring lines may be bad together.
_LINE_WIDTH = 3
#: A bad line ends within a pixel; a trail's or a spike's ridge keeps more than this beside it.
_LINE_SHOULDER = 0.25

#: The side of the smallest square of zeros that counts as missing data.
_EMPTY_SIDE = 5
#: Zeros are data if they are this common elsewhere, or if the pixels around fade below this.
_ZERO_SHARE = 0.2


def zero_filled(data: Array) -> Array | None:
    """Areas of exact zeros in an image that otherwise has noise or sky."""
    zero = data == 0
    if np.count_nonzero(zero) < min(_EMPTY_SIDE**2, *data.shape):
        return None
    square = np.ones((_EMPTY_SIDE,) * 2, bool)
    areas = grow(ndimage.minimum_filter(zero, _EMPTY_SIDE), square)
    areas |= zero.all(0) | zero.all(1)[:, None]
    if not areas.any() or areas.all():
        return areas if areas.any() else None
    # A drawn image fades into its zeros, and a photon-starved one has zeros everywhere.
    rim = np.abs(data[grow(areas, square[1:-1, 1:-1]) & ~areas].astype(float))
    elsewhere = np.abs(thinned(data[~areas][None]).astype(float))
    rounding = 10 * np.finfo(np.float32).eps * np.nanmax(elsewhere)
    abrupt = np.nanmedian(rim) > max(_ZERO_SHARE * np.nanmedian(elsewhere), rounding)
    return areas if abrupt and np.mean(elsewhere == 0) < _ZERO_SHARE else None


def despiked(data: Array) -> Array:
    """Lower each pixel to its neighbours along both axes: hot pixels and columns vanish."""
    result = data.copy()
    inner = result[1:-1]
    np.minimum(inner, np.maximum(data[:-2], data[2:]), out=inner)
    inner = result[:, 1:-1]
    np.minimum(inner, np.maximum(data[:, :-2], data[:, 2:]), out=inner)
    return result


def _profile(stamps: Array) -> tuple[Array, Array, Array]:
    """The central pixel of 5 by 5 stamps, its four neighbours, and the rim's upper quartile.

    All are counted from the rim's lower quartile.
    """
    rim = np.sort(np.c_[stamps[:, 0], stamps[:, -1], stamps[:, 1:-1, 0], stamps[:, 1:-1, -1]], 1)
    level = rim[:, rim.shape[1] // 4, None]
    sides = stamps[:, [1, 3, 2, 2], [2, 2, 1, 3]] - level
    return (
        stamps[:, 2, 2] - level[:, 0],
        sides.reshape(-1, 2, 2),
        rim[:, -rim.shape[1] // 4 - 1] - level[:, 0],
    )


def sharp_pixels(
    data: Array, bad: Array, sigma: float, slope: float, summits: Pixels, fwhm: float
) -> Pixels:
    """Hot pixels and cosmic rays, judged against the stars whose ``summits`` (x, y) are given.

    Among wide stars, a hit of several pixels is as sharp as a single pixel among narrow ones. So
    the test is made on every second or third pixel, where the stars allow that.
    """
    for step in range(int(np.clip(fwhm / _STEPS_PER_STAR, 1, _LONGEST_STEP)), 0, -1):
        spill = _least_spill(cutouts(data, *summits, 2 * step)[:, ::step, ::step], sigma)
        if spill > _AMPLE_SPILL:
            break
    found = []
    for corner in np.ndindex(step, step):
        part = np.s_[corner[0] :: step, corner[1] :: step]
        pixels = _spikes(np.ascontiguousarray(data[part]), bad[part], sigma, slope, spill)
        found.append(step * np.array(pixels) + np.reshape(corner, (2, 1)))
    rows, columns = np.hstack(found)
    return rows, columns


def _least_spill(stamps: Array, sigma: float) -> float:
    """The least share of a pixel's light that these stars give its neighbours, on either axis."""
    height, sides, _ = _profile(stamps)
    measurable = height > 3 * SIGNIFICANT * sigma
    spills = sides[measurable].mean(2).min(1) / height[measurable]
    spills = spills[spills > 2 * _LEAST_SPILL]
    if not len(spills):
        return _LEAST_SPILL
    most = _MOST_SPILL if len(spills) >= _ENOUGH_STARS else _CAUTIOUS_SPILL
    sharper_stars = np.quantile(spills, 1 / 6, method="lower")
    return float(np.clip(_SPILL_MARGIN * sharper_stars, _LEAST_SPILL, most))


def _spikes(data: Array, bad: Array, sigma: float, slope: float, spill: float) -> Pixels:
    """Hot pixels and cosmic rays: pixels whose neighbours are darker than a star's can be.

    The variance is ``sigma**2 + slope * data``. Each pixel is tested against the sharpest star
    that the image allows, which gives ``spill`` of its light to each neighbour.
    """
    found = np.zeros(data.shape, bool)
    rows, columns = _ridges(data, SIGNIFICANT * (1 - spill) * sigma, (1 - spill) / 2)
    for peel in range(_PEELS):
        inner = (rows > 0) & (columns > 0) & (rows < len(data) - 1) & (columns < data.shape[1] - 1)
        rows, columns = rows[inner], columns[inner]
        new = ~found[rows, columns] & ~bad[rows, columns]
        rows, columns = rows[new], columns[new]
        height, sides, slope_around = _profile(cutouts(data, columns, rows, 2))
        beside = rows[:, None] + [-1, 1, 0, 0], columns[:, None] + [0, 0, -1, 1]
        gone = found[beside].reshape(sides.shape)
        # Beside a spike, the opposite neighbour speaks for both, but only for the highest left.
        summit = (gone | (sides <= height[:, None, None])).all((1, 2))
        spilled = np.where(gone, sides[..., ::-1], sides).mean(2)
        # A masked neighbour may hide the rest of a star, so that axis says nothing.
        spilled = np.where(bad[beside].reshape(sides.shape).any(2), height[:, None], spilled).min(1)
        noise = np.sqrt(sigma**2 + slope * data[rows, columns].clip(0))
        noise = np.maximum(noise, _UNEVEN_RIM * slope_around)
        sharp = height > (_TOO_FAINT if peel else SIGNIFICANT) * noise
        sharp &= spill * height - spilled > (not peel) * _TOO_FAINT * noise * np.sqrt(
            spill**2 + 0.5
        )
        sharp &= summit | (not peel)
        if not sharp.any():
            break
        found[rows[sharp], columns[sharp]] = True
        waiting = ~sharp & (peel > 0)
        around = np.add.outer(np.arange(-1, 2) * data.shape[1], np.arange(-1, 2)).ravel()
        index = rows * data.shape[1] + columns
        index = np.unique(np.r_[np.add.outer(index[sharp], around).ravel(), index[waiting]])
        rows, columns = np.divmod(index, data.shape[1])
    return where(found)


def _ridges(data: Array, height: float, share: float) -> Pixels:
    """Pixels this far above the mean of their neighbours along either axis.

    That must also be this share of their rise over the corners of 5 by 5, as a star's is not.
    """
    found = []
    for strip in strips(data.shape):
        start = max(strip.start, 1)
        part = data[start - 1 : strip.stop + 1]
        lower = np.minimum(part[:-2, 1:-1] + part[2:, 1:-1], part[1:-1, :-2] + part[1:-1, 2:])
        lower *= 0.5
        lower += height
        rows, columns = where(part[1:-1, 1:-1] > lower)
        values = part[rows + 1, columns + 1]
        ridge, rows, columns = values - lower[rows, columns] + height, rows + start, columns + 1
        down, across = (
            (index + _CORNERS).clip(0, side - 1)
            for index, side in zip((rows, columns), data.shape, strict=True)
        )
        kept = ridge > share * (values - data[down[:, None], across].min((0, 1)))
        found.append((rows[kept], columns[kept]))
    rows, columns = np.concatenate(found, axis=1)
    return rows, columns


#: A dead pixel lies this share of its depth below its neighbours; a negative star does not.
_DEAD_DROP = 0.8
#: Resampling leaves troughs beside sharp stars, down to a third of the star's height and
#: with walls that fall this far below the sky, as a share of the trough.
_TROUGH_DEPTH, _TROUGH_WALL = 1 / 3, 0.12
#: Without noise, the valleys between stars are pits too, but shallower than this share of them.
_VALLEY_DEPTH = 0.02
#: The quantile of the pixels that stands for the darkest sky.
_DARKEST = 0.03


def dead_pixels(data: Array) -> Pixels:
    """Pixels and thin lines far below the darkest sky, which nothing in the sky can be."""
    floor, sigma = quantile(thinned(data, 10_000), _DARKEST), neighbour_sigma(data)
    low = data < floor - SIGNIFICANT * sigma if sigma > 0 else np.zeros((1, 1), bool)
    rows, columns = where(low)
    stamps = cutouts(data, columns, rows, 2, -np.inf) - floor
    depth, across, down = -stamps[:, 2, 2], stamps[:, 2, 1::2].min(1), stamps[:, 1::2, 2].min(1)
    sharp = np.maximum(across, down) + depth > np.maximum(_DEAD_DROP * depth, SIGNIFICANT * sigma)
    pit = np.minimum(across, down) + floor > _TROUGH_WALL * data[rows, columns]
    sharp &= np.where(pit, _VALLEY_DEPTH, _TROUGH_DEPTH) * stamps.max((1, 2)) < depth
    return rows[sharp], columns[sharp]


def bad_lines(data: Array) -> list[tuple[slice, slice]]:
    """Long stretches of rows and columns that stand sharply apart from their neighbours."""
    sigma = neighbour_sigma(data)
    if not sigma > 0 or min(data.shape) < _LINE_STEP**2:
        return []
    return _bad_columns(data, sigma) + [line[::-1] for line in _bad_columns(data.T, sigma)]


def _bad_columns(data: Array, sigma: float) -> list[tuple[slice, slice]]:
    reach, stretches = _LINE_WIDTH, []
    samples = data[::_LINE_STEP].copy("K")
    middle, left, right = (
        samples[:, reach:-reach],
        samples[:, : -2 * reach],
        samples[:, 2 * reach :],
    )
    for sign, apart in (
        (1, middle - np.maximum(left, right) > sigma),
        (-1, np.minimum(left, right) - middle > sigma),
    ):
        pairs = apart[1:] & apart[:-1]
        fours = pairs[2:] & pairs[:-2]
        for column in np.flatnonzero((fours[2:] & fours[:-2]).any(0)):
            counts = np.convolve(apart[:, column], np.ones(_LINE_STEP))
            runs = np.flatnonzero(counts >= _LINE_STEP - 1)
            if not len(runs):
                continue
            along = slice(
                max(_LINE_STEP * (runs[0] - _LINE_STEP - 1), 0), _LINE_STEP * (runs[-1] + 2)
            )
            if _is_line(sign * data[along, column : column + 2 * reach + 1], sigma):
                stretches.append((along, slice(column + reach, column + reach + 1)))
    return stretches


def _is_line(strip: Array, sigma: float) -> bool:
    """Whether the strip's central column is one of a few with a cliff on either side."""
    strip = strip - (strip[:, :1] + strip[:, -1:]) / 2
    profile, centre = np.median(strip, 0), strip.shape[1] // 2
    profile -= max(profile[0], profile[-1])
    # On a nebula or a star, the pixels scatter more than on the sky.
    if profile[centre] < max(sigma, robust_std(strip[:, centre])):
        return False
    cliffs = [
        np.flatnonzero(side[1:] < _LINE_SHOULDER * side[:-1])
        for side in (profile[centre:], profile[centre::-1])
    ]
    return all(map(len, cliffs)) and cliffs[0][0] + cliffs[1][0] < _LINE_WIDTH
