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
from .epochs import APERTURES, PROBES, Share, Targets, measure_frame
from .saving import SavedDifferences

#: The arrays of a `Pass` whose last axis is the source.
POINT_ARRAYS = "flux", "error", "flags", "notes", "shares"
#: Every epoch's stamp is kept for a list of up to this many sources, in up to this many frames.
MOST_SHOWN, MOST_EPOCHS = 24, 1000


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
    #: As (frame, `Share`, source).
    shares: Array
    #: As (frame, radius, flux or error, source).
    apertures: Array
    probes: Array
    records: dict[int, Record] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    stamps: dict[int, Stamp] = field(default_factory=dict)
    #: The difference around each source of a short list, by the frame's name.
    every_stamp: dict[int, dict[str, Array]] = field(default_factory=dict)

    def reorder(self, frames: list[int]) -> None:
        """Keep these frames, in this order."""
        for name in (*POINT_ARRAYS, "apertures", "probes"):
            setattr(self, name, getattr(self, name)[frames])
        self.records = {new: self.records[old] for new, old in enumerate(frames)}

    def error_of(self, share: Share, index: Any = np.s_[:, :]) -> Array:
        return self.error[index] * self.shares[:, share][index]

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
    saved: SavedDifferences | None = None,
) -> Pass:
    """Measure the targets in every frame. A frame that fails has NaN, flagged as no data."""
    count, points = len(exposures), len(targets.points)
    found = Pass(
        np.full((count, points), np.nan, np.float32),
        np.full((count, points), np.nan, np.float32),
        np.full((count, points), SourceFlag.NO_DATA, np.int32),
        np.zeros((count, points), np.int16),
        np.ones((count, len(Share), points), np.float16),
        np.full((count, len(APERTURES), 2, len(targets.apertures)), np.nan, np.float32),
        np.full((count, len(targets.probes), len(PROBES)), np.nan, np.float32),
    )
    mapped = set(np.linspace(0, count - 1, blemishes.MOST_FRAMES).round().tolist())
    stage = "search" if targets.search else "measure" if first else "revisit"
    task = partial(measure_frame, subtracter, targets, scratch, first, saved is not None)
    inputs = fingerprint(
        subtracter.fingerprint, targets.fingerprint, *(p.mix for p in subtracter.plans)
    )
    again = {s.name for s in exposures if saved and not saved.holds(s.name, subtracter.key_of(s))}
    shown = targets.shown is not None and targets.shown <= MOST_SHOWN
    epochs = set(np.linspace(0, count - 1, MOST_EPOCHS * shown).round().tolist())
    for index, record in cache.records(runner, stage, task, exposures, inputs, again):
        if isinstance(record, Failure):
            found.failures[index] = record.reason
            continue
        if saved and record.attachment:
            saved.write(exposures[index].name, record.attachment)
        arrays = dict(record.arrays)
        for name in (*POINT_ARRAYS, "apertures", "probes"):
            getattr(found, name)[index] = arrays.pop(name)
        stamps = (arrays.pop(name) for name in ("stamp_sources", "stamp_scores", "stamps"))
        for source, score, images in zip(*stamps, strict=True):
            best, name = found.stamps.get(int(source)), exposures[index].name
            if index in epochs:
                found.every_stamp.setdefault(int(source), {})[name] = images[-1].copy()
            if best is None or (score, name) > (best.score, best.frame):
                found.stamps[int(source)] = Stamp(float(score), name, images.copy())
        if index not in mapped:
            arrays.pop("residuals", None)
        found.records[index] = Record(arrays, record.facts)
    return found
