"""A series as one table, with a row for each source and frame."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.timeseries import TimeSeries

from ...calibration.magnitudes import DETECTION_SIGMA, MAG_PER_FRACTION, ZeroPoint
from ...core.arrays import Array
from ...errors import counted
from ...io.headers.units import flux_unit, is_surface_brightness
from ...io.headers.wcs import sky_columns
from ..analysis.kinds import VARIABLES
from ..analysis.others import Other
from ..analysis.periods import Period
from ..analysis.photometry import Photometry
from ..analysis.variability import VARIABLE_SIGMA
from ..analysis.zero_points import colour_terms
from ..frames.subtraction import QUALITY
from ..inputs.masters import plans_of
from ..pipeline import Series
from .columns import ColumnWriter
from .combining import Group, Mean, epoch_groups

#: ``meta["others"]`` lists this many at most, the most significant first.
MAX_OTHERS = 1000


def choose_sources(series: Series) -> Array:
    """Return the caller's sources in their order, or else the variables and then any stars."""
    if series.others is None:
        return np.arange(series.listed)
    varies = np.isin(series.classes.kind, VARIABLES)
    order = np.lexsort((-series.classes.significance * varies, ~varies))
    return order[varies[order] | (order < series.listed)]


def assemble(series: Series, chosen: Array, span: float | None) -> TimeSeries:
    """Build the table. The frames within ``span`` days make one point."""
    clock, classes, groups = series.clock, series.classes, epoch_groups(series, span)
    source = {"id": np.arange(len(chosen)) if series.names is None else series.names}
    source |= dict(zip("xy", series.points[chosen].T, strict=True))
    sky = {name: column[chosen] for name, column in series.sky.items()}
    described = {"kind": classes.kind[chosen]}
    for name, column in zip(Period._fields, classes.periods[chosen].T, strict=True):
        described[name] = column if name == "period_fap" else column << u.day
    frames, writer = frame_columns(series), ColumnWriter(len(groups) * len(chosen))
    for group in groups:
        own = {name: _typical(name, column[group.epochs]) for name, column in frames.items()}
        point = Mean(group.found.measured, group, chosen, group.found.host_error[chosen])
        fluxes, more = _point_columns(series, group, point, chosen)
        first = {name: own.pop(name) for name in ("frame", *QUALITY)}
        last = {"notes": point.notes} | ({"exposures": point.exposures} if span else {})
        writer.add(source | fluxes | first | sky | more | own | described | last, len(chosen))
    times, mjd = clock.time[[group.epochs[0] for group in groups]], clock.time.mjd
    if span:
        times += [np.mean(mjd[own.epochs] - mjd[own.epochs[0]]) for own in groups] * u.day
    meta = _meta(series) | ({"points": len(groups)} if span else {})
    return writer.finish(times[np.repeat(np.arange(len(groups)), len(chosen))], meta)


def _typical(name: str, values: Array) -> Array:
    """Return a group's value: the mean of a number, and the first frame's text."""
    if values.dtype.kind == "f":
        return values.mean(keepdims=True)
    return np.atleast_1d(values.all()) if name == "poor" else values[:1]


def frame_columns(series: Series) -> dict[str, Array]:
    """Return what is known of each frame, in the order of the clock."""
    facts, clock = series.frames.values(), series.clock
    columns = {"frame": np.array(list(series.frames))}
    for name in (*QUALITY, "poor", "telescope"):
        columns[name] = np.array([fact[name] for fact in facts])
    filters = {one.name: own.band.name for own in series.photometry for one in own.band.exposures}
    if any(filters.values()):
        columns["filter"] = np.array([filters[name] for name in series.frames])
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
    series: Series, group: Group, point: Mean, chosen: Array
) -> tuple[dict[str, Any], dict[str, Any]]:
    found, first = group.found, series.photometry[0].band.reference.image
    unit, step = first.unit, found.band.reference.step
    level, error = step * found.level[chosen], step * point.error
    flux = level + step * point.change
    shared = np.hypot(found.level_error[chosen], found.shared_fraction * found.typical[chosen])
    fluxes = {
        "diff_flux": step * point.change << unit,
        "flux": flux << unit,
        "flux_err": error << unit,
        "flags": point.flags,
        "reference_flux_err": step * shared << unit,
    }
    more = {"flux_raw": (level + step * point.raw) << unit}
    if is_surface_brightness(unit):
        factor, density = flux_unit(unit, first.wcs, found.band.reference.image.meta)
        if density != unit:
            more["flux_density"] = flux * factor << density
            more["flux_density_err"] = error * factor << density
    if known := [own.zero_point for own in series.photometry if own.zero_point]:
        blank = step * np.hypot(point.blank_error, found.blank_error[chosen])
        more |= _magnitudes(group, chosen, flux, error, blank, any(own.color for own in known))
    if series.clock.tdb is not None:
        towards = None if series.towards is None else series.towards[chosen]
        more["bjd_tdb"] = series.clock.bjd(group.epochs, towards)
    more["baseline"] = found.origin[chosen]
    more["significance"] = found.measured.significance[chosen].astype(np.float32)
    more["amplitude"] = step * found.amplitude[chosen] << unit
    return fluxes, more


def _magnitudes(
    group: Group, chosen: Array, flux: Array, error: Array, blank: Array, coloured: bool
) -> dict[str, Any]:
    """Return the columns of magnitudes, with the colour term applied where a colour is known."""
    found, zero_point = group.found, group.found.zero_point or ZeroPoint(np.nan)
    total = np.hypot(error, found.band.reference.step * found.level_error[chosen])
    # A star that varies is surely there, however uncertain its level is in a crowd.
    varies = found.measured.significance[chosen] >= VARIABLE_SIGMA
    # So is a transient that no epoch lacks, if the reference shows it clearly.
    clear = (found.origin == "star") & (found.level > DETECTION_SIGMA * found.level_error)
    seen = np.where(varies & (clear | ~found.transient)[chosen], error, total)
    columns = zero_point.columns(flux, seen, blank)
    colour, detected = found.colour[chosen], np.where(np.isfinite(columns["mag"]), flux, np.nan)
    term, term_error = zero_point.color_term or 0, zero_point.color_term_error or 0
    shared = np.hypot(term_error * np.nan_to_num(colour), zero_point.error)
    fraction = np.hypot(total / detected, found.shared_fraction)
    columns["mag_err"] = np.hypot(MAG_PER_FRACTION * fraction, shared) << u.mag
    columns["mag_err_epoch"] = MAG_PER_FRACTION * error / detected << u.mag
    if not coloured:
        return columns
    for name in "mag", "mag_limit":
        columns[name] += term * np.nan_to_num(colour) << u.mag
    left = colour_terms(found.band, zero_point)[group.frames].mean() if zero_point.color else np.nan
    return columns | {
        "zero_point": zero_point.value + term * np.nan_to_num(colour),
        "color": colour + (zero_point.color_pivot or 0),
        "color_term": np.where(np.isfinite(colour), 0, left),
    }


def _meta(series: Series) -> dict[str, Any]:
    meta: dict[str, Any] = {
        "time_reference": series.clock.place,
        "time_scale": series.clock.time.scale,
        "frames": len(series.frames),
        "skipped": series.skipped,
        "warnings": {name: f["warnings"] for name, f in series.frames.items() if f["warnings"]},
    }
    labels = [exposure.labels for own in series.photometry for exposure in own.band.exposures]
    if seconds := [own.seconds for own in labels if own.seconds]:
        meta |= {"exposure": float(np.median(seconds)), "binning": labels[0].binning}
    filters = {own.band.name: _filter_meta(own) for own in series.photometry}
    meta |= {"filters": filters} if len(filters) > 1 else next(iter(filters.values()))
    if series.others is not None:
        rows = others(series)
        meta["others"] = {key: [getattr(row, key) for row in rows] for key in Other._fields}
    return meta


def _filter_meta(found: Photometry) -> dict[str, Any]:
    band, reduction = found.band, found.band.exposures[0].reduction
    assert reduction
    plans = plans_of(band.exposures, reduction).items()
    x, y = band.field.points[band.ensemble.used].T
    stars = {"x": x.round(2).tolist(), "y": y.round(2).tolist()}
    for name, angles in sky_columns(band.calibration.wcs, x, y).items():
        stars[name] = angles.to_value("deg").round(6).tolist()
    return (found.zero_point.as_meta() if found.zero_point else {}) | {
        "reduction": list(reduction.steps),
        "reduction_plan": [
            f"{counted(len(own), 'frame')}, from {own[0]}: {plan}" for plan, own in plans
        ],
        "comparison": stars,
    }


def others(series: Series) -> list[Other]:
    """Return what changed and is no variable, the most significant first."""
    return sorted(series.others or (), key=lambda other: -other.significance)[:MAX_OTHERS]
