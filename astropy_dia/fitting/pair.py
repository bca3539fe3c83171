"""Two frames set up for the fit: a source to convolve, and a fixed image to match."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import BLOCK, FWHM_PER_SIGMA, Array, Shape, grow, where
from ..core.convolution import convolve_fixed, convolve_kernels
from ..core.shapes import gaussian_blur
from ..core.spatial import CUBIC
from ..frames.alignment import aligned
from ..frames.frame import Fault, Frame
from ..frames.registration import Registration, require_common_pixels
from . import seeing as comparing
from .direction import Direction
from .hints import Known
from .seeing import Seeing
from .settings import Settings

NO_BLUR = np.ones((1, 1))
#: An automatic kernel reaches into this many pixels of a reference that goes on past the target.
_MARGIN = 24
#: A blur spreads a bad pixel's harm to where it has more than this weight.
_TAINT = 0.02
#: An interpolated pixel counts as a hole if it may be off by this many times the noise.
HARMFUL = 3


@dataclass(frozen=True)
class Pair:
    """The ``source`` is convolved to match the ``fixed`` image. Both are on the target's grid.

    ``data`` is the fixed image after ``fixed_blur``. ``source_blur`` belongs on the basis.
    ``outer`` is the source with whatever pixels it has beyond the grid.
    """

    direction: Direction
    source: Frame
    fixed: Frame
    outer: Frame
    data: Array
    fixed_blur: Array
    source_blur: Array
    #: From the source to the fixed image.
    seeing: Seeing
    known: Known
    #: Added back to the source, for a model whose background cannot absorb scale times sky.
    kept_sky: float

    @property
    def shape(self) -> Shape:
        return self.fixed.shape

    @property
    def ratio(self) -> float:
        """A first guess at the kernel's sum."""
        return self.seeing.ratio

    @property
    def precision(self) -> float:
        return max(self.fixed.precision, self.source.precision * self.ratio)

    @cached_property
    def fixed_filter(self) -> Array:
        """What the fixed image's underlying white noise has passed through."""
        return convolve_kernels(self.fixed_blur, self.fixed.noise.kernel)

    @cached_property
    def spoiled_in_fixed(self) -> Array:
        """Bad pixels of the fixed image, and those that saturation or the blur taints."""
        spoiled = grow(self.fixed.having(Fault.SATURATED), np.ones((3, 3), bool))
        if self.fixed_blur.size > 1:
            unfilled, (rows, columns, errors) = (
                spoiled | self.fixed.having(Fault.HOLE),
                self.fixed.interpolated,
            )
            unfilled[rows, columns] |= errors > HARMFUL * self.fixed.sigma
            spoiled = grow(unfilled, np.abs(self.fixed_blur) > _TAINT)
        return spoiled | self.fixed.bad

    def blurred(self, blur: Array) -> "Pair":
        return replace(self, data=convolve_fixed(self.fixed.data, blur), fixed_blur=blur)

    def around(self, array: Array, reach: int, **how: Any) -> Array:
        """An array of the ``outer`` grid, cut or padded to ``reach`` around the target's."""
        spans = [
            (own, reach - (own - side) // 2)
            for own, side in zip(array.shape, self.shape, strict=True)
        ]
        cut = tuple(slice(max(-extra, 0), own - max(-extra, 0)) for own, extra in spans)
        return np.pad(array[cut], [(max(extra, 0),) * 2 for _, extra in spans], **how)

    def padded_source(self, radius: int) -> Array:
        """The source, mirrored to make room for this kernel radius and for partial blocks."""
        reach = radius + len(self.outer.noise.kernel) // 2 + BLOCK
        data = self.around(self.outer.data, reach, mode="symmetric")
        # The other image is the best guess at what the source's holes hide.
        rows, columns = where(self.source.having(Fault.HOLE))
        known = self.fixed.faults[rows, columns] == 0
        rows, columns = rows[known], columns[known]
        data[rows + reach, columns + reach] = self.fixed.data[rows, columns] / self.ratio
        if self.kept_sky:
            data += self.kept_sky
        return data


def make_pair(
    target: Frame, reference: Frame, registration: Registration, known: Known, settings: Settings
) -> Pair:
    """``reference`` is on its own grid."""
    if registration.given or (registration.shift == (0, 0) and reference.shape == target.shape):
        rows, columns = np.subtract(reference.shape, target.shape) // 2
    else:
        rows = columns = settings.basis.radius if settings.basis else _MARGIN
    whole = aligned(reference, target, registration, (rows, columns))
    if whole.data.dtype != target.data.dtype:
        whole, target = (replace(frame, data=frame.data.astype(float)) for frame in (whole, target))
    reference = whole.cropped((rows, columns))
    require_common_pixels(reference, target)

    seeing = comparing.compare(reference, target, registration, known)
    direction = Direction(settings.convolve or comparing.sharper_image(seeing, reference, target))
    source, fixed = direction.roles(reference, target)
    outer, _ = direction.roles(whole, target)
    seeing, _ = direction.roles(seeing, seeing.swapped())
    source_blur, fixed_blur = _blurs(settings, seeing, direction)
    data = fixed.data if fixed_blur.size == 1 else convolve_fixed(fixed.data, fixed_blur)
    background, scale = settings.background_degree, settings.scale_degree
    keep_sky = background is not None and background < (CUBIC if scale is None else scale)
    sky = source.sky / source.step * keep_sky
    return Pair(direction, source, fixed, outer, data, fixed_blur, source_blur, seeing, known, sky)


def _blurs(settings: Settings, seeing: Seeing, direction: Direction) -> tuple[Array, Array]:
    """The blurs of the source and of the fixed image. An automatic kernel holds the first."""
    if settings.preblur is not None:
        source, fixed = (
            gaussian_blur(np.eye(2) * (fwhm / FWHM_PER_SIGMA) ** 2)
            for fwhm in direction.roles(*settings.preblur[::-1])
        )
    elif settings.basis and settings.plain:
        return NO_BLUR, NO_BLUR
    else:
        source = fixed = comparing.antialiasing_blur(seeing)
        # A caller's basis or direction may not be able to follow a blur of one image alone.
        if settings.basis is None and settings.convolve is None:
            fixed = convolve_kernels(fixed, comparing.crossing_blur(seeing))
    return source if settings.basis else NO_BLUR, fixed
