"""Each source's part of the report: its line in the list, its curve and its stamps."""

import numpy as np
from astropy.timeseries import TimeSeries

from ...core.arrays import Array
from ...report import page, series_plots
from ...report.page import Markup, tag
from ...report.source_chart import Trace, chart
from ..frames.stamps import Stamps
from ..pipeline import Series
from ..statistics import even_sample

HEADS = "kind", "x", "y", "significance", "amplitude", "period"
#: Each epoch's stamp is shown for up to this many frames.
MAX_EPOCHS = 1000


def cells(series: Series, index: int) -> list[str]:
    """Return the source's entries under the `HEADS`."""
    classes, (x, y) = series.classes, series.points[index]
    period, error = classes.periods[index, :2]
    numbers = [f"{value:.1f}" for value in (x, y, classes.significance[index])]
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 9)) if error > 0 else 6
    text = f"{period:.{decimals}f} ± {error:.{decimals}f} d" if np.isfinite(period) else ""
    return [classes.kind[index], *numbers, _amplitude(series, index), text]


def _amplitude(series: Series, index: int) -> str:
    """Return the range in magnitudes, or a lower limit if the faintest level is not detected."""
    found = series.photometry[series.classes.band[index]]
    if not (size := found.amplitude[index]) > 0:
        return ""
    flux, error = found.measured.curves.good_points(index)
    top = found.level[index] + (flux.max() + flux.min() + min(size, np.ptp(flux))) / 2
    limit = 3 * np.hypot(np.median(error), found.level_error[index])
    if not top > limit:
        return ""
    magnitudes = 2.5 * np.log10(top / max(top - size, limit))
    return (
        f"{'over ' if top - size < limit else ''}{magnitudes:.{2 if magnitudes > 0.1 else 3}f} mag"
    )


def article(
    series: Series, index: int, rows: TimeSeries, anchor: str, time_label: str, every_epoch: bool
) -> Markup:
    """Draw one source from its ``rows`` of the table."""
    kind, x, y, *figures = cells(series, index)
    title = f"{rows['id'][0]} at ({x}, {y})"
    if sky := series.sky:
        title += f", RA {sky['ra'][index].value:.5f}, Dec {sky['dec'][index].value:+.5f}"
    facts = [f"{head} {text}" for head, text in zip(HEADS[3:], figures, strict=True) if text]
    period, _, chance, *aliases = series.classes.periods[index]
    if np.isfinite(period):
        facts.append(f"false-alarm probability {chance:.0e}")
        facts += [f"alias {days:.6g} d" for days in aliases if np.isfinite(days)]
    found, images, epochs = series.photometry[series.classes.band[index]], None, ""
    if source := series.stamped.get(index):
        curves = found.measured.curves[[index]]
        frame = int(np.argmax(np.nan_to_num(np.abs(curves.flux) / curves.error) * curves.good))
        images = _in_sigma(found.band.cube[source.stamp][frame : frame + 1])[:, 0]
        facts.append(f"stamps from {found.band.exposures[frame].name}")
        epochs = _every_stamp(series, source.stamp) if every_epoch else ""
    return tag(
        "article",
        tag("h3", title),
        tag("div", "; ".join([kind, *facts]), class_="note"),
        chart(_traces(series, rows), time_label, period if np.isfinite(period) else None, images),
        epochs,
        id=anchor,
    )


def _in_sigma(stamps: Stamps) -> Array:
    """Return the matched reference, the frame and the difference over the sky's noise."""
    sky = np.sqrt(np.min(stamps.variance, axis=(1, 2), keepdims=True))
    data = np.where(np.isfinite(stamps.variance), stamps.data, np.nan)
    return np.array([stamps.light, stamps.light + data, data]) / sky


def _traces(series: Series, rows: TimeSeries) -> list[Trace]:
    traces, in_magnitudes = [], all(own.zero_point for own in series.photometry)
    for name in (own.band.name for own in series.photometry):
        own = rows["filter"] == name if len(series.photometry) > 1 else slice(None)
        time, good = rows["time"].mjd[own], np.asarray(rows["flags"])[own] == 0
        keys = ("mag", "mag_err_epoch") if in_magnitudes else ("flux", "flux_err")
        value, error = (np.asarray(rows[key])[own] for key in keys)
        label = "magnitude" if in_magnitudes else f"flux ({rows['flux'].unit})"
        faint = in_magnitudes and np.isnan(value[good]).any()
        limit = np.asarray(rows["mag_limit"])[own] if faint else None
        traces.append(Trace(name, time, value, error, good, label, limit))
    return traces


def _every_stamp(series: Series, stamp: int) -> Markup:
    """Show each epoch's difference, all on one scale so that they show the change."""
    epochs: list[tuple[float, str, Array]] = []
    for band in (own.band for own in series.photometry):
        frames = even_sample(len(band.time), MAX_EPOCHS)
        images = _in_sigma(band.cube[stamp][frames])[2]
        names = [band.exposures[k].name for k in frames]
        epochs += zip(band.time[frames], names, images, strict=True)
    epochs.sort(key=lambda epoch: epoch[:2])
    span = max(np.nanmax(np.abs(image), initial=0) for *_, image in epochs)
    figures = []
    for mjd, name, image in epochs:
        caption = tag("figcaption", f"{mjd - np.floor(epochs[0][0]):.3f}")
        shown = page.picture(
            series_plots.difference_image(image, span), f"The difference of {name}"
        )
        figures.append(tag("figure", shown, caption, title=name))
    return tag("div", figures, class_="epochs")
