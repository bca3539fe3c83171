"""A series from its frames to what is known of each source."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import EarthLocation

from ..core.arrays import Array
from ..errors import FitError, warn
from ..io.headers.wcs import sky_columns
from .analysis import targets
from .analysis.band import Band
from .analysis.calibrating import Calibration
from .analysis.ledger import Ledger
from .analysis.targets import Places
from .analysis.verdicts import Findings, Verdicts, examine, judge
from .frames.saving import SavedDifferences
from .inputs.barycentre import directions
from .inputs.clock import Clock, pointing, read_clock
from .parallel.cache import Cache
from .parallel.running import Runner

#: A difference that is kept between the passes takes this many bytes for each of its pixels.
BYTES_PER_PIXEL = 36


@dataclass(frozen=True)
class Analysing:
    """The caller's choices for what follows the subtraction."""

    everything: bool
    detrend: bool
    refine: bool
    keep_noise: bool
    #: The names of the frames that lack the sources.
    absent: set[str] | None
    site: EarthLocation | None


@dataclass
class Series:
    """``epochs`` holds a row of (band, frame in that band) for each of the clock's times."""

    bands: list[Band]
    places: Places
    findings: list[Findings]
    verdicts: Verdicts
    clock: Clock
    epochs: Array
    sky: dict[str, Any]
    towards: Array | None
    skipped: dict[str, str]
    warnings: dict[str, list[str]]
    calibrations: dict[str, Calibration]


def process(
    bands: list[Band],
    listed: Array | None,
    choices: Analysing,
    cache: Cache,
    runner: Runner,
    calibrations: dict[str, Calibration],
    skipped: dict[str, str],
    saved: SavedDifferences | None,
) -> Series:
    """Measure the ``listed`` positions, or else every star and whatever changes."""
    places = (
        targets.field_stars(bands, choices.everything)
        if listed is None
        else targets.listed_and_comparison(bands, listed)
    )
    plans = [places.targets(band, choices.refine) for band in bands]
    revisit = listed is None or len(plans[0].probes) > 0
    room = sum(BYTES_PER_PIXEL * band.field.image.size * len(band.exposures) for band in bands)
    image = bands[0].field.image
    centre = pointing(image.meta)
    pointed = centre is not None or bool(sky_columns(image.wcs, np.zeros(1), np.zeros(1)))
    with cache.scratch(room * revisit) as scratch:
        for band, plan in zip(bands, plans, strict=True):
            band.measure(cache, runner, plan, scratch, saved)
            skipped = skipped | band.skipped
        if not (bands := [band for band in bands if band.exposures]):
            name, reason = next(iter(skipped.items()))
            raise FitError(f"None of the frames could be subtracted. The first, {name}: {reason}")
        clock, epochs = _put_in_order(bands, choices.site, pointed)
        ledgers = [Ledger(cache, band, choices.detrend) for band in bands]
        if listed is None:
            points, old = targets.changed_places(places, bands, ledgers[0].settled)
        else:
            points, old = targets.better_positions(places, bands)
        for ledger in ledgers:
            points, old = ledger.revisiting(points, old)
        if len(points):
            more = [band.measure_more(cache, runner, points, scratch) for band in bands]
            targets.merge(places, bands, more, points, old)

    options = {"detrend": choices.detrend, "keep_noise": choices.keep_noise}
    findings = [
        examine(band, places, choices.absent, ledger, **options)
        for band, ledger in zip(bands, ledgers, strict=True)
    ]
    for band, found in zip(bands, findings, strict=True):
        calibrations[band.name].finish(band, found, places.points)
    sky = sky_columns(next(iter(calibrations.values())).wcs, *places.points.T)
    if sky:
        centre = directions(sky["ra"].to_value("deg"), sky["dec"].to_value("deg"))
    towards = None if centre is None else np.broadcast_to(centre, (len(places.points), 3))
    verdicts, notes = judge(bands, findings, places), _reported(bands, skipped)
    return Series(
        bands, places, findings, verdicts, clock, epochs, sky, towards, skipped, notes, calibrations
    )


def _put_in_order(
    bands: list[Band], site: EarthLocation | None, pointed: bool
) -> tuple[Clock, Array]:
    """Sort each band's frames by time."""
    facts = [band.found.records[k].facts for band in bands for k in range(len(band.exposures))]
    names = [exposure.name for band in bands for exposure in band.exposures]
    clock = read_clock(facts, names, site, pointed)
    epochs, start = [], 0
    for number, band in enumerate(bands):
        mjd = clock.time.mjd[start : start + len(band.exposures)]
        order = np.argsort(mjd, kind="stable")
        band.keep(order.tolist())
        band.time, start = mjd[order], start + len(order)
        epochs += [(number, frame) for frame in np.argsort(order)]
    return clock, np.array(epochs)


def _reported(bands: list[Band], skipped: dict[str, str]) -> dict[str, list[str]]:
    """Warn of the skipped frames and, once, of the frames' own warnings, which are returned."""
    notes = {
        exposure.name: messages
        for band in bands
        for exposure, messages in zip(band.exposures, band.found.facts("warnings"), strict=True)
        if messages
    }
    for name, reason in skipped.items():
        warn(f"{name} was skipped. {reason}")
    if notes:
        name, (first, *_) = next(iter(notes.items()))
        warn(
            f"{len(notes)} of {sum(len(band.exposures) for band in bands)} frames gave warnings, "
            f"listed in meta['warnings']. {name}: {first}"
        )
    return notes
