"""The fit of a stamp, and the fluxes that come from it.

The model of a difference around a source at ``x0`` is::

    f P(x - x0) + shift terms + sum_n f_n P(x - x_n) + b

The shift terms are the PSF's derivatives by ``x0``. They keep the flux of a source that moves, or
is undersampled. The ``x_n`` are neighbours that vary, and ``b`` is the local background.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Columns
from ...flags import SourceFlag
from ..statistics import CLIP_SIGMA, ratio
from .stamps import Stamps

#: Radii of the apertures, in FWHM. The first is near the optimum for a faint star, and the second
#: holds nine tenths of the light whatever the seeing does.
APERTURES = (1.0, 1.6)
#: An aperture's edge is this fraction of its radius wide, so that pixels enter it smoothly.
APERTURE_EDGE = 0.4
#: An aperture's sky comes from beyond this fraction of the stamp's radius.
SKY_RING = 0.8
#: A pixel's model may be off by twice the typical star's misfit, and by this fraction of the light.
MIN_MISFIT = 0.02
#: In FWHM: the prior rms of a source's offset from its position.
SHIFT_PRIOR = 0.2
#: A flux needs this share of the information on it, and is NaN below the second share.
MIN_INFORMATION, NO_INFORMATION = 0.5, 0.1
#: This fraction of the diagonal exceeds the rounding of single-precision sums, and so keeps the
#: covariance positive when a source is tried on top of a neighbour.
RIDGE = 1e-5


@dataclass(frozen=True)
class Fluxes(Columns):
    """Changes of flux, with one row for each stamp.

    The first three fields have a last axis for the estimator: the PSF fit, then the `APERTURES`.
    """

    flux: Array
    #: From the noise of the pixels, and from any misfit beyond it.
    error: Array
    #: The same estimator applied to the matched reference.
    light: Array
    #: The PSF fit's error for a source of no flux.
    blank_error: Array
    flags: Array
    notes: Array


class StampFit:
    """A robust linear fit of each stamp.

    Parameters
    ----------
    points : (2,) or (row, 2) array
        The source's x and y.
    neighbours : (row, neighbour, pixel) array, optional
        Profiles of unit flux, whose amplitudes are free.
    shift_prior : float
        In FWHM.

    Attributes
    ----------
    amplitudes, covariance : (row, term) and (row, term, term) arrays
        Of the flux, the flux times the shifts in x and y, the background, and the neighbours.
    residual, tolerance : (row, pixel) arrays
        What the fit leaves, and the variance expected of it, which is infinite where masked. It
        allows for the steady light under the source, so a star is judged alike in and out of
        eclipse.
    """

    def __init__(
        self,
        stamps: Stamps,
        points: Array,
        neighbours: Array | None = None,
        shift_prior: float = SHIFT_PRIOR,
    ) -> None:
        self.stamps, self.points = stamps, points
        own = stamps.draw(points, slopes=True)
        data, variance, light = (
            image.reshape(own[:, 0].shape) for image in (stamps.data, stamps.variance, stamps.light)
        )
        self.psf, self.light, self.good = own[:, 0], light, np.isfinite(variance)
        parts = [own, np.ones_like(own[:, :1])] + ([] if neighbours is None else [neighbours])
        design = np.concatenate(parts, 1)
        sky = np.nan_to_num(np.min(variance, axis=1, keepdims=True), posinf=1)
        self.variance = variance = np.where(self.good, variance, sky)

        self._power = np.vecdot(self.psf, self.psf).clip(1e-9)
        total = np.vecdot(self.psf * self.good, light + np.abs(data)) / self._power
        total = np.hypot(total, np.sqrt(sky[:, 0] / self._power)).astype(float)
        # The background is free, since the smooth one has taken up a little of the source.
        prior = np.repeat(1e3 * total[:, None], design.shape[1], axis=1)
        prior[:, 1:3] = (shift_prior * stamps.fwhm * total)[:, None]

        allowed = np.hypot(2 * stamps.misfit, MIN_MISFIT).astype("f4")[:, None]
        weights, self.kept = self.good / variance, self.good.astype("f4")
        for iteration in range(3):
            weighted = design * weights[:, None]
            normal = (weighted @ design.swapaxes(1, 2)).astype(float)
            diagonal = np.einsum("nii->ni", normal)
            diagonal += prior**-2 + RIDGE * diagonal
            self.covariance = np.linalg.inv(normal)
            self.amplitudes = (self.covariance @ (weighted @ data[..., None]))[..., 0].astype("f4")
            model = (self.amplitudes[:, None] @ design)[:, 0]
            self.residual, added = data - model, model - self.amplitudes[:, 3:4]
            self.noise = np.maximum(variance + stamps.photon[:, None] * added, 0.1 * variance)
            self.tolerance = self.noise + (allowed * (light + np.maximum(added, 0))) ** 2
            self.chi2 = self.residual**2 / self.tolerance
            if iteration < 2:
                outlying = np.minimum(self.chi2 * (1 / CLIP_SIGMA**2), 1e3) ** 2
                self.kept = self.good / (1 + outlying * outlying)
                weights = self.kept / self.noise
        self.tolerance[~self.good] = np.inf
        #: The stamps without the background and the neighbours.
        self.own_light = self.residual + (self.amplitudes[:, None, :3] @ own)[:, 0]
        #: The flux as a linear function of the pixels.
        self.filter = (self.covariance[:, :1].astype("f4") @ weighted)[:, 0]

    def fluxes(self) -> Fluxes:
        """Return the fitted flux, and that flux plus the residuals in each aperture."""
        filters, flux = [self.filter], [self.amplitudes[:, 0]]
        for aperture in self._apertures():
            flux.append(self.amplitudes[:, 0] + np.vecdot(aperture, self.residual))
            filters.append(aperture + self.filter * (1 - np.vecdot(aperture, self.psf))[:, None])
        stacked = np.stack(filters, 1)
        light = np.vecdot(stacked, self.light[:, None])
        # The misfit of the source's own steady light is among the comparison stars' scatter.
        misfit = self.stamps.misfit[:, None] * (self.light - light[:, :1] * self.psf)
        variance = np.vecdot(stacked**2, (self.noise + misfit**2)[:, None])

        # The share of the information on a faint source that each pixel holds.
        share = self.psf**2 / self._power[:, None]
        seen, used = np.vecdot(share, self.good), np.vecdot(share, self.kept)
        reduced = ratio(np.vecdot(share * self.kept, self.chi2), used, 1.0)
        by_chance = 1 + CLIP_SIGMA * np.sqrt(2 * np.vecdot(share, share))
        inflation = np.maximum(reduced / by_chance, 1)

        hidden = self.stamps.saturated | (seen < MIN_INFORMATION)
        flags = SourceFlag.MASKED * hidden | SourceFlag.SPIKE * (used < MIN_INFORMATION * seen)
        notes = SourceFlag.MASKED * ((seen < 0.99) & ~hidden) | SourceFlag.POOR_FIT * (
            inflation > 1
        )
        missing = (seen < NO_INFORMATION)[:, None]
        return Fluxes(
            np.where(missing, np.nan, np.column_stack(flux)).astype("f4"),
            np.where(missing, np.nan, np.sqrt(variance * inflation[:, None])).astype("f4"),
            light.astype("f4"),
            np.sqrt(np.vecdot(self.filter**2, self.variance)).astype("f4"),
            (flags | SourceFlag.NO_DATA * (missing[:, 0] & ~self.stamps.saturated)).astype("i2"),
            notes.astype("i2"),
        )

    def _apertures(self) -> list[Array]:
        """Return each aperture minus its ring of sky, scaled to give one for the PSF."""
        stamps, (dx, dy) = self.stamps, self.stamps.offsets(self.points)
        radius = np.sqrt(dx[:, None] ** 2 + dy[:, :, None] ** 2).reshape(self.psf.shape)
        ring = self.kept * (radius > SKY_RING * stamps.radius)
        ring /= ring.sum(1, keepdims=True).clip(1e-9)
        apertures = []
        for size in APERTURES:
            edge = np.minimum(size * stamps.fwhm, SKY_RING * stamps.radius)[:, None]
            inside = np.clip((1 - radius / edge) * (1 / APERTURE_EDGE) + 0.5, 0, 1)
            enclosed = np.vecdot(inside - ring * inside.sum(1, keepdims=True), self.psf)
            # Masked and rejected pixels count as the model has them.
            inside *= self.kept > 0.05
            inside -= ring * inside.sum(1, keepdims=True)
            apertures.append(inside / enclosed[:, None].clip(0.05))
        return apertures
