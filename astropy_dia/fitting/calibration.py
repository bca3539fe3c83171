"""Corrections that the whole difference image supplies: its background and its noise."""

import numpy as np
from scipy import ndimage

from ..core import polynomials
from ..core.arrays import BLOCK, Array, binned, block_reduce, clipped_rms, pad_to_blocks
from ..core.threads import together
from .weights import Weighing

HIGHEST_BACKGROUND_DEGREE = 6
_CELL = 64


def leftover_background(
    difference: Array, sigma: Array, unusable: Array, degree: int, may_rise: bool
) -> Array:
    """A polynomial through the means of all quiet blocks, of a higher degree if that pays.

    A sample that is good for the kernel holds too little sky to fix the background as well.
    """
    shape = difference.shape
    whole = ~block_reduce(unusable, np.logical_or)
    whole[shape[0] // BLOCK :], whole[:, shape[1] // BLOCK :] = False, False
    quarters, errors = together(
        lambda: binned(pad_to_blocks(difference, "edge"), np.add, BLOCK // 2),
        lambda: block_reduce(sigma, np.add).astype(float) / BLOCK**3,
    )
    means, count = binned(quarters, np.add, 2) / BLOCK**2, polynomials.term_count(degree)
    if whole.sum() < 20 * count:
        return np.zeros(count)
    pulls = (means / errors)[whole][:: max(1, whole.size // 20_000)]
    # Transients widen one side alone.
    low, middle, high = np.quantile(pulls, [0.16, 0.5, 0.84])
    scatter = max(min(middle - low, high - middle), 1e-6)
    loud = _largest_sums(quarters) / BLOCK**2 / errors > 3.3 * scatter
    quiet = whole & ~ndimage.maximum_filter(whole & loud, 3)
    weights = quiet / (errors * scatter) ** 2
    highest = degree
    while may_rise and highest < HIGHEST_BACKGROUND_DEGREE:
        if quiet.sum() < 100 * polynomials.term_count(highest + 1):
            break
        highest += 1
    centres = [BLOCK * np.arange(side) + (BLOCK - 1) / 2 for side in whole.shape]
    matrix = polynomials.moments(weights, 2 * highest, shape, centres)[
        polynomials.product_terms(highest)
    ]
    vector = polynomials.moments(weights * means, highest, shape, centres)
    fits = [
        np.linalg.lstsq(matrix[:n, :n], vector[:n], rcond=1e-13)[0]
        for n in map(polynomials.term_count, range(degree, highest + 1))
    ]
    # The Bayesian information criterion.
    return max(fits, key=lambda fit: fit @ vector[: len(fit)] - len(fit) * np.log(quiet.sum() + 1))


def _largest_sums(quarters: Array) -> Array:
    """For each block, the largest absolute sum as it moves by half its side.

    A faint source on the corner of four blocks shows in none of them.
    """
    padded = np.pad(quarters, (0, 1))
    rows = padded[1:] + padded[:-1]
    return binned(np.abs(rows[:, 1:] + rows[:, :-1]), np.maximum, 2)


def missing_slope(weighing: Weighing, known: bool) -> float:
    """The photon noise per unit of signal that the stated noise lacks; negative if it has too much.

    The residuals' variance rises with the signal from photon noise, and with its square from
    errors of the model. A ``known`` gain is changed only if it is far off.
    """
    rows = []
    for group in weighing.groups:
        signal, variance = weighing.prediction.ravel()[group], weighing.variance.ravel()[group]
        pulls = (weighing.data.ravel()[group] - signal) / np.sqrt(variance)
        typical = np.median(variance)
        rows.append(
            (
                np.median(weighing.signal.ravel()[group]),
                typical,
                typical * clipped_rms(pulls) ** 2,
                len(group),
            )
        )
    signal, stated, measured, counts = np.array(rows, float).T
    signal = np.maximum(signal - signal[-1], 0)
    if len(rows) < 4 or not measured.min() > 0 or not signal[0] > 0:
        return 0.0
    stated *= measured[-1] / stated[-1]
    errors = measured * np.sqrt(4 / counts + 0.05**2)
    columns = np.column_stack([signal, signal**2]) / errors[:, None]
    norms = np.linalg.norm(columns, axis=0)
    rise = (measured - measured[-1]) / errors
    slope, curvature = np.linalg.lstsq(columns / norms, rise, rcond=None)[0] / norms
    slope = max(slope if curvature > 0 else columns[:, 0] @ rise / norms[0] ** 2, 0)
    present = columns[:, 0] @ ((stated - stated[-1]) / errors) / norms[0] ** 2
    error = np.sqrt(np.linalg.pinv((columns / norms).T @ (columns / norms))[0, 0]) / norms[0]
    far_off = not present / 2.5 < slope < 2.5 * present
    if abs(slope - present) < 3 * error or (known and not far_off):
        return 0.0
    return float(slope - present)


def noise_pattern(difference: Array, sigma: Array, unusable: Array) -> Array | None:
    """How the residuals' scatter changes across the field, if it clearly does, about its median."""
    rows, columns = (side // _CELL for side in sigma.shape)
    if min(rows, columns) < 3:
        return None

    height, width = (
        side // count for side, count in zip(sigma.shape, (rows, columns), strict=True)
    )
    shape = rows, height, columns, width
    values, noise, bad = (
        image[: rows * height, : columns * width]
        .reshape(shape)[:, ::3, :, ::3]
        .swapaxes(1, 2)
        .reshape(rows, columns, -1)
        for image in (difference, sigma, unusable)
    )
    counts = (~bad).sum(2)
    ordered = np.sort(np.where(bad, np.inf, np.abs(values / noise)), axis=2)
    scatter = np.take_along_axis(ordered, counts[..., None] // 2, 2)[..., 0]
    measured = counts > 100
    if measured.sum() < 6 or not np.median(scatter[measured]) > 0:
        return None
    scatter = np.where(measured, scatter / np.median(scatter[measured]), 1)
    scatter = ndimage.median_filter(scatter, 3, mode="nearest").clip(0.3, 10)
    if np.mean(np.abs(np.log(scatter)) > 0.12) < 0.03:
        return None
    return ndimage.zoom(
        scatter.astype(sigma.dtype),
        np.divide(sigma.shape, scatter.shape),
        order=1,
        mode="nearest",
        grid_mode=True,
    )
