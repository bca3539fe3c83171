"""Finding a detector's defects, and filling them in."""

import numpy as np
from scipy import ndimage

from ..core.arrays import BLOCK, Array, block_reduce, cutouts, grow, neighbour_sigma, thinned, where
from ..core.threads import strips

#: Bad lines are sought in one pixel of this many along them.
_STEP = 8


def zero_filled(data: Array) -> Array | None:
    """Areas of exact zeros in an image that otherwise has noise or sky."""
    zero = data == 0
    if np.count_nonzero(zero) < min(25, *data.shape):
        return None
    square = np.ones((5, 5), bool)
    areas = grow(ndimage.minimum_filter(zero, 5), square)
    areas |= zero.all(0) | zero.all(1)[:, None]
    if not areas.any() or areas.all():
        return areas if areas.any() else None
    # A drawn image fades into its zeros, and a photon-starved one has zeros everywhere.
    rim = np.abs(data[grow(areas, square[1:-1, 1:-1]) & ~areas].astype(float))
    elsewhere = np.abs(data[~areas][:: max(1, data.size // 100_000)].astype(float))
    abrupt = np.nanmedian(rim) > max(0.2 * np.nanmedian(elsewhere), 1e-6 * np.nanmax(elsewhere))
    return areas if abrupt and np.mean(elsewhere == 0) < 0.2 else None


def despiked(data: Array) -> Array:
    """Lower each pixel to its neighbours along both axes: hot pixels and columns vanish."""
    result = data.copy()
    inner = result[1:-1]
    np.minimum(inner, np.maximum(data[:-2], data[2:]), out=inner)
    inner = result[:, 1:-1]
    np.minimum(inner, np.maximum(data[:, :-2], data[:, 2:]), out=inner)
    return result


def lone_spikes(data: Array, height: float) -> tuple[Array, Array, Array]:
    """Pixels this far above their neighbours, that spill less into them than any star would.

    Gives their rows and columns, and the level of those neighbours.
    """
    steps = [np.diff(data[strip], axis=1) > height for strip in strips(data.shape)]
    rows, columns = where(np.concatenate(steps)[1:-1, :-1])
    rows, columns = rows + 1, columns + 1
    for down, across in (0, 1), (1, 0), (-1, 0):
        high = data[rows, columns] - data[rows + down, columns + across] > height
        rows, columns = rows[high], columns[high]
    stamps = cutouts(data, columns, rows, 1)
    sides, diagonals = (
        np.sort(stamps.reshape(-1, 9)[:, ring], axis=1) for ring in ([1, 3, 5, 7], [0, 2, 6, 8])
    )
    near, corners = sides[:, 1:3].mean(1), diagonals[:, 1:3].mean(1)
    lone = near - corners < 0.06 * (data[rows, columns] - near) + 0.05 * height
    # Blended stars make summits and saddles too, but lower than the slopes around them.
    lone &= data[rows, columns] - sides[:, 3] > 0.5 * (sides[:, 3] - sides[:, 0])
    return rows[lone], columns[lone], near[lone]


def dead_pixels(data: Array) -> tuple[Array, Array]:
    """Pixels and thin lines far below the darkest sky, which nothing in the sky can be."""
    floor, sigma = np.quantile(thinned(data[:, 1:]), 0.03), neighbour_sigma(data)
    rows, columns = where(data < floor - 5 * sigma) if sigma > 0 else np.empty((2, 0), int)
    stamps = cutouts(data, columns, rows, 2, -np.inf) - floor
    depth, across, down = -stamps[:, 2, 2], stamps[:, 2, 1::2].min(1), stamps[:, 1::2, 2].min(1)
    sharp = np.maximum(across, down) + depth > np.maximum(0.8 * depth, 5 * sigma)
    # Resampling leaves a trough beside a sharp star; a dead pixel there is a pit on all sides.
    pit = np.minimum(across, down) + floor > 0.12 * data[rows, columns]
    sharp &= pit | (stamps.max((1, 2)) < 3 * depth)
    return rows[sharp], columns[sharp]


def bad_lines(data: Array) -> list[tuple[slice, slice]]:
    """Long stretches of single rows and columns that stand sharply apart from their neighbours."""
    sigma = neighbour_sigma(data, 10_000)
    if not sigma > 0:
        return []
    columns = _bad_columns(data[::_STEP], sigma)
    return columns + [stretch[::-1] for stretch in _bad_columns(data[:, ::_STEP].copy().T, sigma)]


def _bad_columns(rows: Array, sigma: float) -> list[tuple[slice, slice]]:
    """Those that stand out in seven of eight sampled rows running."""
    steps, stretches = np.diff(rows, axis=1), []
    rises, falls = steps > 1.5 * sigma, steps < -1.5 * sigma
    for sign, before, after in (1, rises, falls), (-1, falls, rises):
        high = before[:, 1:-2] & after[:, 2:-1]
        pairs = high[1:] & high[:-1]
        for index in np.flatnonzero((pairs[2:] & pairs[:-2]).any(0)):
            around = sign * rows[:, index : index + 5]
            beside = around[:, 1::2].max(1)
            # The ridge of a trail or of a spike has shoulders.
            shoulder = beside - around[:, ::4].min(1)
            sharp = high[:, index] & (shoulder < 0.4 * (around[:, 2] - beside) + 3 * sigma)
            runs = np.flatnonzero(np.convolve(sharp, np.ones(8)) >= 7)
            if len(runs):
                along = slice(max(_STEP * (runs[0] - 9), 0), _STEP * (runs[-1] + 2))
                stretches.append((along, slice(index + 2, index + 3)))
    return stretches


def bridge(data: Array, missing: Array, bad: Array) -> tuple[Array, Array, Array]:
    """Interpolate, in place, across missing pixels that have two good ones on either side.

    Gives their rows and columns, and how far each value may be off.
    """
    many = np.count_nonzero(missing) > 0.02 * missing.size
    rows, columns = where(missing & grow(~bad, np.ones((3, 3), bool)) if many else missing)
    values, doubts, counts = np.zeros((3, len(rows)))
    steps = np.array([[-2], [-1], [1], [2]])
    for y, x in (
        np.broadcast_arrays(rows + steps, columns),
        np.broadcast_arrays(rows, columns + steps),
    ):
        inside = (y >= 0) & (y < data.shape[0]) & (x >= 0) & (x < data.shape[1])
        y, x = y * inside, x * inside
        usable = (inside & ~bad[y, x]).all(0)
        near, far = data[y[1:3], x[1:3]].mean(0), data[y[::3], x[::3]].mean(0)
        values += usable * (near + (near - far) / 3)
        doubts += usable * np.abs(near - far) / 4
        counts += usable
    done = counts > 0
    rows, columns = rows[done], columns[done]
    data[rows, columns] = values[done] / counts[done]
    return rows, columns, doubts[done] / counts[done]


def fill_holes(data: Array, holes: Array) -> None:
    """Set holes, in place, to the mean level of the nearest good blocks."""
    weight = block_reduce((~holes).astype(np.float32), np.add)
    total = block_reduce(np.where(holes, 0, data), np.add)
    source = ndimage.distance_transform_edt(
        weight == 0, return_distances=False, return_indices=True
    )
    level = ndimage.uniform_filter((total / np.maximum(weight, 1))[tuple(source)], 3)
    rows, columns = where(holes)
    data[rows, columns] = level[rows // BLOCK, columns // BLOCK]
