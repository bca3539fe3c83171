"""Finding the positions, magnitudes and colours of standard stars in a catalogue."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Shape
from ..errors import InputError, warn
from ..io.headers import keywords
from ..io.headers.wcs import has_sky
from ..io.positions.columns import role
from ..io.positions.files import read_file
from ..io.positions.reading import read_positions
from .bands import band_of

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
#: What marks a column as a magnitude, and as its error, however it is spelled.
_MAGNITUDE = re.compile(r"mag(nitude)?s?|mean|psf", re.IGNORECASE)
_ERROR = re.compile(r"^e[_ ]|(?<![a-z])e$|err(or)?|sig(ma)?|unc(ertainty)?", re.IGNORECASE)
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
    #: Each one's name, or else its row; and "star" or "galaxy", or nothing if that is not known.
    names: Array
    kinds: Array
    on_sky: bool

    def within(self, shape: Shape) -> Array:
        return (self.x >= 0) & (self.x < shape[1]) & (self.y >= 0) & (self.y < shape[0])


def read_standards(
    catalog: Any, wcs: Any, *, filter: str = "", band: str | None = None, color: str | None = None
) -> Standards:
    """From a table or its file. ``filter`` is the image's, and serves where ``band`` is None.

    Objects with no magnitude in that band are kept, with NaN, so that they can still be named.
    """
    table = {_MAST_POSITIONS.get(name, name): v for name, v in _as_columns(catalog).items()}
    column = _magnitude_column(table, band, filter)
    mag = _numbers(table, column, *PLAUSIBLE_MAGNITUDES)
    if not np.isfinite(mag).any():
        raise InputError(f"Column {column!r} of the catalogue holds no magnitudes. Choose a band.")
    error_column = _error_column(table, column)
    error = _numbers(table, error_column, 0, LARGEST_ERROR) if error_column else 0 * mag
    colors = None if color is None else _colors(table, color)

    axes = {name: role(name) for name in table if role(name) not in (None, "name")}
    on_sky = has_sky(wcs) and set(axes.values()) != {"x", "y"}
    wanted = ("ra", "dec") if on_sky else ("x", "y")
    blank = [_blank(table[name]) for name, axis in axes.items() if axis in wanted]
    rows = np.flatnonzero(~np.any([np.zeros(len(mag), bool), *blank], axis=0))
    places = read_positions({name: values[rows] for name, values in table.items()}, wcs)
    names = np.char.add("row ", rows.astype(str)) if places.names is None else places.names
    kinds = np.asarray(table.get("kind", [""] * len(mag))).astype(str)[rows]
    return Standards(
        *(places.x, places.y, mag[rows], np.nan_to_num(error[rows])),
        *(None if colors is None else colors[rows], column, color),
        *(names.astype(str), kinds, on_sky),
    )


def listed_colors(positions: Any, color: str) -> Array | None:
    """Return the colours in a table of positions or in its file, or None if it has none."""
    with suppress(InputError):
        table = _as_columns(positions)
        plain = next((name for name in table if name.lower() in ("color", "colour")), color)
        return _colors(table, color if color in table else plain)
    return None


def _blank(column: Any) -> Array:
    values = np.asarray(getattr(column, "unmasked", column))
    empty = np.isin(np.char.strip(values.astype(str)), ["", "--", "nan", "NaN", "null"])
    masked = np.asarray(getattr(column, "mask", False))
    return empty | (masked if masked.dtype == bool else False)  # in pandas, mask is a method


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


def _band_in(name: str) -> str | None:
    """The band of a column such as "V mag", "VMAG" or "Johnson_V", or of its error."""
    letters = _MAGNITUDE.sub(" ", _ERROR.sub(" ", name))
    if role(name) or len(re.findall(r"(?<![A-Za-z])[A-Za-z](?![A-Za-z])", letters)) > 1:
        return None  # a position, or a colour
    alone = letters.strip(" _")
    return band_of(alone.upper() if alone in tuple("bvjhk") else letters)


def _band_column(table: dict[str, Any], band: str) -> str | None:
    spellings = [*(pattern.format(band) for pattern in _MAGNITUDE_NAMES), _ARCHIVE_NAMES.get(band)]
    # A bare y is a position.
    exact = [name for name in spellings if name in table and name != "y"]
    wanted = band_of(band)
    others = [name for name in _magnitude_names(table) if wanted and _band_in(name) == wanted]
    return next(iter(exact + others), None)


def _magnitude_names(table: dict[str, Any]) -> list[str]:
    return [
        name
        for name in table
        if not _ERROR.search(name)
        and not re.search(r"^[a-z]_.*mag$(?<!_mag)|std|npt|flag|flux|nobs", name, re.IGNORECASE)
        and ("mag" in name.lower().replace("image", "") or _band_in(name))
    ]


def _error_column(table: dict[str, Any], column: str) -> str | None:
    def letters(name: str) -> str:
        return re.sub(r"[\W_]", "", _MAGNITUDE.sub("", _ERROR.sub("", name)))

    exact = [pattern.format(column) for pattern in _ERROR_NAMES]
    alike = [name for name in table if _ERROR.search(name) and letters(name) == letters(column)]
    return next((name for name in exact + alike if name in table), None)


def _magnitude_column(table: dict[str, Any], band: str | None, filter: str) -> str:
    likely = _magnitude_names(table)
    choices = f"Give band= one of its columns: {', '.join(likely or table)}."
    if band is not None:
        if found := _band_column(table, str(band)):
            return found
        raise InputError(f"The catalogue has no magnitudes in {band!r}. {choices}")
    own = band_of(filter)
    plain = next((name for name in table if name.lower() in ("mag", "magnitude")), None)
    if found := plain or (own and _band_column(table, own)):
        return found
    # In capitals, RMAG may be Sloan's r as well as Cousins's R.
    capitals = [name for name in likely if own and name.isupper() and _band_in(name) == own.upper()]
    if len(only := capitals or likely) == 1:
        if filter and _band_in(only[0]):
            warn(
                f"The catalogue's column {only[0]!r} may be of another band than the filter "
                f"{filter!r}. The magnitudes are on its scale; confirm that with band=."
            )
        return only[0]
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
