"""What a frame's header says that it is: a light or a calibration frame, and in which filter."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...calibration.bands import filter_name
from ...io.headers import keywords
from ...io.headers.time_keys import TimeCards
from ...io.headers.times import read_times
from .overscan import Overscan

TYPE_KEYS = ("IMAGETYP", "OBSTYPE", "FRAMETYP", "FRAME", "EXPTYPE", "IMGTYPE", "ESO DPR TYPE")
#: The comment of NCOMBINE by which a reference that we stacked is known, in every release.
STACK_COMMENT = "frames in this reference"
COLOURS = 3
#: A card that every saved difference has.
DIFFERENCE_KEY = "DIACONV"

#: In this order, since a "flat dark" is a dark.
_KINDS = {"dark": r"dark", "bias": r"bias|zero|offset", "flat": r"flat"}
_CALIBRATION_NAME = r"(master|sky|dome|twi|twilight)?[ _-]*(bias|zero|dark|flat([ _-]?field)?)s?"
#: How ccdproc, IRAF, BANZAI and HST record each step, and its letter in MaxIm DL's CALSTAT.
_STEPS = {
    "overscan": (("SUBOSCAN", "SUBTRACT_OVERSCAN", "L1STATOV", "BLEVCORR"), "O"),
    "bias": (("SUBBIAS", "SUBTRACT_BIAS", "ZEROCOR", "BIASCOR", "L1STATBI", "BIASCORR"), "B"),
    "dark": (("SUBDARK", "SUBTRACT_DARK", "DARKCOR", "L1STATDA", "DARKCORR"), "D"),
    "flat": (("FLATCOR", "FLAT_CORRECT", "L1STATFL", "FLATCORR"), "F"),
}

_NOT_DONE = "", "0", "f", "false", "no", "none", "omit", "perform", "skipped"


@dataclass(frozen=True)
class Labels:
    """A frame whose header cannot be read counts as a light, and fails when its turn comes."""

    #: "light", "bias", "dark" or "flat"; "stack" or "difference" for our own outputs.
    kind: str = "light"
    filter: str = ""
    seconds: float | None = None
    shape: tuple[int, ...] | None = None
    #: The steps of the reduction that it has been through.
    done: frozenset[str] = frozenset()
    combined: bool = False
    #: Whether it is a cube of red, green and blue.
    colour_planes: bool = False
    overscan: Overscan | None = None
    binning: str = "1x1"
    #: Its time, which is only good enough to put the frames in order.
    mjd: float | None = None


def read_labels(meta: Mapping[str, Any], shape: tuple[int, ...]) -> Labels:
    status = str(keywords.first(meta, "CALSTAT") or "").upper()
    done = frozenset(
        step
        for step, (keys, letter) in _STEPS.items()
        if letter in status or any(_is_set(value) for _, value in keywords.lookup(meta, keys))
    )
    combined = "M" in status or (keywords.positive(meta, ["NCOMBINE", "COMBINED"]) or 0) > 1
    seconds = keywords.positive(meta, keywords.EXPOSURE_KEYS)
    combined |= keywords.first(meta, "COMBINED") is True
    plane = tuple(side for side in shape if side != COLOURS) if len(shape) > 2 else shape
    combined |= keywords.first(meta, "ISMASTER") is True
    binned = int(keywords.positive(meta, ["XBINNING", "CCDXBIN", "CCDSUM", "BINNING"]) or 1)
    return Labels(
        *(_kind(meta), filter_name(meta), seconds, plane, done, combined, plane != shape),
        *(Overscan.declared(meta, shape), f"{binned}x{binned}", _mjd(meta)),
    )


def _mjd(meta: Mapping[str, Any]) -> float | None:
    readings = read_times(TimeCards(meta, None), [])
    return readings[0].mjd if readings else None


def _is_set(value: Any) -> bool:
    return str(value).strip().lower() not in _NOT_DONE


def _kind(meta: Any) -> str:
    if DIFFERENCE_KEY in meta:
        return "difference"
    if (
        "NCOMBINE" in meta
        and STACK_COMMENT in getattr(meta, "comments", {"NCOMBINE": ""})["NCOMBINE"]
    ):
        return "stack"
    words = " ".join(str(value).lower() for _, value in keywords.lookup(meta, TYPE_KEYS))
    if not words.strip():
        name = str(keywords.first(meta, "OBJECT") or "").strip().lower()
        words = name if re.fullmatch(_CALIBRATION_NAME, name) else ""
    if re.search(r"light|object|science", words.replace("twilight", "")):
        return "flat" if re.search(r"flat ?(field|frame)|^flat", words) else "light"
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words)), "light")
