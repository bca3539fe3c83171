"""The work on one frame of a series, given what is known of the reference."""

import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table

from ..core.arrays import Array
from ..fitting.settings import Settings
from ..fitting.subtraction import align_and_run
from ..flags import SourceFlag
from ..frames.alignment import Template
from ..io.times import mid_exposure
from ..measure import difference_psf
from ..measure.detection import find_candidates
from ..measure.forced import forced
from ..measure.photometry import Photometer
from ..psf.crowd import deblended_fluxes
from ..psf.estimation import measure_psf
from .frames import Source, fingerprint

#: The figures of a frame that each of its rows carries.
QUALITY = ("scale", "fwhm", "robust_std", "star_residual", "masked_fraction")


class Reference:
    """The reference with its stars, noise and PSF, which are measured once."""

    def __init__(self, image: CCDData, settings: Settings) -> None:
        self.template, self.settings = Template(image), settings
        _ = self.template.frame.stars
        self.psf = measure_psf(*self._pixels())

    def _pixels(self) -> tuple[Array, Array, Array]:
        frame = self.template.frame
        sigma = np.sqrt(np.maximum(frame.noise.variance(frame.data), frame.precision**2))
        return frame.data, sigma, frame.bad

    def fluxes(self, points: Array) -> tuple[Array, Array]:
        """The reference's own flux at these positions, and its error."""
        data, sigma, bad = self._pixels()
        inside = np.all((points >= -0.5) & (points < np.array(data.shape[::-1]) - 0.5), axis=1)
        found = np.full((len(points), 2), np.nan)
        found[inside] = deblended_fluxes(data, sigma, bad, self.psf, *points[inside].T)
        return found[:, 0] * self.template.frame.unit, found[:, 1] * self.template.frame.unit


class _Difference:
    """One frame less the reference."""

    def __init__(self, reference: Reference, source: Source) -> None:
        image = source.read_cleaned()
        self.times = mid_exposure(image)
        record, self.registration = align_and_run(image, reference.template, reference.settings)
        # The covariance is never asked for here, and would hold on to the basis images.
        self.record = replace(
            record, solution=replace(record.solution, compute_covariance=partial(np.empty, 0))
        )
        psf = reference.psf.regridded(self.registration.aligned_to_original, record.shape)
        self.psf = difference_psf.carried(record, "reference", psf)
        self.photometer = Photometer(self.record, self.psf.psf)

    def table(self, **columns: Array) -> Table:
        figures = self.record.quality | {"fwhm": self.record.choices["target_fwhm"]}
        table = Table(columns)
        table.meta = {name: float(figures[name]) for name in QUALITY}
        table.meta["times"] = {place: list(time) for place, time in self.times.items()}
        table.meta |= {
            "warnings": list(self.record.warnings),
            "poor": figures["poor"],
            "rows": len(table),
        }
        return table


def measure_frame(
    reference: Reference, points: Array, scratch: Path | None, source: Source
) -> Table:
    """Forced photometry at positions on the reference's grid."""
    kept = scratch and scratch / fingerprint(source.name)
    try:
        frame = pickle.loads(kept.read_bytes()) if kept else _Difference(reference, source)
    except (OSError, EOFError, pickle.UnpicklingError):
        frame = _Difference(reference, source)
    aligned = frame.registration.original_to_aligned(points)
    limits = np.array(frame.record.shape[::-1])
    nearby = np.nan_to_num(aligned).clip(0, limits)
    x, y = (aligned + frame.psf.to_target(nearby) - nearby).T
    # Hot pixels are masked here, and one in a star's wings is no reason to lose the epoch.
    frame.photometer.clearance = 0.7
    fluxes = forced(frame.photometer, x, y, "optimal")
    # A frame that went into the reference leaves smaller residuals, but is no less noisy for it.
    shrunk = min(frame.record.choices["noise_factor"], 1)
    error = np.hypot(fluxes.target_error / shrunk, fluxes.model_error)
    return frame.table(diff_flux=fluxes.flux, flux_err=error, flags=fluxes.flags)


def search_frame(reference: Reference, scratch: Path | None, source: Source) -> Table:
    """The clean candidates, on the reference's grid.

    The difference is left in ``scratch``, if this worker sees that folder, to spare
    `measure_frame` a second subtraction.
    """
    frame = _Difference(reference, source)
    x, y, fluxes = find_candidates(frame.photometer, 5.0)
    if scratch:
        with suppress(OSError):
            (scratch / fingerprint(source.name)).write_bytes(pickle.dumps(frame))
    clean = (fluxes.flags & ~np.int32(SourceFlag.POOR_FRAME)) == 0
    aligned = frame.psf.to_reference(np.column_stack([x, y])[clean])
    x, y = frame.registration.aligned_to_original(aligned).T
    return frame.table(x=x, y=y, snr=(fluxes.flux / fluxes.noise)[clean])
