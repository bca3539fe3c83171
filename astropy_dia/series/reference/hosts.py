"""The smooth light on which a source lies in the reference, such as a galaxy's."""

import numpy as np

from ...core.arrays import Array, cutouts, finite_medians, nearest
from ..statistics import ratio
from .reference import Reference

#: In FWHM: a host is the light in the first ring above that in the second. A star's wings have
#: fallen to 2% of its peak at the first.
INNER_RING, OUTER_RING = (1.5, 2.5), (4.0, 5.0)
#: The rings are cut into this many sectors, whose median a neighbour on one side does not move.
SECTORS = 8
#: An error in the PSF's wings passes for a host of this fraction of the source's flux.
WING_ERROR = 0.01
#: The source lies at the host's centre if opposite sectors differ by less than this fraction of
#: their sum. On an exponential disc that is within a third of its scale length.
MAX_ASYMMETRY = 0.25


def host_light(reference: Reference, point: Array, flux: float) -> tuple[float, bool]:
    """Return the flux that the host would give a point source, and whether it peaks here.

    ``flux`` is that of the source itself, whose wings are subtracted.
    """
    fwhm, (column, row) = reference.fwhm, nearest(point[None]).T
    radius, (x, y) = int(np.ceil(OUTER_RING[1] * fwhm)), point[:, None]
    own = reference.psf.draw(x, y, x - column, y - row, radius)[0]
    light = cutouts(reference.frame.data, column, row, radius)[0] - max(flux, 0) * own
    light[cutouts(reference.frame.bad, column, row, radius, True)[0]] = np.nan
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    sector = (np.arctan2(dy, dx) / (2 * np.pi) % 1 * SECTORS).astype(int) % SECTORS

    def sectors(ring: tuple[float, float]) -> Array:
        inside = np.abs(np.hypot(dx, dy) / fwhm - np.mean(ring)) < np.ptp(ring) / 2
        return finite_medians(
            np.where(sector[inside] == np.arange(SECTORS)[:, None], light[inside], np.nan)
        )

    above = sectors(INNER_RING) - finite_medians(sectors(OUTER_RING))
    typical = np.nan_to_num(finite_medians(above))
    one, other = above.reshape(2, -1)
    central = finite_medians(ratio(np.abs(one - other), one + other, 1)) < MAX_ASYMMETRY
    return float(max(typical * reference.psf.area - WING_ERROR * flux, 0)), bool(central)
