"""The time at which a frame's light would have reached the barycentre, with no network."""

import erfa
import numpy as np
from astropy import constants
from astropy import units as u
from astropy.time import Time
from astropy.utils import iers

from ...core.arrays import Array
from ...io.capture import captured_warnings

#: Above this height in metres there is no airmass to speak of.
TOP_OF_AIR = 50_000


def in_scale(time: Time, scale: str) -> Time:
    """With the leap seconds that Astropy was installed with."""
    with iers.conf.set_temp("auto_download", False), captured_warnings():
        return getattr(time, scale)


def observer_offsets(time: Time, sites: Array, inertial: Array | bool = False) -> Array:
    """The observer's place from the barycentre, as rows of light-days along the ICRS axes.

    ``sites`` are rows of geocentric metres, which turn with the Earth unless they are ``inertial``.
    """
    tdb = in_scale(time, "tdb")
    with captured_warnings():  # the ephemeris is a little less precise outside 1900 to 2100
        earth = erfa.epv00(tdb.jd1, tdb.jd2)[1]["p"] * u.au
    site = np.where(np.reshape(inertial, (-1, 1)), sites, _on_sky_axes(time, sites)) * u.m
    return ((earth + site) / constants.c).to_value(u.day)


def zeniths(time: Time, sites: Array) -> Array:
    longitude, latitude, height = erfa.gc2gd(erfa.WGS84, sites)
    up = _on_sky_axes(time, erfa.s2c(longitude, latitude))
    return np.where((height < TOP_OF_AIR)[:, None], up, np.nan)


def _on_sky_axes(time: Time, vectors: Array) -> Array:
    """UTC stands in for UT1 and the pole is held fixed, which errs by under 2 microseconds."""
    tdb, utc = in_scale(time, "tdb"), in_scale(time, "utc")
    to_terrestrial = erfa.c2t00b(tdb.jd1, tdb.jd2, utc.jd1, utc.jd2, 0.0, 0.0)
    return np.einsum("nji,nj->ni", to_terrestrial, vectors)


def directions(ra: Array, dec: Array) -> Array:
    """Unit vectors, from degrees."""
    return erfa.s2c(np.radians(ra), np.radians(dec))
