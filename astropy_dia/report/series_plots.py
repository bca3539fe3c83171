"""The pictures in a series' report. They are drawn without pyplot, so that none is shown."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, binned

#: The field is binned until it has at most this many pixels along a side.
LONGEST_SIDE = 1600
#: Images are stretched by asinh, which is linear up to this many times the noise.
SOFTENING = 3.0
#: The shades run from this level to that one, in the stretch's own units.
BLACK, WHITE = -0.7, 5.0
#: A difference's colours span at least this many times the noise.
LEAST_SPAN = 4.0
WIDTH = 10.6
#: The stamps' side, the gap between them, and the first one's lower left corner, in dots.
STAMP_SIDE, STAMP_GAP, STAMP_CORNER = 132, 7, (641, 79)


@dataclass(frozen=True)
class Trace:
    """A curve in one filter. With magnitudes, ``limit`` stands where ``value`` is NaN."""

    name: str
    time: Array
    value: Array
    error: Array
    good: Array
    label: str
    limit: Array | None = None


@dataclass(frozen=True)
class Precision:
    """For each star of one filter, in magnitudes."""

    name: str
    label: str
    mag: Array
    scatter: Array
    photon_limit: Array
    stated: Array
    varies: Array


def _figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(WIDTH, height))


def sky_image(pulls: Array) -> bytes:
    from matplotlib.image import imsave

    step = int(np.ceil(max(pulls.shape) / LONGEST_SIDE))
    whole = pulls[: len(pulls) // step * step or None, : pulls.shape[1] // step * step or None]
    small = binned(whole, np.add, step) / step if min(pulls.shape) >= step else pulls
    shades = np.arcsinh(small / SOFTENING)
    imsave(buffer := io.BytesIO(), shades, BLACK, WHITE, "gray", "png", "lower")
    return buffer.getvalue()


def source(traces: list[Trace], time_label: str, period: float | None, stamps: Array | None) -> Any:
    figure, start = _figure(2.5), np.floor(min(trace.time.min() for trace in traces))
    spans = [(0.075, 0.3), (0.385, 0.2)] if period else [(0.075, 0.51)]
    panels = [figure.add_axes((left, 0.2, width, 0.76)) for left, width in spans]
    for number, trace in enumerate(traces):
        _points(panels[0], trace.time - start, trace, f"C{number}")
        if period:
            _points(panels[1], (trace.time - start) / period % 1, trace, f"C{number}")
    shown = np.concatenate([t.value[t.good & np.isfinite(t.value)] for t in traces])
    if (
        len(shown) > 1 and np.ptp(shown) and traces[0].limit is None
    ):  # one wild flagged point must not flatten the curve
        low, high = panels[0].get_ylim()
        panels[0].set_ylim(
            max(low, shown.min() - np.ptp(shown)), min(high, shown.max() + np.ptp(shown))
        )
    if "mag" in traces[0].label:
        panels[0].invert_yaxis()
    panels[0].set(xlabel=f"{time_label} \N{MINUS SIGN} {start:.0f}", ylabel=traces[0].label)
    panels[0].ticklabel_format(useOffset=False)
    if period:
        panels[1].set(
            xlabel="phase", xlim=(0, 1), xticks=(0, 0.5, 1), ylim=panels[0].get_ylim(), yticks=[]
        )
    if len(traces) > 1:
        for text in panels[0].legend(frameon=False).get_texts():
            text.set_parse_math(False)
    if stamps is not None:
        _stamps(figure, stamps.astype(float))
    return figure


def _points(panel: Any, x: Array, trace: Trace, colour: str) -> None:
    panel.vlines(x, trace.value - trace.error, trace.value + trace.error, colour, lw=0.7, alpha=0.6)
    for chosen, face, label in (trace.good, colour, trace.name), (~trace.good, "none", None):
        panel.plot(x[chosen], trace.value[chosen], "o", ms=3.5, color=colour, mfc=face, label=label)
        if trace.limit is not None:
            faint = chosen & np.isnan(trace.value)
            panel.plot(x[faint], trace.limit[faint], "v", ms=5, color=colour, mfc=face, alpha=0.6)


def _stamps(figure: Any, stamps: Array) -> None:
    import matplotlib as mpl

    greys, colours = (mpl.colormaps[name].with_extremes(bad="0.5") for name in ("gray", "RdBu_r"))
    shades = np.arcsinh(stamps[:2] / SOFTENING)
    white = np.nanmax(shades, initial=np.arcsinh(LEAST_SPAN))
    span = np.nanmax(np.abs(stamps[2]), initial=LEAST_SPAN)
    shown = [(shade, greys, BLACK, white) for shade in shades] + [(stamps[2], colours, -span, span)]
    for number, name in enumerate(("reference", "frame", "difference")):
        image, palette, low, high = shown[number]
        # Pasted on as pixels, since three more axes would take as long to draw as the curve.
        pixels = np.arange(STAMP_SIDE) * len(image) // STAMP_SIDE
        shade = palette((image - low) / (high - low), bytes=True)[pixels[:, None], pixels]
        left = STAMP_CORNER[0] + number * (STAMP_SIDE + STAMP_GAP)
        figure.figimage(shade, left, STAMP_CORNER[1], origin="lower")
        top = left + STAMP_SIDE / 2, STAMP_CORNER[1] + STAMP_SIDE + STAMP_GAP
        figure.text(*top, name, ha="center", transform=None)


def precision(stars: Precision) -> Any:
    from scipy import ndimage

    figure = _figure(4.4)
    panel = figure.add_axes((0.075, 0.12, 0.91, 0.85), yscale="log")
    order, steady = np.argsort(stars.mag), ~stars.varies
    panel.plot(stars.mag[steady], stars.scatter[steady], ".", ms=3, color="0.45", label="stars")
    panel.plot(stars.mag[~steady], stars.scatter[~steady], "o", ms=5, color="C1", label="variables")
    window = int(np.sqrt(len(order))) // 2 * 2 + 1
    for values, style, name in (
        (stars.photon_limit, "C0-", "photon limit"),
        (stars.stated, "C3--", "stated errors"),
    ):
        smooth = ndimage.median_filter(values[order], window, mode="nearest") if len(order) else []
        panel.plot(stars.mag[order], smooth, style, label=name)
    panel.set(xlabel=stars.label, ylabel="scatter (mag)")
    panel.legend(frameon=False, title=stars.name or None).get_title().set_parse_math(False)
    return figure


def conditions(frames: dict[str, Any], time_label: str) -> Any:
    figure, start = _figure(2.4), np.floor(np.min(frames["time"]))
    labels = {
        "fwhm": "seeing (pixels)",
        "scale": "scale factor",
        "star_residual": "residual on stars",
    }
    for number, (name, label) in enumerate(labels.items()):
        panel = figure.add_axes((0.06 + 0.335 * number, 0.21, 0.26, 0.75))
        panel.plot(np.subtract(frames["time"], start), frames[name], ".")
        panel.set(xlabel=f"{time_label} \N{MINUS SIGN} {start:.0f}", ylabel=label)
    return figure
