"""The functions that a measured PSF is made of, and what is expected of them.

Each is a spline in the radius times a harmonic of the angle, times the profile of plain seeing.
That profile sets only the scale of the prior and the slope of the wings beyond the stars' reach:
with enough light, the splines turn it into a ring or a diffraction pattern.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, Shape, distances
from ..core.spatial import cubic_b_spline
from .profiles import PSF, oversampling_for

#: Plain seeing as two Moffat profiles, (beta, share of the peak). The second has Kolmogorov's
#: wings, which fall as the power -11/3.
SEEING = ((7.0, 0.84), (11 / 6, 0.16))
#: A guessed PSF is drawn out to this many FWHM.
GUESS_REACH = 6.0
#: Knots are evenly spaced in asinh(radius / FWHM): a ninth of the FWHM apart in the core,
#: which follows a ring's edges and Airy's rings, and 12% apart in the wings.
RADIAL_SPACING = 0.11
#: The harmonics have coarser knots, which reach about 2.5 FWHM.
ANGULAR_SPACING = 0.28
ANGULAR_KNOTS = 5
#: Coma, astigmatism, trefoil, and a spider's four vanes.
ORDERS = (1, 2, 3, 4)
#: Of those, the ones that may change across the field. So may the size.
VARYING_ORDERS = (1, 2)
#: Functions of the radius are looked up in this many steps, which is exact to about 0.1%.
LOOKUP_STEPS = 2048
#: From knot to knot, real profiles drift against plain seeing by about this fraction.
DRIFT = 0.13
#: Within this many FWHM it may also have steep edges.
EDGE_REACH = 2.0
#: Where a profile is fainter than this part of plain seeing, it may still drift as if it were not.
LEAST_LEVEL = 0.15


def seeing(radius: Array) -> Array:
    """The profile of unit peak, at radii in units of its FWHM."""
    parts = [share * (1 + 4 * (2 ** (1 / b) - 1) * radius**2) ** -b for b, share in SEEING]
    return np.sum(parts, axis=0)


def seeing_psf(fwhm: float, shape: Shape) -> PSF:
    """A guess, for an image that shows no star."""
    step = oversampling_for(fwhm)
    table = seeing(distances(step * int(np.ceil(GUESS_REACH * fwhm))) / (step * fwhm))
    return replace(PSF.from_nodes(table[None], step, shape), confirmed=False)


class Harmonics:
    """The round functions come first, and then a cosine and a sine for each order.

    ``ellipse`` has the squared FWHM along its axes, and radii are measured on it. The round
    functions can change out to ``reach`` FWHM, and keep their last level up to ``extent``.
    """

    def __init__(self, ellipse: Array, reach: float, extent: float) -> None:
        squares, axes = np.linalg.eigh(ellipse)
        self._to_round = (axes / np.sqrt(squares) @ axes.T).astype(np.float32)
        self._last = float(np.arcsinh(extent))
        u = np.linspace(0, self._last, LOOKUP_STEPS)
        radius = np.sinh(u)

        self.round = int(np.arcsinh(reach) / RADIAL_SPACING) + 1
        knots = np.arange(self.round)
        self.knot_radii = np.sinh(RADIAL_SPACING * knots)
        # Mirrored at the centre, which leaves no cusp, and level beyond the last knot.
        every = np.arange(-1, self._last / RADIAL_SPACING + 2).astype(int)
        splines = cubic_b_spline(u[:, None] / RADIAL_SPACING - every)
        radial = splines @ (np.abs(every).clip(0, knots[-1])[:, None] == knots)
        # Harmonics must vanish at the centre.
        self._centres = ANGULAR_SPACING * np.arange(1, ANGULAR_KNOTS + 1)
        angular = cubic_b_spline((u[:, None] - self._centres) / ANGULAR_SPACING)
        angular -= cubic_b_spline((u[:, None] + self._centres) / ANGULAR_SPACING)
        self._radial, self._angular = (
            (table.T * seeing(radius)).astype(np.float32) for table in (radial, angular)
        )
        self.orders = np.r_[0 * knots, np.repeat(ORDERS, 2 * ANGULAR_KNOTS)]
        self.size = len(self.orders)

    def radii(self, dx: Array, dy: Array) -> Array:
        (a, b), (c, d) = self._to_round
        return np.hypot(a * dx + b * dy, c * dx + d * dy)

    def evaluate(self, dx: Array, dy: Array, out: Array | None = None) -> Array:
        """The functions at these offsets from a star, along a new first axis."""
        (a, b), (c, d) = self._to_round
        place = (a * dx + b * dy + 1j * (c * dx + d * dy)).astype(np.complex64)
        radius = np.abs(place)
        step = np.arcsinh(radius) * ((LOOKUP_STEPS - 1) / self._last)
        index = np.rint(step).astype(np.intp)
        out = np.empty((self.size, *place.shape), np.float32) if out is None else out
        self._radial.take(index, axis=1, out=out[: self.round], mode="clip")
        angular = self._angular.take(index, axis=1, mode="clip")
        direction = place / np.maximum(radius, np.finfo(np.float32).tiny)
        turn, start = np.ones_like(direction), self.round
        for _ in ORDERS:
            turn = turn * direction
            for part in turn.real, turn.imag:
                np.multiply(angular, part.copy(), out=out[start : start + ANGULAR_KNOTS])
                start += ANGULAR_KNOTS
        return out

    def levels(self, coefficients: Array) -> Array:
        """The size of the round profile beside each function, as a multiple of plain seeing."""
        own = np.maximum(np.abs(coefficients[: self.round]), LEAST_LEVEL)
        beside = np.interp(np.sinh(self._centres), self.knot_radii, own)
        return np.r_[own, np.tile(beside, 2 * len(ORDERS))]

    def smoothness(self, coefficients: Array) -> Array:
        """The precision matrix of the round functions: a random walk, with room for steep edges."""
        own = self.levels(coefficients)[: self.round]
        own, inner = np.maximum(own[1:], own[:-1]), self.knot_radii[1:] < EDGE_REACH
        edges = np.diff(coefficients[: self.round]) ** 2 / 2
        variance = np.where(inner, (DRIFT * own) ** 2 + edges, (DRIFT * own.clip(0, 1)) ** 2)
        steps = np.diff(np.eye(self.round), axis=0)
        return steps.T / variance @ steps

    def broadening(self, coefficients: Array) -> Array:
        """The change that a wider star calls for, for each unit of fractional width."""
        # As for a Gaussian within one FWHM, and level beyond, where the wings are a power law.
        slope = 8 * np.log(2) * np.minimum(self.knot_radii, 1) ** 2
        return np.r_[coefficients[: self.round] * slope, np.zeros(self.size - self.round)]

    def variations(self, coefficients: Array) -> tuple[Array, Array]:
        """Columns of the changes that may happen across the field, and the order of each."""
        places = np.arcsinh(self.knot_radii)[:, None] - np.r_[0, self._centres[:-1]]
        sizes = np.zeros((self.size, ANGULAR_KNOTS))
        sizes[: self.round] = cubic_b_spline(places / ANGULAR_SPACING)
        varying = np.isin(self.orders, VARYING_ORDERS)
        columns = np.hstack([sizes, np.eye(self.size)[:, varying]])
        orders = np.r_[np.zeros(ANGULAR_KNOTS, int), self.orders[varying]]
        return columns * self.levels(coefficients)[:, None], orders
