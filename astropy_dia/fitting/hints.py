"""What the caller knows of one pair of images, checked and put on the target's grid."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units as u

from ..core.arrays import Array
from ..errors import InputError
from ..frames.frame import Frame
from ..frames.registration import Registration
from ..io.positions.reading import read_positions
from ..psf.given import as_psf
from ..psf.profiles import PSF
from ..validation import positive_number


@dataclass(frozen=True)
class Hints:
    """The options of `DIAFitter.fit` that describe the scene, as they were given."""

    regions: Any = None
    exclude: Any = None
    scale: Any = None
    sources: Any = None
    target_psf: Any = None
    reference_psf: Any = None


@dataclass(frozen=True)
class Known:
    #: The scale factor and its error, between the images' own units.
    scale: tuple[float, float] | None = None
    #: Rows of (x, y) of the sources that may have changed.
    sources: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: By "target" and "reference".
    psfs: dict[str, PSF] = field(default_factory=dict)
    #: Whether the sources were picked for standing out, and so still show how far objects differ.
    picked: bool = False


def resolve(hints: Hints, target: Frame, reference: Frame, registration: Registration) -> Known:
    """``reference`` is on its own grid, as its PSF is."""
    psfs = {}
    for name, frame in ("target", target), ("reference", reference):
        given = getattr(hints, f"{name}_psf")
        if (given := frame.psf if given is None else given) is not None:
            psfs[name] = as_psf(given, frame.shape, frame.stars.fwhm)
    if "reference" in psfs:
        psfs["reference"] = psfs["reference"].regridded(
            registration.aligned_to_original, target.shape
        )
    sources = np.empty((0, 2))
    if hints.sources is not None:
        sources = read_positions(hints.sources, target.wcs, target.shape).points
        sources = sources[np.isfinite(sources).all(1)]
    return Known(parse_scale(hints.scale, target.unit / reference.unit), sources, psfs)


def parse_scale(scale: Any, unit: u.UnitBase) -> tuple[float, float] | None:
    """A known scale factor as (value, error); a Quantity is converted to this unit."""
    if scale is None:
        return None
    parts = list(scale) if np.iterable(scale) and not isinstance(scale, str) else [scale]
    if len(parts) not in (1, 2):
        raise InputError(f"scale must be a number or a pair (value, error), not {scale!r}.")
    try:
        parts = [part.to_value(unit) if isinstance(part, u.Quantity) else part for part in parts]
    except u.UnitsError as error:
        raise InputError(
            f"scale must be in {unit.to_string() or 'no unit'}, target over reference."
        ) from error
    value, uncertainty = [*parts, 0.0][:2]
    return positive_number("scale", value), positive_number("scale's error", uncertainty, zero=True)
