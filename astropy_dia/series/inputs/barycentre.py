"""The time at which a frame's light would have reached the barycentre, with no network."""

import erfa
import numpy as np
from astropy import constants
from astropy import units as u
from astropy.time import Time
from astropy.utils import iers

from ...core.arrays import Array
from ...io.capture import captured_warnings


def in_scale(time: Time, scale: str) -> Time:
    """With the leap seconds that Astropy was installed with."""
    with iers.conf.set_temp("auto_download", False), captured_warnings():
        return getattr(time, scale)


def observer_offsets(time: Time, sites: Array) -> Array:
    """The observer's place from the barycentre, as rows of light-days along the ICRS axes.

    ``sites`` are rows of geocentric metres. UTC stands in for UT1 and the pole is held fixed,
    which needs no tables of the Earth's rotation and errs by under 2 microseconds.
    """
    tdb, utc = in_scale(time, "tdb"), in_scale(time, "utc")
    with captured_warnings():  # the ephemeris is a little less precise outside 1900 to 2100
        earth = erfa.epv00(tdb.jd1, tdb.jd2)[1]["p"] * u.au
    to_terrestrial = erfa.c2t00b(tdb.jd1, tdb.jd2, utc.jd1, utc.jd2, 0.0, 0.0)
    site = np.einsum("nji,nj->ni", to_terrestrial, sites) * u.m
    return ((earth + site) / constants.c).to_value(u.day)


def directions(ra: Array, dec: Array) -> Array:
    """Unit vectors, from degrees."""
    return erfa.s2c(np.radians(ra), np.radians(dec))
