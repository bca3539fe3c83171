"""One subtraction from start to finish, and the record of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..core import polynomials
from ..core.arrays import Array, cutouts, nearest
from ..core.threads import by_strips
from ..errors import FitError
from ..flags import PixelFlag
from ..frames.alignment import Template
from ..frames.frame import Frame
from ..frames.registration import Registration
from ..io import headers
from ..io.regions import pixels_to_fit
from ..psf.profiles import PSF
from . import quality
from .canvas import Canvas
from .model import Model
from .pair import Pair, in_one_unit, make_pair
from .planning import fit_model
from .rendering import Rendering, render
from .settings import Settings
from .solution import Solution, in_image_units


@dataclass(frozen=True)
class Subtraction:
    """Everything that a result holds, on the target's grid and in the images' own units.

    ``target`` and ``reference`` have their bad pixels filled, and their sigmas are those
    before any convolution.
    """

    difference: Array
    sigma: Array
    flags: Array
    model: Array
    target: Array
    reference: Array
    target_sigma: Array
    reference_sigma: Array
    solution: Solution
    unit: Any
    reference_unit: Any
    wcs: Any
    meta: Any
    settings: dict[str, Any]
    choices: dict[str, Any]
    quality: dict[str, Any]
    warnings: tuple[str, ...]
    #: Rows of (x, y) of the sources that the caller said may have changed.
    sources: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: The PSFs that the caller or the files gave, by "target" and "reference", on this grid.
    psfs: dict[str, PSF] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.difference.shape

    @property
    def mask(self) -> Array:
        return (self.flags & ~np.uint8(PixelFlag.REJECTED)) != 0


def run(
    target: CCDData,
    reference: CCDData,
    settings: Settings,
    *,
    regions: Any = None,
    exclude: Any = None,
    target_noise: Any = None,
    reference_noise: Any = None,
) -> Subtraction:
    """Fit and subtract two images from `read_image`. Warnings are recorded, not issued."""
    reference = in_one_unit(target, reference)
    pair = make_pair(target, reference, settings, target_noise, reference_noise)
    stamp = max(10, 3 * pair.seeing.broader)
    allowed = pixels_to_fit(regions, exclude, pair.shape, target.wcs, stamp)
    model = fit_model(pair, allowed, settings)
    rendering = render(model, allowed, settings)
    tolerant = settings.basis is None and settings.regularization is None
    solution = in_image_units(
        model, settings.basis, rendering.background, rendering.noise_factor, tolerant
    )

    figures = _scale_figures(solution, rendering.flags) | quality.figures(model, rendering)
    poor = quality.poor_fit_warning(model, figures, settings)
    alignment = str(reference.meta.get(headers.ALIGNMENT_KEY, "none"))
    messages = [
        *_degree_warnings(solution, settings),
        *quality.noise_warnings(pair, rendering, reference.meta),
        *filter(None, [poor]),
    ]
    choices = {"alignment": alignment} | _choices(model, solution, rendering)
    return Subtraction(
        **_images(solution, rendering.canvas),
        flags=rendering.flags,
        solution=solution,
        unit=target.unit,
        reference_unit=reference.unit,
        wcs=target.wcs,
        meta=target.meta,
        settings=settings.as_dict(),
        choices=choices,
        quality=figures | {"poor": poor is not None},
        warnings=tuple(messages),
    )


def align_and_run(
    target: CCDData, template: Template, settings: Settings, **options: Any
) -> tuple[Subtraction, Registration]:
    """As `run`, for a reference on any grid."""
    in_one_unit(target, template.image)  # refuse a wrong unit before the slow part
    registration = template.register(target)
    # Where the reference goes on beyond the target, the kernel may reach into it.
    unmoved = registration.shift == (0, 0) and template.image.shape == target.shape
    margin = 0 if unmoved else settings.basis.radius if settings.basis else 24
    reference = template.moved(registration, margin)
    noise = template.moved_noise(registration, margin)
    return run(target, reference, settings, reference_noise=noise, **options), registration


def _scale_figures(solution: Solution, flags: Array) -> dict[str, float]:
    x, y = polynomials.grid(solution.shape, 9)
    sums = polynomials.evaluate(solution.kernel_sum, x, y, solution.shape)
    if not (sums != 0).all() or (solution.convolved == "target" and not (sums > 0).all()):
        raise FitError(
            "The fitted scale factor passes through zero. Check that the images show the same "
            "field and that the sharper one is convolved, or use scale_degree=0."
        )
    # Where the images do not overlap, the polynomial means nothing and harms nothing.
    missing = np.uint8(PixelFlag.BAD_TARGET | PixelFlag.BAD_REFERENCE)
    covered = (cutouts(flags, nearest(x), nearest(y), 12, missing) & missing == 0).any((1, 2))
    x, y = (x[covered], y[covered]) if covered.any() else (x, y)
    middle = np.argmin(np.hypot(x - x.mean(), y - y.mean()))
    scale, kernel = solution.scale_at(x, y), solution.kernel.at(x[middle], y[middle])
    return {
        "scale": float(scale[middle]),
        "scale_error": float(np.median(solution.scale_error_at(x, y)) * abs(scale[middle])),
        "scale_min": float(scale.min()),
        "scale_max": float(scale.max()),
        "noise_gain": float(np.linalg.norm(kernel / kernel.sum())),
    }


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


def _choices(model: Model, solution: Solution, rendering: Rendering) -> dict[str, Any]:
    pair, layout = model.weighing.pair, solution.layout
    return {
        "convolve": pair.convolve,
        "basis_size": len(solution.basis),
        "kernel_radius": solution.kernel.radius,
        "scale_degree": layout.degrees[0],
        "shape_degree": max(layout.degrees[1:], default=0),
        "background_degree": layout.background_degree,
        "parameters": layout.size,
        "regularized": model.penalty is not None,
        "preblur": pair.fixed_blur.size > 1 or pair.source_blur.size > 1,
        "iterations": model.iterations,
        "target_fwhm": pair.seeing.target_fwhm,
        "reference_fwhm": pair.seeing.reference_fwhm,
        "target_noise": pair.target.noise.source,
        "reference_noise": pair.reference.noise.source,
        "target_gain": _gain(rendering.canvas.pair, "target"),
        "noise_factor": float(rendering.noise_factor),
        "gain_corrected": rendering.slope_corrected,
        "target_saturation": _saturation(pair.target),
        "reference_saturation": _saturation(pair.reference),
    }


def _gain(pair: Pair, name: str) -> float | None:
    frame = pair.outer if pair.convolve == name else pair.fixed
    slope = frame.noise.typical_slope * frame.unit
    return 1 / slope if slope > 0 else None


def _saturation(frame: Frame) -> float | None:
    return (
        float(frame.saturation * frame.unit + frame.sky) if np.isfinite(frame.saturation) else None
    )


def _images(solution: Solution, canvas: Canvas) -> dict[str, Array]:
    """Convert to the images' units, in place: nothing needs the frames after this."""
    pair, difference, sigma = canvas.pair, canvas.difference, canvas.sigma
    fixed, model = pair.fixed, np.empty_like(difference)
    total, background = (
        polynomials.factors(polynomial, pair.shape, model.dtype)
        for polynomial in (solution.kernel_sum, solution.background)
    )
    inputs = (fixed, canvas.fixed_variance), (pair.source, canvas.source_variance)

    def convert(rows: slice) -> None:
        if pair.convolve == "reference":
            model[rows] = (pair.data[rows] - difference[rows]) * fixed.unit + fixed.sky
            factor = fixed.unit
        else:
            scale = 1 / np.dot(total[0][rows], total[1])
            sky = fixed.sky - np.dot(background[0][rows], background[1])
            model[rows] = (pair.data[rows] * fixed.unit + sky) * scale
            factor = -fixed.unit * scale
        difference[rows] *= factor
        sigma[rows] *= abs(factor)
        for frame, variance in inputs:
            frame.data[rows] = frame.data[rows] * frame.unit + frame.sky
            variance[rows] = np.sqrt(np.maximum(variance[rows], frame.precision**2)) * frame.unit

    by_strips(convert, pair.shape)
    names = ("target", "reference") if pair.convolve == "reference" else ("reference", "target")
    images = {"difference": difference, "sigma": sigma, "model": model}
    for name, (frame, noise) in zip(names, inputs, strict=True):
        images |= {name: frame.data, f"{name}_sigma": noise}
    return images
