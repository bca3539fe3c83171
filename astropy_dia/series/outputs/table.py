"""A series as one table, with a row for each source and frame."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from astropy import units as u
from astropy.timeseries import TimeSeries

from ...core.arrays import Array
from ...flags import SourceFlag
from ...io.headers.units import flux_unit, is_surface_brightness
from ..analysis.targets import Sighting
from ..analysis.verdicts import VARIABLES
from ..inputs.masters import plans_of
from ..pipeline import Series
from .columns import ColumnWriter
from .combining import Span
from .points import Group, Point, epoch_groups, measured

#: ``meta["others"]`` lists this many at most, the most significant first.
MOST_OTHERS = 1000


def choose_sources(series: Series, everything: bool) -> Array:
    """The caller's sources in their order; else the variables first, the surest of them first."""
    if series.places.listed is not None:
        return np.arange(series.places.listed)
    verdicts = series.verdicts
    varies = np.isin(verdicts.kind, VARIABLES)
    order = np.lexsort((-verdicts.significance * varies, ~varies))
    return order[(varies | (everything & series.places.stars))[order]]


def assemble(series: Series, chosen: Array, names: Array | None, span: Span | None) -> TimeSeries:
    clock, verdicts = series.clock, series.verdicts
    shared = {"id": np.arange(len(chosen)) if names is None else names}
    shared |= dict(zip("xy", series.places.points[chosen].T, strict=True))
    sky = {name: column[chosen] for name, column in series.sky.items()}
    described = {"kind": verdicts.kind[chosen], "period": verdicts.period[chosen] << u.day}
    frames, groups = frame_columns(series), epoch_groups(series, span)
    writer = ColumnWriter(len(groups) * len(chosen))
    for group in groups:
        own = {name: _typical(name, column[group.epochs]) for name, column in frames.items()}
        point = measured(series, group, chosen)
        fluxes, more = _point_columns(series, group, point, chosen)
        first = {name: own.pop(name) for name in list(own) if name not in _LATER_FRAME_COLUMNS}
        later = {"notes": point.notes} | ({"exposures": point.exposures} if span else {})
        writer.add(shared | fluxes | first | sky | more | own | described | later, len(chosen))
    times = clock.time[[group.epochs[0] for group in groups]]
    if span:
        times += [
            np.mean(clock.time.mjd[g.epochs] - clock.time.mjd[g.epochs[0]]) for g in groups
        ] * u.day
    meta = _meta(series) | ({"points": len(groups)} if span else {})
    return writer.finish(times[np.repeat(np.arange(len(groups)), len(chosen))], meta)


def _typical(name: str, values: Array) -> Array:
    """A group goes by its first frame's name, is poor if all its frames are, and has their mean."""
    if values.dtype.kind == "f":
        return values.mean(keepdims=True)
    return np.atleast_1d(values.all()) if name == "poor" else values[:1]


#: The columns of the first release keep their places, and these follow them.
_LATER_FRAME_COLUMNS = ("filter", "mjd_utc", "airmass", "poor")


def frame_columns(series: Series) -> dict[str, Array]:
    bands, clock = series.bands, series.clock
    facts = [bands[band].found.records[frame].facts for band, frame in series.epochs]
    columns = {
        "frame": np.array([bands[band].exposures[frame].name for band, frame in series.epochs])
    }
    for name in facts[0]["quality"]:
        columns[name] = np.array([fact["quality"].get(name) for fact in facts], float)
    columns["poor"] = np.array([fact["poor"] for fact in facts])
    if any(band.name for band in bands):
        columns["filter"] = np.array([bands[band].name for band, _ in series.epochs])
    if clock.utc is not None and clock.place != "observatory":
        columns["mjd_utc"] = clock.utc
    airmass = np.array([fact["airmass"] for fact in facts], float)
    if series.towards is not None and clock.zenith is not None:
        centre = np.nanmean(series.towards, axis=0) if len(series.towards) else np.full(3, np.nan)
        airmass = np.where(np.isnan(airmass), clock.airmass(centre), airmass)
    if np.isfinite(airmass).any():
        columns["airmass"] = airmass
    return columns


def _point_columns(
    series: Series, group: Group, point: Point, chosen: Array
) -> tuple[dict[str, Any], dict[str, Any]]:
    band, found = series.bands[group.band], series.findings[group.band]
    first, change, error = series.bands[0].field.image, point.change, point.error
    unit, offset, offset_error = first.unit, found.offset[chosen], found.offset_error[chosen]
    fluxes = {
        "diff_flux": change << unit,
        "flux": (offset + change) << unit,
        "flux_err": error << unit,
        "flags": point.flags,
        "reference_flux_err": offset_error << unit,
    }
    more = {"flux_raw": (offset + point.raw) << unit}
    if is_surface_brightness(unit):
        factor, density = flux_unit(unit, first.wcs, band.field.image.meta)
        if density != unit:
            more["flux_density"] = (offset + change) * factor << density
            more["flux_density_err"] = error * factor << density
    if any(one.zero_point for one in series.calibrations.values()):
        whole, blank = (
            np.hypot(error, offset_error),
            np.hypot(point.blank, found.blank_error[chosen]),
        )
        unknown = dict.fromkeys(
            ("mag", "mag_err", "mag_limit"), np.full(len(chosen), np.nan) << u.mag
        )
        zero_point = series.calibrations[band.name].of(group.frames)
        more |= zero_point.columns(offset + change, whole, blank) if zero_point else unknown
        if any(one.epochs for one in series.calibrations.values()):
            for name, key in ("zero_point", "value"), ("color_term", "color_term"):
                more[name] = np.full(len(chosen), getattr(zero_point, key, None), float)
    if series.clock.tdb is not None:
        towards = None if series.towards is None else series.towards[chosen]
        more["bjd_tdb"] = np.broadcast_to(
            np.array([series.clock.bjd(k, towards) for k in group.epochs]).mean(0), len(chosen)
        )
    more["baseline"] = found.origin[chosen]
    more["significance"] = found.significance[chosen].astype(np.float32)
    more["amplitude"] = found.amplitude[chosen].astype(np.float32) << unit
    return fluxes, more


def _meta(series: Series) -> dict[str, Any]:
    meta: dict[str, Any] = {
        "time_reference": series.clock.place,
        "time_scale": series.clock.time.scale,
        "frames": len(series.epochs),
        "skipped": series.skipped,
        "warnings": series.warnings,
    }
    labels = [exposure.labels for band in series.bands for exposure in band.exposures]
    if seconds := [own.seconds for own in labels if own.seconds]:
        meta |= {"exposure": float(np.median(seconds)), "binning": labels[0].binning}
    filters = {}
    for band in series.bands:
        zero_point = series.calibrations[band.name].zero_point
        reduction = band.exposures[0].reduction
        filters[band.name] = zero_point.as_meta() if zero_point else {}
        filters[band.name]["reduction"] = list(reduction.steps) if reduction else []
        plans = plans_of(band.exposures, reduction) if reduction else {}
        filters[band.name]["reduction_plan"] = [
            f"{len(names)} frames, from {names[0]}: {plan}" for plan, names in plans.items()
        ]
    meta |= {"filters": filters} if len(filters) > 1 else next(iter(filters.values()))
    if series.places.listed is None:
        rows = [asdict(sighting) for sighting in others(series)]
        meta["others"] = {item.name: [row[item.name] for row in rows] for item in fields(Sighting)}
    return meta


def others(series: Series) -> list[Sighting]:
    """What changed and is no variable."""
    found, verdicts = list(series.places.sightings), series.verdicts
    for index in np.flatnonzero(~np.isin(verdicts.kind, (*VARIABLES, "constant"))):
        peaks = [abs(own.analysis.variability.peak[index]) for own in series.findings]
        band, own = series.bands[np.argmax(peaks)], series.findings[np.argmax(peaks)]
        curve = own.curves[np.array([index])]
        pulls = np.nan_to_num(np.abs(curve.change - curve.level()) / curve.error)[:, 0]
        pulls *= curve.good[:, 0] | ((band.found.flags[:, index] & SourceFlag.BLEMISH) != 0)
        frame, count = (
            band.exposures[int(np.argmax(pulls))].name,
            int(np.sum(pulls > pulls.max() / 2)),
        )
        x, y = series.places.points[index].tolist()
        found.append(Sighting(str(verdicts.kind[index]), x, y, frame, count, float(pulls.max())))
    return sorted(found, key=lambda sighting: -sighting.significance)[:MOST_OTHERS]
