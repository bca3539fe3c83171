"""One filter's light curves: each source's calibrated changes, on its level in the reference."""

from dataclasses import dataclass, replace

import numpy as np

from ...calibration.magnitudes import ZeroPoint
from ...core.arrays import Array
from ...flags import SourceFlag
from ..frames.photometry import Fluxes
from ..inputs.options import Options
from ..reference.deblending import PRECISE_POSITION, ROUGH_POSITION, confusion_error, deblended_flux
from ..reference.hosts import host_light
from ..statistics import masked_median
from . import baselines
from .band import Band
from .baselines import AGREEMENT_SIGMA, NUCLEUS, Baseline, Site, Template
from .comparison import Calibrated
from .variability import VARIABLE_SIGMA, amplitude, excursions
from .zero_points import zero_point

#: A host matters if it would add this fraction to the source's greatest flux.
MIN_HOST_SHARE = 0.02
#: Away from a nucleus, a transient makes up this fraction of the light at its position, or more.
MIN_OUTBURST = 0.3


@dataclass(frozen=True)
class Photometry:
    """``flux`` is ``measured.curves.flux + level``, in units of the reference's ``step``.

    The arrays have one entry for each source.
    """

    band: Band
    measured: Calibrated
    zero_point: ZeroPoint | None
    #: The fields of `Baseline`.
    level: Array
    level_error: Array
    origin: Array
    blank_error: Array
    #: The part of each point's error that a host leaves alike in every frame.
    host_error: Array
    #: Whether it is new, or changes just once on a host.
    transient: Array
    amplitude: Array
    #: Minus the pivot, and NaN if unknown.
    colour: Array
    #: The median flux.
    typical: Array
    #: Whether it lies below the sky in most frames, as a star's ghost in a subtracted sky does.
    negative: Array

    @property
    def shared_fraction(self) -> float:
        """The fractional error of all fluxes from the PSF, which a catalogue takes out."""
        return 0.0 if self.band.calibration.stars else self.band.reference.psf.error


def photometry(
    band: Band,
    fluxes: Fluxes,
    points: Array,
    examined: Array,
    located: Array,
    moving: dict[int, float],
    options: Options,
) -> Photometry:
    """Calibrate the sources' fluxes, and find their levels.

    Parameters
    ----------
    examined, located : (source,) arrays of bool
        Whether a source's curve may tell its level, and whether its changes fixed its position.
    moving : dict
        The level of each source that moves, by its index.
    """
    reference = band.reference
    measured = band.calibrate(fluxes, points, options.detrend)
    curves, count = measured.curves, len(points)
    level, error = np.full((2, count), np.nan)
    inside, noise = reference.covers(points), reference.flux_error(points)
    prior = np.where(located, PRECISE_POSITION, ROUGH_POSITION) * reference.fwhm
    level[inside], error[inside] = deblended_flux(reference, points[inside], prior[inside])
    confusion = confusion_error(reference, points[inside], level[inside])
    error[inside] = np.hypot(
        np.maximum(error[inside], confusion), reference.psf.misfit / 4 * level[inside]
    )
    for index, flux in moving.items():
        level[index], error[index] = flux, max(noise[index], MIN_HOST_SHARE * flux)

    change = curves.each(lambda part: masked_median(part.flux, part.good))
    negative = level + change < -AGREEMENT_SIGMA * np.hypot(error, noise)
    origin, blank = np.full(count, "star", "U9"), noise.copy()
    transient, amplitudes = np.zeros(count, bool), np.full(count, np.nan)
    scatter = band.ensemble.regressions[0].offset_scatter
    lacking = np.array([exposure.name in (options.absent or ()) for exposure in band.exposures])
    for index in np.flatnonzero(inside & (examined | (options.absent is not None))):
        (flux, flux_error), good = curves.good_points(index), curves.good[:, index]
        site = Site(
            level[index],
            error[index],
            noise[index],
            *host_light(reference, points[index], level[index]),
        )
        template = None
        if not reference.from_series:
            template = Template(
                reference.mjd, float(np.hypot(site.noise, scatter * curves.light[index]))
            )
        found = Baseline(site.flux, site.error, "star", site.noise)
        if index not in moving:
            found = baselines.baseline(band.time[good], flux, flux_error, site, template)
        varies = measured.significance[index] >= VARIABLE_SIGMA
        once = (
            varies and excursions(flux, flux_error)[0] <= 1 and excursions(flux, flux_error)[1] <= 2
        )
        hosted = site.host > max(
            AGREEMENT_SIGMA * site.noise, MIN_HOST_SHARE * (found.level + flux.max(initial=0))
        )
        if found.origin == "star" and once and hosted and site.at_centre:
            # Nothing tells the source from the host's nucleus.
            found = found._replace(
                origin="unknown", error=float(np.hypot(found.error, NUCLEUS * site.host))
            )
        # In a search, most variables are stars that are there in every frame.
        if options.absent is not None and (options.listed or found.origin != "star"):
            found = found._replace(origin="unknown")
            if lacking[good].any():
                found = baselines.from_epochs(flux[lacking[good]], flux_error[lacking[good]])
        level[index], error[index], origin[index], blank[index] = found
        is_new = found.origin != "star" or found.level < AGREEMENT_SIGMA * site.noise
        transient[index] = is_new or (once and hosted and _is_outburst(flux, site))
        if varies and len(flux):
            steady = abs(np.median(flux)) if template and np.ptp(flux) < abs(np.median(flux)) else 0
            amplitudes[index] = max(amplitude(flux, flux_error), steady)

    host_error = (
        scatter
        * np.maximum(curves.light - np.nan_to_num(level), 0)
        * (transient | (origin != "star"))
    )
    curves = replace(curves, error=np.hypot(curves.error, host_error, dtype="f4"))
    notes = measured.notes | SourceFlag.NO_BASELINE * (origin == "unknown")
    measured = replace(measured, curves=curves, notes=notes.astype("i2"))
    return Photometry(
        *(band, measured, zero_point(band), level, error, origin, blank),
        *(host_error, transient, amplitudes, band.colour_at(points)),
        typical=np.abs(level + change),
        negative=negative,
    )


def _is_outburst(flux: Array, site: Site) -> bool:
    """Return whether a curve's one excursion is a transient on a host, and no star's change."""
    upwards = min(flux[0], flux[-1]) < (flux.min() + flux.max()) / 2
    large = site.at_centre or np.ptp(flux) > MIN_OUTBURST * (site.flux + flux.max())
    return bool(upwards and large and site.host > AGREEMENT_SIGMA * site.error)
