"""The time of mid-exposure, from the common header keys and spellings."""

import contextlib
import re
from datetime import datetime
from typing import Any

from astropy.nddata import CCDData

from . import headers

#: Where a time applies, best first.
PLACES = ("barycentre", "heliocentre", "observatory")
_MIDDLE_KEYS = {
    "barycentre": ("BJD_TDB", "BJD-TDB", "BJDTDB", "BJD_MID", "BJD-MID", "BJD"),
    "heliocentre": ("PHJDMID", "HJD_MID", "HJD-MID", "HJDMID", "HJD_UTC", "HJD"),
    "observatory": (
        *("MJD-AVG", "MJD-MID", "MJD_MID", "MJDMID", "EXPMID", "JD-MID", "JD_MID", "JDMID"),
        *("JD_UTC", "DATE-AVG", "DATE-MID", "MIDPOINT"),
    ),
}
_START_KEYS = (
    *("MJD-OBS", "MJD_OBS", "MJDOBS", "MJD-BEG", "EXPSTART", "DATE-BEG", "DATE-OBS", "DATE_OBS"),
    *("DATEOBS", "JD", "JD-OBS", "JD_OBS", "MJD", "OBSMJD", "OBSJD"),
)
_CLOCK_KEYS = ("TIME-OBS", "TIME_OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC")
_WCS_KEYS = {"MJD-AVG": "mjdavg", "DATE-AVG": "dateavg", "MJD-BEG": "mjdbeg", "DATE-BEG": "datebeg"}
_SCALES = ("utc", "tai", "tt", "tdb", "tcb", "tcg")


def mid_exposure(image: CCDData) -> dict[str, tuple[float, str]]:
    """The MJD and its time scale, for each of `PLACES` that the header has a time for."""
    # CCDData.read moves some of these keys from the header into the WCS.
    keys = _WCS_KEYS | {"MJD-OBS": "mjdobs", "DATE-OBS": "dateobs", "TIMESYS": "timesys"}
    parameters = getattr(image.wcs, "wcs", None)
    moved = {key: getattr(parameters, name, "") for key, name in keys.items()}
    wanted = [
        *keys,
        *_START_KEYS,
        *_CLOCK_KEYS,
        *(k for group in _MIDDLE_KEYS.values() for k in group),
    ]
    own = dict(headers.lookup(image.meta, wanted))
    if (
        _date_only(own.get("DATE-OBS", moved["DATE-OBS"]))
        and moved["MJD-OBS"]
        and moved["MJD-OBS"] % 1 == 0
    ):
        moved["MJD-OBS"] = ""  # wcslib makes midnight out of a bare date
    meta = moved | own
    scale = str(meta["TIMESYS"]).strip().lower()
    scale = scale if scale in _SCALES else "utc"

    times = {}
    for place, group in _MIDDLE_KEYS.items():
        if (mjd := _first(meta, group)) is not None:
            times[place] = mjd, "tdb" if place == "barycentre" else scale
    if "observatory" not in times and (start := _first(meta, _START_KEYS)) is not None:
        seconds = headers.positive(image.meta, headers.EXPOSURE_KEYS) or 0
        times["observatory"] = start + seconds / 2 / 86400, scale
    return times


def _date_only(value: Any) -> bool:
    return isinstance(value, str) and ":" not in value


def _first(meta: dict[str, Any], keys: tuple[str, ...]) -> float | None:
    clock = next((str(meta[key]) for key in _CLOCK_KEYS if ":" in str(meta.get(key))), None)
    found = (_as_mjd(meta[key], clock) for key in keys if key in meta)
    return next((mjd for mjd in found if mjd is not None), None)


def _as_mjd(value: Any, clock: str | None) -> float | None:
    """From a Julian date, modified or not, or from a calendar date with its time of day."""
    text = str(getattr(value, "isot", value)).strip()
    old = re.match(r"(\d\d)/(\d\d)/(\d\d)(?!\d)", text)  # FITS before 1999: day/month/year
    text = f"19{old[3]}-{old[2]}-{old[1]}{text[8:]}" if old else text
    if date := re.match(r"(\d{4})[-/](\d\d?)[-/](\d\d?)", text):
        time = re.search(
            r"(\d\d?):(\d\d)(?::(\d\d?(?:\.\d*)?))?", text if ":" in text else clock or ""
        )
        with contextlib.suppress(ValueError):
            day = datetime(int(date[1]), int(date[2]), int(date[3])) - datetime(1858, 11, 17)
            if time:
                return (
                    day.days
                    + (int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3] or 0)) / 86400
                )
        return None
    number = headers.as_number(value)
    if number is None or number < 10_000:
        return None
    return number - 2_400_000.5 if number > 2e6 else number
