"""What a filter's name means: for grouping frames, for a catalogue's column, and for AAVSO."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..io.headers import keywords

FILTER_KEYS = (
    *("FILTER", "FILTERS", "FILTNAM", "FILTNAME", "FILTER1", "FILTER2", "FILT", "BAND"),
    *("FPA.FILTER", "INSFLNAM", "ESO INS FILT1 NAME"),
)
#: Each band's own spellings, as one word, and its code at AAVSO. Case matters: R is Cousins's band
#: and r is Sloan's.
BANDS = {
    **{band: (rf"{band}[cjCJ]?", band) for band in "UBVRIJH"},
    "K": ("K[sS]?", "K"),
    **{band: (rf"z?{band}(p1?|s)?|S{band.upper()}", f"S{band.upper()}") for band in "ugriz"},
    "y": ("y(p1?)?|Y", "Y"),
    "G": ("G", None),
    "Ha": (r"(?i:ha|halpha)\d*", "HA"),
    **{f"st{band}": (f"ST{band.upper()}", f"ST{band.upper()}") for band in "uvby"},
}
#: The name of a system settles the letter's case, however that is written.
_SYSTEMS = {
    "sloan|sdss|hsc|ps1|panstarrs|ztf|decam|des|lsst|gunn|skymapper": str.lower,
    "johnson|cousins|bessell?|harris|kron|2mass|mko": str.upper,
    "stro+e?mgren": lambda letter: f"st{letter.lower()}",
}
#: Beside these words, a letter names no broad band.
_NARROW = re.compile(r"beta|gamma|cont|narrow|\bnb|\boff\b", re.IGNORECASE)


def filter_name(meta: Mapping[str, Any]) -> str:
    """The filter as the header spells it, with the second wheel's if there are two."""
    if wheels := keywords.instrument_of(meta).filter_wheels:
        names = [str(name).strip() for _, name in keywords.lookup(meta, wheels) if name]
        return " ".join([name for name in names if not name.startswith("CLEAR")] or names[:1])
    found = dict(keywords.lookup(meta, FILTER_KEYS))
    pair = [key for key in ("FILTER1", "FILTER2") if key in found]
    keys = pair if pair and next(iter(found)) in pair else list(found)[:1]
    return " ".join(str(found[key]).strip() for key in keys if found[key] is not None).strip()


def band_of(name: str) -> str | None:
    """The key of `BANDS` that a filter's name stands for: "r" for "SDSS-R", "V" for "Johnson V"."""
    name = re.sub(r"(?i)(?<![a-z])h[\s_-]*(alpha|a)(?![a-z])", "Ha", name)
    if _NARROW.search(name):
        return None
    spell = None
    for system, rule in _SYSTEMS.items():
        name, count = re.subn(system, " ", name, flags=re.IGNORECASE)
        spell = spell or (rule if count else None)
    words = re.findall(r"[A-Za-z]+\d*", name)
    found = {
        spell(word) if spell and len(word) == 1 else band
        for word in words
        for band, (spellings, _) in BANDS.items()
        if re.fullmatch(spellings, word) or (spell and len(word) == 1)
    } & BANDS.keys()
    return "Ha" if "Ha" in found else found.pop() if len(found) == 1 else None


def filter_key(name: str) -> str:
    """Equal for two spellings of one filter."""
    words = re.findall(r"[^\s_-]+", name)
    return band_of(name) or " ".join(w if len(w.rstrip("'")) == 1 else w.lower() for w in words)


def for_filter(option: Any, name: str) -> Any:
    """An option that may be a dict by filter."""
    if not isinstance(option, Mapping):
        return option
    wanted = filter_key(name)
    return next((value for key, value in option.items() if filter_key(str(key)) == wanted), None)


def check_keys(name: str, option: Any, filters: list[str]) -> None:
    """Refuse a dict by filter with a key that matches no frame."""
    for key in option if isinstance(option, Mapping) else ():
        if filter_key(str(key)) not in map(filter_key, filters):
            raise InputError(
                f"{name} names the filter {key!r}, and the frames are in "
                f"{', '.join(map(repr, filters))}. Use their spelling."
            )


def differ(one: str, other: str) -> bool:
    """Whether two filters are known to be of different bands."""
    return len({band_of(one), band_of(other)} - {None}) > 1
