"""Laying a catalogue on an image's stars, which mends both its positions and the image's WCS."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array, Shape
from ..errors import warn
from ..frames import astrometry
from ..frames.matching import Matcher
from ..io.headers.wcs import in_words
from .standards import Standards

#: So many of the brightest stars are matched, within this many FWHM or this many pixels.
MOST_STARS, TOLERANCE = 400, (0.4, 1.5)
#: Too few stars prove no pattern. This share of them must then agree, within so many FWHM.
MOST_AGREEING, NEAR = 0.6, 2.0
#: A WCS is moved by no fewer stars than this, since one or two may have moved themselves.
FEWEST_FOR_WCS = 3


def laid_on(
    stars: Standards, seen: Array, fwhm: float, shape: Shape, wcs: Any
) -> tuple[Standards, Any]:
    """The catalogue where the image shows it, and the WCS that agrees with that.

    ``seen`` holds rows of x and y of the image's stars, brightest first.
    """
    points = np.column_stack([stars.x, stars.y])
    order = np.argsort(stars.mag, kind="stable")
    listed = points[order[stars.within(shape)[order]]][:MOST_STARS]
    if not (len(listed) and len(seen)):
        return stars, wcs
    tolerance = max(TOLERANCE[0] * fwhm, TOLERANCE[1])
    match = Matcher(listed, seen[:MOST_STARS], shape, tolerance).by_shift()
    offset = float(np.median(np.hypot(*(match.transform(listed) - listed).T)))
    few = match.pairs >= MOST_AGREEING * match.possible and offset < NEAR * fwhm
    if not (match.convincing or few):
        return stars, wcs
    x, y = match.transform(points).T
    if stars.on_sky and match.pairs >= FEWEST_FOR_WCS and offset > astrometry.AGREEING:
        if astrometry.is_notable(offset, fwhm):
            warn(
                f"The catalogue's stars lie {in_words(offset, wcs)} from where the WCS puts them. "
                "Sky positions now follow the catalogue."
            )
        claimed = astrometry.nodes(shape)
        wcs = astrometry.regridded(wcs, match.transform(claimed), claimed)
    return replace(stars, x=x, y=y), wcs
