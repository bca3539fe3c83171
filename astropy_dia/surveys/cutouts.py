"""One cut-out from each survey, in nanomaggies, with NaN wherever it is no good."""

import csv
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ..core.arrays import Array
from ..io.headers.wcs import celestial_wcs
from ..io.images.reading import read_image
from .services import conf, download

#: The AB magnitude of a nanomaggy, and that of one count a second in a Pan-STARRS stack.
NANOMAGGY, PS1_ZERO_POINT = 22.5, 25.0
#: Pan-STARRS's bits DETECTOR, BLANK, SAT and STARCORE. Its others leave a stack's pixel usable.
PS1_BAD = 0x0001 | 0x0008 | 0x0020 | 0x1000


class Cutout(NamedTuple):
    data: Array
    wcs: Any


class Survey(NamedTuple):
    name: str
    bands: str
    #: Its pixels in arcseconds, and the most of them along the side of a cut-out.
    scale: float
    largest: int
    #: From a position, a side in pixels and a band. None where there is no coverage.
    cut: Callable[[Any, int, str], Cutout | None]
    coverage: str


def _hdus(content: bytes) -> fits.HDUList:
    hdus = fits.HDUList.fromstring(content)
    if not any(np.size(hdu.data) > 1 for hdu in hdus):
        raise ValueError("no pixels")
    return hdus


def _rows(content: bytes, needed: str, delimiter: str) -> list[dict[str, str]]:
    table = csv.DictReader(content.decode().strip().splitlines(), delimiter=delimiter)
    if needed not in (table.fieldnames or ()):
        raise ValueError("not the table")
    return list(table)


def _pixels(hdus: fits.HDUList) -> Array:
    return np.squeeze(next(hdu.data for hdu in hdus if hdu.data is not None))


def _ps1(place: Any, side: int, band: str) -> Cutout | None:
    where = {"ra": round(place.ra.deg, 6), "dec": round(place.dec.deg, 6)}
    rows = download(
        *("Pan-STARRS", f"{conf.ps1_url}/ps1filenames.py", lambda c: _rows(c, "filename", " ")),
        params=where | {"filters": band, "type": "stack"},
    )
    if not rows:
        return None
    name, url = rows[0]["filename"], f"{conf.ps1_url}/fitscut.cgi"
    stack, mask = (
        download(
            "Pan-STARRS", url, _hdus, params=where | {"size": side, "format": "fits", "red": n}
        )
        for n in (name, name.removesuffix(".fits") + ".mask.fits")
    )
    image = read_image(stack)  # this undoes the stacks' asinh scaling, where a cut-out keeps it
    bad = image.mask | (np.nan_to_num(_pixels(mask)).astype(int) & PS1_BAD != 0)
    factor = 10 ** (0.4 * (NANOMAGGY - PS1_ZERO_POINT)) / image.meta["EXPTIME"]
    return Cutout(np.where(bad, np.nan, image.data * factor), image.wcs)


def _legacy(place: Any, side: int, band: str) -> Cutout | None:
    def parse(content: bytes) -> fits.HDUList | None:
        return None if b"no overlap" in content[:200].lower() else _hdus(content)

    # Only at the survey's own scale is a pixel's value a flux.
    request = {"ra": round(place.ra.deg, 6), "dec": round(place.dec.deg, 6), "layer": "ls-dr10"}
    request |= {"pixscale": SURVEYS["legacy"].scale, "size": side, "bands": band, "invvar": ""}
    hdus = download("The Legacy Surveys", f"{conf.legacy_url}/cutout.fits", parse, params=request)
    if hdus is None:
        return None
    # Saturated cores, like what was never observed, have no weight.
    data, weight = np.squeeze(hdus[0].data), np.squeeze(hdus[-1].data)
    return Cutout(np.where(weight != 0, data, np.nan), celestial_wcs(hdus[0].header))


def _skymapper(place: Any, side: int, band: str) -> Cutout | None:
    request = {"POS": f"{place.ra.deg:.6f},{place.dec.deg:.6f}", "BAND": band, "VERB": 3}
    request |= {"SIZE": round(side * SURVEYS["skymapper"].scale / 3600, 4), "INTERSECT": "CENTER"}
    request |= {"FORMAT": "image/fits", "RESPONSEFORMAT": "CSV"}
    url = f"{conf.skymapper_url}/query"
    rows = download("SkyMapper", url, lambda c: _rows(c, "get_fits", ","), params=request)
    if not (rows := [row for row in rows if row["zpapprox"] and row["mean_fwhm"]]):
        return None
    # These are single exposures, with their sky. The main survey's are the longer.
    best = min(rows, key=lambda row: (-float(row["exptime"]), float(row["mean_fwhm"])))
    image = read_image(download("SkyMapper", best["get_fits"], _hdus))
    bad = image.mask | (_pixels(download("SkyMapper", best["get_mask"], _hdus)) != 0)
    data = (image.data - np.median(image.data[~bad] if not bad.all() else 0)).astype(float)
    factor = 10 ** (0.4 * (NANOMAGGY - float(best["zpapprox"])))
    return Cutout(np.where(bad, np.nan, data * factor), image.wcs)


SURVEYS = {
    "ps1": Survey("Pan-STARRS", "grizy", 0.25, 6000, _ps1, "the sky north of Dec -30"),
    "legacy": Survey("The Legacy Surveys", "griz", 0.262, 3000, _legacy, "high latitudes"),
    "skymapper": Survey("SkyMapper", "ugriz", 0.5, 1200, _skymapper, "the southern sky"),
}
