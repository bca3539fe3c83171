"""One filter's astrometric solution and zero point, and each epoch's colour term."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...calibration import magnitudes
from ...calibration.astrometry import laid_on
from ...calibration.bands import filter_name, for_filter
from ...calibration.magnitudes import ZeroPoint
from ...calibration.standards import read_standards
from ...core.arrays import Array
from ...errors import InputError, warn
from ...io.capture import captured_warnings
from ..reference.field import Field
from .band import Band
from .candidates import SAME_PLACE
from .verdicts import Findings

#: The headers of so many frames speak for the series. Later ones have no say, so that adding
#: frames moves no magnitude.
FIRST_FRAMES = 5


class Calibration:
    """Each of the request's values may be a dict by filter, except the catalogue."""

    def __init__(self, field: Field, name: str, catalog: Any, **request: Any) -> None:
        columns = {key: for_filter(value, name) for key, value in request.items()}
        self._asked, image = columns.pop("zero_point"), field.image
        self.wcs, self._stars = image.wcs, None
        self.zero_point = magnitudes.check_request(self._asked, catalog, **columns)
        #: Each frame's own, where a colour term makes them differ.
        self.epochs: list[ZeroPoint] = []
        if catalog is not None:
            own = name or filter_name(image.meta)
            stars = read_standards(catalog, self.wcs, filter=own, **columns)
            seen, fwhm = field.stars[:, :2], field.psf.fwhm
            stars, self.wcs = laid_on(stars, seen, fwhm, image.shape, self.wcs)
            inside = stars.within(image.shape)
            x = np.where(inside & np.isfinite(stars.mag), stars.x, np.nan)
            fluxes = field.standard_fluxes(x, stars.y)
            self._stars, self.zero_point = stars, magnitudes.from_standards(stars, *fluxes, inside)

    def finish(self, band: Band, found: Findings, points: Array) -> None:
        """Bring in what the frames themselves show."""
        if self.zero_point is None:
            self.zero_point = magnitudes.required(_stated(band), self._asked)
        elif self.zero_point.color is not None:
            self.epochs = self._by_epoch(band, found, points)
            self.zero_point = mean_of(self.epochs)

    def _by_epoch(self, band: Band, found: Findings, points: Array) -> list[ZeroPoint]:
        """The reference's fit, plus how each frame's stars differ from it with their colour.

        That difference is free of the catalogue's errors, which so add no scatter to a curve.
        """
        stars: Any = self._stars
        base: Any = self.zero_point
        known = np.nan_to_num(np.c_[stars.x, stars.y], nan=-1)
        distance, index = KDTree(np.nan_to_num(points, nan=-1e9)).query(known)
        flux = np.where(found.is_star[index], found.offset[index], np.nan)
        matched = (distance < SAME_PLACE * band.fwhm) & (flux > 0)
        mag = np.where(matched, -2.5 * np.log10(np.where(matched, flux, 1)), np.nan)
        steady = replace(stars, mag=mag, mag_err=0 * stars.mag_err)
        epochs, curves = [base] * len(band.exposures), found.curves
        for frame, raw in enumerate(band.found.flux):
            error = np.where(curves.good[frame, index], curves.error[frame, index], np.nan)
            with suppress(InputError), captured_warnings():
                # Removing the shared trends takes the colour term out of the stars, not the source.
                level, slope = (
                    magnitudes.from_standards(steady, flux + change[index], error, matched)
                    for change in (curves.change[frame], raw)
                )
                epochs[frame] = _with_changes(base, level, slope)
        if lost := sum(epoch is base for epoch in epochs):
            warn(
                f"{lost} frames have too few catalogue stars, and keep the reference's colour term."
            )
        return epochs

    def of(self, frames: slice) -> ZeroPoint | None:
        return mean_of(self.epochs[frames]) if self.epochs else self.zero_point


def _with_changes(base: Any, level: Any, slope: Any) -> ZeroPoint:
    change = level.value + level.color_term * (base.color_pivot - level.color_pivot)
    return replace(
        base,
        value=base.value + change,
        error=float(np.hypot(base.error, level.error)),
        color_term=base.color_term + slope.color_term,
        color_term_error=float(np.hypot(base.color_term_error, slope.color_term_error)),
    )


def mean_of(epochs: list[ZeroPoint]) -> ZeroPoint:
    """Their errors are mostly the catalogue's, and do not average away."""
    names = "value", "error", "color_term", "color_term_error"
    means: Any = {name: float(np.mean([getattr(one, name) for one in epochs])) for name in names}
    return replace(epochs[0], **means)


def _stated(band: Band) -> ZeroPoint | None:
    image = band.field.image
    reference = magnitudes.of_image(image.meta, image.unit, image.wcs)
    first = sorted(filter(None, band.found.facts("zero_point")[:FIRST_FRAMES]))
    # A reference that was stacked from the frames has one of their headers.
    science = (
        ZeroPoint(*first[len(first) // 2])
        if first and not (reference and band.own_reference)
        else None
    )
    found = magnitudes.from_headers(reference, science, (filter_name(image.meta), band.name))
    return magnitudes.with_wings(found, image.meta) if band.field.psf.star_count else found
