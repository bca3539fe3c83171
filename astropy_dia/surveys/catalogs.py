"""A survey's stars around an image, from VizieR."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.io import votable
from astropy.nddata import CCDData
from astropy.table import Table

from ..core.arrays import Array
from ..errors import DIAError, InputError, warn
from ..io.headers.times import timing
from ..io.images.reading import read_image
from ..io.kinds import ImageLike
from ..validation import one_of
from . import transformations
from .footprint import footprint
from .services import conf, download, require_astroquery

#: Objects are listed to this magnitude within this radius in degrees. A wider field gets brighter
#: ones, which keeps their number about the same.
FAINTEST, USUAL_RADIUS = 21.5, 0.2
#: A galaxy's PSF magnitude is this much fainter than its Kron magnitude.
EXTENDED = 0.05
#: The MJD of Gaia DR3's positions, the start of 2016.
GAIA_EPOCH = 57388.5


class Catalog(NamedTuple):
    name: str
    vizier: str
    #: VizieR's columns of the name, the right ascension and the declination.
    columns: tuple[str, str, str]
    #: Its column for each of its bands. The first limits the depth.
    bands: dict[str, str]
    relations: dict[str, transformations.Relation]
    more: tuple[str, ...] = ()


CATALOGS = {
    "ps1": Catalog(
        *("Pan-STARRS DR1", "II/349/ps1", ("objID", "RAJ2000", "DEJ2000")),
        *({band: f"{band}mag" for band in "rgizy"}, transformations.PS1, ("rKmag",)),
    ),
    "gaia": Catalog(
        *("Gaia DR3", "I/355/gaiadr3", ("Source", "RA_ICRS", "DE_ICRS")),
        *({b: f"{b}mag" for b in ("G", "BP", "RP")}, transformations.GAIA, ("pmRA", "pmDE")),
    ),
    "apass": Catalog(
        *("APASS DR9", "II/336/apass9", ("recno", "RAJ2000", "DEJ2000")),
        {"V": "Vmag", "B": "Bmag"} | {band: f"{band}'mag" for band in "gri"},
        transformations.SLOAN,
    ),
    "skymapper": Catalog(
        *("SkyMapper DR4", "II/379/smssdr4", ("ObjectId", "RAICRS", "DEICRS")),
        *({band: f"{band}PSF" for band in "rgiz"}, transformations.PS1, ("ClassStar",)),
    ),
}


def get_catalog(image: ImageLike, survey: str = "ps1") -> Table:
    """Download a survey's stars and galaxies in the sky that an image shows.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`, or anything that `~astropy_dia.read_image` reads
        It needs a WCS.
    survey : {"ps1", "gaia", "apass", "skymapper"}
        Whose catalogue to take.

    Returns
    -------
    `~astropy.table.Table`
        For ``catalog=``, with ``name, ra, dec, kind``, and columns such as ``Vmag, e_Vmag`` for
        each band that the survey has or that a published relation gives; see :doc:`/surveys`.

    Examples
    --------
    >>> from astropy_dia import surveys
    >>> stars = surveys.get_catalog("sn.fits", "gaia")  # doctest: +SKIP
    """
    source = CATALOGS[one_of("survey", survey, tuple(CATALOGS))]
    require_astroquery()
    from astroquery.vizier import Vizier

    image = read_image(image)
    field, bands = footprint(image), list(source.bands.values())
    faintest = FAINTEST - 5 * max(np.log10(field.radius / USUAL_RADIUS), 0)
    # Without a row limit of -1, astroquery asks for 50 stars only.
    query = Vizier(
        columns=[*source.columns, *bands, *(f"e_{name}" for name in bands), *source.more],
        column_filters={bands[0]: f"<{faintest:.1f}"},
        row_limit=-1,
    ).query_region_async(
        field.centre, radius=field.radius * u.deg, catalog=source.vizier, get_query_payload=True
    )
    if not (answer := download("VizieR", f"{conf.vizier_url}/votable", _parsed, data=query)):
        raise InputError(f"{source.name} has no coverage at {field}. Try another survey.")
    rows, cut_short = answer
    if cut_short:
        warn(f"VizieR cut its list of {source.name} short. Part of the field may lack stars.")
    return _standardised(rows, source, survey, image)


def _parsed(content: bytes) -> tuple[Table, bool] | None:
    file = votable.parse(io.BytesIO(content), verify="ignore", invalid="mask")
    tables, notes = list(file.iter_tables()), [(i.name, i.value) for i in file.iter_info()]
    if errors := [text for name, text in notes if name == "Error" and text and not tables]:
        raise DIAError(errors[0])
    cut_short = any(re.search("overflow|truncat", str(text), re.I) for _, text in notes)
    rows = tables[0].to_table(use_names_over_ids=True) if tables else Table()
    return (rows, cut_short) if len(rows) else None


def _standardised(rows: Table, source: Catalog, survey: str, image: CCDData) -> Table:
    def numbers(name: str) -> Array:
        if name not in rows.colnames:
            return np.full(len(rows), np.nan)
        return np.ma.filled(np.ma.array(rows[name], dtype=float), np.nan)

    mags = {band: numbers(name) for band, name in source.bands.items()}
    errors = {band: np.nan_to_num(numbers(f"e_{name}")) for band, name in source.bands.items()}
    ra, dec = map(numbers, source.columns[1:])
    if when := next(iter(timing(image).times.values()), None):
        per_mas = (when[0] - GAIA_EPOCH) / 365.25 * u.mas.to(u.deg)
        ra = ra + np.nan_to_num(numbers("pmRA")) * per_mas / np.cos(np.radians(dec))
        dec = dec + np.nan_to_num(numbers("pmDE")) * per_mas
    starlike = np.fmax(EXTENDED - numbers("rmag") + numbers("rKmag"), numbers("ClassStar") - 0.5)
    names = [f"{source.name} {name}" for name in rows[source.columns[0]].tolist()]
    columns: dict[str, Any] = {"name": names, "ra": ra % 360 * u.deg, "dec": dec * u.deg}
    columns["kind"] = np.select([starlike >= 0, starlike < 0], ["star", "galaxy"], "")
    for band in mags:
        name = f"{band}_{survey}" if band in source.relations else f"{band}mag"
        columns[name], columns[f"e_{name}"] = mags[band], errors[band]
    if survey == "skymapper":
        steps = {b: one.applied(mags, errors) for b, one in transformations.SKYMAPPER.items()}
        mags, errors = ({band: both[k] for band, both in steps.items()} for k in (0, 1))
    for band, relation in source.relations.items():
        columns[f"{band}mag"], columns[f"e_{band}mag"] = relation.applied(mags, errors)
    return Table(columns, meta={"survey": source.name})
