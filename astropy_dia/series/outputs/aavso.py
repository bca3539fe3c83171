"""Light curves in the formats of the American Association of Variable Star Observers."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.timeseries import TimeSeries

from ... import __version__
from ...calibration.bands import BANDS, band_of, for_filter
from ...errors import InputError, warn
from ...io.headers.dates import MJD_ZERO
from ...io.kinds import PathLike
from ...io.saving import atomic
from ..inputs.barycentre import in_scale
from .source_list import check_curves

FIELDS = "NAME,DATE,MAG,MERR,FILT,TRANS,MTYPE,CNAME,CMAG,KNAME,KMAG,AMASS,GROUP,CHART,NOTES"
#: The format's codes for filters. CV and CR are unfiltered, on the V or R scale; TB, TG and TR
#: are a colour camera's channels; O is any other.
FILTERS = (
    *(*"UBVRIJHKO", "SU", "SG", "SR", "SI", "SZ", "ZS", "Y", "CV", "CR", "CBB", "TB", "TG", "TR"),
    *("HA", "HAC", "STU", "STV", "STB", "STY", "STHBW", "STHBN", "MA", "MB", "MI"),
)
#: The longest names that the format takes, of a star and of a check star or a chart.
NAME_LENGTH, LABEL_LENGTH = 30, 20
NOTES = "difference imaging"


def write_aavso(
    curves: TimeSeries,
    path: PathLike,
    observer: str,
    *,
    names: Mapping[int | str, str] | None = None,
    filter: str | Mapping[str, str] | None = None,
    check: int | str | None = None,
    chart: str = "na",
    planet: str | None = None,
    overwrite: bool = False,
) -> None:
    """Save magnitudes and limits in AAVSO's extended format, as ensemble photometry.

    Flagged points are left out. A point without a detection is reported as fainter than its
    ``mag_limit``.

    Parameters
    ----------
    curves : `~astropy.timeseries.TimeSeries`
        From `light_curves`, with a zero point.
    path : path-like
        The text file to write.
    observer : str
        Your AAVSO observer code.
    names : dict, optional
        The sources to report, by ``id``, each with the name under which AAVSO knows it. By
        default all are reported, under their ``id``.
    filter : str or dict, optional
        AAVSO's code, such as "V", "SR" or "CV", or a dict with one for each of the frames'
        filters. By default it follows from the filter's name.
    check : int or str, optional
        The ``id`` of a constant star, whose magnitude is reported beside each point.
    chart : str
        The chart or the catalogue from which the comparison stars come.
    planet : str, optional
        An exoplanet's name. The file is then in AAVSO's exoplanet format, and holds the relative
        flux of the first source, which needs no zero point.
    overwrite : bool
        Whether to replace an existing file.

    Notes
    -----
    Dates are Julian dates in UTC at the observatory, or heliocentric ones if the frames give no
    other. A magnitude is reported as transformed if the source's colour was known and applied.

    Examples
    --------
    >>> from astropy_dia import datasets, light_curves, write_aavso
    >>> series = datasets.simulate_series(frames=3, shape=(128, 128), stars=100)
    >>> curves = light_curves(series.images, series.variables, zero_point=25.0)
    >>> write_aavso(curves, "aavso.txt", "ABC", names={0: "RR Lyr"}, filter="V")
    """
    check_curves(curves, "write_aavso")
    if "mag" not in curves.colnames and planet is None:
        raise InputError("AAVSO takes magnitudes. Give light_curves a zero_point or a catalog.")
    if not re.fullmatch(r"[A-Za-z0-9]{1,5}", str(observer)):
        raise InputError(f"observer must be an AAVSO code of up to five letters, not {observer!r}.")
    known = dict.fromkeys(curves["id"].tolist())
    for key in (*(names or ()), *([] if check is None else [check])):
        if key not in known:
            raise InputError(f"There is no source {key!r}. The first ones are {list(known)[:5]}.")
    names = {key: str(key) for key in known} if names is None else names
    own = {key: _text(name, NAME_LENGTH) for key, name in names.items() if key != check}
    if planet is None:
        check_name = "na" if check is None else _text(names.get(check, check), LABEL_LENGTH)
        lines = _extended(curves, own, filter, check, check_name, _text(chart, LABEL_LENGTH))
    else:
        lines = _transit(curves, own, filter, _text(planet, NAME_LENGTH))
    kind = "EXTENDED" if planet is None else "EXOPLANET"
    start = f"#TYPE={kind}", f"#OBSCODE={observer.upper()}", f"#SOFTWARE=astropy_dia {__version__}"
    with atomic(Path(path).expanduser(), overwrite) as scratch:
        scratch.write_text("\n".join([*start, "#DELIM=,", *lines]) + "\n", "ascii")


def _extended(
    curves: TimeSeries, names: dict[Any, str], filter: Any, check: Any, check_name: str, chart: str
) -> list[str]:
    (kind, dates), ids, frames = _dates(curves), curves["id"].tolist(), curves["frame"].tolist()
    mag, error, limit = (np.asarray(curves[key], float) for key in ("mag", "mag_err", "mag_limit"))
    good = np.flatnonzero((np.asarray(curves["flags"]) == 0) & np.isfinite(limit))
    filters, airmass = _optional(curves, "filter", ""), _optional(curves, "airmass", None)
    codes = {name: filter_code(name, filter) for name in set(filters)}
    checks = {frames[row]: mag[row] for row in good if ids[row] == check}
    lines, transformed = [], np.isfinite(_optional(curves, "color", np.nan))
    for row in (row for row in good if ids[row] in names):
        shown = _number(mag[row]) if np.isfinite(mag[row]) else f"<{limit[row]:.3f}"
        lines.append(
            f"{names[ids[row]]},{dates[row]:.6f},{shown},{_number(error[row])},"
            f"{codes[filters[row]]},{'YES' if transformed[row] else 'NO'},"
            f"STD,ENSEMBLE,na,{check_name},"
            f"{_number(checks.get(frames[row]))},{_number(airmass[row])},na,{chart},{NOTES}"
        )
    if names and not lines:
        warn("Every point is flagged, so the AAVSO file reports none. See the flags column.")
    return [f"#DATE={kind}", "#OBSTYPE=CCD", f"#{FIELDS}", *lines]


def _transit(curves: TimeSeries, names: dict[Any, str], filter: Any, planet: str) -> list[str]:
    """The first source's unflagged points, in the format of the exoplanet database."""
    if not names:
        raise InputError("There is no source to report. Give the planet's star as a position.")
    key, star = next(iter(names.items()))
    star = re.sub(r" ?[b-h]$", "", planet) if star.isdigit() else star
    if not len(rows := curves[(curves["id"] == key) & (curves["flags"] == 0)]):
        raise InputError(f"Every point of {star} is flagged. See the flags column.")
    if len(filters := set(_optional(rows, "filter", ""))) > 1:
        raise InputError("AAVSO takes a transit in one filter. Pick its rows by curves['filter'].")
    if not (seconds := rows.meta.get("exposure")):
        raise InputError("AAVSO needs the exposure time. Set curves.meta['exposure'], in seconds.")
    code = filter_code(filters.pop(), filter)
    kind, dates = ("BJD", rows["bjd_tdb"]) if "bjd_tdb" in rows.colnames else _dates(rows)
    flux, error = (np.asarray(rows[name], float) for name in ("flux", "flux_err"))
    known = "airmass" in rows.colnames
    columns = [dates, flux / np.median(flux), error / np.median(flux)]
    columns += [rows["airmass"]] if known else []
    header = {"DATE_TYPE": kind + ("_TDB" if kind == "BJD" else "_UTC"), "OBSTYPE": "CCD"}
    header |= {"STAR_NAME": star, "EXOPLANET_NAME": planet}
    header |= {"BINNING": rows.meta.get("binning", "1x1"), "EXPOSURE_TIME": f"{seconds:g}"}
    header |= {"FILTER": code, "DETREND_PARAMETERS": "AIRMASS" * known}
    header |= {"MEASUREMENT_TYPE": "Rnflux", "NOTES": NOTES}
    return [
        *(f"#{key}={value}" for key, value in header.items()),
        "#DATE,DIFF,ERR" + ",DETREND_1" * known,
        *(",".join(f"{v:.7f}".replace("nan", "na") for v in row) for row in np.transpose(columns)),
    ]


def _optional(curves: TimeSeries, name: str, otherwise: Any) -> list[Any]:
    return curves[name].tolist() if name in curves.colnames else [otherwise] * len(curves)


def filter_code(name: str, given: str | Mapping[str, str] | None) -> str:
    code = for_filter(given, name)
    if code is None:
        spelled, band = name.upper() if len(name) > 1 else name, band_of(name)
        code = spelled if spelled in FILTERS else band and BANDS[band][1]
    if code not in FILTERS:
        raise InputError(
            f"AAVSO has no code for the filter {code or name!r}. Give filter=, or "
            f"--aavso-filter in a shell, one of {', '.join(FILTERS)}."
        )
    return code


def _dates(curves: TimeSeries) -> tuple[str, Any]:
    place = curves.meta.get("time_reference", "observatory")
    if "mjd_utc" in curves.colnames:
        return "JD", np.asarray(curves["mjd_utc"]) + MJD_ZERO
    if place not in ("observatory", "heliocentre"):
        raise InputError(
            f"AAVSO takes times at the observatory or the heliocentre, and these are by {place}. "
            "Give the frames MJD-OBS or DATE-OBS."
        )
    return "JD" if place == "observatory" else "HJD", in_scale(curves["time"], "utc").jd


def _number(value: float | None) -> str:
    return f"{value:.4f}" if value is not None and np.isfinite(value) else "na"


def _text(value: Any, length: int) -> str:
    """The format has no quoting, so a name that would break its line is refused, not altered."""
    text = str(value).strip()
    if not re.fullmatch(rf"(?![#=@+-])[ -+\--~]{{1,{length}}}", text):
        raise InputError(
            f"{text!r} cannot go into an AAVSO file, whose names are up to {length} ASCII "
            "characters without a comma, and start with none of # = @ + -. Give another in names."
        )
    return text
