"""Recognising the files that a series wrote, so that it never replaces any other."""

import os
import re
from pathlib import Path

from ..errors import InputError

#: Bytes that are read from the start of a file. The largest FITS headers have some 1,000 cards.
HEAD_BYTES = 200_000

#: How each kind of output has begun, in every release that wrote it.
SIGNATURES = {
    "reference": rb"SIMPLE  =(.{80})*?.{71}DIARECIP=",
    "report": rb"<!doctype html>\n.{,400}Content-Security-Policy.{,200}<title>Light curves</title>",
    "curves": rb"# %ECSV.*name: diff_flux,|time,id,x,y,diff_flux,|SIMPLE  =.{,800}DIACURVE=",
    "sources": rb"# %ECSV.*name: significance,.*name: baseline,.*name: points,.*name: scatter,",
    "others": rb"# %ECSV.*\nkind x y frame frames significance\r?\n",
    "aavso": rb"#TYPE=\w+\s+#OBSCODE=\w+\s+#SOFTWARE=astropy_dia ",
    # Matplotlib's PNG, 990 pixels wide.
    "plot": rb"\x89PNG.{12}\x00\x00\x03\xde.{,40}Matplotlib",
}


def check_replaceable(path: Path, kind: str) -> None:
    """Raise an `InputError` if ``path`` exists and is not our output of this kind."""
    if not os.path.lexists(path):
        return
    if path.is_file():
        with path.open("rb") as stream:
            if re.match(SIGNATURES[kind], stream.read(HEAD_BYTES), re.DOTALL):
                return
    raise InputError(
        f"{path} is in the way: it is not known to be the output of an earlier run, so it was "
        "left as it is. Move or rename it, or send the results elsewhere."
    )
