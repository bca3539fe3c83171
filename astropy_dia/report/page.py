"""The parts of a self-contained HTML page. Whatever is not `Markup` is escaped as text."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..io.saving import atomic

DOTS_PER_INCH = 100

#: The page runs no script and loads nothing, whatever a file's name or a header may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff; margin: 0 auto;
       max-width: 1100px; padding: 12px 20px 60px; overflow-wrap: anywhere; }
h1 { margin-bottom: 4px; }
h2 { border-bottom: 1px solid #ccd3dd; margin-top: 36px; padding-bottom: 4px; }
h3 { margin: 22px 0 2px; }
a { color: #0b5cad; }
nav a { margin-right: 18px; }
img { display: block; max-width: 100%; }
pre { background: #f3f5f8; overflow-x: auto; padding: 12px; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 3px 14px 3px 4px; text-align: left; vertical-align: top; }
th { background: #fff; border-bottom: 1px solid #8792a2; position: sticky; top: 0; }
tr:nth-child(even) td { background: #f3f5f8; }
footer, .note { color: #566173; }
footer { margin-top: 40px; }
.scroll { max-height: 480px; overflow: auto; }
.chart { align-items: center; display: flex; flex-wrap: wrap; font-size: 13px; gap: 7px; }
.chart svg { max-width: 100%; }
.chart text { text-anchor: middle; }
.chart .axis { fill: none; stroke: #1c2330; }
.chart figure { margin: 0 0 50px; text-align: center; }
.chart img { image-rendering: pixelated; width: 132px; }
.epochs { display: flex; flex-wrap: wrap; font-size: 11px; gap: 3px; }
.epochs figure { margin: 0; text-align: center; }
.epochs img { image-rendering: pixelated; width: 56px; }
.field { position: relative; margin: auto; }
.field img { width: 100%; }
.field a { position: absolute; width: 22px; height: 22px; margin: -13px; border-radius: 50%;
           border: 2px solid #ffb000; text-decoration: none; }
.field a span { position: absolute; left: 23px; top: -12px; white-space: nowrap; color: #ffb000;
                font-weight: bold; text-shadow: 0 0 3px #000, 0 0 3px #000; }
"""


class Markup(str):
    """Text that is HTML already."""


def escaped(content: Any) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, list | tuple):
        return "".join(map(escaped, content))
    return html.escape(str(content))


def tag(name: str, /, *content: Any, **attributes: Any) -> Markup:
    """An element. Write ``class_`` for the attribute class."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(str(v))}"' for key, v in attributes.items())
    closing = "" if name in ("img", "meta") else f"{escaped(content)}</{name}>"
    return Markup(f"<{name}{pairs}>{closing}")


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> Markup:
    body = [tag("tr", [tag("td", cell) for cell in row]) for row in rows]
    return tag("div", tag("table", tag("tr", [tag("th", h) for h in heads]), body), class_="scroll")


def picture(png: bytes, description: str) -> Markup:
    return tag(
        "img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=description
    )


def figure(drawn: Any, description: str) -> Markup:
    drawn.savefig(buffer := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    return picture(buffer.getvalue(), description)


def write(
    path: Path, title: str, lead: Any, sections: dict[str, Any], overwrite: bool = True
) -> None:
    """A page with a heading and a link for each of the sections."""
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    ]
    body = [
        tag("h1", title),
        tag("p", lead),
        tag("nav", [tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items()]),
        [
            tag("section", tag("h2", name), part, id=anchors[name])
            for name, part in sections.items()
        ],
        tag("footer", f"Made by astropy_dia {__version__}."),
    ]
    text = "<!doctype html>\n" + tag("html", tag("head", head), tag("body", body), lang="en")
    with atomic(path, overwrite) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace")
