"""One subtraction from start to finish. Warnings are recorded, not issued."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..core.spatial import CUBIC
from ..core.threads import parallel_map
from ..fitting.choose.ladder import Rung, best_attempt
from ..fitting.hints import Hints, resolve
from ..fitting.pair import AlignedPair, Pair, on_target_grid
from ..fitting.settings import Settings
from ..fitting.solve.loop import Fit
from ..frames import astrometry
from ..frames.detector import NoiseModel
from ..frames.frame import Frame, prepare, working_dtype
from ..frames.registration import Registration, register
from ..frames.sky_noise import CREDIBLE
from ..io.headers import keywords
from ..io.headers.units import in_one_unit
from ..io.headers.wcs import in_words
from ..io.positions.regions import pixels_to_fit, point_radius
from .image import DifferenceImage, finished
from .outputs import FittedImages
from .quality import Outcome, figures_and_warning
from .record import Subtraction
from .solution import Solution, in_image_units
from .star_residuals import star_residuals

#: An offset of a fifth of the FWHM that nothing could check costs a fitted flux this fraction.
_UNCHECKED_ALIGNMENT = 0.05


def prepare_pair(
    target: CCDData,
    reference: CCDData,
    noises: tuple[NoiseModel | None, NoiseModel | None],
    settings: Settings,
) -> tuple[Frame, Frame]:
    """The frames of two images from `read_image`, with the caller's noise of each."""
    reference = in_one_unit(target, reference)
    dtype, search = working_dtype(target, reference), settings.finds_defects
    inputs = zip((target, reference), ("target", "reference"), noises, strict=True)
    ours, theirs = parallel_map(lambda given: prepare(*given, dtype, search), inputs)
    return ours, theirs


def aligned_pair(
    target: Frame, reference: Frame, settings: Settings, hints: Hints, registration: Registration
) -> AlignedPair:
    known = resolve(hints, target, reference, registration)
    images = on_target_grid(target, reference, registration, known, settings)
    stamp = point_radius(images.seeing.broader)
    allowed = pixels_to_fit(hints.regions, hints.exclude, target.shape, target.wcs, stamp)
    return replace(images, allowed=allowed)


def subtract_frames(
    target: Frame,
    reference: Frame,
    settings: Settings,
    hints: Hints | None = None,
    registration: Registration | None = None,
) -> Subtraction:
    """Align, fit and subtract. The reference is on its own grid, and may serve many targets."""
    hints, registration = hints or Hints(), registration or register(reference, target)
    wcs, offset = astrometry.carried(target, reference, registration)
    target = target if wcs is target.wcs else replace(target, wcs=wcs)
    images = aligned_pair(target, reference, settings, hints, registration)
    attempt, rung = best_attempt(images, settings)
    fit = attempt.fit
    difference = finished(fit, attempt.residual, settings)
    stars = star_residuals(fit, difference)
    unheeded = max(stars.scatter**2 - fit.weighting.objects.expected_scatter**2, 0)
    doubt = max(
        rung.doubt,
        _UNCHECKED_ALIGNMENT * registration.unchecked,
        np.sqrt(unheeded / max(images.seeing.shared, 1)),
    )
    solution = in_image_units(fit, difference, settings, doubt)
    quality, poor = figures_and_warning(Outcome(fit, difference, solution, settings, stars))

    alignment = registration.description
    if registration.given:
        alignment = str(reference.meta.get(keywords.ALIGNMENT_KEY, alignment))
    messages = [
        *_fallback_warnings(registration, rung, images),
        *_wcs_warnings(offset, wcs, images.seeing.broader),
        *_degree_warnings(solution, settings),
        *_noise_warnings(fit.pair, difference, reference.meta),
        *filter(None, [poor]),
    ]
    return Subtraction(
        difference=difference.data,
        sigma=difference.sigma,
        flags=difference.flags,
        images=FittedImages(difference, solution),
        solution=solution,
        unit=target.unit,
        reference_unit=reference.unit,
        wcs=target.wcs,
        meta=keywords.without_stale(target.meta),
        settings=settings.as_dict(),
        choices={"alignment": alignment, "wcs_offset": offset, "model": rung.name}
        | _choices(fit, difference, solution),
        quality=quality,
        warnings=tuple(messages),
        reference_meta=reference.meta,
        sources=fit.pair.known.sources,
        psfs=images.known.psfs,
        registration=registration,
    )


def _fallback_warnings(registration: Registration, rung: Rung, pair: AlignedPair) -> list[str]:
    unchecked = "The images share too few stars to check their alignment, so "
    messages = {
        "assumed": "they were taken to be on one grid. If they are, say aligned=True.",
        "wcs": "their WCSs were trusted. The errors allow for that; look at result.plot().",
    }
    found = [unchecked + messages[registration.basis]] if registration.unchecked else []
    if rung.doubt and pair.seeing.informative:
        found.append(
            f"The images could not fix the full model, so the simpler one named {rung.name!r} was "
            "fitted. The errors allow for that; look at result.plot()."
        )
    return found


def _wcs_warnings(offset: float, wcs: Any, fwhm: float) -> list[str]:
    return [
        f"The two headers' WCSs disagree by {in_words(offset, wcs)}. Sky positions follow the "
        "reference's; give a catalog if that may be the wrong one."
    ] * (astrometry.is_notable(offset, fwhm))


def _degree_warnings(solution: Solution, settings: Settings) -> list[str]:
    scale, *shapes = solution.layout.degrees
    given = settings.shape_degree is not None and (settings.basis or settings.scale_degree)
    if not given or not shapes or max(shapes) >= scale:
        return []
    return [
        f"shape_degree ({max(shapes)}) is below scale_degree ({scale}). Only the first basis "
        "function then follows the scale factor, so the kernel's shape changes with it and the "
        "others cannot offset that (Bramich et al. 2013, section 2.3). Even for a constant PSF, "
        "use a shape_degree of at least scale_degree."
    ]


def _noise_warnings(pair: Pair, difference: DifferenceImage, reference_meta: Any) -> list[str]:
    frames = dict(
        zip(("reference", "target"), pair.direction.roles(pair.source, pair.fixed), strict=True)
    )
    noises = {name: frames[name].noise for name in ("target", "reference")}
    messages = [
        f"The {name}'s {noise.objection}." for name, noise in noises.items() if noise.objection
    ]
    stated = all(noise.source in ("caller", "uncertainty", "header") for noise in noises.values())
    ratio, changed = difference.residuals.noise_ratio, difference.variance.factor != 1
    # A stack may hold the target itself, which then cancels some of its own noise.
    expected = keywords.was_resampled(reference_meta) or (
        ratio < 1 and "NCOMBINE" in reference_meta
    )
    incredible = ratio > CREDIBLE or ratio < 1 / CREDIBLE
    if incredible and ((stated and not expected) or not changed):
        cause = "the gain, read noise or uncertainty is wrong"
        cause += ", or the images share their noise" if ratio < 1 else ", or the sky is not smooth"
        outcome = "was rescaled to match them" if changed else "is left as the NoiseModel gives it"
        messages.append(
            f"The residuals scatter by {ratio:.2f} times the stated noise: {cause}. "
            f"The uncertainty {outcome}."
        )
    return messages


def _choices(fit: Fit, difference: DifferenceImage, solution: Solution) -> dict[str, Any]:
    pair, layout, variance = fit.pair, solution.layout, difference.variance
    reference, target = pair.direction.roles(pair.source, pair.fixed)
    reference_fwhm, target_fwhm = pair.direction.roles(*pair.seeing.fwhm)
    slope = pair.direction.roles(*variance.noises)[1].typical_slope * target.step
    shape_degree, fine = max(layout.degrees[1:], default=0), solution.fine_background
    curved = solution.space.family != "polynomial"
    splines = {
        "scale": curved and layout.degrees[0] > CUBIC,
        "shape": curved and shape_degree > CUBIC,
        "background": fine is not None,
    }
    return {
        "convolve": solution.convolved,
        "basis_size": len(solution.basis),
        "kernel_radius": solution.kernel.radius,
        "scale_degree": layout.degrees[0],
        "shape_degree": shape_degree,
        "background_degree": layout.background_degree,
        "spatial": solution.space.family,
        "splines": [part for part, used in splines.items() if used],
        "background_steps": sum(map(len, fine.edges)) if fine else 0,
        "parameters": layout.size,
        "regularized": fit.penalty is not None,
        "preblur": pair.fixed_blur.size > 1 or pair.source_blur.size > 1,
        "iterations": fit.iterations,
        "target_fwhm": target_fwhm,
        "reference_fwhm": reference_fwhm,
        "target_noise": target.noise.source,
        "reference_noise": reference.noise.source,
        "target_gain": 1 / slope if slope > 0 else None,
        "noise_factor": variance.factor,
        "noise_factor_range": [float(variance.factors.min()), float(variance.factors.max())],
        "gain_corrected": variance.gain_corrected,
        "target_saturation": _saturation(target),
        "reference_saturation": _saturation(reference),
    }


def _saturation(frame: Frame) -> float | None:
    return (
        float(frame.saturation * frame.step + frame.sky) if np.isfinite(frame.saturation) else None
    )
