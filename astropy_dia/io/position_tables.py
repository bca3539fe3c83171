"""Finding the positions and names among a table's columns."""

import re
import warnings
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle, SkyCoord

from ..core.arrays import Array
from ..errors import InputError

_ROLES = {
    "x": r"x(pix|pixel|pos|centroid|fit|0|init|image|center|centre)?",
    "y": r"y(pix|pixel|pos|centroid|fit|0|init|image|center|centre)?",
    "ra": r"(ra|rightascension|alpha)(j2000|icrs|2000)?(deg|degrees|hms|hours|h)?",
    "dec": r"(dec|de|decl|declination|delta)(j2000|icrs|2000)?(deg|degrees|dms)?",
    "name": r"id|name|star|starid|source|sourceid|object|objectid|target|label",
}


def _plain(name: Any) -> str:
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*[)\]]", "", str(name).lower()))


def role(name: Any) -> str | None:
    """What a column of this name holds: "x", "y", "ra", "dec", "name" or nothing known."""
    return next(
        (key for key, pattern in _ROLES.items() if re.fullmatch(pattern, _plain(name))), None
    )


def coordinates_of(table: Any, has_wcs: bool) -> tuple[Any, Array | None]:
    """Rows of (x, y) or a SkyCoord, and the names. The sky wins if the image has a WCS."""
    keys = list(getattr(table, "colnames", None) or table.keys())
    found = {role(key): key for key in reversed(keys)}
    names = np.asarray(table[found["name"]]) if "name" in found else None
    if names is not None and names.dtype.kind in "SO":
        names = names.astype(str)
    sky = next((table[key] for key in keys if isinstance(table[key], SkyCoord)), None)
    on_pixels = "x" in found and "y" in found
    if has_wcs or not on_pixels:
        if sky is not None:
            return sky, names
        if "ra" in found and "dec" in found:
            return _sky(table, found["ra"], found["dec"]), names
    if not on_pixels:
        raise InputError(f"The positions have the columns {keys}. Name two x and y, or ra and dec.")
    # Source Extractor counts pixels from one.
    origin = _plain(found["x"]) == "ximage"
    return np.column_stack([_numbers(table, found[axis]) - origin for axis in "xy"]), names


def _numbers(table: Any, key: str) -> Array:
    column = table[key]
    if np.any(getattr(column, "mask", False) is not False and np.ma.getmaskarray(column)):
        raise InputError(f"Column {key!r} has empty cells. Fill or remove those rows.")
    values = np.asarray(column)
    if values.dtype.kind in "iuf":
        return values.astype(float)
    texts = values.astype(str).tolist()
    commas = [text.strip() for text in texts if "," in text and "." not in text]
    if commas and all(re.fullmatch(r"[1-9]\d?,\d{3}", text) for text in commas):
        raise InputError(
            f"{commas[0]!r} in column {key!r} could hold a decimal or a thousands comma. "
            "Use a point."
        )
    return np.array([_number(text, key, row) for row, text in enumerate(texts, 1)])


def _number(text: str, key: str, row: int) -> float:
    digits = text.strip().strip("'°")
    try:
        return float(digits.replace(",", "" if "." in digits.rpartition(",")[2] else "."))
    except ValueError:
        raise InputError(
            f"{text!r}, row {row} of {key!r}, is not a number. Mend that row."
        ) from None


def _sky(table: Any, ra: str, dec: str) -> SkyCoord:
    in_hours = re.search(r"hms|hour|[^a-z]h\b", str(ra).lower()) is not None
    longitude = _degrees(table, ra, u.hourangle if in_hours else u.deg, u.hourangle)
    latitude = _degrees(table, dec, u.deg, u.deg)
    if not np.all((np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)):
        raise InputError(f"Columns {ra!r} and {dec!r} leave the sky. Check their order and units.")
    return SkyCoord(longitude, latitude, unit="deg")


def _degrees(table: Any, key: str, decimal: u.UnitBase, sexagesimal: u.UnitBase) -> Array:
    values = np.asarray(table[key])
    if values.dtype.kind in "iuf":
        return Angle(_numbers(table, key), getattr(table[key], "unit", None) or decimal).deg
    angles = []
    for row, text in enumerate(values.astype(str).tolist(), 1):
        if not re.search(r"\d[\s:hd°]+\d", text):
            angles.append(Angle(_number(text, key, row), decimal).deg)
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                angles.append(Angle(text.strip().replace(",", "."), sexagesimal).deg)
        except (ValueError, Warning):
            raise InputError(
                f"{text!r}, row {row} of {key!r}, is not an angle. Write it as 12:34:56.7."
            ) from None
    return np.array(angles)
