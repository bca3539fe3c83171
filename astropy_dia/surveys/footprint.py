"""The patch of sky that an image shows."""

from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData

from ..errors import InputError
from ..io.headers.wcs import has_sky, standardised

#: The image is sampled at this many points along each axis, its edges included.
POINTS = 5
#: A WCS may be off by this many degrees, and a kernel needs pixels beyond the edge.
MARGIN = 0.01


class Footprint(NamedTuple):
    #: From the centre outwards.
    points: Any
    #: In degrees, of a circle that holds the image and a margin.
    radius: float

    @property
    def centre(self) -> SkyCoord:
        return self.points[0]

    def __str__(self) -> str:
        return f"RA {self.centre.ra.deg:.4f}, Dec {self.centre.dec.deg:+.4f}"


def footprint(image: CCDData) -> Footprint:
    if not has_sky(image.wcs):
        raise InputError("A survey is asked by position, and the image has no WCS. Solve it first.")
    x, y = np.meshgrid(*(np.linspace(0, side - 1, POINTS) for side in image.shape[::-1]))
    points = standardised(image.wcs).pixel_to_world(x.ravel(), y.ravel()).icrs
    distances = points.separation(points[POINTS**2 // 2]).deg
    return Footprint(points[np.argsort(distances, kind="stable")], distances.max() + MARGIN)
