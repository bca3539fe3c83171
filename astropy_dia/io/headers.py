"""Facts from headers under their common aliases, and headers that can be written."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

GAIN_KEYS = ("EGAIN", "GAIN", "EFFGAIN", "CCDGAIN", "ATODGAIN", "CELL.GAIN", "GAINA", "GAIN1")
READ_NOISE_KEYS = (
    *("RDNOISE", "READNOISE", "READNOIS", "READ_NOISE", "RON", "RNOISE", "ENOISE"),
    *("CELL.READNOISE", "RDNOISEA", "READNSEA", "ESO DET OUT1 RON"),
)
SATURATION_KEYS = ("SATURATE", "SATURATION", "SATLEVEL", "SATLEV", "MAXLIN", "CELL.SATURATION")
EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "EXP_TIME", "ITIME", "XPOSURE", "TEXPTIME")

#: Present when the file gave no unit, so that the image may be paired with any other.
ASSUMED_UNIT_KEY = "DIAUNIT"
#: How `align` brought the image to its grid.
ALIGNMENT_KEY = "DIAALIGN"

_STRUCTURE = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BZERO|BSCALE|BLANK|CHECKSUM|DATASUM"
    r"|EXTNAME|EXTVER|INHERIT|END)$"
)
_WCS = re.compile(
    r"(WCSAXES|(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+|(CD|PC)\d{6}"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)|(LON|LAT)POLE|(CPDIS|CPERR|DP|D2IM|D2IMDIS|D2IMERR)\d.*)$"
)
_UNIT_WORDS = {
    r"adus?|dns?|counts?|cts?|data ?(value|number)s?": "adu",
    r"electrons?|e-?|el": "electron",
    r"s|secs?|seconds?": "s",
    r"nanomagg(y|ie|ies)|nmgy": "nmgy",
}


def lookup(meta: Mapping[str, Any], keys: Iterable[str]) -> Iterator[tuple[str, Any]]:
    """The keys that are present, whatever their case, with their values."""
    names = {str(name).upper().removeprefix("HIERARCH "): name for name in meta}
    for key in keys:
        if key in names:
            with contextlib.suppress(fits.VerifyError):
                yield key, meta[names[key]]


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
    """The first positive number among these keys."""
    numbers = (as_number(value) for _, value in lookup(meta, keys))
    return next((number for number in numbers if number and number > 0), None)


def was_resampled(meta: Mapping[str, Any]) -> bool:
    return "resampled" in str(meta.get(ALIGNMENT_KEY, ""))


def parse_unit(text: Any) -> u.UnitBase | None:
    """A BUNIT value as people spell it, or None if it is absent or means nothing known."""
    if not isinstance(text, str) or not text.strip():
        return None
    parts = [part.strip() for part in text.split("/")]
    for pattern, name in _UNIT_WORDS.items():
        parts = [name if re.fullmatch(pattern, part, re.IGNORECASE) else part for part in parts]
    spelled = "/".join(parts)
    recased = spelled.lower().replace("mjy/sr", "MJy/sr").replace("jy", "Jy")
    for candidate in (spelled, recased):
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            return u.Unit(candidate)
    return None


def as_text(value: Any) -> str:
    """Text that FITS can hold: other than printable ASCII becomes backslash escapes."""
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), str(value))


def is_plain(value: Any) -> bool:
    """Whether a header card holds this value exactly."""
    if isinstance(value, str):
        return as_text(value).rstrip() == value
    return isinstance(value, int | float) and math.isfinite(value)


def writable_header(*sources: Mapping[str, Any]) -> fits.Header:
    """Merge headers or dicts, later ones winning, into valid cards without the file's structure."""
    header = fits.Header()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for source in sources:
            for card in _valid_cards(source):
                key = card.keyword
                if _STRUCTURE.match(key):
                    continue
                if key not in ("", "COMMENT", "HISTORY") and key in header:
                    del header[key]
                header.append(card, useblanks=False, end=True)
    return header


def is_wcs(key: str) -> bool:
    return _WCS.match(key) is not None


def without_wcs(header: fits.Header) -> fits.Header:
    """Drop the cards that a WCS object now holds, so that stale ones cannot contradict it."""
    return fits.Header([card for card in header.cards if not is_wcs(card.keyword)])


def _valid_cards(source: Mapping[str, Any]) -> Iterator[fits.Card]:
    if not isinstance(source, fits.Header):
        for key, value in source.items():
            lines = isinstance(value, list | tuple) and str(key).upper() in ("COMMENT", "HISTORY")
            yield from (_new_card(key, line) for line in (value if lines else [value]))
        return
    for card in source.cards:
        try:
            card.verify("silentfix+exception")
            copy = fits.Card.fromstring(card.image)
            fits.Card(copy.keyword, copy.value)
            if copy.keyword not in ("", "COMMENT", "HISTORY") and "=" not in copy.image:
                raise ValueError("no value indicator")
            yield copy
        except (ValueError, fits.VerifyError):
            yield fits.Card("COMMENT", as_text(card._image or card.keyword).strip()[:72])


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
