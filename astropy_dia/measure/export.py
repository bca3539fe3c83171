"""Measurements as tables and as regions."""

from typing import Any

from astropy.table import QTable

from ..core.arrays import Array
from ..errors import InputError
from ..fitting.subtraction import Subtraction
from ..flags import SourceFlag
from ..validation import positive_number
from .photometry import Fluxes


def flux_table(subtraction: Subtraction, x: Array, y: Array, fluxes: Fluxes) -> QTable:
    unit = subtraction.reference_unit
    table = QTable({"x": x, "y": y})
    if getattr(subtraction.wcs, "has_celestial", subtraction.wcs):
        sky = subtraction.wcs.pixel_to_world(x, y).icrs
        table["ra"], table["dec"] = sky.ra.deg << sky.ra.unit, sky.dec.deg << sky.dec.unit
    table["flux"], table["flux_err"] = fluxes.flux << unit, fluxes.error << unit
    # The scale factor's error makes a flux uncertain, but not its existence.
    table["snr"], table["flags"] = fluxes.flux / fluxes.noise, fluxes.flags
    return table


def to_regions(table: Any, *, radius: float = 8.0, wcs: Any = None) -> Any:
    """Turn a table of sources into circles, for DS9 or for ``exclude=``.

    Clean sources are green if brighter and cyan if fainter; flagged ones are red. Each is
    labelled with its signal-to-noise ratio and its flags.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From `DIAResult.detect` or `DIAResult.photometry`.
    radius : float
        Of the circles, in pixels.
    wcs : `~astropy.wcs.WCS`, optional
        If given, the regions are on the sky.

    Returns
    -------
    `regions.Regions`

    Examples
    --------
    >>> from astropy_dia import datasets, subtract, to_regions
    >>> pair = datasets.simulate_pair()
    >>> candidates = subtract(pair.target, pair.reference).detect()
    >>> len(to_regions(candidates)) == len(candidates)
    True
    """
    from regions import CirclePixelRegion, PixCoord, Regions

    radius = positive_number("radius", radius)
    if not {"x", "y", "snr", "flags"} <= set(getattr(table, "colnames", ())):
        raise InputError("to_regions needs a table from detect() or photometry().")
    circles = []
    for x, y, snr, flags in table.iterrows("x", "y", "snr", "flags"):
        color = "red" if flags else "green" if snr > 0 else "cyan"
        text = f"{snr:.1f} {SourceFlag(int(flags)).name or ''}".strip()
        circle = CirclePixelRegion(
            PixCoord(x, y), radius, meta={"text": text}, visual={"edgecolor": color}
        )
        circles.append(circle if wcs is None else circle.to_sky(wcs))
    return Regions(circles)
