"""The frames of one filter with their reference, from measuring them to corrected curves."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from ...flags import SourceFlag
from ..ensemble import Curves
from ..frames.blemishes import Blemishes, Placements
from ..frames.collecting import POINT_ARRAYS, Pass, Stamp, run_pass
from ..frames.differences import Subtracter
from ..frames.epochs import Share, Targets
from ..frames.saving import SavedDifferences
from ..inputs.exposures import Exposure
from ..parallel.cache import Cache
from ..parallel.running import Runner
from ..reference.field import Field
from .candidates import Detections
from .correcting import Analysis, analyse, best_method


class Band:
    """Its arrays are (frame, source), for the frames that could be subtracted."""

    def __init__(
        self, name: str, exposures: list[Exposure], field: Field, subtracter: Subtracter, own: bool
    ) -> None:
        self.name, self.exposures, self.field, self.subtracter = name, exposures, field, subtracter
        #: Whether the reference was stacked from these frames, with no regard to their dates.
        self.own_reference = own
        self.skipped: dict[str, str] = {}
        #: Each frame's MJD.
        self.time: Array = np.empty(0)

    def measure(
        self,
        cache: Cache,
        runner: Runner,
        targets: Targets,
        scratch: Path | None,
        saved: SavedDifferences | None,
    ) -> None:
        """The first pass, which settles which frames there are."""
        self.targets = targets
        self.found = run_pass(
            cache, runner, self.subtracter, targets, self.exposures, scratch, True, saved
        )
        self.skipped = {
            self.exposures[k].name: why for k, why in sorted(self.found.failures.items())
        }
        self.keep(sorted(self.found.records))

    def keep(self, frames: list[int]) -> None:
        self.found.reorder(frames)
        self.exposures = [self.exposures[index] for index in frames]

    def measure_more(
        self, cache: Cache, runner: Runner, points: Array, scratch: Path | None
    ) -> Pass:
        none, every = np.empty(0, int), np.arange(len(points))
        probes = none if self.targets.search else every
        targets = Targets(points, self.field.light(points), none, probes, len(points))
        return run_pass(cache, runner, self.subtracter, targets, self.exposures, scratch, False)

    def take(self, more: Pass, columns: Array, places: Array) -> None:
        """Put these columns of a later pass at these places, which may lie beyond the last."""
        found, count = self.found, max(self.found.flux.shape[1], places.max(initial=-1) + 1)
        for name in POINT_ARRAYS:
            merged = getattr(found, name)
            if extra := count - merged.shape[-1]:
                merged = np.pad(merged, [(0, 0)] * (merged.ndim - 1) + [(0, extra)])
            merged[..., places] = getattr(more, name)[..., columns]
            setattr(found, name, merged)
        found.apertures[..., np.isin(self.targets.apertures, places)] = np.nan
        for column, place in zip(columns.tolist(), places.tolist(), strict=True):
            if column in more.stamps:
                found.stamps[place] = more.stamps[column]

    def curves(self, light: Array, found: Pass | None = None) -> Curves:
        found = found or self.found
        good = (found.flags == 0) & np.isfinite(found.flux) & (found.error > 0)
        return Curves(found.flux, found.error, good, light)

    @cached_property
    def seeing(self) -> Array:
        return np.array([quality["fwhm"] for quality in self.found.facts("quality")])

    @cached_property
    def fwhm(self) -> float:
        """Of a typical difference image, in the reference's pixels."""
        zoom = np.sqrt(
            np.abs(
                np.linalg.det(
                    self.placements.coefficients[:, 1:3]
                    / [[s] for s in self.field.image.shape[::-1]]
                )
            )
        )
        return max(float(np.median(self.seeing / zoom)), self.field.psf.fwhm)

    @cached_property
    def placements(self) -> Placements:
        records = [self.found.records[index] for index in range(len(self.exposures))]
        return Placements(
            np.array([r.arrays["placement"] for r in records]), self.field.image.shape
        )

    @cached_property
    def blemishes(self) -> Blemishes:
        records = self.found.records
        maps = {k: r.arrays["residuals"] for k, r in records.items() if "residuals" in r.arrays}
        side = int(np.median(self.found.facts("cell")))
        return Blemishes(maps, self.placements, side, float(np.median(self.seeing)))

    @cached_property
    def detections(self) -> Detections:
        rows = [self.found.records[k].arrays["detections"] for k in range(len(self.exposures))]
        frame, table = np.repeat(np.arange(len(rows)), [len(r) for r in rows]), np.vstack(rows)
        return Detections(frame, table[:, :2], table[:, 2], table[:, 3], table[:, 4] > 0)

    def reference_fluxes(self, points: Array) -> tuple[Array, Array]:
        """A star of the reference keeps the flux with which it was found."""
        stars, found = self.field.stars, np.empty((2, len(points)))
        distance, index = KDTree(stars[:, :2]).query(np.nan_to_num(points, nan=-1))
        known = distance == 0
        found[:, known] = stars[index[known], 2:].T
        found[:, ~known] = self.field.fluxes(points[~known])
        return found[0], found[1]

    def flag_blemishes(self, points: Array) -> None:
        for frame, flags in enumerate(self.found.flags):
            flags[self.blemishes.under(points, frame)] |= SourceFlag.BLEMISH

    def analyse(self, points: Array, flux: Array, stars: Array, **options: bool) -> Analysis:
        """Give each bright star its steadiest kind of flux, and correct all the curves."""
        found, bright = self.found, self.targets.apertures
        curves = self.curves(np.fmax(self.field.light(points), flux))
        choice = best_method(curves[bright], found.apertures[:, :, 0], stars[bright])
        for column in np.flatnonzero(choice):
            values = found.apertures[:, choice[column] - 1, :, column]
            measured = np.isfinite(values).all(1)
            place = measured, bright[column]
            found.flux[place], error = values[measured].T
            # An aperture has more noise than a fit, but the same host.
            found.shares[:, Share.HOST][place] *= found.error[place] / error
            found.error[place] = error
        return analyse(self.curves(curves.light), flux, points, stars, self.seeing, **options)

    def stamp(self, source: int) -> Stamp | None:
        return self.found.stamps.get(source)
