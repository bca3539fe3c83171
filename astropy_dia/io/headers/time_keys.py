"""What a header's time keywords mean: which moment, at which place, on which scale and unit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from astropy import units as u
from astropy.utils import iers

from . import dates, instruments, keywords
from .dates import SECONDS_PER_DAY

_MOMENTS = {
    **dict.fromkeys(["BEG", "BEGIN", "START", "STRT", "STR", "OBS"], "start"),
    **dict.fromkeys(["AVG", "MID"], "middle"),
    **dict.fromkeys(["END", "STOP"], "end"),
}
_WORD = re.compile("|".join(["HELIO", "UTC", "TAI", "TDB", "TT", *sorted(_MOMENTS, reverse=True)]))
_FAMILY = re.compile(rf"(?:{_WORD.pattern}|P)?(BMJD|HMJD|BJD|HJD|MJD|JD|DATE)(?:{_WORD.pattern})*")
_PLACES = {"B": "barycentre", "H": "heliocentre"}
TREFPOS = {"barycentre": "BARYCENTER", "heliocentre": "HELIOCENTER", "observatory": "TOPOCENTER"}
_POSITIONS = {"BAR": "barycentre", "SOL": "barycentre", "HEL": "heliocentre"}
#: Table 30 of the FITS standard, as Astropy's scales.
SCALES = {
    **dict.fromkeys(["UTC", "UT", "GMT"], "utc"),
    **dict.fromkeys(["TAI", "IAT", "GPS"], "tai"),
    **dict.fromkeys(["TT", "TDT", "ET"], "tt"),
    **{name: name.lower() for name in ("TDB", "TCB", "TCG", "UT1")},
}
_TAI_MINUS_GPS = 19  # seconds, fixed since 1980
#: The rank of a bare JD or MJD, which some programs write for the start and some for the middle.
LOOSE_RANK = 9
CLOCK_KEYS = {
    "start": ("TIME-OBS", "TIME_OBS", "TIME-BEG", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC"),
    "end": ("TIME-END", "TIME_END", "UTEND", "UT-END", "UTSTOP", "UTC-END"),
}
#: Holds a sentence on how an epoch's time was guessed.
NOTE_KEY = "DIATNOTE"
#: CCDData.read moves these from the header into the WCS.
_MOVED = ("TIMESYS", "TIMEUNIT", "TREFPOS", *keywords.IN_TIME_UNIT)


@dataclass(frozen=True)
class Meaning:
    """``place`` and ``scale`` are None unless the keyword's name gives them."""

    moment: str
    place: str | None = None
    scale: str | None = None
    #: Lower is better: the standard's keywords come before those that programs use loosely.
    rank: int = 0


@lru_cache(maxsize=4096)
def meaning(key: str) -> Meaning | None:
    """Read a name such as MJD-OBS, BJD_TDB or MIDHJD word by word."""
    for entry in (instruments.GENERIC, *instruments.INSTRUMENTS):
        if key in entry.time_keys:
            return Meaning(entry.time_keys[key], rank=2)
    name = re.sub("[-_]", "", key)
    if not (match := _FAMILY.fullmatch(name)):
        return None
    family, words = match[1], _WORD.findall(name.replace(match[1], " ", 1))
    moments = [word for word in words if word in _MOMENTS]
    scale = next((word for word in words if word in SCALES), None)
    place = "heliocentre" if "HELIO" in words else _PLACES.get(family[0])
    if family == "DATE" and not moments and not scale:
        return None  # the day on which the file was written
    if place or name == "JDUTC":
        # Photometry programs write these for mid-exposure.
        moment = "middle" if moments in ([], ["OBS"]) else _MOMENTS[moments[0]]
        scale = scale or ("TDB" if place == "barycentre" else None)
        return Meaning(moment, place, scale, rank=0 if "TDB" in words or "MID" in words else 3)
    if not moments:
        return Meaning("start", None, scale, LOOSE_RANK)
    rank = (2 if moments[0] == "OBS" else 0) + {"MJD": 0, "DATE": 1, "JD": 2}[family]
    return Meaning(_MOMENTS[moments[0]], None, scale, rank)


class TimeCards:
    """A header's values by upper-case keyword, and the conventions that it declares."""

    def __init__(self, meta: Any, wcs: Any = None) -> None:
        self._meta = meta
        # Parsing a card is slow, so each is read only when it is asked for.
        self._names = {keywords.plain_key(name): name for name in meta}
        self._values: dict[str, Any] = {}
        self._moved = dict(self._moved_into(getattr(wcs, "wcs", None)))
        self.instrument = keywords.instrument_of(meta)
        stated = str(self.get("TIMESYS") or self.instrument.time_scale).upper()
        #: TIMESYS without its realisation, as in TT(TAI), and the scale within a name like BJD_TDB.
        self.system = re.sub(r"^[BHM]?JD[-_ (]*|[\s()]*(\(.*)?$", "", stated.strip()) or "TDB"
        position = str(self.get("TREFPOS") or self.get("TIMEREF") or "").upper()
        self.place = _POSITIONS.get(position[:3], "observatory")

    def __iter__(self) -> Iterator[str]:
        return iter(self._moved | self._names)

    def get(self, key: str) -> Any:
        if key in self._names and key not in self._values:
            self._values |= keywords.lookup(self._meta, [key], self._names)
        return self._values.get(key, self._moved.get(key))

    def _moved_into(self, parameters: Any) -> Iterator[tuple[str, Any]]:
        def stated(name: str) -> Any:
            value = getattr(parameters, name, "")
            return value if value == value and value != "" else None

        yield from ((key, value) for key in _MOVED if (value := stated(key.lower())))
        if reference := float(np.nansum(getattr(parameters, "mjdref", 0))):
            yield "MJDREF", reference
        for moment in "OBS", "BEG", "AVG", "END":
            # wcslib makes each of a date and its MJD from the other, and takes no note of zones.
            if not {f"DATE-{moment}", f"MJD-{moment}"} & self._names.keys():
                date, mjd = stated(f"date{moment.lower()}"), stated(f"mjd{moment.lower()}")
                if date and (dates.has_clock(date) or not mjd or mjd % 1 == 0):
                    yield f"DATE-{moment}", date
                if mjd and not (date and (mjd % 1 == 0 or re.search(r":.*[-+Z]", date))):
                    yield f"MJD-{moment}", mjd

    def seconds(self, key: str) -> float | None:
        return keywords.as_seconds(self._meta, key, self.get(key), self.get("TIMEUNIT"))

    def reference(self) -> float | None:
        """The MJD from which TSTART and a time axis count, offset included (FITS 4.0, 9.2.2)."""
        for family, zero in ("MJD", 0), ("JD", dates.MJD_ZERO), ("BJD", dates.MJD_ZERO):
            keys = (f"{family}REF{suffix}" for suffix in ("I", "F", ""))
            whole, part, both = (keywords.as_number(self.get(key)) for key in keys)
            if whole or both:
                start = whole - zero + (part or 0) if whole else (both or 0) - zero
                break
        else:
            date = dates.parse_moment(self.get("DATEREF"), "00:00:00", self.system)
            if date is None:
                return None
            start = date.mjd
        return start + (self.seconds("TIMEOFFS") or self.seconds("TIMEZERO") or 0) / SECONDS_PER_DAY


def on_astropy_scale(mjd: float, system: str) -> tuple[float, str]:
    """The same moment on a scale that Astropy converts without the network."""
    if system == "GPS":
        return mjd + _TAI_MINUS_GPS / SECONDS_PER_DAY, "tai"
    if system == "UT1":
        # Beyond the table that Astropy ships, the two differ by under 0.9 s.
        ahead, status = iers.IERS_B.open().ut1_utc(dates.MJD_ZERO, mjd, return_status=True)
        return mjd - (float(ahead.to_value(u.day)) if status >= 0 else 0), "utc"
    return mjd, SCALES.get(system, "utc")


def is_time_key(key: str) -> bool:
    """Whether the keyword says when the exposure was made, or for how long."""
    others = ("TSTART", "TSTOP", "TELAPSE", "LIVETIME", *keywords.EXPOSURE_KEYS)
    return bool(meaning(key)) or key in (*others, *CLOCK_KEYS["start"], *CLOCK_KEYS["end"])
