"""Which image is convolved, and how each is blurred besides the kernel."""

import numpy as np

from ...core.arrays import BLOCK, FWHM_PER_SIGMA, Array, distances
from ...core.convolution import convolve_kernels
from ...core.shapes import gaussian_blur, nyquist_filter
from ...errors import FitError
from ...frames.stars import GOOD_SNR
from ...psf.estimation import measure_psf
from ..pair import NO_BLUR, AlignedPair, Direction, Orientation, Pair
from ..seeing import Seeing
from ..settings import Settings
from ..solve.loop import Fit

#: The reference is convolved while the target's FWHM is at least this share of its own. A
#: reference of under half the noise affords more sharpening.
_SHARPENING, _DEEP_SHARPENING = 0.97, 0.93
#: With fewer good stars than this, a shallow target's noise would shape a kernel that is applied
#: to it. It is blurred instead, and a deep reference convolved.
_ENOUGH_STARS = 4
#: An axis is blurred if the fixed image's variance there falls short by the first share of the
#: stars' own, and until it does so by the second.
_CROSSED = 0.25, 0.1
#: Images sharper than this FWHM, in pixels, alias enough to leave residuals on bright stars.
_UNDERSAMPLED = 2.2
#: The filter against aliasing starts at this strength, and is full at this FWHM.
_LEAST_DAMPING, _FULLY_DAMPED = 0.3, 1.5
#: So many of the brightest blocks are searched for aliasing, given this many stars. It shows
#: as this many times the noise's variance, alternating from pixel to pixel.
_ALIASING_BLOCKS, _ALIASING_STARS, _ALIASING_VARIANCE = 30, 10, 4
#: Not even a diffraction pattern aliases from this FWHM; ripples then come from the flat field.
_NEVER_ALIASED = 3.5
#: Stars wider than this FWHM that leave this fraction of themselves are rings of unlike size.
#: If their PSF cannot be measured, a blur of this many FWHM removes the frequencies past the
#: first null of a ring's spectrum.
_RING_FWHM, _RING_MISFIT, _RING_BLUR = 7, 0.015, 0.6
#: A ring ends within this many of its FWHM.
_RING_REACH = 1.2
#: That is judged on this many of the brightest objects.
_RING_OBJECTS = 9


def orientation_for(images: AlignedPair, settings: Settings) -> Orientation:
    """From the stars' moments. An automatic kernel holds the source's blur itself."""
    direction = Direction(settings.convolve or _sharper_image(images))
    seeing, _ = direction.roles(images.seeing, images.seeing.swapped())
    if settings.preblur is not None:
        source, fixed = (
            gaussian_blur(np.eye(2) * (fwhm / FWHM_PER_SIGMA) ** 2)
            for fwhm in direction.roles(*settings.preblur[::-1])
        )
    elif settings.basis and settings.plain:
        source = fixed = NO_BLUR
    else:
        source = fixed = _antialiasing_blur(seeing)
        # A caller's basis or direction may not be able to follow a blur of one image alone.
        if settings.basis is None and settings.convolve is None:
            fixed = convolve_kernels(fixed, _crossing_blur(seeing))
    return Orientation(direction, source if settings.basis else NO_BLUR, fixed)


def _sharper_image(images: AlignedPair) -> str:
    """The image to convolve; in near ties the reference, which leaves the target as it is."""
    seeing = images.seeing
    deep = 2 * images.reference.sigma * seeing.ratio < images.target.sigma
    if deep and np.count_nonzero(seeing.stars[1].snr > GOOD_SNR) < _ENOUGH_STARS:
        return "reference"
    allowed = _DEEP_SHARPENING if deep else _SHARPENING
    return "reference" if seeing.fwhm[1] >= allowed * seeing.fwhm[0] else "target"


def _crossing_blur(seeing: Seeing) -> Array:
    """A blur along any axis on which the second image is much the sharper; mostly one pixel."""
    variance = (seeing.sharper / FWHM_PER_SIGMA) ** 2
    widths, axes = np.linalg.eigh(seeing.broadening)
    shortfall = np.where(widths < -_CROSSED[0] * variance, -widths - _CROSSED[1] * variance, 0)
    return gaussian_blur((axes * shortfall) @ axes.T)


def _antialiasing_blur(seeing: Seeing) -> Array:
    """A filter that damps the finest detail of undersampled images; else one pixel."""
    if seeing.sharper >= _UNDERSAMPLED:
        return np.ones((1, 1))
    shortfall = min((_UNDERSAMPLED - seeing.sharper) / (_UNDERSAMPLED - _FULLY_DAMPED), 1)
    return nyquist_filter(_LEAST_DAMPING + (1 - _LEAST_DAMPING) * shortfall)


def blur_for_misfit(fit: Fit) -> Array | None:
    """A blur for a fixed image that holds detail which no kernel can make from the source.

    That is so for aliased stars, whose residuals alternate from pixel to pixel, and for rings of
    defocus, whose spectra have their nulls at different frequencies.
    """
    pair, weighting, usable = fit.pair, fit.weighting, fit.sample.usable
    if weighting.scatter.is_exact:
        return None
    brightest = np.argsort(-(fit.prediction.light * usable).max(1))[:_ALIASING_BLOCKS]
    if pair.seeing.sharper > _RING_FWHM:
        return _own_star(pair) if _misfit_of_objects(fit) > _RING_MISFIT**2 else None
    few = len(pair.seeing.stars[0]) < _ALIASING_STARS
    if pair.fixed_blur.size > 1 or few or pair.seeing.sharper > _NEVER_ALIASED:
        return None
    pulls = (weighting.residual * usable)[brightest] / np.sqrt(weighting.expected[brightest])
    pulls = pulls.reshape(-1, BLOCK, BLOCK)
    ripples = [np.mean(np.diff(pulls, 2, axis) ** 2, axis=(1, 2)) / 6 for axis in (1, 2)]
    return nyquist_filter(1) if np.median(np.maximum(*ripples)) > _ALIASING_VARIANCE else None


def _own_star(pair: Pair) -> Array:
    """The core of the source's PSF, as a blur for the fixed image (Yuan and Akerlof 2008).

    That image then has every null that the source has, and the kernel is simply its own PSF.
    """
    source = pair.source
    try:
        psf = measure_psf(source.data, np.sqrt(source.noise.variance(source.data)), source.bad)
    except FitError:
        return gaussian_blur((_RING_BLUR * pair.seeing.broader / FWHM_PER_SIGMA) ** 2 * np.eye(2))
    radius, (y, x) = int(np.ceil(_RING_REACH * psf.fwhm)), np.array(pair.shape)[:, None] / 2
    star = psf.draw(x, y, 0 * x, 0 * y, radius)[0].astype(float)
    star = star.clip(0) * np.clip(3 * (1 - distances(radius) / (radius + 1)), 0, 1)
    return star / star.sum()


def _misfit_of_objects(fit: Fit) -> float:
    """The squared fraction of themselves that three quarters of the brightest objects leave."""
    weighting, sample = fit.weighting, fit.sample
    # A star stands out from its surroundings, which a patch of nebula hardly does.
    floor = np.minimum.reduceat(fit.prediction.light.min(1), sample.blocks.starts)
    light = fit.prediction.light - floor[sample.blocks.objects, None]
    left, power = (
        sample.blocks.per_object((image * sample.usable).sum(1, dtype=float))
        for image in (weighting.residual**2 - weighting.expected, light**2)
    )
    peaks = np.maximum.reduceat((light * sample.usable).max(1), sample.blocks.starts)
    brightest = np.argsort(-peaks)[:_RING_OBJECTS]
    return float(np.quantile(left[brightest] / power[brightest].clip(np.finfo(float).tiny), 1 / 4))
