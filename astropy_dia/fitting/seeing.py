"""Comparing the same stars in both images: registration, flux ratio and seeing."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import FWHM_PER_SIGMA, Array
from ..core.convolution import convolve_kernels
from ..core.shapes import gaussian_blur, nyquist_filter
from ..errors import AlignmentError
from ..frames.frame import Frame
from ..frames.matching import Matcher
from ..frames.registration import require_sources, resemblance, tolerance
from ..frames.stars import Stars, measure_stars

#: Images sharper than this FWHM, in pixels, alias enough to leave residuals on bright stars.
UNDERSAMPLED = 2.2


@dataclass(frozen=True)
class Seeing:
    """``stars`` are the reference's that the target shows too.

    ``broadening`` is the target's second moments less the reference's, in (x, y).
    """

    stars: Stars
    reference_fwhm: float
    target_fwhm: float
    broadening: Array
    offset: Array
    #: How far the stars' offsets differ across the field, in pixels.
    distortion: float
    #: Target over reference, in the frames' own units.
    flux_ratio: float
    #: The same for each of ``stars``, from its core above the local sky.
    ratios: Array

    @property
    def sharper(self) -> float:
        return min(self.reference_fwhm, self.target_fwhm)

    @property
    def broader(self) -> float:
        return max(self.reference_fwhm, self.target_fwhm)


def compare(target: Frame, reference: Frame, reach: float) -> Seeing:
    """Refuse images whose stars lie more than ``reach`` pixels apart."""
    offset, distortion = _check_registration(target, reference, reach)
    stars = reference.stars[reference.stars.clean][:120]
    radius = int(np.clip(2 * max(reference.stars.fwhm, target.stars.fwhm), 9, 40))
    x, y = (stars.points + offset).T
    twins = measure_stars(target.data, x, y, target.sigma, target.bad, radius)
    shared = twins.clean & (np.hypot(twins.x - x, twins.y - y) < 2 + distortion)
    stars, twins = stars[shared], twins[shared]
    if not len(stars):
        fwhm = reference.stars.fwhm
        ratio = float(np.ptp(target.block_means) / max(np.ptp(reference.block_means), 1e-30))
        return Seeing(stars, fwhm, fwhm, np.zeros((2, 2)), offset, distortion, ratio, np.empty(0))

    snr = np.minimum(stars.snr, twins.snr)
    good = snr >= min(25, 0.3 * snr.max())
    good &= stars.widths <= 1.3 * stars[good].fwhm
    xx, xy, yy = np.median(twins.shape[good] - stars.shape[good], axis=0)
    fwhm = stars[good].fwhm
    target_fwhm = fwhm * float(np.median(twins.widths[good] / stars.widths[good]))
    offset = np.median(twins.points[good] - stars.points[good], axis=0)
    ratios = twins.flux / stars.flux
    ratio = float(np.median(ratios[good]))
    broadening = np.array([[xx, xy], [xy, yy]])
    return Seeing(stars, fwhm, target_fwhm, broadening, offset, distortion, ratio, ratios)


def _check_registration(target: Frame, reference: Frame, reach: float) -> tuple[Array, float]:
    points, others = reference.stars.points[:150], target.stars.points[:150]
    matcher = Matcher(points, others, target.shape, tolerance(target, reference))
    match = matcher.in_place()
    if not match.decisive:
        match = matcher.by_shift()
    remedy = "Bring the reference onto the target's grid with align(), or call subtract()."
    if match.convincing or (len(match) >= max(2, 0.7 * match.possible)):
        offsets = match.transform(points) - points
        offset = np.median(offsets, axis=0)
        distortion = float(np.hypot(*(offsets - offset).T).max())
        if np.abs(offset).max() > reach or distortion > reach:
            raise AlignmentError(
                f"The images are not registered: their stars lie up to "
                f"{np.hypot(*offsets.T).max():.1f} pixels apart. {remedy}"
            )
        return offset, distortion
    if resemblance(target.data, reference.data) < 0.3:
        require_sources(target, reference)
        raise AlignmentError(
            f"The images are not registered, or show different fields: their stars do not "
            f"coincide. {remedy}"
        )
    return np.zeros(2), 0.0


def which_to_convolve(seeing: Seeing, target: Frame, reference: Frame) -> str:
    """The sharper image; in near ties the reference, which keeps the target's pixels as they are.

    A deeper reference can afford more sharpening, as its amplified noise still counts little.
    """
    deep = reference.sigma * seeing.flux_ratio < 0.5 * target.sigma
    allowed = 0.93 if deep else 0.97
    return "reference" if seeing.target_fwhm >= allowed * seeing.reference_fwhm else "target"


def needed_blur(seeing: Seeing, convolve: str) -> Array:
    """A blur for the image that is not convolved; mostly a single pixel.

    It covers an axis along which that image is much the sharper, and damps aliasing.
    """
    variance = (seeing.sharper / FWHM_PER_SIGMA) ** 2
    widths, axes = np.linalg.eigh(seeing.broadening * (1 if convolve == "reference" else -1))
    shortfall = np.where(widths < -0.25 * variance, -widths - 0.1 * variance, 0)
    blur = gaussian_blur((axes * shortfall) @ axes.T)
    if seeing.sharper < UNDERSAMPLED:
        strength = min(0.3 + (UNDERSAMPLED - seeing.sharper) * 0.7, 1)
        blur = convolve_kernels(blur, nyquist_filter(strength))
    return blur
