"""Reading a position list from a file: CSV, plain columns, ECSV, a FITS table or DS9 regions."""

import csv
import re
import shlex
import warnings
from pathlib import Path
from typing import Any

from astropy.table import Table

from ..errors import InputError
from .position_tables import role
from .regions import read_regions
from .text import read_text

_REGION = re.compile(
    r"^\s*(# Region file|#CRTF|(\w+;\s*)?-?(point|circle|ellipse|box)\s*\()", re.M | re.I
)
_SEXAGESIMAL = re.compile(r"[-+]?\d+[:hd]\d+[:m][\d.]+s?")


def read_file(path: Path) -> Any:
    """A table, a dict of columns of text, or a list of regions."""
    if path.suffix.lower() in (".fits", ".fit", ".vot", ".xml"):
        return _astropy_table(path, path)
    text = read_text(path)
    if text.lstrip().startswith("# %ECSV"):
        return _astropy_table(path, text.strip().splitlines(), format="ascii.ecsv")
    if path.suffix.lower() in (".reg", ".crtf") or _REGION.search(text):
        return read_regions(path)
    return _columns(path, text)


def _astropy_table(path: Path, source: Any, **options: Any) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Table.read(source, **options)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is not a readable table ({error}). Save it again, or as CSV."
        ) from error


def _columns(path: Path, text: str) -> dict[str, list[str]]:
    """Find the header row under any title, and with it the delimiter."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(" \t,;")]
    for index, (_, line) in enumerate(lines[:50]):
        for delimiter in "\t;,| ":
            header = _split(line.lstrip("# "), delimiter)
            roles = {role(name) for name in header}
            if {"x", "y"} <= roles or {"ra", "dec"} <= roles:
                return _body(path, header, lines[index + 1 :], delimiter)
    data = [(n, line) for n, line in lines if not line.lstrip().startswith("#")]
    for delimiter in "\t;, ":
        first = _split(data[0][1], delimiter) if data else []
        if len(first) == 2 and all(_SEXAGESIMAL.fullmatch(cell) for cell in first):
            return _body(path, ["ra", "dec"], data, delimiter)
    raise InputError(
        f"{path} has no header row that names its columns. Add one, such as 'x,y' for "
        "zero-based pixels or 'ra,dec' for the sky."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    try:
        return shlex.split(line)
    except ValueError:
        return line.split()


def _body(
    path: Path, header: list[str], lines: list[tuple[int, str]], delimiter: str
) -> dict[str, list[str]]:
    named = max(index for index, name in enumerate(header) if name) + 1
    needed = (
        max(index for index, name in enumerate(header) if role(name) in ("x", "y", "ra", "dec")) + 1
    )
    rows = []
    for number, line in lines:
        cells = _split(line, delimiter)
        if line.lstrip().startswith("#") or cells == header or not re.search(r"\w", line):
            continue
        short = len(cells) < (named if delimiter == " " else needed)
        if short or any(cells[named:]):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} values for {named} columns: "
                f"{line.strip()!r}. Mend it, or start it with # to skip it."
            )
        rows.append(cells + [""] * len(header))
    if not rows:
        raise InputError(f"{path} lists no positions. Add a row for each source.")
    if len({name.lower() for name in header if role(name)}) < sum(
        bool(role(name)) for name in header
    ):
        raise InputError(f"{path} names a column twice. Keep one of them.")
    return {name: [row[index] for row in rows] for index, name in enumerate(header) if name}
