"""Ensemble photometry: one regression on the comparison stars, and one model of the errors.

In frame ``k``, a steady star of light ``L`` at ``(x, y)`` with colour ``c`` changes by::

    L (z_k + p_k(x, y) + n_k log L + c_k (c - pivot)) + b_k

``z_k`` is the zero point, ``p_k`` a polynomial, ``n_k`` a non-linearity, ``c_k`` the colour term
and ``b_k`` what is left of the sky (compare Honeycutt 1992, PASP 104, 435). All but ``z_k`` have
Gaussian priors that maximise the evidence, so a term that the stars do not ask for vanishes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, robust_rms
from ...core.spatial import term_orders
from ..frames.photometry import Fluxes
from ..statistics import (
    CLIP_SIGMA,
    evidence_ridge,
    masked_median,
    ratio,
    student_weights,
    variance_components,
)
from .curves import Curves

#: The polynomial has degree 1, 2 and 3 from so many stars, about five for each term.
STARS_FOR_DEGREE = (12, 30, 60)
#: The non-linearity and the sky are fitted from so many stars, and the colour term from so many.
STARS_FOR_BRIGHTNESS, STARS_FOR_COLOUR = 12, 5
#: The greatest prior rms of any term, as a fraction of a star's light.
MAX_PRIOR = 0.3
#: The first guess at the error that is proportional to a star's light.
FIRST_FLOOR = 0.005
#: Without two stars to measure it, that error is this fraction, for scintillation and flat
#: fields, with these shares of the pixels' misfit for the PSF fit and for each aperture.
ASSUMED_FLOOR, MISFIT_SHARES = 0.002, (0.3, 0.1, 0.0)
#: The pixels' stated variance may shrink to this fraction. Less would point to a fault.
MIN_NOISE_FACTOR = 0.64
#: A frame's own noise factors are drawn to those of all frames with the weight of so many stars.
PRIOR_STARS = 8.0
#: A star whose chi-squared is this many times the median star's is left out of the error model.
MAX_RELATIVE_CHI2 = 4.0
#: The error model needs so many residuals, which fix a standard deviation to a quarter.
MIN_RESIDUALS = 8
ITERATIONS = 3


@dataclass(frozen=True)
class Stars:
    """What the regression needs of some sources."""

    points: Array
    #: Minus the pivot, and NaN if unknown.
    colour: Array
    #: The comparison star that each one is, or -1. A star never corrects itself.
    comparison: Array

    def __getitem__(self, index: Array | slice | list[int]) -> "Stars":
        return Stars(self.points[index], self.colour[index], self.comparison[index])


def curves_of(fluxes: Fluxes, estimator: int) -> Curves:
    """Return one estimator's uncalibrated curves, from fluxes as (frame, source)."""
    flux, error = fluxes.flux[..., estimator], fluxes.error[..., estimator]
    good = (fluxes.flags == 0) & np.isfinite(flux) & (error > 0)
    light = fluxes.light[..., estimator]
    return Curves(flux, error, good, masked_median(light, np.isfinite(flux)).clip(0))


class Regression:
    """The calibration and the errors of one estimator of flux.

    Parameters
    ----------
    curves, stars
        Of the field's stars and of blank places, all of which show the errors.
    used : (star,) array of bool
        The comparison stars.
    scale_error : (frame,) array
        The fractional error of the kernel's sum, which stands where no comparison star is good.
    floor : (frame,) array
        The fractional error to assume if too few stars show it.
    fixed_noise : bool
        Whether the pixels' stated variance is to be trusted.
    """

    def __init__(
        self,
        curves: Curves,
        stars: Stars,
        used: Array,
        scale_error: Array,
        floor: Array,
        fixed_noise: bool,
    ) -> None:
        self.used, self._scale_error, count = used, scale_error, used.sum()
        self._degree = int(np.searchsorted(STARS_FOR_DEGREE, count, "right"))
        self._bounds = _bounds(np.column_stack([stars.points, np.log1p(curves.light)])[used])
        self._brightness = count >= STARS_FOR_BRIGHTNESS
        self._colour = np.isfinite(stars.colour[used]).sum() >= STARS_FOR_COLOUR
        self._unit = float(np.median(curves.light[used])) if count else 1.0
        #: The variance is ``noise * error**2 + photon * flux + (floor * flux)**2``.
        self.noise, self.photon = np.ones(curves.frames), 0.0
        self.floor = np.full(curves.frames, FIRST_FLOOR) if count > 1 else floor
        self._colour_spread = float(np.nanstd(stars.colour[used])) if self._colour else 0.0
        #: The fractional error in each frame of a source whose colour is not known.
        self._colour_error = np.zeros(curves.frames)
        self._fit(curves, stars, floor, fixed_noise)

    def _terms(self, stars: Stars, light: Array) -> tuple[Array, Array]:
        """Return the fractional terms as (source, term), and each term's group of priors."""
        low, high = self._bounds
        place = np.column_stack([stars.points, np.log1p(light)]).clip(low, high)
        x, y, brightness = ratio(2 * place - low - high, high - low).T
        m, n = term_orders(self._degree).T
        along = [np.polynomial.legendre.legvander(axis, self._degree) for axis in (x, y)]
        more = [brightness * self._brightness, np.nan_to_num(stars.colour) * self._colour]
        terms = np.column_stack([along[0][:, m] * along[1][:, n], *more])
        return terms, np.r_[m + n, self._degree + 1, self._degree + 2]

    def _fit(self, curves: Curves, stars: Stars, floor: Array, fixed_noise: bool) -> None:
        known, used = curves[self.used], self.used
        terms, groups = self._terms(stars[used], known.light)
        sky = np.full(len(known), 0.01 * self._unit * self._brightness)
        design = np.column_stack([terms * known.light[:, None], sky])
        groups, flux = np.r_[groups, groups[-1] + 1], np.where(known.good, known.flux, 0)
        # The brighter stars' median starts the fit, so that one variable cannot lead it.
        bright = known.good & (known.light >= np.median(known.light) / 5 if used.any() else False)
        start = masked_median(ratio(known.residuals(), known.light).T, bright.T)
        fitted, excess = start[:, None] * known.light, np.ones(len(known))

        for _ in range(ITERATIONS):
            variance = self._variance(known.error, known.light, stars[used])
            left = replace(known, flux=flux - fitted, error=np.sqrt(variance))
            chi2 = left.pulls() ** 2
            if len(known) > 2:
                mean = ratio(np.minimum(chi2, 100).sum(0), known.good.sum(0))
                excess = np.maximum(ratio(mean, np.array(2 * np.median(mean))), 1)
            weights = left.weights() / excess * student_weights(chi2 / excess / 2)
            offsets = left.mean()
            data = np.where(known.good, flux - offsets, 0)
            self.coefficients, self.covariance = _solved(design, data, weights, groups)
            fitted = self.coefficients @ design.T
            self._colour_error = self._colour_spread * self.colour_term
            # What the other stars alone predict (leave-one-out), and its variance.
            spread = np.vecdot(design @ self.covariance, design)
            others = np.maximum(1 - weights * spread, 1e-9)
            self._own_part = ratio(weights * spread * (data - fitted) / others, known.light)
            self._own_variance = ratio(spread / others, known.light**2)
            if len(known) > 1:
                self._fit_errors(curves, stars, floor, fixed_noise)

        # The stars' mean offsets show how the reference itself differs from the frames.
        seen = known.good.any(0)
        self.offset_scatter = robust_rms(ratio(offsets, known.light)[seen & bright.any(0)])
        variance = masked_median(variance, known.good) + (self.offset_scatter * known.light) ** 2
        weights = ratio(1.0, variance) * seen
        weights *= student_weights(offsets**2 * weights)
        self.coefficients += _solved(design, offsets[None], weights[None], groups)[0]

    def _variance(self, error: Array, flux: Array, stars: Stars) -> Array:
        stated = self.noise[:, None] * np.square(error, dtype=float)
        fraction = self.floor[:, None] ** 2 + self._colour_variance(stars)
        return stated + (self.photon + fraction * flux) * flux

    def _colour_variance(self, stars: Stars) -> Array:
        return self._colour_error[:, None] ** 2 * np.isnan(stars.colour)

    def _fit_errors(self, curves: Curves, stars: Stars, floor: Array, fixed_noise: bool) -> None:
        """Fit the variance's three terms to all frames, and then two factors to each frame."""
        calibrated = self.apply(curves, stars)
        own = self._variance(curves.error, curves.light, stars)
        own -= self._colour_variance(stars) * curves.light**2
        squares = calibrated.pulls() ** 2 * own
        count = curves.good.sum(0)
        mean = ratio(np.minimum(ratio(squares, own), 100).sum(0, where=curves.good), count)
        # With few frames, chance alone gives a steady star a large chi-squared.
        limit = np.maximum(MAX_RELATIVE_CHI2, CLIP_SIGMA**2 / (count - 1).clip(1))
        steady = mean <= limit * max(np.median(mean[self.used]), 1)
        chosen = curves.good & steady & (count > 1)
        if np.sum(chosen[:, self.used]) - np.sum(self.used & steady & (count > 1)) < MIN_RESIDUALS:
            self.floor = floor
            return
        light = np.broadcast_to(curves.light, squares.shape)
        terms = np.where(chosen, [np.square(curves.error, dtype=float), light, light**2], 0)
        # Few stars cannot tell their photon noise from the other terms.
        terms[1] *= self._brightness and not fixed_noise
        start = np.array([np.median(self.noise), self.photon, np.median(self.floor) ** 2])
        lowest = np.array([MIN_NOISE_FACTOR, 0, 0])
        pooled = variance_components(squares[chosen], terms[:, chosen], start, lowest)
        pooled[0] = 1 if fixed_noise else pooled[0]

        parts, factors = terms * pooled[:, None, None], np.ones((3, curves.frames))
        squares = np.where(chosen, squares, 0)
        for _ in range(4):
            scaled = parts * factors[..., None]
            variance = scaled.sum(0)
            shares = ratio(scaled, variance)
            seen = np.vecdot(shares, np.minimum(ratio(squares, variance), CLIP_SIGMA**2))
            factors = (factors * seen + PRIOR_STARS) / (shares.sum(2) + PRIOR_STARS)
            factors[1 - fixed_noise : 2] = 1
        self.noise, self.photon = pooled[0] * factors[0], float(pooled[1])
        self.floor = np.sqrt(pooled[2] * factors[2])

    def apply(self, curves: Curves, stars: Stars, detrend: bool = True) -> Curves:
        """Return the curves without what the comparison stars share, and with their errors."""
        total = curves.light + np.nan_to_num(curves.flux)
        size = np.maximum(total, curves.light)
        terms = self._terms(stars, masked_median(size, curves.good))[0]
        fraction = self.coefficients[:, :-1] @ terms.T
        variance = np.vecdot(terms @ self.covariance[:, :-1, :-1], terms)
        rank = np.where(self.used, np.cumsum(self.used) - 1, -1)
        rank = np.r_[rank, -1][stars.comparison]
        own = np.flatnonzero(rank >= 0)
        fraction[:, own] -= self._own_part[:, rank[own]]
        variance[:, own] = self._own_variance[:, rank[own]]
        unknown = variance > (MAX_PRIOR / 3) ** 2
        fraction[unknown], variance = (
            0,
            np.where(unknown, self._scale_error[:, None] ** 2, variance),
        )
        error = np.sqrt(self._variance(curves.error, size, stars) + variance * size**2)
        sky = self.coefficients[:, -1:] * 0.01 * self._unit
        flux = curves.flux - sky - total * fraction / (1 + fraction)
        if not detrend:  # the trend that stays is then one more error
            flux, error = curves.flux, np.hypot(error, fraction.std(0) * size)
        return Curves(flux.astype("f4"), error.astype("f4"), curves.good, curves.light)

    @property
    def colour_term(self) -> Array:
        """Each frame's fractional excess of flux for each unit of colour."""
        return self.coefficients[:, -2]


def _bounds(values: Array) -> Array:
    """Return each column's range, beyond which no term is extrapolated."""
    return np.array([values.min(0), values.max(0)]) if len(values) else np.zeros((2, 3))


def _solved(design: Array, data: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
    """Return each frame's coefficients and their covariance."""
    normal = (design.T * weights[:, None]) @ design
    prior = np.full(len(groups), MAX_PRIOR**2)
    return evidence_ridge(normal, (weights * data) @ design, groups, prior, fixed=groups == 0)
