"""A source's position and proper motion, from the shift terms of all of its epochs.

For a change of flux ``f`` at an offset ``d`` from the assumed position, and a total flux ``F``
that moves at the velocity ``v``, the shift terms have the amplitude::

    f d + F v (t - t0) + a constant

Compare Translient (Springer et al. 2024, arXiv 2403.09771).
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..frames.photometry import StampFit
from ..frames.stamps import Stamps
from ..statistics import student_weights

#: In FWHM: no step is larger than this, within which the shift terms are nearly linear.
MAX_STEP = 0.4
#: In FWHM: the rms by which the reference's light may be displaced in every frame alike.
STEADY_SHIFT = 0.05
#: A pixel's misfit of 1% displaces a star by about this many per cent of its FWHM.
SHIFT_PER_MISFIT = 0.15
#: A proper motion must be this significant, in sigma, and move the source by this many FWHM,
#: which changes a fitted flux by 0.1%.
MOTION_SIGMA, MIN_DISPLACEMENT = 5.0, 0.05
#: In FWHM: a moving star's trace in the reference is fitted by points this far apart.
TRACE_SPACING = 0.4
#: A track settles in three to five steps.
MAX_ITERATIONS = 8
#: Two epochs fix a track, and a third tests it.
MIN_EPOCHS = 3


@dataclass(frozen=True)
class Motion:
    """A straight track: x and y at the MJD ``epoch``, and their change in a day."""

    point: Array
    velocity: Array
    epoch: float
    #: In pixels, between the first and the last epoch that show the source.
    displacement: float = 0.0

    def at(self, time: Array) -> Array:
        return self.point + (time - self.epoch)[:, None] * self.velocity


def _regress(fit: StampFit, good: Array, design: Array, prior: Array) -> tuple[Array, Array, float]:
    """Fit the shift terms; return coefficients as (term, x or y), their errors, and chi-squared."""
    stamps, data = fit.stamps, fit.amplitudes[:, 1:3].astype(float)
    total = np.abs(np.vecdot(fit.filter, fit.light)) + np.abs(fit.amplitudes[:, 0])
    variance = (fit.covariance[:, 1, 1] + fit.covariance[:, 2, 2]) / 2
    variance = variance + (SHIFT_PER_MISFIT * stamps.misfit * stamps.fwhm * total) ** 2
    weights = stated = good / variance
    for _ in range(3):
        covariance = np.linalg.inv((design.T * weights) @ design + np.diag(prior**-2.0))
        coefficients = covariance @ (design.T * weights) @ data
        chi2 = stated * np.sum((data - design @ coefficients) ** 2, axis=1) / 2
        excess = max(np.median(chi2[good]) / np.log(2), 1) if good.sum() > len(prior) else 1
        weights = stated * student_weights(chi2 / excess) / excess
    return coefficients, np.sqrt(np.abs(np.diag(covariance))), float(excess)


def offset(fit: StampFit, good: Array) -> tuple[Array, float]:
    """Return how far the changing source lies from the fit's position, and the error of that."""
    flux, fwhm = fit.amplitudes[:, 0].astype(float), float(np.median(fit.stamps.fwhm))
    light = np.median(np.abs(np.vecdot(fit.filter, fit.light)))
    steady = np.hypot(STEADY_SHIFT * fwhm * light, np.sqrt(np.median(fit.covariance[:, 1, 1])) / 2)
    design = np.column_stack([flux, np.ones(len(flux))])
    (step, _), (error, _), _ = _regress(fit, good, design, np.array([fwhm, steady]))
    return step.clip(-MAX_STEP * fwhm, MAX_STEP * fwhm), float(error)


def may_move(fit: StampFit, good: Array, time: Array) -> bool:
    """Return whether the shift terms, or the flux as on one side of a star, drift with time."""
    if good.sum() < 4 or not np.ptp(time[good]):
        return False
    flux, fwhm = fit.amplitudes[:, 0].astype(float), float(np.median(fit.stamps.fwhm))
    when = (time - time[good].mean()) / np.ptp(time[good])
    total = np.vecdot(fit.filter, fit.light) + flux
    design = np.column_stack([total * when, np.ones(len(when))])
    prior = np.array([10 * fwhm, 10 * fwhm * np.abs(total).max() + 1e-20])
    (moved, _), (error, _), _ = _regress(fit, good, design, prior)
    if np.hypot(*moved) > max(MOTION_SIGMA * error, MIN_DISPLACEMENT * fwhm):
        return True
    change = flux[good] - flux[good].mean()
    trend = (change @ when[good]) ** 2 / (when[good] @ when[good])
    return bool(
        trend > max(change @ change / 2, MOTION_SIGMA**2 * np.median(fit.covariance[:, 0, 0]))
    )


def follow(stamps: Stamps, point: Array, good: Array, time: Array) -> Motion | None:
    """Fit a moving source near this point, or return None if nothing there moves."""
    if len(np.unique(time[good])) < MIN_EPOCHS:
        return None
    fwhm, span = float(np.median(stamps.fwhm)), np.ptp(time[good])
    motion = Motion(point, np.zeros(2), float(time[good].mean()))
    when = (time - motion.epoch) / span
    for iteration in range(MAX_ITERATIONS):
        # Until the track is known, all of the reference's light is put back.
        trace = stamps.light if iteration < 2 else reference_trace(stamps, motion, time)[0]
        fit = StampFit(with_source(stamps, trace), motion.at(time))
        flux = fit.amplitudes[:, 0].astype(float)
        shown = good & (flux > 3 * np.sqrt(fit.covariance[:, 0, 0]))
        if shown.sum() < MIN_EPOCHS:
            return None
        steps, errors, _ = _regress(fit, shown, np.c_[flux, flux * when], np.full(2, 10 * fwhm))
        steps = steps.clip(-2 * MAX_STEP * fwhm, 2 * MAX_STEP * fwhm)
        velocity = motion.velocity + steps[1] / span
        speed = float(np.hypot(*velocity))
        motion = Motion(
            motion.point + steps[0], velocity, motion.epoch, speed * np.ptp(time[shown])
        )
        if iteration and speed * span < max(MOTION_SIGMA * errors[1], MIN_DISPLACEMENT * fwhm):
            return None
        if iteration > 1 and np.all(np.abs(steps) < np.maximum(errors[:, None], 0.01 * fwhm)):
            return motion
    return None


def reference_trace(stamps: Stamps, motion: Motion, time: Array) -> tuple[Array, float]:
    """Return the image that a moving source has in each matched reference, and its flux.

    A stack spreads the source along its track, so it is fitted by a row of point sources.
    """
    spacing = TRACE_SPACING * float(np.min(stamps.fwhm))
    speed = max(float(np.hypot(*motion.velocity)), 1e-30)
    first, last = (np.array([time.min(), time.max()]) - motion.epoch) * speed
    ends = np.clip([first - spacing / 2, last + spacing / 2], -stamps.radius, stamps.radius)
    along = np.linspace(ends[0], ends[1], int(np.ptp(ends) / spacing) + 2)
    row = [stamps.draw(motion.point + step * motion.velocity / speed) for step in along]
    design = np.concatenate([*row, np.ones_like(row[0])], 1).astype(float)
    weighted = design / stamps.variance.reshape(len(stamps), 1, -1)
    normal = weighted @ design.swapaxes(1, 2)
    diagonal = np.einsum("nii->ni", normal)
    diagonal += 1e-5 * diagonal + 1e-30
    fluxes = np.linalg.solve(normal, weighted @ stamps.light.reshape(len(stamps), -1, 1))[:, :-1]
    image = (fluxes.swapaxes(1, 2) @ design[:, :-1]).reshape(stamps.data.shape).astype("f4")
    sharpest = np.argsort(stamps.fwhm)[: len(stamps) // 2 + 1]
    return image, float(np.median(fluxes.sum((1, 2))[sharpest]))


def with_source(stamps: Stamps, image: Array) -> Stamps:
    """Return the stamps as if this part of the reference's light had not been subtracted."""
    variance = stamps.variance - stamps.photon[:, None, None] * image
    variance = np.maximum(variance, np.min(stamps.variance, axis=(1, 2), keepdims=True))
    light = np.maximum(stamps.light - image, 0)
    return replace(stamps, data=stamps.data + image, light=light, variance=variance)
