"""Published relations from a survey's bands to those of Johnson-Cousins and of Sloan."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..core.arrays import Array


class Relation(NamedTuple):
    """A band is ``base`` plus a polynomial in a ``colour``, for stars within its ``limits``."""

    base: str
    colour: tuple[str, str]
    #: From the constant upwards.
    terms: tuple[float, ...]
    scatter: float
    limits: tuple[float, float]

    def applied(self, mags: dict[str, Array], errors: dict[str, Array]) -> tuple[Array, Array]:
        (blue, red), curve = self.colour, Polynomial(self.terms)
        colour = mags[blue] - mags[red]
        colour = np.where((colour >= self.limits[0]) & (colour <= self.limits[1]), colour, np.nan)
        slopes: dict[str, Any] = {blue: curve.deriv()(colour), red: -curve.deriv()(colour)}
        slopes[self.base] = slopes.get(self.base, 0) + 1
        variance = sum((slope * errors[band]) ** 2 for band, slope in slopes.items())
        return mags[self.base] + curve(colour), np.sqrt(variance + self.scatter**2)


def _ps1(base: str, terms: tuple[float, ...], scatter: float) -> Relation:
    """Beyond these colours lie the M dwarfs, whose g - r no longer tells their temperature."""
    return Relation(base, ("g", "r"), terms, scatter, (-0.5, 1.2))


def _gaia(terms: tuple[float, ...], scatter: float, limits: tuple[float, float]) -> Relation:
    """The tables give G less the band."""
    return Relation("G", ("BP", "RP"), tuple(-term for term in terms), scatter, limits)


#: Tonry et al. 2012, ApJ 750, 99, table 6.
PS1 = {
    "g": _ps1("g", (0.013, 0.145, 0.019), 0.008),
    "r": _ps1("r", (-0.001, 0.004, 0.007), 0.004),
    "i": _ps1("i", (-0.005, 0.011, 0.010), 0.004),
    "z": _ps1("z", (0.013, -0.039, -0.012), 0.010),
    "B": _ps1("g", (0.212, 0.556, 0.034), 0.032),
    "V": _ps1("r", (0.005, 0.462, 0.013), 0.012),
    "R": _ps1("r", (-0.137, -0.108, -0.029), 0.015),
    "I": _ps1("i", (-0.366, -0.136, -0.018), 0.017),
}
#: Riello et al. 2021, A&A 649, A3, appendix C, and the documentation of Gaia DR3, section 5.5.1.
#: The colours at which they hold for giants only are left out.
GAIA = {
    "g": _gaia((0.2199, -0.6365, -0.1548, 0.0064), 0.075, (0.3, 2.0)),
    "r": _gaia((-0.09837, 0.08592, 0.1907, -0.1701, 0.02263), 0.038, (0.0, 2.0)),
    "i": _gaia((-0.293, 0.6404, -0.09609, -0.002104), 0.041, (0.5, 2.0)),
    "B": _gaia((0.01448, -0.6874, -0.3604, 0.06718, -0.006061), 0.063, (-0.5, 1.75)),
    "V": _gaia((-0.02704, 0.01424, -0.2156, 0.01426), 0.030, (-0.5, 5.0)),
    "R": _gaia((-0.02275, 0.3961, -0.1243, -0.01396, 0.003775), 0.032, (0.0, 2.0)),
    "I": _gaia((0.01753, 0.76, -0.0991), 0.038, (-0.5, 4.5)),
}
#: Tonry et al. 2018, ApJ 867, 105, to the bands of Pan-STARRS, from which those above lead on.
SKYMAPPER = {
    "g": Relation("g", ("g", "r"), (0.004, 0.272), 0.029, (-0.5, 1.0)),
    "r": Relation("r", ("g", "r"), (-0.016, -0.035), 0.021, (-0.5, 1.0)),
    "i": Relation("i", ("r", "i"), (-0.011, 0.100), 0.016, (-0.5, 1.0)),
    "z": Relation("z", ("r", "i"), (0.009, 0.082), 0.020, (-0.5, 1.0)),
}
#: Lupton 2005, in the SDSS's documentation.
SLOAN = {
    "R": Relation("r", ("r", "i"), (-0.1439, -0.2936), 0.007, (-0.3, 1.0)),
    "I": Relation("r", ("r", "i"), (-0.3820, -1.2444), 0.008, (-0.3, 1.0)),
}
