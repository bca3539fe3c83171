"""Fitting stars together with their neighbours, in many cut-outs at once."""

import numpy as np
from scipy import ndimage

from ..core.arrays import FWHM_PER_SIGMA, Array, cutouts, nearest
from ..core.threads import parallel_map, pieces
from . import profiles

#: The fraction of a star's light by which the PSF is taken to be wrong.
PSF_ERROR = 0.01


class Crowd:
    """Cut-outs, each with a star at its centre (index 0), its neighbours and a sloping sky.

    Arrays over stars are (cut-out, star); ``alive`` tells real entries from padding.
    """

    def __init__(
        self, image: Array, sigma: Array, bad: Array, x: Array, y: Array, radius: int, fwhm: float
    ) -> None:
        column, row = nearest(x), nearest(y)
        self.radius, self.fwhm = radius, fwhm
        stamps = cutouts(image, column, row, radius).astype(float)
        # Without any noise, as in a drawn image, the far wings would get all the weight.
        least = 2e-5 * np.quantile(np.ptp(stamps[:, radius], axis=1), 0.9)
        noise = np.hypot(cutouts(sigma, column, row, radius, 1), least, dtype=float)
        self.good = ~cutouts(bad, column, row, radius, True)
        #: Everything is held in units of the typical noise.
        self.unit = float(np.median(noise[self.good])) if self.good.any() else 1.0
        self.variance = (noise / self.unit) ** 2
        self.data = stamps / self.unit
        self.data -= np.median(self.data, axis=(1, 2), keepdims=True)
        self.dx, self.dy = (x - column)[:, None], (y - row)[:, None]
        self.flux = np.zeros((len(x), 1))
        self.alive = np.ones((len(x), 1), bool)
        self.flux_error = np.full(len(x), np.inf)
        self.residual = self.data.copy()
        self.weights = self.good / (self.variance + (0.03 * self.data) ** 2)
        steps = np.linspace(-1, 1, 2 * radius + 1)
        self.sky = np.array(np.broadcast_arrays(1.0, steps, steps[:, None]), np.float32)

    def fit(self, splines: Array, oversampling: int, pinned: bool = False) -> None:
        """One Gauss-Newton step in fluxes and positions; a ``pinned`` central star stays put."""
        parallel_map(
            lambda part: self._fit(part, splines[part], oversampling, pinned),
            pieces(len(self.data), 8),
        )
        model = self.data - self.residual
        variance = self.variance + (PSF_ERROR * model) ** 2
        scatter = np.median(self.residual**2 / variance, axis=(1, 2), keepdims=True) / 0.455
        variance *= np.maximum(scatter, 1)
        self.weights = self.good / (variance + self.residual**2 / 16)

    def _fit(self, part: slice, splines: Array, oversampling: int, pinned: bool) -> None:
        count = int(np.flatnonzero(self.alive[part].any(0))[-1]) + 1
        stars = part, slice(count)
        shapes = profiles.draw(
            splines[:, None], oversampling, self.dx[stars], self.dy[stars], self.radius, True
        )
        shapes *= self.alive[stars][..., None, None]
        flux = self.flux[stars]
        shapes[1:] *= np.maximum(flux, 0).astype(np.float32)[..., None, None]
        if pinned:
            shapes[1:, :, 0] = 0
        sky = np.broadcast_to(self.sky, (len(flux), *self.sky.shape))
        rows = np.concatenate([*shapes, sky], axis=1).reshape(len(flux), 3 * count + 3, -1)
        roots = np.sqrt(self.weights[part], dtype=np.float32).reshape(len(flux), 1, -1)
        weighted = rows * roots
        matrix = (weighted @ weighted.swapaxes(1, 2)).astype(float)
        diagonal = np.einsum("nii->ni", matrix)
        # Steps in position are held to a fraction of the PSF, and close pairs kept from cancelling.
        diagonal += (
            2e-6 * diagonal + np.r_[[1e-12] * count, [(4 / self.fwhm) ** 2] * 2 * count, [1e-9] * 3]
        )
        inverse = np.linalg.inv(matrix)
        solution = inverse @ (
            weighted
            @ (self.data[part].reshape(roots.shape).astype(np.float32) * roots).swapaxes(1, 2)
        )
        model = (solution.swapaxes(1, 2).astype(np.float32) @ rows).reshape(self.data[part].shape)
        self.residual[part] = self.data[part] - model
        self.flux[stars] = solution[:, :count, 0]
        self.flux_error[part] = np.sqrt(np.abs(inverse[:, 0, 0]))
        limit = self.fwhm / 3
        self.dx[stars] += solution[:, count : 2 * count, 0].clip(-limit, limit)
        self.dy[stars] += solution[:, 2 * count : 3 * count, 0].clip(-limit, limit)
        self.alive[part, 1:count] &= self.flux[part, 1:count] > 0

    def add_neighbours(self, most: int, tolerance: float) -> None:
        """Add stars where the residuals peak by more than this fraction of the light there."""
        sigma = self.fwhm / FWHM_PER_SIGMA
        widths = (0, 0.7 * sigma, 0.7 * sigma)
        residual = self.residual * self.good
        residual -= np.quantile(residual, 0.35, axis=(1, 2), keepdims=True) * self.good
        smooth = ndimage.gaussian_filter(residual, widths, mode="nearest")
        light = ndimage.gaussian_filter(np.abs(self.data - self.residual), widths, mode="nearest")
        noise = np.sqrt(self.variance / max(4 * np.pi * widths[1] ** 2, 1))
        peaks = (smooth == ndimage.maximum_filter(smooth, (1, 3, 3))) & self.good
        peaks &= smooth > np.hypot(4.5 * noise, tolerance * light)
        heights = np.where(peaks, smooth, 0).reshape(len(smooth), -1)
        order = np.argsort(-heights, axis=1, kind="stable")[:, :most]
        dy, dx = np.array(np.divmod(order, smooth.shape[-1]), float) - self.radius
        heights = np.take_along_axis(heights, order, 1)
        apart = np.hypot(dx[..., None] - self.dx[:, None], dy[..., None] - self.dy[:, None])
        crowded = ((apart < 0.7 * self.fwhm) & self.alive[:, None]).any(2)
        new = dx, dy, heights * 3 * np.pi * sigma**2, (heights > 0) & ~crowded
        old = self.dx, self.dy, self.flux, self.alive
        dx, dy, flux, alive = (np.hstack(pair) for pair in zip(old, new, strict=True))
        order = np.argsort(~alive, axis=1, kind="stable")[:, : alive.sum(1).max()]
        self.dx, self.dy, self.flux, self.alive = (
            np.take_along_axis(a, order, 1) for a in (dx, dy, flux, alive)
        )

    def central_stars(self, splines: Array, oversampling: int) -> Array:
        """The central stars as the PSF draws them, at their fitted fluxes."""
        unit = profiles.draw(splines, oversampling, self.dx[:, 0], self.dy[:, 0], self.radius)
        return unit * self.flux[:, 0, None, None]


def deblended_fluxes(
    image: Array, sigma: Array, bad: Array, psf: profiles.PSF, x: Array, y: Array
) -> Array:
    """Rows of flux and error for stars at these positions, fitted with their neighbours."""
    results = [np.empty((0, 2))]
    for part in pieces(len(x), 128):
        crowd = Crowd(
            image, sigma, bad, x[part], y[part], int(np.clip(3 * psf.fwhm, 7, 24)), psf.fwhm
        )
        tables = np.tensordot(
            psf.tables.weights_at(x[part], y[part]).astype(np.float32), psf.splines, 1
        )
        crowd.add_neighbours(8, 0.1)
        for step in range(7):
            crowd.fit(tables, psf.oversampling, pinned=True)
            if step in (2, 4):
                crowd.add_neighbours(6, 0.04)
        results.append(np.column_stack([crowd.flux[:, 0], crowd.flux_error]) * crowd.unit)
    return np.concatenate(results)
