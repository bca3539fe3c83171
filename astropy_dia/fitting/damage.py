"""What the convolved image's bad pixels do to the difference, and where it matters."""

import numpy as np
from scipy import fft, ndimage

from ..core.arrays import Array, cutouts, grow, label_each, nearest, where
from ..core.convolution import VaryingKernel, convolve
from .pair import Pair

#: Damage above this fraction of the noise is masked.
MATTERS = 0.5
#: The fraction of a saturated star's restored flux that may be misplaced.
RESTORATION_ERROR = 0.2


def restore_saturated_flux(
    pair: Pair, kernel: VaryingKernel, difference: Array, sigma: Array, spoiled: Array
) -> Array:
    """Take out of the difference, in place, the flux that the source's saturated stars lack.

    The kernel's wings would spread that loss far beyond the core. Each star's is measured
    from the difference around it. Gives the pixels where the repair itself is in doubt.
    """
    doubtful = np.zeros(pair.shape, bool)
    rows, columns = where(pair.source.saturated)
    clumps = sorted(_clumps(rows, columns), key=len, reverse=True)
    middles = [clump[len(clump) // 2] for clump in clumps]
    for clump, terms in zip(
        clumps, kernel.weights_at(columns[middles], rows[middles]), strict=True
    ):
        local = (terms @ kernel.kernels.reshape(len(terms), -1)).reshape(kernel.kernels.shape[1:])
        top, left, template = _lost_light(rows[clump], columns[clump], local)
        window = (
            slice(max(top, 0), top + len(template)),
            slice(max(left, 0), left + template.shape[1]),
        )
        values = difference[window]
        template = template[max(-top, 0) :, max(-left, 0) :][: len(values), : values.shape[1]]
        weights = ~spoiled[window] / sigma[window].astype(float) ** 2
        flux = guess = pair.source.saturation * len(clump) * min(0.2 + len(clump) / 30, 5)
        for _ in range(2):
            # Trusting the template to a tenth lets the whole flank speak, not its steepest pixel.
            pull = template * weights / (1 + weights * (0.1 * flux * template) ** 2)
            flux = max(
                (np.vdot(pull, values) + 1 / guess) / (np.vdot(pull, template) + guess**-2), 0
            )
        values -= flux * template
        doubtful[window] |= RESTORATION_ERROR * flux * np.abs(template) > MATTERS * sigma[window]
    return doubtful


def _lost_light(y: Array, x: Array, local: Array) -> tuple[int, int, Array]:
    """A unit dome on these pixels after the ``local`` kernel, and its top and left."""
    top, left = y.min() - 1, x.min() - 1
    dome = np.zeros((y.max() - top + 2, x.max() - left + 2))
    squared = (y - y.mean()) ** 2 + (x - x.mean()) ** 2
    dome[y - top, x - left] = np.exp(-3 * np.pi * squared / len(y)) + 0.01
    height, width = np.add(dome.shape, len(local) - 1)
    size = [fft.next_fast_len(side, True) for side in (height, width)]
    light = fft.irfft2(fft.rfft2(dome / dome.sum(), size) * fft.rfft2(local, size), size)
    return top - len(local) // 2, left - len(local) // 2, light[:height, :width]


def _clumps(rows: Array, columns: Array) -> list[Array]:
    """Indices of touching pixels, found with the empty rows and columns left out."""
    if not len(rows):
        return []
    packed = []
    for index in rows, columns:
        values, inverse = np.unique(index, return_inverse=True)
        packed.append(np.cumsum(np.minimum(np.diff(values, prepend=values[0]), 2))[inverse])
    image = np.zeros([axis.max() + 1 for axis in packed], bool)
    image[*packed] = True
    labels = ndimage.label(image, np.ones((3, 3)))[0][*packed]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def saturation_halos(
    pair: Pair, difference: Array, sigma: Array, masked: Array, correlation: float
) -> Array:
    """Significant residuals that adjoin a saturated core: bleeding, smear and non-linearity."""
    halos = np.zeros(pair.shape, bool)
    rows, columns = where(pair.source.saturated | pair.fixed.saturated)
    if not len(rows):
        return halos
    clumps = _clumps(rows, columns)
    y, x = (nearest(np.array([axis[clump].mean() for clump in clumps])) for axis in (rows, columns))
    sizes = np.sqrt([len(clump) for clump in clumps])
    radii = 8 * np.ceil(np.minimum(2.5 * pair.seeing.broader + 3 * sizes, 96) / 8).astype(int)
    for radius in np.unique(radii):
        xs, ys = x[radii == radius], y[radii == radius]
        known = cutouts(masked, xs, ys, radius)
        pulls = cutouts(difference, xs, ys, radius) / cutouts(sigma, xs, ys, radius, 1) * ~known
        strong = ndimage.uniform_filter(np.minimum(pulls**2, 25), (1, 3, 3)) > 3.5
        side = int(1.5 * pair.seeing.broader) | 1
        sums = ndimage.uniform_filter(pulls.clip(-5, 5), (1, side, side))
        strong |= np.abs(sums) * side > 3 * np.sqrt(correlation)
        labels = label_each(ndimage.maximum_filter(known, (1, 5, 5)) | strong)
        index, down, across = np.nonzero(strong & (labels == labels[:, radius, radius, None, None]))
        down, across = ys[index] + down - radius, xs[index] + across - radius
        halos[down.clip(0, pair.shape[0] - 1), across.clip(0, pair.shape[1] - 1)] = True
    return grow(halos, np.ones((3, 3), bool))


def damaged_pixels(pair: Pair, kernel: VaryingKernel, sigma: Array) -> Array:
    """Where doubt about the source's filled pixels, after the kernel, rivals the noise."""
    outer = pair.outer
    rows, columns, doubts = outer.bridged
    holes = where(outer.holes)
    if not len(rows) and not len(holes[0]):
        return np.zeros(pair.shape, bool)
    doubt = np.zeros(outer.shape, np.float32)
    doubt[rows, columns] = doubts
    # A hole was filled from the other image, whose PSF differs and which may have changed.
    doubt[holes] = 0.5 * np.abs(outer.data[holes]) + 2 * pair.fixed.sigma / pair.ratio
    rim = where(outer.holes & grow(~outer.holes, np.ones((5, 5), bool)))
    doubt[rim] = np.maximum(doubt[rim], 0.3 * cutouts(outer.data, rim[1], rim[0], 2).max((1, 2)))
    spread = VaryingKernel.fixed(np.abs(kernel.central()) / MATTERS, pair.shape)
    return convolve(pair.around(doubt, kernel.radius), spread) > sigma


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
            lines, noise, data = (
                a.swapaxes(0, axis)[::step] for a in (edge, sigma, pair.source.data)
            )
            beyond = beyond[: len(lines), None]
            if whole_kernel:
                lines[: len(beyond)] = True
            elif len(beyond):
                nearby = ndimage.uniform_filter1d(np.abs(data[:3]).mean(0), 5)
                nearby = ndimage.maximum_filter1d(nearby, 5) + 3 * pair.source.sigma
                lines[: len(beyond)] |= beyond * nearby > MATTERS * noise[: len(beyond)]
                lines[: len(beyond)] |= beyond > 0.1 * spread.sum()
    return edge
