"""A survey's image of a field, pieced together from cut-outs."""

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import ndimage

from ..calibration.bands import band_of, filter_name
from ..core.arrays import Array
from ..errors import InputError, warn
from ..frames.astrometry import nodes, regridded
from ..io.headers.wcs import through_sky, to_pixels
from ..io.images.reading import read_image
from ..io.kinds import ImageLike
from ..validation import one_of
from .cutouts import SURVEYS, Cutout, Survey
from .footprint import footprint
from .services import require_astroquery

#: The survey band that lies nearest to each of the others.
NEAREST = {"U": "u", "B": "g", "V": "g", "R": "r", "I": "i", "G": "r", "Ha": "r"}
#: A reference has at most this side, which takes 150 MB, and is made of at most so many cut-outs.
LARGEST_SIDE, MOST_CUTOUTS = 6000, 9
#: A place is covered if there is any good pixel within this many, which is beyond a star's core.
REACH = 20


def get_reference(image: ImageLike, survey: str = "ps1", band: str | None = None) -> CCDData:
    """Download a survey's image of the sky that an image shows.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`, or anything that `~astropy_dia.read_image` reads
        It needs a WCS.
    survey : {"ps1", "legacy", "skymapper"}
        Pan-STARRS, the DESI Legacy Surveys or SkyMapper.
    band : str, optional
        By default, the survey's nearest to the image's filter.

    Returns
    -------
    `~astropy.nddata.CCDData`
        On the survey's own pixels, in nanomaggies. Gaps and saturated cores are masked.

    Examples
    --------
    >>> from astropy_dia import subtract, surveys
    >>> result = subtract("sn.fits", surveys.get_reference("sn.fits"))  # doctest: +SKIP
    """
    source = SURVEYS[one_of("survey", survey, tuple(SURVEYS))]
    require_astroquery()
    image = read_image(image)
    band, field = _band(source, band or filter_name(image.meta)), footprint(image)
    side = min(int(2 * 3600 * field.radius / source.scale), LARGEST_SIDE)
    mosaic, asked = None, 0
    for place in field.points:
        if asked == MOST_CUTOUTS or (mosaic and not _is_gap(mosaic, place)):
            continue
        asked, piece = asked + 1, source.cut(place, min(side, source.largest), band)
        if piece and np.isfinite(piece.data).any():
            mosaic = mosaic or _blank_around(piece, field.centre, side)
            _fill(mosaic, piece)
    if mosaic is None:
        raise InputError(
            f"{source.name} has no coverage in {band} at {field}; it covers {source.coverage}. "
            "Try another survey or band."
        )
    if bare := sum(_is_gap(mosaic, place) is not False for place in field.points):
        warn(
            f"The image from {source.name} leaves about {bare / len(field.points):.0%} of the "
            "frame uncovered. Nothing is measured there."
        )
    mask, meta = np.isnan(mosaic.data), fits.Header({"SURVEY": source.name, "FILTER": band})
    return CCDData(
        np.nan_to_num(mosaic.data), unit=u.nanomaggy, mask=mask, wcs=mosaic.wcs, meta=meta
    )


def _band(source: Survey, name: str) -> str:
    own = band_of(name) or ""
    if (band := NEAREST.get(own, own)) not in list(source.bands):
        cause = (
            f"has no band for the filter {name!r}" if name else "needs a band, and none is named"
        )
        raise InputError(f"{source.name} {cause}. Give band= one of {', '.join(source.bands)}.")
    return band


def _is_gap(mosaic: Cutout, place: object) -> bool | None:
    """None for a place beyond the mosaic."""
    x, y = (axis[0] for axis in to_pixels(mosaic.wcs, place))
    if not (0 <= x < len(mosaic.data) and 0 <= y < len(mosaic.data)):
        return None
    around = tuple(slice(max(int(at) - REACH, 0), int(at) + REACH) for at in (y, x))
    return bool(np.isnan(mosaic.data[around]).all())


def _blank_around(piece: Cutout, centre: object, side: int) -> Cutout:
    """On the piece's own grid, so that it needs no resampling."""
    corner, points = np.rint(np.ravel(to_pixels(piece.wcs, centre)) - side / 2), nodes((side, side))
    return Cutout(
        np.full((side, side), np.nan, "f4"), regridded(piece.wcs, points, points + corner)
    )


def _fill(mosaic: Cutout, piece: Cutout) -> None:
    """Give the mosaic the piece's light wherever it has none."""
    points = nodes(mosaic.data.shape)
    there = through_sky(points, mosaic.wcs, piece.wcs)
    shift = np.rint(there[0] - points[0]).astype(int)
    rows, columns = np.nonzero(np.isnan(mosaic.data))
    if np.allclose(there, points + shift, atol=0.01, rtol=0):
        x, y = columns + shift[0], rows + shift[1]
        inside = (x >= 0) & (x < piece.data.shape[1]) & (y >= 0) & (y < len(piece.data))
        mosaic.data[rows[inside], columns[inside]] = piece.data[y[inside], x[inside]]
    else:
        there = through_sky(np.c_[columns, rows].astype(float), mosaic.wcs, piece.wcs)
        mosaic.data[rows, columns] = _sampled(piece.data, np.nan_to_num(there, nan=-1).T[::-1])


def _sampled(data: Array, places: Array) -> Array:
    bad = ndimage.maximum_filter(np.isnan(data), 3)
    spoiled = ndimage.map_coordinates(bad, places, order=0, cval=True)
    return np.where(spoiled, np.nan, ndimage.map_coordinates(np.nan_to_num(data), places))
