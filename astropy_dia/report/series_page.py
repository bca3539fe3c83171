"""The HTML report of a series: its field, its variables, its precision and its frames."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from . import page, series_plots
from .page import Markup, tag
from .series_plots import Precision
from .source_chart import Trace, chart

#: The field is shown at most this many CSS pixels high.
FIELD_HEIGHT = 760
MOST_LISTED = 200
_OTHER_KINDS = {
    "event": "seen in one frame",
    "moving": "moving",
    "detector": "fixed to the detector",
    "blend": "changing with a neighbour's light",
}


@dataclass(frozen=True)
class Entry:
    """One source. ``traces`` has its curve in each filter, if it is to be drawn."""

    name: str
    x: float
    y: float
    kind: str
    significance: float
    amplitude: str
    period: float
    periodic: bool
    position: str
    traces: list[Trace]
    #: The reference, a frame and their difference in units of the noise; and that frame's name.
    stamps: Array | None
    stamp_frame: str
    #: Each epoch's frame, time and difference, for a source that the caller listed.
    epochs: list[tuple[str, float, Array]]


@dataclass(frozen=True)
class Contents:
    lead: str
    #: The reference, less its sky and in units of its noise.
    field: Array
    entries: list[Entry]
    #: Rows of kind, x, y, frame, number of frames and significance.
    others: list[tuple[Any, ...]]
    precision: list[Precision]
    time_label: str
    #: Columns of equal length, by name, with "frame", "time" and "notes" among them.
    frames: dict[str, Any]
    skipped: dict[str, str]


def write(contents: Contents, path: Path) -> None:
    drawn = [entry for entry in contents.entries if entry.traces]
    sections = {
        "Field": _field(contents.field, drawn),
        "Sources": [
            _listing(contents.entries),
            [_entry(number, entry, contents.time_label) for number, entry in enumerate(drawn)],
        ],
        "Precision": [
            _note(
                "Each star's scatter from frame to frame. The photon limit is what the noise of "
                "its light, the sky and the detector allows."
            ),
            [
                page.figure(series_plots.precision(p), "Scatter against brightness")
                for p in contents.precision
            ],
        ],
        "Frames": _frames(contents),
    }
    if contents.others:
        sections["Not variables"] = _others(contents.others)
    page.write(path, "Light curves", contents.lead, sections)


def _note(text: str) -> Markup:
    return tag("p", text, class_="note")


def _field(image: Array, entries: list[Entry]) -> list[Markup]:
    height, width = image.shape
    marks = [
        tag(
            "a",
            tag("span", entry.name),
            href=f"#source-{number}",
            style=f"left:{(entry.x + 1 / 2) / width:.3%};top:{1 - (entry.y + 1 / 2) / height:.3%}",
        )
        for number, entry in enumerate(entries)
        if 0 <= entry.x < width and 0 <= entry.y < height
    ]
    shown = page.picture(series_plots.sky_image(image), "The reference image")
    return [
        _note(f"The reference, {width} by {height} pixels, with (0, 0) at the lower left."),
        tag(
            "div",
            shown,
            marks,
            class_="field",
            style=f"max-width:{FIELD_HEIGHT * width // height}px",
        ),
    ]


def _days(entry: Entry) -> str:
    if not np.isfinite(entry.period):
        return ""
    return (
        f"{entry.period:.6g} d" if entry.periodic else f"{entry.period:.2g} d, not seen to repeat"
    )


def _listing(entries: list[Entry]) -> list[Markup] | Markup:
    if not entries:
        return tag("p", "No variable was found.")
    rows = [
        [
            tag("a", e.name, href=f"#source-{number}") if e.traces else e.name,
            *(e.kind, f"{e.x:.1f}", f"{e.y:.1f}", f"{e.significance:.1f}", e.amplitude, _days(e)),
        ]
        for number, e in enumerate(entries[:MOST_LISTED])
    ]
    heads = "source", "kind", "x", "y", "significance", "amplitude", "best period"
    more = [_note(f"These are the first {MOST_LISTED}.")] * (len(entries) > MOST_LISTED)
    return [page.table(heads, rows), *more, _note("Hollow points below are flagged.")]


def _entry(number: int, entry: Entry, time_label: str) -> Markup:
    facts = [entry.kind, f"significance {entry.significance:.1f}"]
    facts += [f"amplitude {entry.amplitude}"] * bool(entry.amplitude)
    facts += [f"best period {_days(entry)}"] * bool(_days(entry))
    text = "; ".join([*facts, f"stamps from {entry.stamp_frame}"] if entry.stamp_frame else facts)
    period = entry.period if entry.periodic else None
    return tag(
        "article",
        tag("h3", f"{entry.name} at {entry.position}"),
        tag("div", text, class_="note"),
        chart(entry.traces, time_label, period, entry.stamps),
        _epochs(entry.epochs) if entry.epochs else "",
        id=f"source-{number}",
    )


def _epochs(epochs: list[tuple[str, float, Array]]) -> Markup:
    """All on one scale, so that they show the change."""
    span = max(np.nanmax(np.abs(stamp), initial=0) for *_, stamp in epochs)
    start = np.floor(epochs[0][1])
    figures = [
        tag(
            "figure",
            page.picture(series_plots.difference_image(stamp, span), f"The difference of {name}"),
            tag("figcaption", f"{time - start:.3f}"),
            title=name,
        )
        for name, time, stamp in epochs
    ]
    return tag("div", figures, class_="epochs")


def _frames(contents: Contents) -> list[Any]:
    frames = contents.frames
    columns = [
        [
            f"{v:.5f}" if name == "time" else f"{v:.3g}" if isinstance(v, float) else v
            for v in column
        ]
        for name, column in frames.items()
    ]
    heads = [contents.time_label if name == "time" else name for name in frames]
    skipped = [tag("h3", "Skipped"), page.table(("frame", "why"), contents.skipped.items())]
    return [
        page.figure(
            series_plots.conditions(frames, contents.time_label), "Seeing and transparency"
        ),
        page.table(heads, zip(*columns, strict=True)),
        skipped if contents.skipped else tag("p", "No frame was skipped."),
    ]


def _others(others: list[tuple[Any, ...]]) -> list[Markup]:
    counts = Counter(row[0] for row in others)
    summary = ", ".join(
        f"{counts[kind]} {words}" for kind, words in _OTHER_KINDS.items() if counts[kind]
    )
    rows = [
        (kind, f"{x:.1f}", f"{y:.1f}", frame, count, f"{significance:.1f}")
        for kind, x, y, frame, count, significance in others[:MOST_LISTED]
    ]
    heads = "kind", "x", "y", "clearest in", "frames", "significance"
    return [
        tag("p", f"Changes that are not listed as variables: {summary}."),
        page.table(heads, rows),
    ]
