"""Two images set up for the fit: one to convolve, and one to match."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from ..core.arrays import BLOCK, FWHM_PER_SIGMA, Array, grow
from ..core.convolution import convolve_fixed, convolve_kernels
from ..core.shapes import gaussian_blur
from ..core.threads import parallel_map
from ..errors import InputError
from ..frames.frame import Frame, prepare, working_dtype
from ..frames.noise import Noise
from ..io import headers
from .seeing import Seeing, compare, needed_blur, which_to_convolve
from .settings import Settings

NO_BLUR = np.ones((1, 1))


@dataclass(frozen=True)
class PaddedSource:
    """The image to convolve and its noise, mirrored beyond its edges."""

    data: Array
    noise: Noise
    #: The rows and columns, on the unpadded grid, of hot pixels that were smoothed over.
    mended: tuple[Any, Any] = ([], [])


@dataclass(frozen=True)
class Pair:
    """The ``source`` is convolved to match the ``fixed`` image. Both are on the target's grid.

    ``data`` is the fixed image after ``fixed_blur``. ``source_blur`` belongs on the basis.
    ``outer`` is the source with whatever pixels it has beyond the grid.
    """

    convolve: str
    source: Frame
    fixed: Frame
    outer: Frame
    data: Array
    fixed_blur: Array
    source_blur: Array
    seeing: Seeing
    #: Added back to the source, for a model whose background cannot absorb scale times sky.
    kept_sky: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fixed.shape

    @property
    def target(self) -> Frame:
        return self.fixed if self.convolve == "reference" else self.source

    @property
    def reference(self) -> Frame:
        return self.source if self.convolve == "reference" else self.fixed

    @property
    def ratio(self) -> float:
        """A first guess at the kernel's sum."""
        return self.seeing.flux_ratio ** (1 if self.convolve == "reference" else -1)

    @property
    def precision(self) -> float:
        return max(self.fixed.precision, self.source.precision * self.ratio)

    @property
    def fixed_filter(self) -> Array:
        """What the fixed image's underlying white noise has passed through."""
        return convolve_kernels(self.fixed_blur, self.fixed.noise.grain)

    @cached_property
    def spoiled_in_fixed(self) -> Array:
        """Bad pixels of the fixed image, and those that saturation or the blur taints."""
        spoiled = self.fixed.bad | grow(self.fixed.saturated, np.ones((3, 3), bool))
        return (
            grow(spoiled, np.abs(self.fixed_blur) > 0.02) if self.fixed_blur.size > 1 else spoiled
        )

    def blurred(self, blur: Array) -> "Pair":
        return replace(self, data=convolve_fixed(self.fixed.data, blur), fixed_blur=blur)

    def around(self, array: Array, reach: int, **how: Any) -> Array:
        """An array of the ``outer`` grid, cut or padded to ``reach`` pixels around the target's."""
        extra = [
            reach - (own - side) // 2 for own, side in zip(array.shape, self.shape, strict=True)
        ]
        cut = tuple(
            slice(max(-e, 0), own - max(-e, 0)) for e, own in zip(extra, array.shape, strict=True)
        )
        return np.pad(array[cut], [(max(e, 0),) * 2 for e in extra], **how)

    def padded_source(self, radius: int) -> PaddedSource:
        """With room for this kernel radius, for the noise's grain and for partial blocks."""
        reach = radius + len(self.outer.noise.grain) // 2 + BLOCK
        pad = partial(self.around, reach=reach, mode="symmetric")
        data = pad(self.outer.data)
        if self.kept_sky:
            data += self.kept_sky
        return PaddedSource(data, replace(self.outer.noise.select(pad), zero=self.kept_sky))


def make_pair(
    target: CCDData, reference: CCDData, settings: Settings, target_noise: Any, reference_noise: Any
) -> Pair:
    margin = _margin(target, reference)
    dtype = working_dtype(target, reference)
    inputs = (target, "target", target_noise), (reference, "reference", reference_noise)
    search = settings.basis is None and settings.sigma_clip is not None
    ours, whole = parallel_map(lambda given: prepare(*given, dtype, search), inputs)
    theirs = whole.cropped(margin)
    if (ours.bad | theirs.bad).all():
        raise InputError("No pixel is good in both images. Check their masks and their overlap.")
    parallel_map(lambda frame: frame.stars, (ours, theirs))
    reach = max(4, settings.basis.radius) if settings.basis else 4
    seeing = compare(ours, theirs, reach)

    convolve = settings.convolve or which_to_convolve(seeing, ours, theirs)
    source, fixed, outer = (
        (theirs, ours, whole) if convolve == "reference" else (ours, theirs, ours)
    )
    fixed_blur, source_blur = _blurs(settings, seeing, convolve)
    data = fixed.data if fixed_blur.size == 1 else convolve_fixed(fixed.data, fixed_blur)
    background, scale = settings.background_degree, settings.scale_degree
    keep_sky = background is not None and background < (3 if scale is None else scale)
    sky = source.sky / source.unit * keep_sky
    pair = Pair(convolve, source, fixed, outer, data, fixed_blur, source_blur, seeing, sky)
    # The other image is the best guess at what the source's holes hide.
    borrowed = source.holes & ~fixed.bad
    source.data[borrowed] = fixed.data[borrowed] / pair.ratio
    return pair


def in_one_unit(target: CCDData, reference: CCDData) -> CCDData:
    """Convert the reference to the target's unit. An image without a unit suits any."""
    assumed = any(headers.ASSUMED_UNIT_KEY in image.meta for image in (target, reference))
    if assumed or target.unit == reference.unit:
        return reference
    if not reference.unit.is_equivalent(target.unit):
        raise InputError(
            f"The target is in {target.unit} and the reference in {reference.unit}. Calibrate "
            "both alike, or give them one unit with read_image(..., unit=...) and let the "
            "scale factor carry the ratio."
        )
    factor = reference.unit.to(target.unit)
    uncertainty = reference.uncertainty and reference.uncertainty.represent_as(StdDevUncertainty)
    return CCDData(
        reference.data * factor,
        unit=target.unit,
        mask=reference.mask,
        uncertainty=uncertainty and StdDevUncertainty(uncertainty.quantity.to(target.unit)),
        wcs=reference.wcs,
    )


def _margin(target: CCDData, reference: CCDData) -> tuple[int, int]:
    """A larger reference is taken to be centred on the target, as in the paper."""
    rows, columns = (int(extra) for extra in np.subtract(reference.shape, target.shape))
    if (rows or columns) and (min(rows, columns) <= 0 or rows % 2 or columns % 2):
        raise InputError(
            f"The target has the shape {target.shape} and the reference {reference.shape}. "
            "They must match, or the reference must reach equally far beyond opposite edges. "
            "Use align(), or call subtract()."
        )
    return rows // 2, columns // 2


def _blurs(settings: Settings, seeing: Seeing, convolve: str) -> tuple[Array, Array]:
    """The blurs of the fixed image and of the source. An automatic kernel holds the second."""
    if settings.preblur is None:
        automatic = settings.basis is None and settings.convolve is None
        return needed_blur(seeing, convolve) if automatic else NO_BLUR, NO_BLUR
    widths = settings.preblur[:: 1 if convolve == "reference" else -1]
    fixed, source = (gaussian_blur(np.eye(2) * (fwhm / FWHM_PER_SIGMA) ** 2) for fwhm in widths)
    return fixed, source if settings.basis else NO_BLUR
