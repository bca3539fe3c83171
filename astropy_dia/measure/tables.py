"""From a subtraction to its tables of photometry and of candidates."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy.spatial import KDTree

from ..calibration.calibrating import Calibration
from ..core.arrays import Array
from ..difference.record import Subtraction
from ..errors import warn
from ..io.capture import captured_warnings
from ..io.headers.units import flux_unit, is_surface_brightness
from ..io.headers.wcs import pixel_scale, sky_columns
from ..io.kinds import PositionsLike, PSFLike
from ..io.positions.reading import read_positions
from ..psf.given import as_psf, checked
from . import difference_psf
from .calibrating import calibrate
from .detection import find_candidates, position_error
from .fluxes import Fluxes
from .forced import forced
from .photometry import APERTURE, Photometer

#: A larger aperture, in pixels, is no point source's.
LARGEST_APERTURE = 100
#: The independent parts of a flux's error.
BUDGET = "target", "reference", "host", "kernel", "scale", "psf", "misfit"
#: A table's ``meta`` lists an even sample of up to this many standards.
MOST_LISTED = 200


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
        psf = as_psf(given, self._subtraction.shape, self._subtraction.fwhm)
        psf = checked(psf, self._stars.psf if self._stars else None)
        return Photometer(self._subtraction, psf), "given"

    def photometry(
        self,
        positions: PositionsLike,
        aperture: bool,
        radius: float | None,
        psf: PSFLike | None,
        budget: bool,
        **zero: Any,
    ) -> QTable:
        shape = self._subtraction.shape
        places = named = read_positions(positions, self._subtraction.wcs, shape)
        photometer, origin = self._with(psf)
        calibration, doubts = _calibrated(photometer, zero)
        if calibration.wcs is not self._subtraction.wcs:
            with captured_warnings():
                places = read_positions(positions, calibration.wcs, shape)
        method = photometer.method_for("psf", radius or aperture * APERTURE * photometer.fwhm)
        fluxes = forced(photometer, places.x, places.y, method, named.points)
        table = self._table(photometer, origin, places.x, places.y, fluxes, calibration, doubts)
        table["notes"] = fluxes.notes
        for part in BUDGET if budget else ():
            table[f"flux_err_{part}"] = getattr(fluxes, f"{part}_error") << table["flux"].unit
        table.meta |= (
            {"method": "psf"} if method == "psf" else {"method": "aperture", "radius": method}
        )
        if places.names is not None:
            table.add_column(places.names, 0, "id")
        return table

    def candidates(self, threshold: float, psf: PSFLike | None, **zero: Any) -> QTable:
        photometer, origin = self._with(psf)
        calibration, doubts = _calibrated(photometer, zero)
        x, y, fluxes = find_candidates(photometer, threshold)
        table = self._table(photometer, origin, x, y, fluxes, calibration, doubts)
        table["reliability"], table["notes"] = fluxes.reliability, fluxes.notes
        doubt = np.linalg.norm([fluxes.noise, fluxes.host_error, fluxes.misfit_error], axis=0)
        table["x_err"] = table["y_err"] = position_error(photometer.fwhm, fluxes.flux / doubt)
        if stars := calibration.stars:
            known = np.flatnonzero(np.isfinite(stars.x + stars.y))
            distance, index = KDTree(np.c_[stars.x, stars.y][known]).query(np.c_[x, y])
            scale = pixel_scale(calibration.wcs)
            table["nearest"], table["nearest_kind"] = (
                column[known[index]] for column in (stars.names, stars.kinds)
            )
            table["nearest_distance"] = distance * (u.pix if scale is None else scale.to(u.arcsec))
        return table[np.argsort(-np.abs(table["snr"]), kind="stable")]

    def _table(
        self,
        photometer: Photometer,
        origin: str,
        x: Array,
        y: Array,
        fluxes: Fluxes,
        calibration: Calibration,
        doubts: list[str],
    ) -> QTable:
        subtraction, psf = self._subtraction, photometer.psf
        unit = subtraction.reference_unit
        table = QTable({"x": x, "y": y})
        table.update(sky_columns(calibration.wcs, x, y))
        table["flux"], table["flux_err"] = fluxes.flux << unit, fluxes.error << unit
        # The scale factor's error makes a flux uncertain, but not its existence.
        table["snr"], table["flags"] = fluxes.flux / fluxes.noise, fluxes.flags
        table["local_scatter"] = fluxes.local_scatter
        table.meta = {"psf": origin, "psf_stars": psf.star_count, "psf_error": psf.error}
        if doubts:
            table.meta["warnings"] = doubts
        factor, density_unit = flux_unit(unit, subtraction.wcs, subtraction.reference_meta)
        if is_surface_brightness(unit) and density_unit != unit:
            table["flux_density"] = fluxes.flux * factor << density_unit
            table["flux_density_err"] = fluxes.error * factor << density_unit
        else:
            factor = 1.0
        if zero_point := calibration.zero_point:
            # A table's zero point is that of its flux densities, where it has them.
            zero_point = zero_point if calibration.given else zero_point.scaled(1 / factor)
            values = np.multiply([fluxes.flux, fluxes.error, fluxes.blank_error], factor)
            table.update(zero_point.columns(*values))
            table.meta |= zero_point.as_meta()
            if (rows := zero_point.residuals) is not None:
                columns = rows[:: len(rows) // MOST_LISTED + 1].round(4).T.tolist()
                table.meta["standards"] = dict(zip(("mag", "left", "used"), columns, strict=True))
        return table


def _calibrated(photometer: Photometer, request: dict[str, Any]) -> tuple[Calibration, list[str]]:
    """With its warnings, which must stay with the magnitudes wherever those are shown."""
    with captured_warnings() as doubts:
        calibration = calibrate(photometer, **request)
    for doubt in doubts:
        warn(doubt)
    return calibration, doubts
