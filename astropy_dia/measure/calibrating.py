"""A pair's astrometric solution and zero point, both from the image that holds the light."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..calibration import magnitudes
from ..calibration.astrometry import laid_on
from ..calibration.bands import filter_name
from ..calibration.magnitudes import ZeroPoint
from ..calibration.standards import Standards, read_standards
from ..core.arrays import Array, cutouts, nearest
from ..flags import PixelFlag
from ..frames.frame import prepare
from ..psf.crowd import deblended_fluxes
from .photometry import Photometer

#: So many of a catalogue's brightest stars fix a zero point as well as all of them do.
MOST_STANDARDS = 1000
#: A compact file rounds the steady light to twice the noise. That may cost a star's flux this
#: share of the noise in each of its pixels.
ROUNDED_AWAY = 0.5


class Calibration:
    """For one call, with its ``zero_point``, ``catalog``, ``band`` and ``color``."""

    def __init__(self, photometer: Photometer, zero_point: Any, catalog: Any, **columns: Any):
        self._photometer, record = photometer, photometer.subtraction
        self._filters = filter_name(record.reference_meta), filter_name(record.meta)
        self.wcs, self.stars = record.wcs, None
        self.zero_point = magnitudes.check_request(zero_point, catalog, **columns)
        self.given = self.zero_point is not None
        if catalog is not None:
            own = self._filters[1] or self._filters[0]
            stars = read_standards(catalog, self.wcs, filter=own, **columns)
            self.stars, self.zero_point = self._measured(stars)
        elif not self.given:
            self.zero_point = magnitudes.required(self._stated(), zero_point)

    def _stated(self) -> ZeroPoint | None:
        record = self._photometer.subtraction
        reference = magnitudes.of_image(record.reference_meta, record.reference_unit, record.wcs)
        science = magnitudes.of_image(record.meta, record.unit, record.wcs)
        science = science and science.scaled(record.quality["scale"])
        found = magnitudes.from_headers(reference, science, self._filters)
        return (
            magnitudes.with_wings(found, record.meta) if self._photometer.psf.star_count else found
        )

    def _measured(self, stars: Standards) -> tuple[Standards, ZeroPoint]:
        """In the matched target with the difference's PSF, so that the PSF's errors cancel."""
        photometer, record = self._photometer, self._photometer.subtraction
        image = record.model + record.difference
        frame = CCDData(image, unit=record.unit, mask=np.zeros(record.shape, bool))
        seen = prepare(frame, "target", find_defects=False).stars.points
        stars, self.wcs = laid_on(stars, seen, photometer.fwhm, record.shape, self.wcs)

        inside, found = stars.within(record.shape), np.full((len(stars.x), 2), np.nan)
        index = np.flatnonzero(inside & np.isfinite(stars.mag))
        index = index[np.argsort(stars.mag[index], kind="stable")]
        place = nearest(stars.x[index]), nearest(stars.y[index]), int(np.ceil(photometer.psf.core))
        flags = cutouts(record.flags, *place, PixelFlag.EDGE)
        hidden = (flags & ~np.uint8(PixelFlag.REJECTED | PixelFlag.DEFECT)).any((1, 2))
        index = index[~hidden][:MOST_STANDARDS]
        found[index] = self._fluxes(image, stars.x[index], stars.y[index])
        return stars, magnitudes.from_standards(stars, found[:, 0], found[:, 1], inside)

    def _fluxes(self, image: Array, x: Array, y: Array) -> Array:
        photometer, record = self._photometer, self._photometer.subtraction
        rows = deblended_fluxes(image, record.sigma, photometer.mask, photometer.psf, x, y)
        if record.leverages is not None:
            rounding = ROUNDED_AWAY * photometer.noise.unit * photometer.psf.area
            rows[:, 1] = np.hypot(rows[:, 1], rounding)
        return rows / record.solution.scale_at(x, y)[:, None]
