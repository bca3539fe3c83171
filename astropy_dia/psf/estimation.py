"""Measuring an image's PSF on its stars, however crowded.

The model is a Moffat profile, a table of what real stars add to it, and a change of size and
ellipticity across the field. It is refined in turn with the stars and their neighbours.
"""

import numpy as np

from ..core.arrays import (
    Array,
    Shape,
    cutouts,
    distances,
    nearest,
    robust_rms,
    robust_std,
    thinned,
)
from ..core.convolution import VaryingKernel
from ..core.spatial import SpatialBasis
from ..errors import FitError, warn
from ..frames.frame import block_summary
from ..frames.stars import Stars, find_stars
from . import profiles
from .crowd import Crowd
from .profiles import PSF

_PIXEL_BUDGET = 70_000


def measure_psf(image: Array, sigma: Array, bad: Array, change: Array | None = None) -> PSF:
    """``change``, a difference on this image's scale, keeps cosmic rays and transients out."""
    stars = _psf_stars(image, sigma, bad, change)
    fwhm = float(np.median(stars.widths))
    radius = int(np.clip(4.5 * fwhm, 8, max(22, 3 * fwhm)))
    stars = stars[: int(np.clip(_PIXEL_BUDGET / (2 * radius + 1) ** 2, 15, 80))]
    model = _Model(stars, fwhm, image.shape)
    crowd = Crowd(image, sigma, bad, stars.x, stars.y, radius, fwhm)
    crowd.add_neighbours(16, 0.1)
    for step in range(7):
        crowd.fit(model.local_splines(), model.oversampling)
        if step in (1, 2, 3):
            model.fit_moffat(crowd)
        if step >= 3:
            model.fit_variation(crowd)
            model.fit_table(crowd)
        if step in (2, 4):
            crowd.add_neighbours(10, 0.15 if step == 2 else 0.05)
    psf = model.as_psf()
    table = psf.tables.central()
    if not np.abs(table).sum() < 1.5 * table.sum():
        raise FitError("The stars do not agree on a PSF. Give one with psf=.")
    return psf


def _psf_stars(image: Array, sigma: Array, bad: Array, change: Array | None) -> Stars:
    noise = float(np.median(thinned(sigma)))
    data = ((image - np.median(thinned(image))) / noise).astype(np.float32)
    stars = find_stars(data, *block_summary(data), 1.0, bad)
    stars = stars[stars.clean]
    if change is not None:
        changed = np.abs(cutouts(change, nearest(stars.x), nearest(stars.y), 2).sum((1, 2))) / noise
        steady = changed < 0.25 * stars.flux
        stars = stars[steady] if steady.any() else stars
    if not len(stars):
        raise FitError("There is no unmasked star to measure the PSF on. Give one with psf=.")
    stars = stars[stars.snr >= min(30, 0.3 * stars.snr.max())]
    # Stars gather at the smallest width that several sources share; galaxies and blends scatter.
    widths = np.sort(stars.widths)
    shared = np.searchsorted(widths, 1.15 * widths) - np.arange(len(widths))
    width = widths[np.argmax(shared >= max(3, 0.2 * len(widths)))]
    # Unless a bright one is far narrower. A faint one may only seem so, on a galaxy's slope.
    least = stars[: max(len(stars) // 2, 8)].widths.min()
    width = least if width > 1.35 * least and shared.max() < 0.4 * len(widths) else 1.03 * width
    stars = stars[(stars.widths > 0.85 * width) & (stars.widths < 1.25 * width)]
    xx, xy, yy = stars.shape.T
    unlike = max(robust_std((xx - yy) / (xx + yy)), robust_std(2 * xy / (xx + yy))) > 0.15
    # So many sources of one size are stars, however their neighbours distort them.
    if len(stars) < 3 or (unlike and len(stars) < 60) or len(stars) < min(8, 0.6 * len(widths)):
        warn(
            f"The PSF rests on {len(stars)} source{'s' * (len(stars) > 1)} that may not be stars. "
            "Galaxies would make fluxes too high; if in doubt, give the true PSF with psf=."
        )
    return stars


class _Model:
    def __init__(self, stars: Stars, fwhm: float, shape: Shape) -> None:
        self.stars, self.shape = stars, shape
        self.oversampling = 4 if fwhm < 2.6 else 2 if fwhm < 6 else 1
        self.radius = int(np.clip(6.5 * fwhm, 12, max(36, 4 * fwhm)))
        xx, xy, yy = np.median(stars.shape, axis=0)
        self.parameters = np.array(
            [np.log(0.93 * fwhm), (xx - yy) / (xx + yy), 2 * xy / (xx + yy), 0.3]
        )
        self.base, self.modes = self._moffat(self.parameters), self._modes()
        self.extra = np.zeros_like(self.base)
        self.variation = np.zeros((3, 1))

    def _moffat(self, parameters: Array) -> Array:
        table = profiles.moffat(parameters, self.radius, self.oversampling)
        return profiles.spline_coefficients(table)

    def _modes(self) -> Array:
        """How the profile changes with its size and its two ellipticities."""
        steps = 0.01 * np.eye(4)[:3]
        return (
            np.array(
                [
                    self._moffat(self.parameters + s) - self._moffat(self.parameters - s)
                    for s in steps
                ]
            )
            / 0.02
        )

    def _amounts(self) -> Array:
        return SpatialBasis(self.shape).evaluate(self.variation.T, self.stars.x, self.stars.y)

    def local_splines(self) -> Array:
        tables = self.base + self.extra + np.tensordot(self._amounts(), self.modes, 1)
        return tables.astype(np.float32)

    def _normal_equations(self, crowd: Crowd, changes: Array) -> tuple[Array, Array, Array]:
        """For each star, those of some changes of the table, with its flux and sky left free."""
        tables = [*changes.astype(np.float32), self.local_splines()]
        columns = np.stack(
            [crowd.central_stars(table, self.oversampling) for table in tables], axis=1
        )
        rows = np.concatenate([columns, np.ones_like(columns[:, :1])], axis=1)
        rows = rows.reshape(*rows.shape[:2], -1)
        weighted = rows * crowd.weights.reshape(len(rows), 1, -1)
        matrix, vector = (
            weighted @ rows.swapaxes(1, 2),
            weighted @ crowd.residual.reshape(len(rows), -1, 1),
        )
        free = matrix[:, :-2, -2:] @ np.linalg.pinv(matrix[:, -2:, -2:], 1e-30, hermitian=True)
        reduced = matrix[:, :-2, :-2] - free @ matrix[:, -2:, :-2]
        return reduced, (vector[:, :-2] - free @ vector[:, -2:])[..., 0], columns[:, :-1]

    def fit_moffat(self, crowd: Crowd) -> None:
        softer = (self._moffat(self.parameters + np.array([0, 0, 0, 0.005])) - self.base) / 0.005
        matrices, vectors, _ = self._normal_equations(
            crowd, np.concatenate([self.modes, softer[None]])
        )
        prior = np.diag([1, 1, 1, 100.0])
        pull = vectors.sum(0) + prior[3] * (0.3 - self.parameters[3])
        before = crowd.central_stars(self.local_splines(), self.oversampling)
        self.parameters += np.linalg.solve(matrices.sum(0) + prior, pull).clip(-0.15, 0.15)
        self.parameters[3] = np.clip(self.parameters[3], 0.01, 0.55)
        self.base, self.modes = self._moffat(self.parameters), self._modes()
        self._refit_fluxes(crowd, crowd.residual + before)

    def _refit_fluxes(self, crowd: Crowd, isolated: Array) -> None:
        """Match the central stars' fluxes and skies to a changed PSF."""
        star = crowd.central_stars(self.local_splines(), self.oversampling)
        rows = np.stack([star, np.ones_like(star)], axis=1).reshape(len(star), 2, -1)
        weighted = rows * crowd.weights.reshape(len(star), 1, -1)
        inverse = np.linalg.pinv(weighted @ rows.swapaxes(1, 2), 1e-30, hermitian=True)
        solution = inverse @ weighted @ isolated.reshape(len(star), -1, 1)
        crowd.flux[:, 0] *= solution[:, 0, 0]
        crowd.residual = isolated - (solution * rows).sum(1).reshape(star.shape)

    def fit_variation(self, crowd: Crowd) -> None:
        """Polynomials through each star's own size and ellipticity, of a degree that pays."""
        if len(self.stars) < 10:
            return
        matrices, vectors, _ = self._normal_equations(crowd, self.modes)
        precisions = np.einsum("nii->ni", matrices) + 1e-9
        amounts = self._amounts() + vectors / precisions
        isolated = crowd.residual + crowd.central_stars(self.local_splines(), self.oversampling)
        terms = SpatialBasis(self.shape).terms(self.stars.x, self.stars.y, 2)
        counts = [count for count in (1, 3, 6) if 4 * count <= len(terms)]
        self.variation = np.zeros((3, counts[-1]))
        for mode in range(3):
            fit = _robust_polynomial(terms, amounts[:, mode], precisions[:, mode], counts)
            self.variation[mode, : len(fit)] = fit
        self._refit_fluxes(crowd, isolated)

    def fit_table(self, crowd: Crowd) -> None:
        """Stack the residuals onto the table, shrinking them where noise outweighs the profile."""
        geometry = crowd.radius, self.oversampling, len(self.base)
        across, down = (profiles.sampling_matrix(d[:, 0], *geometry) for d in (crowd.dx, crowd.dy))

        def stack(stamps: Array) -> Array:
            return (down.swapaxes(1, 2) @ stamps.astype(np.float32) @ across).sum(0, dtype=float)

        flux = crowd.flux[:, 0, None, None].clip(0)
        radius = distances(len(self.base) // 2) / (self.oversampling * crowd.fwhm)
        precision = 1 / (np.abs(self.base) * (0.08 + 0.15 * radius) + 1e-12) ** 2
        curvature = stack(crowd.weights * flux**2) + precision
        for _ in range(4):
            isolated = crowd.residual + crowd.central_stars(self.local_splines(), self.oversampling)
            self.extra += (
                stack(crowd.weights * flux * crowd.residual) - precision * self.extra
            ) / curvature
            crowd.residual = isolated - crowd.central_stars(self.local_splines(), self.oversampling)

    def as_psf(self) -> PSF:
        splines = np.concatenate([(self.base + self.extra)[None], self.modes])
        tables = profiles.spline_values(splines)
        tables *= self.oversampling**2 / tables[0].sum()
        weights = np.vstack([np.eye(1, self.variation.shape[1]), self.variation])
        return PSF(VaryingKernel(tables, weights, self.shape), self.oversampling)


def _robust_polynomial(terms: Array, values: Array, precisions: Array, counts: list[int]) -> Array:
    """The fit with the best Bayesian information criterion, among these numbers of terms."""
    weights = np.minimum(precisions, np.median(precisions))
    for _ in range(3):
        roots = np.sqrt(weights)
        fits = [
            np.linalg.lstsq(terms[:, :n] * roots[:, None], values * roots, rcond=None)[0]
            for n in counts
        ]
        misses = [values - terms[:, : len(fit)] @ fit for fit in fits]
        variance = 1 / precisions + robust_rms(misses[-1]) ** 2
        weights = 1 / (variance + misses[-1] ** 2 / 9)
    costs = [
        weights @ miss**2 + 2 * len(fit) * np.log(len(values))
        for fit, miss in zip(fits, misses, strict=True)
    ]
    return fits[int(np.argmin(costs))]
