"""Running one pass over the frames, and gathering their records into arrays as they arrive."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...flags import SourceFlag
from ..inputs.exposures import Exposure, fingerprint
from ..parallel.cache import Cache, Record
from ..parallel.running import Failure, Runner
from . import blemishes
from .differences import Subtracter
from .epochs import APERTURES, PROBES, Targets, measure_frame


@dataclass(frozen=True)
class Stamp:
    """The reference, a frame and their difference around a source, where it changed the most."""

    score: float
    frame: str
    images: Array


@dataclass
class Pass:
    """The first axis of each array is the frame."""

    flux: Array
    error: Array
    flags: Array
    notes: Array
    #: As (frame, radius, flux or error, source).
    apertures: Array
    probes: Array
    records: dict[int, Record] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    stamps: dict[int, Stamp] = field(default_factory=dict)

    def reorder(self, frames: list[int]) -> None:
        """Keep these frames, in this order."""
        for name in "flux", "error", "flags", "notes", "apertures", "probes":
            setattr(self, name, getattr(self, name)[frames])
        self.records = {new: self.records[old] for new, old in enumerate(frames)}

    def facts(self, key: str) -> list[Any]:
        return [self.records[index].facts[key] for index in range(len(self.flux))]


def run_pass(
    cache: Cache,
    runner: Runner,
    subtracter: Subtracter,
    targets: Targets,
    exposures: list[Exposure],
    scratch: Path | None,
    first: bool,
) -> Pass:
    """Measure the targets in every frame. A frame that fails has NaN, flagged as no data."""
    count, points = len(exposures), len(targets.points)
    found = Pass(
        np.full((count, points), np.nan, np.float32),
        np.full((count, points), np.nan, np.float32),
        np.full((count, points), SourceFlag.NO_DATA, np.int32),
        np.zeros((count, points), np.int16),
        np.full((count, len(APERTURES), 2, len(targets.apertures)), np.nan, np.float32),
        np.full((count, len(targets.probes), len(PROBES)), np.nan, np.float32),
    )
    mapped = set(np.linspace(0, count - 1, blemishes.MOST_FRAMES).round().tolist())
    stage = "search" if targets.search else "measure" if first else "revisit"
    task = partial(measure_frame, subtracter, targets, scratch, first)
    inputs = fingerprint(subtracter.fingerprint, targets.fingerprint)
    for index, record in cache.records(runner, stage, task, exposures, inputs):
        if isinstance(record, Failure):
            found.failures[index] = record.reason
            continue
        arrays = dict(record.arrays)
        for name in "flux", "error", "flags", "notes", "apertures", "probes":
            getattr(found, name)[index] = arrays.pop(name)
        stamps = (arrays.pop(name) for name in ("stamp_sources", "stamp_scores", "stamps"))
        for source, score, images in zip(*stamps, strict=True):
            best, name = found.stamps.get(int(source)), exposures[index].name
            if best is None or (score, name) > (best.score, best.frame):
                found.stamps[int(source)] = Stamp(float(score), name, images.copy())
        if index not in mapped:
            arrays.pop("residuals", None)
        found.records[index] = Record(arrays, record.facts)
    return found
