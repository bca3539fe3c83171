"""Finding the positions, magnitudes and colours of standard stars in a catalogue."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.headers import keywords
from ..io.positions.files import read_file
from ..io.positions.reading import read_positions

FILTER_KEYS = (
    *("FILTER", "FILTERS", "FILTNAM", "FILTNAME", "FILTER1", "FILTER2", "FILT", "BAND"),
    *("FPA.FILTER", "INSFLNAM", "ESO INS FILT1 NAME"),
)
#: Catalogues write -999, 99 and the like for a magnitude that they lack.
PLAUSIBLE_MAGNITUDES = (-30.0, 40.0)
#: Errors beyond this are such placeholders too.
LARGEST_ERROR = 5.0

#: How VizieR, MAST, SDSS, SkyMapper, 2MASS and SIMBAD name a band's column, best first.
_MAGNITUDE_NAMES = (
    *("{}mag", "{}_mag", "{}'mag", "{}pmag", "{}cmag", "mag_{}", "{}MeanPSFMag", "{}PSFMag"),
    *("psfMag_{}", "{}_psf", "{}PSF", "FLUX_{}", "{}"),
)
_ARCHIVE_NAMES = {
    "G": "phot_g_mean_mag",
    "BP": "phot_bp_mean_mag",
    "RP": "phot_rp_mean_mag",
    "J": "j_m",
    "H": "h_m",
    "K": "k_m",
}
_ERROR_NAMES = ("e_{}", "{}_err", "{}Err", "{}err", "{}_error", "err_{}", "{}sigcom")
#: The case matters: R is Cousins's band and r is Sloan's.
_BAND = re.compile(r"(?:z|ztf|sdss)?([ugrizy])[ps]?|([UBVRIJHKG])[cjsC]?|S([UGRIZ])")
_MAST_POSITIONS = {"raMean": "ra", "decMean": "dec", "raStack": "ra", "decStack": "dec"}


@dataclass(frozen=True)
class Standards:
    """Stars of known magnitude, in pixels. A colour that is not known is NaN."""

    x: Array
    y: Array
    mag: Array
    mag_err: Array
    color: Array | None
    column: str
    color_name: str | None


def filter_name(meta: Mapping[str, Any]) -> str:
    """The filter as the header spells it, with the second wheel's if there are two."""
    found = dict(keywords.lookup(meta, FILTER_KEYS))
    wheels = [key for key in ("FILTER1", "FILTER2") if key in found]
    keys = wheels if wheels and next(iter(found)) in wheels else list(found)[:1]
    return " ".join(str(found[key]).strip() for key in keys if found[key] is not None).strip()


def standard_band(name: str) -> str | None:
    """The band that a filter's name stands for: "r" for "SDSS r'", "V" for "Johnson V"."""
    for word in re.findall(r"[A-Za-z]+\d*", name):
        if match := _BAND.fullmatch(word):
            return match[1] or match[2] or match[3].lower()
    return None


def read_standards(
    catalog: Any, wcs: Any, *, filter: str = "", band: str | None = None, color: str | None = None
) -> Standards:
    """From a table or its file. ``filter`` is the image's, and serves where ``band`` is None."""
    table = _as_columns(catalog)
    column = _magnitude_column(table, band, filter)
    mag = _numbers(table, column, *PLAUSIBLE_MAGNITUDES)
    spellings = [pattern.format(column) for pattern in _ERROR_NAMES]
    spellings.append(column.replace("psfMag_", "psfMagErr_").replace("mag_", "magerr_"))
    error_column = next((name for name in spellings if name in table and name != column), None)
    error = _numbers(table, error_column, 0, LARGEST_ERROR) if error_column else 0 * mag
    colors = None if color is None else _colors(table, color)

    known = np.isfinite(mag)
    if not known.any():
        raise InputError(f"Column {column!r} of the catalogue holds no magnitudes. Choose a band.")
    rows = {_MAST_POSITIONS.get(name, name): values[known] for name, values in table.items()}
    places = read_positions(rows, wcs)
    return Standards(
        places.x,
        places.y,
        mag[known],
        np.nan_to_num(error[known]),
        None if colors is None else colors[known],
        column,
        color,
    )


def _as_columns(catalog: Any) -> dict[str, Any]:
    if isinstance(catalog, str | os.PathLike):
        catalog = read_file(Path(catalog).expanduser())
    # VizieR answers with a list of tables, one for each catalogue that was asked for.
    if isinstance(catalog, list) and len(catalog) == 1:
        catalog = catalog[0]
    if isinstance(catalog, list) or not hasattr(catalog, "keys"):
        raise InputError(
            "catalog must be one table of stars with their positions and magnitudes, or its file."
        )
    columns = {str(name): catalog[name] for name in list(catalog.keys())}
    return {
        name: values if hasattr(values, "shape") else np.asarray(values)
        for name, values in columns.items()
    }


def _band_column(table: dict[str, Any], band: str) -> str | None:
    spellings = [*(pattern.format(band) for pattern in _MAGNITUDE_NAMES), _ARCHIVE_NAMES.get(band)]
    # A bare y is a position.
    return next((name for name in spellings if name in table and name != "y"), None)


def _magnitude_column(table: dict[str, Any], band: str | None, filter: str) -> str:
    likely = [
        name
        for name in table
        if "mag" in name.lower().replace("image", "")
        and not re.search(r"^[a-z]_.*mag$(?<!_mag)|^e_|err|sig|std|npt", name, re.IGNORECASE)
    ]
    choices = f"Give band= one of its columns: {', '.join(likely or table)}."
    if band is not None:
        if found := _band_column(table, str(band)):
            return found
        raise InputError(f"The catalogue has no magnitudes in {band!r}. {choices}")
    own = standard_band(filter)
    plain = next((name for name in table if name.lower() in ("mag", "magnitude")), None)
    if found := plain or (own and _band_column(table, own)):
        return found
    if len(likely) == 1:
        return likely[0]
    image = f"the image's filter, {filter!r}" if filter else "an image that names no filter"
    raise InputError(f"It is not clear which of the catalogue's columns suits {image}. {choices}")


def _colors(table: dict[str, Any], color: str) -> Array:
    if color in table:
        return _numbers(table, color, *PLAUSIBLE_MAGNITUDES)
    columns = [_band_column(table, band.strip()) for band in str(color).split("-")]
    if len(columns) != 2 or None in columns:
        raise InputError(
            f"The catalogue has no colour {color!r}. Name one of its columns, or two of its "
            "bands as in 'B-V' or 'g-r'."
        )
    blue, red = (_numbers(table, str(name), *PLAUSIBLE_MAGNITUDES) for name in columns)
    return blue - red


def _numbers(table: dict[str, Any], name: str, low: float, high: float) -> Array:
    """A column's values, with NaN for empty cells and for placeholders."""
    column = table[name]
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind not in "iuf":
        values = np.array([keywords.as_number(text) for text in values.astype(str).tolist()], float)
    missing = np.asarray(getattr(column, "mask", False))
    missing = missing if missing.dtype == bool else np.array(False)  # in pandas, mask is a method
    return np.where(~(missing | (values < low) | (values > high)), values.astype(float), np.nan)
