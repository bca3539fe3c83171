"""Matched-filter maps of a difference: the flux of a point source at each place, and its error."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.arrays import FWHM_PER_SIGMA, Array, robust_rms, thinned
from ...frames.registration import Registration
from .subtraction import Difference

#: The maps have at least this many samples across the FWHM, which loses a source between four of
#: them at most 16% of its significance.
SAMPLES_PER_FWHM = 2
#: The filter reaches this many standard deviations.
FILTER_REACH = 3.0
#: The detector's map holds a byte for each cell, in steps of an eighth of the noise.
STEPS_PER_SIGMA, MISSING = 8, -128
#: Its cells grow beyond the FWHM if there would otherwise be more than this many.
MAX_CELLS = 500_000


@dataclass(frozen=True)
class Maps:
    """Sampled every ``step`` pixels. The error is infinite where too little is unmasked."""

    flux: Array
    error: Array
    step: int

    @classmethod
    def of(cls, difference: Difference, seeing: float, flux_scatter: float) -> "Maps":
        """Filter with a Gaussian of the PSF's width, which keeps 98% of the significance.

        The flux is ``P * (w D) / (P**2 * w)``, where ``*`` is correlation. The error has the
        scatter that the map itself shows, and ``flux_scatter`` of the steady light.
        """
        step, sigma = map_step(seeing), difference.fwhm / FWHM_PER_SIGMA
        steps = np.arange(-int(FILTER_REACH * sigma), int(FILTER_REACH * sigma) + 1)
        taps = (np.exp(-0.5 * (steps / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)).astype("f4")
        weights = 1 / difference.variance
        information = _filtered(weights, taps**2, step)
        covered = _filtered(np.isfinite(difference.variance).astype("f4"), taps**2, step)
        information *= covered > np.sum(taps**2) ** 2 / 2
        with np.errstate(divide="ignore"):
            variance = 1 / information
        known = np.where(information > 0, variance, 0)
        flux = _filtered(weights * difference.data, taps, step) * known
        light = _filtered(weights * difference.light, taps, step) * known
        pulls = (thinned(flux) * np.sqrt(thinned(information)))[thinned(information) > 0]
        error = np.sqrt(max(robust_rms(pulls), 1) ** 2 * variance + (flux_scatter * light) ** 2)
        return cls(flux, error, step)

    def on_detector(self, registration: Registration, shape: tuple[int, ...], cell: int) -> Array:
        """Return the significance in cells of the frame's own pixels, as bytes."""
        y, x = np.mgrid[cell // 2 : shape[0] : cell, cell // 2 : shape[1] : cell]
        points = registration.original_to_aligned(np.c_[x.ravel(), y.ravel()].astype(float))
        x, y = (
            np.rint(np.nan_to_num(points, nan=-1e6) / self.step).astype(int).T.reshape(2, *x.shape)
        )
        place = y.clip(0, len(self.flux) - 1), x.clip(0, self.flux.shape[1] - 1)
        known = (y == place[0]) & (x == place[1]) & np.isfinite(self.error[place])
        steps = np.rint(self.flux[place] / self.error[place] * STEPS_PER_SIGMA)
        return np.where(known, steps.clip(MISSING + 1, -MISSING - 1), MISSING).astype(np.int8)


def map_step(seeing: float) -> int:
    return max(int(seeing / SAMPLES_PER_FWHM), 1)


def cell_size(shape: tuple[int, ...], fwhm: float) -> int:
    return max(round(fwhm), int(np.ceil(np.sqrt(np.prod(shape) / MAX_CELLS))), 2)


def _filtered(image: Array, taps: Array, step: int) -> Array:
    """Correlate with a separable filter, at every ``step``-th pixel only."""
    padded = np.pad(image, [(len(taps) // 2,) * 2, (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0)[::step]
    return ndimage.correlate1d(taps @ windows.swapaxes(1, 2), taps, mode="constant")[:, ::step]
