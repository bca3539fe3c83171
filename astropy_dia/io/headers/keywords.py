"""Facts from headers under their common aliases, and headers that can be written."""

import contextlib
import copy
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..capture import captured_warnings
from . import instruments

GAIN_KEYS = instruments.every("gain_keys")
READ_NOISE_KEYS = instruments.every("read_noise_keys")
SATURATION_KEYS = instruments.every("saturation_keys")
EXPOSURE_KEYS = instruments.every("exposure_keys")
PER_COUNT_KEYS = instruments.every("zero_point_keys")
PER_SECOND_KEYS = instruments.every("rate_zero_point_keys")
ZERO_POINT_KEYS = (*PER_COUNT_KEYS, *PER_SECOND_KEYS)
ZERO_POINT_ERROR_KEYS = instruments.every("zero_point_error_keys")
_MISLEADING_KEYS = instruments.every("misleading_keys")
#: The standard counts these in TIMEUNIT. Other durations are in seconds.
IN_TIME_UNIT = ("XPOSURE", "TELAPSE", "TSTART", "TSTOP", "TIMEDEL", "TIMEOFFS", "TIMEZERO")

#: Present when the file gave no unit, so that the image may be paired with any other.
ASSUMED_UNIT_KEY = "DIAUNIT"
#: How `align` brought the image to its grid.
ALIGNMENT_KEY = "DIAALIGN"
#: Which channel of a colour image was taken.
CHANNEL_KEY = "DIACHAN"

_CARD_LENGTH = 80
_COMMENTARY = ("", "COMMENT", "HISTORY")
_STRUCTURE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BZERO|BSCALE|BLANK|CHECKSUM|DATASUM"
    r"|EXTNAME|EXTVER|INHERIT|END)$"
)
#: Statistics of the pixels, display levels, and notes on how the file was stored.
_STALE = re.compile(
    r"((DATA|GOOD|SNR|PIX|IRAF-|IMG?)(MIN|MAX|MEAN|MED|MEDIAN|AVG|RMS|STD|SIG)|NGOODPIX"
    r"|(MIN|MAX|MEAN)(VAL|PIX)|CBLACK|CWHITE|MIPS-(HI|LO)|NEXTEND|EXTTYPE|DES_EXT|UTYPE"
    r"|CHECKSUM|DATASUM|CHECKVER|ZHECKSUM|ZDATASUM|DATAMD5|FZ[A-Z]+)$"
)
_WCS = re.compile(
    r"(WCSAXES|(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+|(CD|PC)\d{6}"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)|(LON|LAT)POLE|RADESYS|RADECSYS"
    r"|(CPDIS|CPERR|DP|D2IM|D2IMDIS|D2IMERR)\d.*)$"
)
#: A card that is plainly valid. Matching this is far quicker than Astropy's check.
_VALID_CARD = re.compile(
    r"(?:(?:COMMENT |HISTORY | {8})[ -~]*"
    r"|(?:(?=.{8}= )[A-Z0-9_-]+ *|HIERARCH [\w. -]+)= +"
    r"(?:'(?:[ -&(-~]|'')*'|[TF]|[-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?) *(?:/[ -~]*)?)",
    re.ASCII,
)


@functools.lru_cache(4096)
def plain_key(key: Any) -> str:
    return str(key).upper().removeprefix("HIERARCH ")


def instrument_of(meta: Mapping[str, Any]) -> instruments.Instrument:
    return instruments.identify(dict(lookup(meta, instruments.SIGNATURE_KEYS)))


def lookup(
    meta: Mapping[str, Any], keys: Iterable[str], names: Mapping[str, Any] | None = None
) -> Iterator[tuple[str, Any]]:
    """The keys that are present, whatever their case, with their values.

    ``names`` gives the header's own keys by their `plain_key`, if the caller has them at hand.
    """
    names = names or {plain_key(name): name for name in meta}
    for key in keys:
        misleading = key in _MISLEADING_KEYS and key in instrument_of(meta).misleading_keys
        if key in names and not misleading:
            with contextlib.suppress(fits.VerifyError):
                yield key, meta[names[key]]


def first(meta: Mapping[str, Any], *keys: str) -> Any:
    """The value of the first of these keys that is present, or None."""
    return next((value for _, value in lookup(meta, keys)), None)


def as_number(value: Any) -> float | None:
    """A finite number, also from a Quantity or from text such as ``'1.9 e-/ADU'``."""
    if isinstance(value, str):
        match = re.match(r"\s*([-+]?(\d+[.,]?\d*|\.\d+)([eEdD][-+]?\d+)?)(\s|$|[a-zA-Z])", value)
        value = match[1].lower().replace("d", "e").replace(",", ".") if match else None
    if isinstance(value, bool):
        return None
    try:
        number = float(getattr(value, "value", value))
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def positive(meta: Mapping[str, Any], keys: Iterable[str]) -> float | None:
    """The first positive number among these keys. An exposure comes in seconds."""
    for key, value in lookup(meta, keys):
        number = as_seconds(meta, key, value) if key in EXPOSURE_KEYS else as_number(value)
        if number and number > 0:
            return number
    return None


def as_seconds(meta: Any, key: str, value: Any, time_unit: Any = None) -> float | None:
    """A duration, in whatever unit the value, its comment, its instrument or TIMEUNIT gives."""
    if (number := as_number(value)) is None:
        return None
    comment = meta.comments[key] if isinstance(meta, fits.Header) and key in meta else ""
    bracketed = re.match(r"\s*\[(\w+)\]", comment)
    written = re.search(r"[\d.]\s*([a-zA-Z]+)\s*$", value) if isinstance(value, str) else None
    for unit in (
        getattr(value, "unit", None),
        written and written[1],
        bracketed and bracketed[1],
        key in instrument_of(meta).keys_in_days and "d",
        key in IN_TIME_UNIT and (time_unit or first(meta, "TIMEUNIT")),
    ):
        if unit and (length := seconds_in(unit)):
            return number * length
    return number


def seconds_in(unit: Any) -> float | None:
    """The length of a unit of time, or None if it is no such thing."""
    name = re.sub(r"^(day|hour|minute|second|year)s$", r"\1", str(unit).strip().lower())
    name = {"cy": "hyr", "sec": "s", "secs": "s", "msec": "ms", "usec": "us"}.get(name, name)
    with captured_warnings():
        parsed = u.Unit(name, parse_strict="silent")
    return float(parsed.to(u.s)) if parsed.is_equivalent(u.s) else None


def saturation(meta: Mapping[str, Any]) -> float | None:
    """The lowest of the levels that its amplifiers have. A far lower card means something else."""
    first = positive(meta, SATURATION_KEYS)
    levels = (as_number(value) or 0 for _, value in lookup(meta, SATURATION_KEYS))
    return first and min(level for level in levels if level > first / 2)


def oversampling(meta: Mapping[str, Any]) -> float:
    """A PSF image's pixels to a detector's. Beside DET_SAMP, OVERSAMP is an FFT's padding."""
    stated = positive(meta, ["OVERSAMP", "OVERSAMPLING"])
    # STPSF's rebinned image has an OVERSAMP of one, and keeps the old DET_SAMP.
    return 1 if stated == 1 else positive(meta, ["DET_SAMP"]) or stated or 1


def section(meta: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """A card such as ``[1:512,1:256]`` as (first row, end, first column, end), if it fits."""
    card = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", str(first(meta, key)).replace(" ", ""))
    if not card or len(shape) != 2:
        return None
    (left, right), (bottom, top) = np.sort(np.array(card.groups(), int).reshape(2, 2)).tolist()
    fits_in = top <= shape[0] and right <= shape[1] and min(left, bottom) > 0
    return (bottom - 1, top, left - 1, right) if fits_in else None


def was_resampled(meta: Mapping[str, Any]) -> bool:
    return "resampled" in str(meta.get(ALIGNMENT_KEY, ""))


def was_interpolated(meta: Mapping[str, Any]) -> bool:
    """Whether neighbouring pixels are known to share their noise, as a colour channel's do."""
    return was_resampled(meta) or meta.get(CHANNEL_KEY, "raw") != "raw"


def as_text(value: Any) -> str:
    """Text that FITS can hold: other than printable ASCII becomes backslash escapes."""
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), str(value))


def is_plain(value: Any) -> bool:
    """Whether a header card holds this value exactly."""
    if isinstance(value, str):
        return as_text(value).rstrip() == value
    return isinstance(value, int | float) and math.isfinite(value)


def merged(*sources: Mapping[str, Any]) -> fits.Header:
    """Merge headers or dicts, later ones winning, into valid cards without the file's structure."""
    images: dict[Any, str] = {}
    with captured_warnings():
        for source in sources:
            for key, image in _valid_cards(source):
                if key in _COMMENTARY:
                    images[object()] = image
                elif not _STRUCTURE.match(key):
                    images.pop(key.upper(), None)
                    images[key.upper()] = image
        return fits.Header.fromstring("".join(images.values()))


def writable_header(*sources: Mapping[str, Any]) -> fits.Header:
    """As `merged`, for a file of new pixels: cards that describe the old ones are left out."""
    return without_stale(merged(*sources))


def is_wcs(key: str) -> bool:
    return _WCS.match(key) is not None


def without(meta: Any, unwanted: Callable[[str], Any]) -> Any:
    """A copy of a header or a dict, less the upper-case keys for which ``unwanted`` is true."""
    if isinstance(meta, fits.Header):
        kept = [card for card in meta.cards if not unwanted(plain_key(card.keyword))]
        return fits.Header([copy.copy(card) for card in kept])
    return {key: value for key, value in meta.items() if not unwanted(plain_key(key))}


def without_wcs(meta: Any) -> Any:
    """Drop the cards that a WCS object now holds, so that stale ones cannot contradict it."""
    return without(meta, is_wcs)


def without_stale(meta: Any) -> Any:
    """Drop the cards, such as DATAMIN, that stop being true once the pixels change."""
    return without(meta, _STALE.match)


def _valid_cards(source: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each card's keyword and text. One that is beyond repair becomes a comment."""
    if not isinstance(source, fits.Header):
        for key, value in source.items():
            lines = isinstance(value, list | tuple) and str(key).upper() in _COMMENTARY
            cards = (_new_card(key, line) for line in (value if lines else [value]))
            yield from ((card.keyword, card.image) for card in cards)
        return
    for card in source.cards:
        image = "" if card._modified else card._image or ""  # card.image would verify it
        if len(image) == _CARD_LENGTH and _VALID_CARD.fullmatch(image):
            yield card.keyword, image
            continue
        try:
            card.verify("silentfix+exception")
            mended = fits.Card.fromstring(card.image)
            fits.Card(mended.keyword, mended.value)
            if mended.keyword not in _COMMENTARY and "=" not in mended.image:
                raise ValueError("no value indicator")
            yield mended.keyword, mended.image
        except (ValueError, fits.VerifyError):
            comment = "COMMENT " + as_text(card._image or card.keyword).strip()
            yield "COMMENT", comment[:_CARD_LENGTH].ljust(_CARD_LENGTH)


def _new_card(key: Any, value: Any) -> fits.Card:
    comment = ""
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], str):
        value, comment = value
    if isinstance(value, u.Quantity) and value.isscalar:
        value, comment = value.value, f"[{value.unit}]"
    if isinstance(value, np.generic):
        value = value.item()
    if not (value is None or (isinstance(value, int | float) and math.isfinite(value))):
        value = as_text(value)
    name = as_text(key).replace("=", "_").removeprefix("HIERARCH ")
    name = name.upper() if re.fullmatch(r"[\w-]{1,8}", name) else f"HIERARCH {name}"
    try:
        card = fits.Card(name, value, as_text(comment))
        fits.Card.fromstring(card.image).verify("exception")
    except (ValueError, fits.VerifyError):
        card = fits.Card("COMMENT", as_text(f"{key} = {value}"))
    return card
