"""What the convolved image's bad pixels do to the difference, and where it matters."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, cutouts, nearest, where
from ..core.convolution import VaryingKernel, convolve, convolve_kernels
from .pair import Pair

#: Damage above this fraction of the noise is masked.
MATTERS = 0.5
#: The fraction of a saturated star's restored flux that may be misplaced.
RESTORATION_ERROR = 0.2


def restore_saturated_flux(
    pair: Pair, kernel: VaryingKernel, difference: Array, variance: Array, spoiled: Array
) -> Array | None:
    """Take out of the difference, in place, the flux that the source's saturated stars lack.

    The kernel's wings would spread that loss far beyond the core. Each star's is measured
    from the difference around it. Gives the restored flux as an image, or None if there is none.
    """
    rows, columns = where(pair.source.saturated)
    if not len(rows):
        return None
    lost = np.zeros_like(difference)
    labels = _clumps(rows, columns)
    order = np.argsort(labels, kind="stable")
    clumps = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    radius = kernel.radius
    for clump in sorted(clumps, key=len, reverse=True):
        y, x = rows[clump], columns[clump]
        row, column = nearest(np.array([[y.min() + y.max()], [x.min() + x.max()]]) / 2)
        reach = int(max(np.abs(y - row).max(), np.abs(x - column).max()))
        if reach > 100:
            lost[y, x] = pair.source.saturation
            continue
        dome = np.zeros((2 * reach + 3,) * 2)
        dome[y - row + reach + 1, x - column + reach + 1] = 1
        dome = ndimage.distance_transform_edt(dome) ** 2
        dome /= dome.sum()
        template = convolve_kernels(dome, kernel.at(column[0], row[0]))
        half = radius + reach + 1
        values = cutouts(difference, column, row, half)[0]
        weights = ~cutouts(spoiled, column, row, half, True)[0] / cutouts(variance, column, row, half, 1)[0]
        # Trusting the template to a tenth lets the whole flank speak, not its steepest pixel.
        flux = 0.0
        for _ in range(3):
            tolerant = weights / (1 + weights * (0.1 * flux * template) ** 2)
            flux = max(np.sum(tolerant * template * values) / (np.sum(tolerant * template**2) + 1e-30), 0)
        top, left = row[0] - half, column[0] - half
        window = difference[max(top, 0) : top + len(template), max(left, 0) : left + len(template)]
        window -= flux * template[max(-top, 0) :, max(-left, 0) :][: len(window), : window.shape[1]]
        lost[y, x] = flux * dome[y - row + reach + 1, x - column + reach + 1]
    return lost


def _clumps(rows: Array, columns: Array) -> Array:
    """Label touching pixels, on an image without the empty rows and columns between them."""
    packed = []
    for index in rows, columns:
        values, inverse = np.unique(index, return_inverse=True)
        packed.append(np.cumsum(np.minimum(np.diff(values, prepend=values[0]), 2))[inverse])
    image = np.zeros([axis.max() + 1 for axis in packed], bool)
    image[*packed] = True
    return ndimage.label(image, np.ones((3, 3)))[0][*packed]


def damaged_pixels(pair: Pair, kernel: VaryingKernel, lost: Array | None, sigma: Array) -> Array:
    """Where doubt about the source's bad pixels, carried through the kernel, rivals the noise."""
    outer = pair.outer
    if not outer.bad.any():
        return np.zeros(pair.shape, bool)
    spread = np.abs(kernel.central())
    radius = kernel.radius
    doubt = np.zeros(outer.shape, np.float32)
    rows, columns, doubts = outer.bridged
    doubt[rows, columns] = doubts
    # A hole was filled from the other image, whose PSF differs and which may have changed.
    holes = where(outer.holes)
    doubt[holes] = 0.5 * np.abs(outer.data[holes]) + 2 * pair.fixed.sigma / pair.ratio
    doubt = pair.around(doubt, radius)
    if lost is not None:
        inner = doubt[radius : radius + pair.shape[0], radius : radius + pair.shape[1]]
        inner += RESTORATION_ERROR * lost
    return convolve(doubt, VaryingKernel.fixed(spread, pair.shape)) > MATTERS * sigma


def edge_pixels(pair: Pair, kernel: VaryingKernel, sigma: Array, whole_kernel: bool) -> Array:
    """Where the kernel reaches past the source's edge: at all, or by enough to matter.

    The source is mirrored there, which is a fair guess for sky and a poor one for a star.
    """
    edge = np.zeros(pair.shape, bool)
    spread, radius = np.abs(kernel.central()), kernel.radius
    for axis in (0, 1):
        margin = (pair.outer.shape[axis] - pair.shape[axis]) // 2
        profile = spread.sum(1 - axis)
        for step in (1, -1):
            # The kernel's weight beyond the edge, for pixels 0, 1, 2, ... from it.
            beyond = np.cumsum(profile[::-step])[:radius][::-1][margin:]
            lines, noise, data = (a.swapaxes(0, axis)[::step] for a in (edge, sigma, pair.source.data))
            beyond = beyond[: len(lines), None]
            if whole_kernel:
                lines[: len(beyond)] = True
            elif len(beyond):
                nearby = ndimage.uniform_filter1d(np.abs(data[:3]).mean(0), 5)
                nearby = ndimage.maximum_filter1d(nearby, 5) + 3 * pair.source.sigma
                lines[: len(beyond)] |= beyond * nearby > MATTERS * noise[: len(beyond)]
                lines[: len(beyond)] |= beyond > 0.1 * spread.sum()
    return edge
