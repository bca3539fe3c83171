"""A transit in the format of AAVSO's exoplanet database."""

import numpy as np
from astropy.timeseries import TimeSeries

from ...errors import InputError
from ..inputs.barycentre import in_scale


def report(rows: TimeSeries, star: str, planet: str, code: str) -> list[str]:
    """The lines that follow the observer's, for one star's unflagged rows in one filter."""
    if not len(rows):
        raise InputError(f"Every point of {star} is flagged. See the flags column.")
    seconds = rows.meta.get("exposure")
    if not seconds:
        raise InputError("AAVSO needs the exposure time. Set curves.meta['exposure'], in seconds.")
    place = rows.meta.get("time_reference", "observatory")
    if "bjd_tdb" in rows.colnames:
        kind, dates = "BJD_TDB", np.asarray(rows["bjd_tdb"])
    elif place in ("observatory", "heliocentre"):
        kind, dates = "H" * (place != "observatory") + "JD_UTC", in_scale(rows["time"], "utc").jd
    else:
        raise InputError("A transit needs the frames' times. Give them MJD-OBS or DATE-OBS.")
    flux, error = (np.asarray(rows[name], float) for name in ("flux", "flux_err"))
    known = "airmass" in rows.colnames
    columns = [dates, flux / np.median(flux), error / np.median(flux)]
    columns += [np.asarray(rows["airmass"])] if known else []
    header = {"DATE_TYPE": kind, "OBSTYPE": "CCD", "STAR_NAME": star, "EXOPLANET_NAME": planet}
    header |= {"BINNING": rows.meta.get("binning", "1x1"), "EXPOSURE_TIME": f"{seconds:g}"}
    header |= {"FILTER": code, "DETREND_PARAMETERS": "AIRMASS" * known}
    header |= {"MEASUREMENT_TYPE": "Rnflux", "NOTES": "difference imaging"}
    return [
        *(f"#{key}={value}" for key, value in header.items()),
        "#DATE,DIFF,ERR" + ",DETREND_1" * known,
        *(",".join(f"{v:.7f}".replace("nan", "na") for v in row) for row in np.transpose(columns)),
    ]
