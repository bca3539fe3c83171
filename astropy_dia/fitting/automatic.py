"""The kernel's extent and resolution from the seeing, and the signs that call for a refit."""

import numpy as np

from ..core import polynomials
from ..core.arrays import BLOCK, FWHM_PER_SIGMA, Array, distances
from ..core.pyramid import Pyramid
from .calibration import missing_slope
from .model import Model
from .pair import Pair


def automatic_basis(pair: Pair, pixel_count: int, ghosts: Array | None) -> Pyramid:
    """Tents that reach the wings of the broader PSF and resolve what the sharper one can show.

    ``ghosts`` are further offsets (y, x) to cover.
    """
    seeing = pair.seeing
    blur = np.sum(pair.fixed_blur * distances(len(pair.fixed_blur) // 2) ** 2) / 2
    broadening = np.abs(np.linalg.eigvalsh(seeing.broadening)).max()
    longest = max(seeing.broader**2, seeing.sharper**2 + FWHM_PER_SIGMA**2 * broadening)
    longest = np.sqrt(longest + FWHM_PER_SIGMA**2 * blur)
    offset = float(np.abs(seeing.offset).max()) + seeing.distortion
    extent = min(max(4 * longest, 12) + offset, min(pair.shape) / 4, 60)
    reach = min(
        np.clip(3.1 * longest / seeing.sharper, 3.6, 4.6), max(1.5, (pixel_count / 150) ** 0.5)
    )
    reaches: list[float] = []
    while not reaches or (reaches[-1] + 1) * 2 ** (len(reaches) - 1) < extent:
        spacing = 2 ** len(reaches)
        needless = 2 * spacing < seeing.sharper / 2.5
        wanted = 1.5 if needless else reach + max(offset - 0.7, 0) / spacing
        reaches.append(float(min(wanted, max(extent / spacing, 1.5) + 0.3)))
    if ghosts is None:
        return Pyramid(tuple(reaches))
    level = min(1 if len(ghosts) < 500 else 2, len(reaches) - 1)
    cells = np.rint(ghosts / 2**level).astype(int).tolist()
    return Pyramid(tuple(reaches), frozenset((level, y, x) for y, x in cells))


def has_fine_residuals(model: Model) -> bool:
    """Whether stars leave strong residuals that alternate from pixel to pixel.

    The fixed image then holds detail that no kernel can make from the source.
    """
    weighing = model.weighing
    if weighing.is_exact or len(weighing.pair.seeing.stars) < 10:
        return False
    variance = weighing.variance * weighing.level
    if not weighing.pair.fixed.noise.typical_slope > 0:  # else photon noise would pass for them
        variance = variance + max(missing_slope(weighing, False), 0) * weighing.prediction.clip(0)
    pulls = (weighing.data - weighing.prediction) / np.sqrt(variance)
    brightest = np.argsort(-(weighing.prediction * weighing.usable).max(1))[:30]
    pulls = (pulls * weighing.usable)[brightest].reshape(-1, BLOCK, BLOCK)
    ripples = [np.mean(np.diff(pulls, 2, axis) ** 2, axis=(1, 2)) / 6 for axis in (1, 2)]
    return bool(np.median(np.maximum(*ripples)) > 4)


def has_wild_scale(model: Model) -> bool:
    """Whether the scale factor varies as no cloud does, or as the stars themselves do not.

    A polynomial runs wild where there are no stars, and can follow a ghost in place of them.
    """
    pair = model.weighing.pair
    sums = model.kernel.at(*polynomials.grid(pair.shape, 9)).sum((1, 2))
    if sums.min() < 0.1 * sums.max():
        return True
    bright = pair.seeing.stars.snr > 20
    if bright.sum() < 6:
        return False
    ratios = pair.seeing.ratios[bright] ** (1 if pair.convolve == "reference" else -1)
    fitted = model.kernel.at(*pair.seeing.stars[bright].points.T).sum((1, 2))
    before, after = (
        np.quantile(np.abs(values / np.median(values) - 1), 0.7)
        for values in (ratios, ratios / fitted)
    )
    return bool(after > max(1.4 * before, 0.03))
