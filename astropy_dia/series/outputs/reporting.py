"""Picking out of a series what its report shows."""

from pathlib import Path
from typing import Any

import numpy as np

from ...calibration.magnitudes import MAG_PER_FRACTION
from ...core.arrays import Array, thinned
from ...report import series_page
from ...report.series_page import Contents, Entry
from ...report.series_plots import Precision
from ...report.source_chart import Trace
from ..analysis.verdicts import VARIABLES
from ..ensemble import Curves, good_median, ratio
from ..frames.epochs import Share
from ..pipeline import Series
from .table import frame_columns, others

#: Curves are drawn for this many sources, which keeps the page small enough to mail.
MOST_DRAWN = 24


def write_report(series: Series, chosen: Array, names: Array | None, path: Path) -> None:
    verdicts, field = series.verdicts, series.bands[0].field
    varies = np.isin(verdicts.kind[chosen], VARIABLES)
    # The caller's own sources are all of interest, unless they are a catalogue.
    few = series.places.listed is not None and len(chosen) <= MOST_DRAWN
    shown = np.arange(len(chosen)) if few else np.flatnonzero(varies)
    shown = (
        shown if few else shown[np.argsort(-verdicts.significance[chosen[shown]], kind="stable")]
    )
    entries = [
        _entry(series, chosen[row], str(row if names is None else names[row]), rank < MOST_DRAWN)
        for rank, row in enumerate(shown)
    ]
    clock = series.clock
    label = (
        "frame"
        if clock.place == "frame number"
        else f"MJD ({clock.place}, {clock.time.scale.upper()})"
    )
    contents = Contents(
        _lead(series, len(chosen), int(varies.sum())),
        (field.data - np.median(thinned(field.data))) / np.median(thinned(field.sigma)),
        entries,
        [tuple(vars(sighting).values()) for sighting in others(series)],
        [_precision(series, number) for number in range(len(series.bands))],
        label,
        _frames(series),
        series.skipped,
    )
    series_page.write(contents, path)


def _lead(series: Series, sources: int, variables: int) -> str:
    span = np.ptp(series.clock.time.mjd)
    text = f"{len(series.epochs)} frames over {span:.3g} days, and {len(series.skipped)} skipped. "
    text += f"Light curves: {sources}, of which variable: {variables}."
    for band in series.bands:
        where = f" in {band.name}" if len(series.bands) > 1 else ""
        if (reduction := band.exposures[0].reduction) and reduction.steps:
            text += f" The frames{where} were corrected for {' and '.join(reduction.steps)}."
        if found := series.calibrations[band.name].zero_point:
            text += (
                f" The zero point{where} is {found.value:.3f} ± {found.error:.3f} ({found.origin})."
            )
    return text


def _entry(series: Series, index: int, name: str, drawn: bool) -> Entry:
    verdicts, (x, y) = series.verdicts, series.places.points[index]
    band, found = series.bands[verdicts.band[index]], series.findings[verdicts.band[index]]
    size, amplitude = found.amplitude[index], ""
    if np.isfinite(size):
        curve = found.curves[np.array([index])]
        level = found.offset[index] + curve.level()[0]
        relative = found.is_star[index] and level > 0
        amplitude = f"{size / level:.1%}" if relative else f"{size:.3g} {band.field.image.unit}"
    position = f"({x:.1f}, {y:.1f})"
    if series.sky:
        position += (
            f", RA {series.sky['ra'][index].value:.5f}, Dec {series.sky['dec'][index].value:+.5f}"
        )
    stamp = band.stamp(index)
    traces = [_trace(series, number, index) for number in range(len(series.bands)) if drawn]
    return Entry(
        name,
        x,
        y,
        str(verdicts.kind[index]),
        verdicts.significance[index],
        amplitude,
        verdicts.period[index],
        verdicts.periodic[index],
        position,
        traces,
        stamp and stamp.images,
        stamp.frame if stamp else "",
        _every_stamp(series, index) if drawn else [],
    )


def _every_stamp(series: Series, index: int) -> list[tuple[str, float, Array]]:
    found = [
        (exposure.name, time, own[exposure.name])
        for band in series.bands
        for own in [band.found.every_stamp.get(index, {})]
        for exposure, time in zip(band.exposures, band.time.tolist(), strict=True)
        if exposure.name in own
    ]
    return sorted(found, key=lambda row: row[1])


def _trace(series: Series, number: int, index: int) -> Trace:
    band, found = series.bands[number], series.findings[number]
    curve = found.curves[np.array([index])]
    flux, error, good = (
        np.nan_to_num(found.offset[index]) + curve.change[:, 0],
        curve.error[:, 0],
        curve.good[:, 0],
    )
    zero_point = series.calibrations[band.name].zero_point
    if zero_point is None or not all(one.zero_point for one in series.calibrations.values()):
        return Trace(band.name, band.time, flux, error, good, f"flux ({band.field.image.unit})")
    columns = zero_point.columns(flux, error, error)
    spread = MAG_PER_FRACTION * ratio(error, np.nan_to_num(flux), np.nan)
    limit = columns["mag_limit"].value if np.isnan(columns["mag"].value[good]).any() else None
    return Trace(band.name, band.time, columns["mag"].value, spread, good, "magnitude", limit)


def _precision(series: Series, number: int) -> Precision:
    band, found = series.bands[number], series.findings[number]

    def figures(piece: Curves) -> Array:
        count = piece.good.sum(0)
        scatter = np.sqrt(ratio(np.sum(piece.residuals() ** 2, axis=0), count - 1))
        stated = np.sqrt(ratio(np.sum(np.where(piece.good, piece.error, 0) ** 2, axis=0), count))
        return np.array([scatter, stated, good_median(piece.change, piece.good)])

    scatter, stated, level = found.curves.each(figures)
    raw = Curves(
        found.curves.change,
        band.found.error_of(Share.PHOTONS),
        found.curves.good,
        found.curves.light,
    )
    photons, flux = raw.each(figures)[1], found.offset + level
    kept = (flux > stated) & (scatter > 0)
    zero_point = series.calibrations[band.name].zero_point
    mag = (zero_point.value if zero_point else 0) - 2.5 * np.log10(flux[kept])
    fractions = (
        MAG_PER_FRACTION * values[kept] / flux[kept] for values in (scatter, photons, stated)
    )
    label = "magnitude" if zero_point else "instrumental magnitude"
    varies = np.isin(series.verdicts.kind[kept], VARIABLES)
    return Precision(band.name, label, mag, *fractions, varies)  # type: ignore[call-arg]


def _frames(series: Series) -> dict[str, Any]:
    order, own = np.argsort(series.clock.time.mjd, kind="stable"), frame_columns(series)
    columns = {"frame": own.pop("frame"), "time": series.clock.time.mjd}
    columns["verdict"] = np.where(own.pop("poor"), "poor", "good")
    own.pop("mjd_utc", None)
    table: dict[str, Any] = {
        name: column[order].tolist() for name, column in (columns | own).items()
    }
    return table | {"notes": [" ".join(series.warnings.get(name, ())) for name in table["frame"]]}
