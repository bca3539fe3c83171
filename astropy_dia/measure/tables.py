"""From a subtraction to its tables of photometry and of candidates."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import QTable

from ..calibration import magnitudes
from ..core.arrays import Array, cutouts, nearest
from ..difference.record import Subtraction
from ..flags import PixelFlag
from ..io.headers.units import flux_unit, is_surface_brightness
from ..io.headers.wcs import sky_columns
from ..io.kinds import PSFLike
from ..psf.crowd import deblended_fluxes
from ..psf.given import as_psf
from . import difference_psf
from .detection import find_candidates
from .fluxes import Fluxes
from .forced import forced
from .photometry import APERTURE, Photometer

#: A larger aperture, in pixels, is no point source's.
LARGEST_APERTURE = 100


class Tables:
    """Keeps what is costly to find: the stars' PSF, and the photometer that uses the best one."""

    def __init__(self, subtraction: Subtraction) -> None:
        self._subtraction = subtraction

    @cached_property
    def _stars(self) -> difference_psf.DifferencePSF | None:
        return difference_psf.from_stars(self._subtraction)

    @cached_property
    def _own(self) -> tuple[Photometer, str]:
        psf, origin = difference_psf.best(self._subtraction, self._stars)
        return Photometer(self._subtraction, psf), origin

    @property
    def photometer(self) -> Photometer:
        return self._own[0]

    def _with(self, given: PSFLike | None) -> tuple[Photometer, str]:
        if given is None:
            return self._own
        choices = self._subtraction.choices
        fwhm = max(choices["target_fwhm"], choices["reference_fwhm"])
        psf = difference_psf.checked(as_psf(given, self._subtraction.shape, fwhm), self._stars)
        return Photometer(self._subtraction, psf), "given"

    def photometry(
        self,
        x: Array,
        y: Array,
        aperture: bool,
        radius: float | None,
        psf: PSFLike | None,
        **zero: Any,
    ) -> QTable:
        photometer, origin = self._with(psf)
        method = photometer.method_for("psf", radius or aperture * APERTURE * photometer.fwhm)
        fluxes = forced(photometer, x, y, method)
        table = self._table(photometer, origin, x, y, fluxes, zero)
        table["notes"] = fluxes.notes
        table.meta |= (
            {"method": "psf"} if method == "psf" else {"method": "aperture", "radius": method}
        )
        return table

    def candidates(self, threshold: float, psf: PSFLike | None, **zero: Any) -> QTable:
        photometer, origin = self._with(psf)
        x, y, fluxes = find_candidates(photometer, threshold)
        table = self._table(photometer, origin, x, y, fluxes, zero)
        table["reliability"], table["notes"] = fluxes.reliability, fluxes.notes
        return table[np.argsort(-np.abs(table["snr"]), kind="stable")]

    def _table(
        self, photometer: Photometer, origin: str, x: Array, y: Array, fluxes: Fluxes, zero: Any
    ) -> QTable:
        subtraction, psf = self._subtraction, photometer.psf
        unit = subtraction.reference_unit
        table = QTable({"x": x, "y": y})
        table.update(sky_columns(subtraction.wcs, x, y))
        table["flux"], table["flux_err"] = fluxes.flux << unit, fluxes.error << unit
        # The scale factor's error makes a flux uncertain, but not its existence.
        table["snr"], table["flags"] = fluxes.flux / fluxes.noise, fluxes.flags
        table["local_scatter"] = fluxes.local_scatter
        table.meta = {"psf": origin, "psf_stars": psf.star_count, "psf_error": psf.error}
        meta = subtraction.reference_meta
        factor, density_unit = flux_unit(unit, subtraction.wcs, meta)
        if is_surface_brightness(unit) and density_unit != unit:
            table["flux_density"] = fluxes.flux * factor << density_unit
            table["flux_density_err"] = fluxes.error * factor << density_unit
        else:
            factor, density_unit = 1.0, unit

        def standards(x: Array, y: Array) -> tuple[Array, Array]:
            flux, error = reference_fluxes(photometer, x, y)
            return flux * factor, error * factor

        zero_point = magnitudes.find_zero_point(
            **zero, meta=meta, unit=density_unit, wcs=subtraction.wcs, measure=standards
        )
        if zero_point:
            table.update(
                zero_point.columns(
                    *np.multiply([fluxes.flux, fluxes.error, fluxes.blank_error], factor)
                )
            )
            table.meta |= zero_point.as_meta()
        return table


def reference_fluxes(photometer: Photometer, x: Array, y: Array) -> tuple[Array, Array]:
    """The stars' fluxes in the reference and their errors, with NaN for those that are hidden.

    They are measured in the matched reference with the difference's PSF, so that an error in
    its normalisation cancels from a magnitude.
    """
    subtraction, found = photometer.subtraction, np.full((len(x), 2), np.nan)
    index = np.flatnonzero(photometer.on_image(x, y))
    place = nearest(x[index]), nearest(y[index]), int(np.ceil(photometer.psf.core))
    flags = cutouts(subtraction.flags, *place, PixelFlag.EDGE)
    index = index[~(flags & ~np.uint8(PixelFlag.REJECTED | PixelFlag.DEFECT)).any((1, 2))]
    images = subtraction.model, subtraction.sigma, photometer.mask
    found[index] = deblended_fluxes(*images, photometer.psf, x[index], y[index])
    found[index] /= subtraction.solution.scale_at(x[index], y[index])[:, None]
    return found[:, 0], found[:, 1]
