"""The fit of one frame's matching kernel, by generalised least squares.

The model of patch ``p`` is equation 8 of Bramich et al. (2013), with nuisance terms::

    frame = (1 + u_p) sum_q a_q(x_p) (K_q * reference) + plane_p

The polynomials ``a_q`` are evaluated at the patch's centre, as in Alard (2000, A&AS 144, 363).
The plane is free. ``u_p`` is a random effect with Student-t tails, so that a star whose flux has
changed still constrains the kernel's shape, but not its sum.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.convolution import VaryingKernel
from ...core.solver import Cholesky
from ...core.spatial import SpatialBasis, degree_of, term_orders
from ...errors import FitError
from ..statistics import (
    CLIP_SIGMA,
    STUDENT_DOF,
    evidence_ridge,
    ratio,
    student_weights,
    variance_components,
)
from .patches import LARGE_FRAME, Patches

#: So many zero-sum basis functions may vary across the field: all moments up to the fourth.
VARYING_SHAPES = 14
#: The kernel may vary with degree 1, 2 and 3 from so many patches, about three for each term.
PATCHES_FOR_DEGREE = (8, 20, 50)
#: First guesses at the fractional errors of a pixel's model and of a star's flux.
FIRST_MISFIT, FIRST_FLUX_SCATTER = 0.05, 0.03
#: Good flat fields leave this fractional scatter in the fluxes of stars.
MIN_FLUX_SCATTER = 0.002
#: A patch's weight is lowered until its chi-squared is this many times the median patch's. That
#: bounds the pull of a source that no kernel can match, such as an unmarked saturated star.
MAX_PATCH_CHI2 = 3.0
#: Prior rms of the scale factor, and of each of its spatial terms, in units of its first guess.
SCALE_PRIOR = 3.0
#: The iterations fit this many of the best measured basis functions, since the first two only set
#: the weights. A fourth changes the light curves of real series by under a tenth of their errors.
FUNCTIONS_BY_ITERATION = (24, 48, None)


@dataclass(frozen=True)
class KernelFit:
    kernel: VaryingKernel
    #: Fractional rms of the smoothed residuals on stars, and of the stars' changes of flux.
    misfit: float
    flux_scatter: float
    #: Fractional error of the kernel's sum.
    scale_error: float
    #: The frame's variance per unit of light, as the residuals show it.
    photon: float


def fit_kernel(
    patches: Patches, data: Array, usable: Array, sky: Array, photon: float, blur: float
) -> KernelFit:
    """Fit the kernel, reweighting the pixels and the stars after each solution (section 2.5).

    Parameters
    ----------
    data, usable, sky : (patch, pixel) arrays
        The smoothed frame, its good pixels, and their variance without the light of sources.
    photon : float
        The variance per unit of light, or zero if the gain is not known.
    blur : float
        The FWHM of the first guess at the kernel, in pixels.
    """
    usable, space = usable & patches.usable, SpatialBasis(patches.shape)
    covered = usable.mean(1) > 1 / 2
    degree = int(np.searchsorted(PATCHES_FOR_DEGREE, covered.sum(), "right"))
    degree = min(degree, 3 if np.prod(patches.shape) > LARGE_FRAME else 2)
    x, y = patches.centres.T
    terms, steady = space.terms(x, y, degree), covered & ~patches.free

    guess = _first_guess(patches, data, usable, covered, blur)
    table = np.zeros((terms.shape[1], len(guess)))
    table[0] = guess
    model = _model(patches, terms @ table)
    # The variance is noise @ (sky, light, light**2), and starts from the data's own light.
    light = np.maximum(_above_floor(model), _above_floor(data))
    noise = np.array([patches.noise_factor, patches.noise_factor * photon, FIRST_MISFIT**2])
    lowest = noise * [0.1, 0.5, 0]
    weights = usable / _variance(noise, sky, light)
    flux_variance = np.full(len(data), FIRST_FLUX_SCATTER**2)
    # Smoothed samples share their noise, so each holds less information than its variance says.
    independence = min(patches.noise_factor * patches.step**2, 1)

    for iteration, count in enumerate(FUNCTIONS_BY_ITERATION):
        flux_precision = 1 / np.where(patches.free, 1, flux_variance)
        fit = _Marginalised(
            patches, count, model, data - model, weights * independence, flux_precision
        )
        used = terms.shape[1] if iteration else min(terms.shape[1], 3)
        before = terms @ table
        table[:used, :count] = _solve(
            fit, before[:, :count], terms[:, :used], guess[:count], table[0, :count]
        )
        residual, change, variance = fit.after((terms @ table - before)[:, :count])
        model = _model(patches, terms @ table)

        scatter = _flux_scatter(change[steady], variance[steady])
        # The first pass overstates the noise, which hides the scatter.
        expected = variance + (scatter if iteration else max(scatter, FIRST_FLUX_SCATTER)) ** 2
        flux_variance = expected / student_weights(change**2 / expected) - variance
        light = _above_floor(model) * (1 + change[:, None].clip(-1, 1).astype("f4"))
        # Exclude outlying patches from the variance fit, or they would inflate it for all stars.
        on_star = light**2 * usable
        chi2 = ratio(np.vecdot(residual**2 / _variance(noise, sky, light), on_star), on_star.sum(1))
        matched = chi2 <= max(CLIP_SIGMA**2, MAX_PATCH_CHI2 * np.median(chi2[covered]))
        chosen = usable & (covered & matched)[:, None]
        chosen[:, 1::2] = False  # neighbours share their noise
        parts = np.array([sky[chosen], light[chosen], light[chosen] ** 2], float)
        noise = variance_components(residual[chosen].astype(float) ** 2, parts, noise, lowest)
        weights = usable * _robust_weights(residual, _variance(noise, sky, light), light * usable)

    information = np.sum(1 / (variance + flux_variance)[steady]) + 1
    return KernelFit(
        VaryingKernel.from_basis(patches.kernels, table.T.astype("f4"), space),
        misfit=float(np.sqrt(noise[2])),
        flux_scatter=scatter,
        scale_error=float(information**-0.5),
        photon=float(noise[1] / patches.noise_factor),
    )


def _first_guess(
    patches: Patches, data: Array, usable: Array, covered: Array, blur: float
) -> Array:
    """Return the coefficients of a Gaussian kernel, with the median of the stars' flux ratios."""
    guess = patches.gaussian(blur)
    light = guess.astype("f4") @ patches.images
    light = (light - ratio(np.sum(light * usable, axis=1), usable.sum(1))[:, None]) * usable
    ratios = ratio(np.sum(light * data, axis=1), np.sum(light**2, axis=1))[covered]
    if not (len(ratios) and np.median(ratios) > 0):
        raise FitError("Its stars do not match the reference's. Check it for cloud, and its mask.")
    return np.median(ratios) * guess


def _model(patches: Patches, coefficients: Array) -> Array:
    return (coefficients.astype("f4")[:, None] @ patches.images[:, : coefficients.shape[1]])[:, 0]


def _above_floor(values: Array) -> Array:
    """Return each patch's values above its lower quartile, which stands for the sky."""
    rank = values.shape[1] // 4
    return np.maximum(values - np.partition(values, rank, axis=1)[:, rank, None], 0)


def _variance(noise: Array, sky: Array, light: Array) -> Array:
    first, second, third = noise.tolist()
    return first * sky + (second + third * light) * light


def _robust_weights(residual: Array, variance: Array, light: Array) -> Array:
    """Down-weight outlying pixels, and the whole of a patch whose star is fitted badly."""
    chi2 = residual**2 / variance
    on_star = np.sum(np.minimum(chi2, CLIP_SIGMA**2) * light**2, axis=1)
    patch = student_weights(2 * ratio(on_star, np.sum(light**2, axis=1))).astype("f4")
    return student_weights(chi2) / variance * patch[:, None]


class _Marginalised:
    """The whitened basis images and residuals, with each patch's plane and flux projected out.

    The prior on the flux is one more pixel of each patch. ``rows`` is (function, patch, pixel),
    with the residuals as the last function.
    """

    def __init__(
        self,
        patches: Patches,
        functions: int | None,
        model: Array,
        residual: Array,
        weights: Array,
        precision: Array,
    ) -> None:
        images = patches.images[:, :functions]
        count, functions, pixels = images.shape
        root = np.sqrt(weights, dtype="f4")
        self.rows = np.zeros((functions + 1, count, pixels + 1), "f4")
        np.multiply(images.swapaxes(0, 1), root, out=self.rows[:-1, :, :-1])
        np.multiply(residual, root, out=self.rows[-1, :, :-1])
        self._own = own = np.zeros((count, 4, pixels + 1), "f4")
        own[:, :3, :-1], own[:, 3, :-1] = patches.plane * root[:, None], model * root
        own[:, 3, -1] = np.sqrt(precision)

        matrix = own.astype(float) @ own.swapaxes(1, 2)
        np.einsum("pii->pi", matrix)[:] *= 1 + 1e-9
        covariance = np.linalg.inv(matrix + 1e-20 * np.eye(4))
        by_patch = self.rows.swapaxes(0, 1)
        self._response = by_patch @ (covariance @ own).astype("f4").swapaxes(1, 2)
        by_patch -= self._response @ own
        chi2 = np.vecdot(self.rows[-1], self.rows[-1])
        most = MAX_PATCH_CHI2 * np.median(chi2[chi2 > 0]) if chi2.any() else 0
        for patch in np.flatnonzero(chi2 > most):
            self.rows[:, patch] *= np.sqrt(most / chi2[patch])
        self._flux_variance, self._precision = covariance[:, 3, 3], precision
        self._patches, self._model, self._residual = patches, model, residual

    def after(self, step: Array) -> tuple[Array, Array, Array]:
        """Return what is left when each patch's coefficients change by ``step``.

        Returns
        -------
        residual : (patch, pixel) array
        change, variance : (patch,) arrays
            The fractional change of each star's flux, not shrunk by its prior, and its variance.
        """
        step = step.astype("f4")
        amplitudes = self._response[:, -1] - (step[:, None] @ self._response[:, :-1])[:, 0]
        residual = self._residual - _model(self._patches, step) - amplitudes[:, 3:] * self._model
        residual -= amplitudes[:, :3] @ self._patches.plane
        kept = np.maximum(1 - self._flux_variance * self._precision, 1e-3)
        return residual, amplitudes[:, 3] / kept, self._flux_variance / kept


def _solve(fit: _Marginalised, before: Array, terms: Array, guess: Array, mean: Array) -> Array:
    """Solve the normal equations (equation 19); return (spatial term, basis function).

    The constant part has the basis's own priors, about ``guess``. Each degree of the variation,
    in the scale factor and in the shape, has the prior that maximises the evidence.
    """
    basis, count = fit.rows[:-1], len(guess)
    by_patch, flat = basis.swapaxes(0, 1), basis.reshape(count, -1)
    # Solving for the step from the mean kernel keeps single precision accurate.
    data = fit.rows[-1] + ((before - mean).astype("f4")[:, None] @ by_patch)[:, 0]
    precision = np.r_[SCALE_PRIOR**-2, np.ones(count - 1)] / guess[0] ** 2
    constant = Cholesky(flat @ flat.T + np.diag(precision))
    vector = flat @ data.ravel() + precision * (guess - mean)
    if terms.shape[1] == 1:
        return (mean + constant.solve(vector))[None]

    # The scale factor varies along the mean kernel, which leaves the shape as it is.
    directions = np.vstack([mean / mean[0], np.eye(count)[1 : VARYING_SHAPES + 1]])
    varying, spatial = directions.astype("f4") @ by_patch, terms[:, 1:]
    links = np.tensordot(spatial.astype("f4"), varying @ by_patch.swapaxes(1, 2), (0, 0))
    links = links.reshape(-1, count).astype(float)
    pairs = spatial[:, :, None] * spatial[:, None]
    normal = np.tensordot(pairs, varying @ varying.swapaxes(1, 2), (0, 0)).transpose(0, 2, 1, 3)
    response = constant.solve(links.T)
    normal = normal.reshape(len(links), -1) - links @ response
    side = (spatial.T @ (varying @ data[..., None])[..., 0]).ravel() - vector @ response
    order = term_orders(degree_of(terms.shape[1])).sum(1)[1:, None]
    groups = (2 * (order - 1) + (np.arange(len(directions)) > 0)).ravel()
    prior = np.full(len(side), (SCALE_PRIOR * guess[0]) ** 2)
    found = evidence_ridge(normal[None], side[None], groups, prior)[0][0]
    first = mean + constant.solve(vector) - response @ found
    return np.vstack([first, found.reshape(-1, len(directions)) @ directions])


def _flux_scatter(change: Array, variance: Array) -> float:
    """Return the stars' fractional scatter beyond their noise, by Student-t likelihood."""
    if not len(change):
        return FIRST_FLUX_SCATTER
    trials = np.geomspace(MIN_FLUX_SCATTER, 1, 40)
    total = variance + trials[:, None] ** 2
    loss = np.log(total) + (STUDENT_DOF + 1) * np.log1p(change**2 / total / STUDENT_DOF)
    return float(trials[loss.sum(1).argmin()])
