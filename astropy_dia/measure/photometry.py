"""Forced photometry on the difference, as weighted sums with exactly propagated errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array, cell_centres, clipped_rms, crop_kernel, cutouts, distances, nearest
from ..core.convolution import convolve_kernels
from ..core.threads import parallel_map, pieces
from ..fitting.leverage import Leverage
from ..fitting.subtraction import Subtraction
from ..flags import SourceFlag
from ..psf.profiles import PSF
from .correlation import NoiseStructure, centred_kernel

#: A flux is restored for what the fit took up, and flagged if that was more than this fraction.
MOST_ABSORBED = 0.7


@dataclass(frozen=True)
class Fluxes:
    """On the reference's scale. The errors of the two images' noise are kept apart."""

    flux: Array
    target_error: Array
    reference_error: Array
    #: From the scale factor and the kernel.
    model_error: Array
    flags: Array

    @property
    def noise(self) -> Array:
        return np.hypot(self.target_error, self.reference_error)

    @property
    def error(self) -> Array:
        return np.hypot(self.noise, self.model_error)


class Photometer:
    """Measures one difference image with one PSF.

    The ``method`` is "psf" (least squares, as photutils does it), "optimal" (the same, allowing
    for correlated noise), or the radius of an aperture.
    """

    def __init__(
        self, subtraction: Subtraction, psf: PSF, calibrations: dict[Any, float] | None = None
    ) -> None:
        self.subtraction, self.psf, self.fwhm = subtraction, psf, psf.fwhm
        self.noise = NoiseStructure(subtraction)
        self.mask = subtraction.mask
        self.radius = max(4, int(np.ceil(2.5 * self.fwhm)))
        #: A masked pixel within this many FWHM of a source flags it.
        self.clearance = 1.5
        #: For each method and for the "score", the factor that blank sky asks of the errors.
        self.calibrations = {} if calibrations is None else calibrations

    def measure(self, x: Array, y: Array, method: str | float) -> Fluxes:
        height, width = self.subtraction.shape
        inside = (x >= -0.5) & (x < width - 0.5) & (y >= -0.5) & (y < height - 0.5)
        x, y = np.where(inside, x, 0.0), np.where(inside, y, 0.0)
        flux, target, reference, flags = self._sums(x, y, method)
        flags = np.where(inside, flags, SourceFlag.MASKED | SourceFlag.NO_DATA).astype(np.int32)
        flags |= SourceFlag.POOR_FRAME * self.subtraction.quality["poor"]
        solution = self.subtraction.solution
        unit = np.where(
            flags & SourceFlag.NO_DATA, np.nan, self.noise.unit / solution.scale_at(x, y)
        )
        errors = np.sqrt([target, reference]) * self.calibration(method)
        absorbed, model_error = self._fit_effects(x, y, method, flags)
        flags |= SourceFlag.ABSORBED * (absorbed > MOST_ABSORBED)
        left = 1 - absorbed.clip(0, 0.9)
        # In the fit, a source's noise is damped as its flux is. Outside, the model's adds to it.
        model_error = np.sqrt((model_error**2 - absorbed * np.sum(errors**2, axis=0)).clip(0))
        flux, errors = flux * unit / left, errors * np.abs(unit) / np.sqrt(left)
        model_error = np.hypot(model_error * unit, flux * solution.scale_error_at(x, y))
        return Fluxes(flux, errors[0], errors[1], model_error, flags)

    def _fit_effects(self, x: Array, y: Array, method: str | float, flags: Array) -> Array:
        """The fraction of each flux that the fit took up, and the model's error in noise steps."""
        effects, leverage = np.zeros((2, len(x))), self._leverage
        if leverage is None:
            return effects
        chosen = np.flatnonzero(leverage.matters(x, y) & (flags & SourceFlag.NO_DATA == 0))

        def fill(part: slice) -> None:
            index = chosen[part]
            _, weights, star, _ = self._weights(x[index], y[index], method)
            effects[:, index] = leverage.of(x[index], y[index], weights, star)

        parallel_map(fill, pieces(len(chosen), 50))
        return effects / [[1], [self.noise.unit]]

    @cached_property
    def _leverage(self) -> Leverage | None:
        influence = self.subtraction.solution.influence
        return Leverage(self.subtraction, influence, self.fwhm) if influence else None

    def calibration(self, method: str | float) -> float:
        """How much more blank positions scatter than their errors say, where that is clear.

        This catches noise on the scale of a star that single pixels do not show.
        """
        if method not in self.calibrations:
            size = 2 * self.fwhm if isinstance(method, str) else 1.5 * method
            side = int(np.clip(np.sqrt(np.prod(self.subtraction.shape)) / size, 1, 28))
            x, y = cell_centres(self.subtraction.shape, side)
            blank = self.is_blank(x, y)
            flux, target, reference, flags = self._sums(x[blank], y[blank], method)
            pulls = flux[flags == 0] / np.sqrt(target + reference)[flags == 0]
            self.calibrations[method] = self.excess_scatter(pulls, len(pulls))
        return self.calibrations[method]

    def is_blank(self, x: Array, y: Array) -> Array:
        """Whether no masked pixel and no outlier lies near."""
        radius = round(1.5 * self.fwhm)
        return ~cutouts(self.subtraction.flags, nearest(x), nearest(y), radius, 1).any((1, 2))

    def excess_scatter(self, pulls: Array, independent: float) -> float:
        """The pulls' scatter if it differs from one by more than chance allows, else one."""
        if independent < 30 or np.isnan(self.subtraction.quality["noise_ratio"]):
            return 1.0
        # Real sources widen one side alone, so the side nearer to one decides.
        low, high = sorted(clipped_rms(side) for side in (pulls[pulls < 0], pulls[pulls > 0]))
        chance = np.exp(max(2 / np.sqrt(independent), 0.03))
        return low if low > chance else max(high, 0.3) if high < 1 / chance else 1.0

    def stamps(self, x: Array, y: Array, radius: int) -> tuple[Array, Array]:
        """The difference and its inverse variance, zero where masked, in steps of the noise."""
        column, row = nearest(x), nearest(y)
        good = ~cutouts(self.mask, column, row, radius, True)
        data, sigma = (
            (cutouts(image, column, row, radius, self.noise.unit) / self.noise.unit).astype(
                np.float32
            )
            for image in (self.subtraction.difference, self.subtraction.sigma)
        )
        return data * good, good / np.maximum(sigma, 1e-6) ** 2

    def _sums(self, x: Array, y: Array, method: str | float) -> Array:
        if method == "optimal":
            _ = self._whitening
        parts = parallel_map(lambda part: self._sum(x[part], y[part], method), pieces(len(x), 250))
        return np.concatenate([np.empty((4, 0)), *parts], axis=1)

    def _sum(self, x: Array, y: Array, method: str | float) -> Array:
        data, weights, _, flags = self._weights(x, y, method)
        variances = self.noise.variances(weights, nearest(x), nearest(y))
        flux = np.einsum("nij,nij->n", weights, data, dtype=float)
        return np.array([flux, variances["target"], variances["reference"], flags])

    def _weights(self, x: Array, y: Array, method: str | float) -> tuple[Array, ...]:
        """The stamps, the weights that give their fluxes, the PSF, and the flags."""
        column, row = nearest(x), nearest(y)
        radius = self.radius if isinstance(method, str) else int(method + 2)
        data, inverse_variance = self.stamps(x, y, radius)
        star = self.psf.draw(x, y, x - column, y - row, radius)
        good = inverse_variance > 0
        if isinstance(method, str):
            roots = np.sqrt(inverse_variance)
            weights = star * roots
            if method == "optimal":
                weights = crop_kernel(convolve_kernels(weights, self._whitening), radius)
            weights = weights * roots
            core, importance = distances(radius) <= max(self.clearance * self.fwhm, 2.5), star**2
        else:
            overlap = _apertures(x - column, y - row, method, radius)
            weights, core, importance = overlap * good, overlap > 0, overlap * star
        response = np.einsum("nij,nij->n", weights, star)
        measurable = (importance * good).sum((1, 2)) > 0.25 * importance.sum((1, 2))
        measurable &= response > 0
        weights /= np.where(measurable, response, 1)[:, None, None]
        masked = (core & ~good).any((1, 2)) | ((star * ~good).sum((1, 2)) > 0.05)
        flags = masked * SourceFlag.MASKED | ~measurable * SourceFlag.NO_DATA
        return data, weights, star, flags

    @cached_property
    def _whitening(self) -> Array:
        """The inverse of the noise's correlation, as a small kernel."""
        height, width = self.subtraction.shape
        power = self.noise.spectrum(width / 2, height / 2, (64, 64), self.noise.levels)
        radius = min(self.radius, 24)
        # A softened inverse and a taper keep the kernel short; any filter gives an unbiased flux.
        taper = np.cos(np.pi / 2 * np.minimum(distances(radius) / (radius + 1), 1) ** 2)
        kernel = centred_kernel(1 / (power / power[0, 0] + 0.02), (64, 64), radius) * taper
        return kernel.astype(np.float32)


def _apertures(dx: Array, dy: Array, aperture_radius: float, radius: int) -> Array:
    """Each pixel's exact overlap with the aperture."""
    from photutils.aperture import CircularAperture

    side = 2 * radius + 1
    masks = CircularAperture(np.column_stack([dx, dy]) + radius, aperture_radius).to_mask()
    return np.array([mask.to_image((side, side)) for mask in masks], np.float32)
