"""Measuring an image's PSF on its stars, with its uncertainty."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, cell_centres
from ..errors import FitError
from . import profiles
from .profiles import PSF
from .selection import Change, psf_stars
from .star_fit import NO_AGREEMENT, StarFit

#: In each round, a neighbour must stand out by this fraction of the light already there. A low
#: one would take a coma's tail for a neighbour, so only crowded fields, where hidden neighbours
#: are the greater danger, go on to the later rounds.
TOLERANCES = (0.3, 0.15, 0.06, 0.03, 0.02, 0.02, 0.02, 0.02)
#: Beyond the first, there is one more round for each step of this size in the share of the sky
#: that neighbours cover.
COVER_PER_ROUND = 0.12
#: A last step of the fit is repeated, at most so many times, until the stars' profiles change
#: by less than this fraction.
LAST_STEPS = 3
SETTLED = 0.01
#: The PSF's fluxes are checked against those in an aperture of this many FWHM.
APERTURE_REACH = 2.0
#: The standard error of a median over that of a mean.
MEDIAN_ERROR = 1.25
#: A quadratic follows a lens's change across the field to about this part of that change.
UNFOLLOWED = 0.4
#: The light in wings that are too faint to measure differs by this fraction between telescopes.
FAR_WINGS = 0.005
#: A table with more negative light than this fraction is noise, or a blend of unlike shapes.
MOST_NEGATIVE = 0.25
#: Galaxies seldom agree in size and shape. The sources are stars if this many sure ones agree,
#: or if this many do and the PSF leaves less than this fraction of them.
SURE_VOTES = 3.5
LEAST_VOTES = 1.5
ALIKE = 0.02


def measure_psf(image: Array, sigma: Array, bad: Array, change: Change | None = None) -> PSF:
    """A difference image, as ``change``, keeps cosmic rays and transients out."""
    stars, votes = psf_stars(image, sigma, bad, change)
    if not len(stars):
        raise FitError("There is no unmasked star to measure the PSF on. Give one with psf=.")
    fit = StarFit(image, sigma, bad, stars)
    for done, tolerance in enumerate(TOLERANCES, 1):
        cover = fit.subtract_neighbours(tolerance)
        fit.refine()
        if cover < done * COVER_PER_ROUND:
            break
    for _ in range(LAST_STEPS):
        if fit.refine() < SETTLED:
            break

    psf = profiles.centred(fit.table(fit.table_radius))
    disagreement, misfit = _residuals(fit)
    parts = *_model_errors(fit), fit.width_scatter, disagreement, FAR_WINGS
    error = float(np.linalg.norm(parts))
    table = psf.tables.central()
    if not (np.isfinite(error) and -table.clip(None, 0).sum() < MOST_NEGATIVE * table.sum()):
        raise FitError(NO_AGREEMENT)
    count = max(round(fit.trust.sum()), 1)
    confirmed = votes >= SURE_VOTES or (votes >= LEAST_VOTES and count > 1 and misfit < ALIKE)
    return replace(psf, error=error, misfit=misfit, star_count=count, confirmed=confirmed)


def _model_errors(fit: StarFit) -> tuple[float, float]:
    """The fractional errors of a flux, from the coefficients and from their change with place."""
    steps = np.arange(-fit.table_radius, fit.table_radius + 1, dtype=np.float32)
    functions = fit.basis.evaluate(steps, steps[:, None]).reshape(fit.basis.size, -1)
    nodes = cell_centres(fit.shape, 3)
    stars = fit.regression.at(*nodes).astype(np.float32) @ functions
    # A fitted flux goes as the PSF's sum, and inversely as its overlap with the true one.
    totals, powers = stars.sum(1, keepdims=True), (stars**2).sum(1, keepdims=True)
    response = functions.sum(1) / totals - stars @ functions.T / powers
    formal = np.sqrt(np.mean(fit.regression.variance_of(response, *nodes)))
    mean = (stars / totals).mean(0)
    return float(formal), UNFOLLOWED * float(np.std(stars / totals @ mean) / (mean @ mean))


def _residuals(fit: StarFit) -> tuple[float, float]:
    """How far the stars' aperture fluxes lie from their fitted ones, beyond chance, and the
    fraction of their profiles that the PSF leaves."""
    trusted = fit.trust >= fit.trust.max() / 2
    good = np.isfinite(fit.variance[trusted])
    residual = (fit.isolated - fit.background - fit.model)[trusted] * good
    model, variance = fit.model[trusted] * good, np.where(good, fit.variance[trusted], 0)
    aperture = fit.basis.radii(fit.u, fit.v) < APERTURE_REACH
    light = model[:, aperture].sum(1)
    excess = np.median(residual[:, aperture].sum(1) / light)
    chance = MEDIAN_ERROR**2 * np.median(variance[:, aperture].sum(1) / light**2) / len(light)

    power = (model[:, fit.core] ** 2).sum(1)
    left = (residual**2 - variance)[:, fit.core].sum(1) / power
    # Of two stars the PSF follows the brighter, so the fainter must be heard too.
    left = np.median(left[power >= np.quantile(power, 0.5, method="lower")])
    return float(np.sqrt(max(excess**2 - chance, 0))), float(np.sqrt(max(left, 0)))
