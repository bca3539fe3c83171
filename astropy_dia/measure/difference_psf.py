"""The PSF of the difference image, from an input's stars or from the caller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, cell_centres, thinned
from ..core.spatial import SpatialBasis
from ..errors import FitError
from ..fitting.subtraction import Subtraction
from ..flags import PixelFlag
from ..psf import profiles
from ..psf.estimation import measure_psf
from ..psf.given import as_psf
from ..psf.profiles import PSF

#: The PSF is worked out at this many points along each axis, and interpolated between them.
NODES = 4


@dataclass(frozen=True)
class DifferencePSF:
    """``psf`` draws a source given its position in the target.

    ``offsets`` holds the polynomials, in x and y, from a position in the reference to that.
    """

    psf: PSF
    offsets: Array

    def to_target(self, points: Array) -> Array:
        return points + SpatialBasis(self.psf.tables.shape).evaluate(self.offsets, *points.T)

    def to_reference(self, points: Array) -> Array:
        return 2 * points - self.to_target(points)


def input_psf(subtraction: Subtraction, name: str) -> PSF:
    """Measure the PSF of the "target" or the "reference"."""
    own = PixelFlag.BAD_TARGET if name == "target" else PixelFlag.BAD_REFERENCE
    bad = (subtraction.flags & np.uint8(own | PixelFlag.SATURATED)) != 0
    change = np.where(subtraction.mask, 0, subtraction.difference)
    if name == "reference":
        change /= subtraction.quality["scale"]
    return measure_psf(
        getattr(subtraction, name), getattr(subtraction, f"{name}_sigma"), bad, change
    )


def measured(subtraction: Subtraction) -> DifferencePSF:
    """From the reference, unless the target shows its stars far better."""
    noises = {
        name: float(np.median(thinned(getattr(subtraction, f"{name}_sigma"))))
        * subtraction.choices[f"{name}_fwhm"]
        for name in ("target", "reference")
    }
    deeper = noises["target"] < 0.5 * noises["reference"] * abs(subtraction.quality["scale"])
    name, other = ("target", "reference") if deeper else ("reference", "target")
    try:
        psf = input_psf(subtraction, name)
    except FitError:
        name, psf = other, input_psf(subtraction, other)
    return carried(subtraction, name, psf.tables.at, psf.oversampling)


def carried(
    subtraction: Subtraction,
    name: str,
    tables_at: Callable[[Array, Array], Array],
    oversampling: int,
) -> DifferencePSF:
    """Take an input's PSF through whatever that input passed through."""
    solution, shape = subtraction.solution, subtraction.shape
    x, y = cell_centres(shape, NODES)
    own = tables_at(x, y)
    through_kernel = profiles.convolved(own, solution.kernel.at(x, y), oversampling)
    through_kernel /= through_kernel.sum((1, 2), keepdims=True)
    moved = profiles.centroids(through_kernel)
    if name == solution.convolved:
        tables, centres = through_kernel, moved
    else:
        tables, centres = profiles.convolved(own, solution.fixed_blur, oversampling), 0 * moved
    # The kernel moves a convolved target onto the reference; positions stay the target's.
    wanted = moved if solution.convolved == "target" else 0 * moved
    tables = profiles.shifted(tables, wanted - centres)
    offsets = moved / oversampling * (-1 if solution.convolved == "target" else 1)
    terms = SpatialBasis(shape).terms(x, y, NODES - 1)
    return DifferencePSF(
        PSF.from_nodes(tables, oversampling, shape), np.linalg.lstsq(terms, offsets, rcond=None)[0]
    )


def from_caller(psf: Any, subtraction: Subtraction) -> PSF:
    fwhm = max(subtraction.choices["target_fwhm"], subtraction.choices["reference_fwhm"])
    return as_psf(psf, subtraction.shape, fwhm)


def as_model(psf: PSF, x: float, y: float) -> Any:
    from photutils.psf import ImagePSF

    return ImagePSF(psf.tables.at(x, y), x_0=x, y_0=y, oversampling=psf.oversampling)


def as_gridded_model(psf: PSF) -> Any:
    from astropy.nddata import NDData
    from photutils.psf import GriddedPSFModel

    height, width = psf.tables.shape
    x, y = np.meshgrid(np.linspace(0, width - 1, 7), np.linspace(0, height - 1, 7))
    meta = {"grid_xypos": list(zip(x.flat, y.flat, strict=True)), "oversampling": psf.oversampling}
    return GriddedPSFModel(NDData(psf.tables.at(x.ravel(), y.ravel()), meta=meta))
