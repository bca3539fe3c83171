"""From a fitted model to full images of the difference, its noise and its flags."""

from dataclasses import dataclass, replace

import numpy as np

from ..core import polynomials
from ..core.arrays import Array, clipped_rms, thinned
from ..core.convolution import VaryingKernel, convolve_kernels
from ..flags import PixelFlag
from . import calibration, damage
from .canvas import Canvas
from .model import Model
from .pair import Pair
from .settings import Settings

#: Residuals within this factor of the stated noise leave it as it is.
NOISE_TOLERANCE = 1.05


@dataclass
class Rendering:
    """The finished canvas, its flags, and the corrections that went into it."""

    canvas: Canvas
    flags: Array
    #: The background polynomial, refined on all pixels where only a sample was fitted.
    background: Array
    #: The residuals' scatter on the sky over the stated noise, or NaN if there are none.
    noise_ratio: float
    noise_factor: float
    slope_corrected: bool


def render(model: Model, allowed: Array | None, settings: Settings) -> Rendering:
    weighing, kernel = model.weighing, model.kernel
    exact = weighing.is_exact
    extra = 0.0 if exact else _slope_correction(model, settings)
    pair = _with_more_slope(weighing.pair, extra / weighing.level, kernel)
    canvas = Canvas(pair, model, precise=settings.basis is not None and pair.data.size < 1e6)
    background = model.layout.split(model.coefficients)[1]
    flags = _damage_flags(canvas, model, settings)
    masked = flags != 0

    if (
        settings.pixels == "auto"
        and settings.regularization is None
        and settings.max_iterations > 1
    ):
        unusable = masked if allowed is None else masked | ~allowed
        may_rise = settings.background_degree is None and allowed is None
        leftover = calibration.leftover_background(
            canvas.difference, canvas.sigma, unusable, model.layout.background_degree, may_rise
        )
        canvas.subtract(leftover)
        background = polynomials.add(background, leftover)

    ratio = np.nan if exact else _sky_scatter(canvas, masked)
    factor = ratio if _is_off(ratio, int(np.sum(~thinned(masked)))) else 1.0
    pattern = None
    if not exact and settings.basis is None:
        pattern = calibration.noise_pattern(canvas.difference, canvas.sigma, masked)
    if factor != 1 or pattern is not None:
        canvas.rescale_noise(factor if pattern is None else factor * pattern)
    rows, columns, pulls = canvas.outliers(min(3, settings.sigma_clip or 3))
    canvas.add_own_photon_noise(rows, columns, pulls, masked)
    if settings.sigma_clip is not None and settings.max_iterations > 1:
        beyond = (np.abs(pulls) >= settings.sigma_clip) & ~masked[rows, columns]
        flags[rows[beyond], columns[beyond]] |= np.uint8(PixelFlag.REJECTED)
        _set(flags, weighing.blocks.put(weighing.usable & ~weighing.kept), PixelFlag.REJECTED)
    return Rendering(canvas, flags, background, ratio, factor, bool(extra))


def _damage_flags(canvas: Canvas, model: Model, settings: Settings) -> Array:
    """Repair what saturation did to the difference, and flag what cannot be trusted."""
    pair, kernel, difference = canvas.pair, model.kernel, canvas.difference
    level = model.weighing.level
    sigma = canvas.sigma * np.sqrt(level, dtype=difference.dtype) if level > 1.3 else canvas.sigma
    spoiled = pair.spoiled_in_fixed
    flags = np.zeros(pair.shape, np.uint8)
    for frame, flag in (
        (pair.target, PixelFlag.BAD_TARGET),
        (pair.reference, PixelFlag.BAD_REFERENCE),
    ):
        _set(flags, frame.bad & ~frame.saturated, flag)
        _set(flags, frame.saturated, PixelFlag.SATURATED)
    near = damage.restore_saturated_flux(pair, kernel, difference, sigma, spoiled)
    near |= damage.damaged_pixels(pair, kernel, sigma)
    near |= spoiled
    near |= pair.source.bad
    near |= damage.saturation_halos(pair, difference, sigma, near, model.weighing.correlation)
    _set(flags, near & (flags == 0), PixelFlag.NEAR_BAD)
    _set(flags, damage.edge_pixels(pair, kernel, sigma, settings.basis is not None), PixelFlag.EDGE)
    return flags


def _slope_correction(model: Model, settings: Settings) -> float:
    pair = model.weighing.pair
    if pair.fixed.noise.source == "caller" and pair.source.noise.source == "caller":
        return 0.0
    known = all(frame.noise.typical_slope > 0 for frame in (pair.fixed, pair.source))
    return calibration.missing_slope(model.weighing, known)


def _with_more_slope(pair: Pair, extra: float, kernel: VaryingKernel) -> Pair:
    """Change the photon noise of the images so that the total's slope changes by ``extra``."""
    if not extra:
        return pair
    central = kernel.central()
    grainy = convolve_kernels(central, pair.source.noise.grain)
    # What a unit of each image's slope adds to the total, per unit of the model's signal.
    reach = np.array([np.sum(pair.fixed_filter**2), np.sum(grainy**2) / abs(central.sum())])
    frames = pair.fixed, pair.outer
    slopes = np.array([frame.noise.typical_slope for frame in frames])
    shares = slopes
    if extra > 0:  # to the image that has none, in proportion to its sky's noise
        shares = np.array([frame.noise.typical for frame in frames]) * [1, abs(central.sum())]
        shares = shares * (slopes == 0) if (shares * (slopes == 0)).any() else shares
    changes = extra * shares / max(shares @ reach, 1e-300)
    fixed, outer = (
        replace(frame, noise=frame.noise.steeper(float(max(change, -slope))))
        for frame, change, slope in zip(frames, changes, slopes, strict=True)
    )
    return replace(pair, fixed=fixed, outer=outer)


def _set(flags: Array, pixels: Array, flag: PixelFlag) -> None:
    flags.flat[np.flatnonzero(pixels)] |= np.uint8(flag)


def _sky_scatter(canvas: Canvas, masked: Array) -> float:
    good = ~thinned(masked)
    if not good.any():
        return np.nan
    images = canvas.pair.data, canvas.difference, canvas.sigma, canvas.fixed_variance
    data, difference, sigma, own = (thinned(image)[good] for image in images)
    # This blend of data and model is independent of their difference, so it may pick the sky.
    signal = data - difference * own * np.sum(canvas.pair.fixed_filter**2) / sigma**2
    pulls = difference / sigma
    return clipped_rms(pulls[signal <= np.quantile(signal, 0.8)])


def _is_off(ratio: float, count: int) -> bool:
    return ratio > 0 and abs(np.log(ratio)) > max(np.log(NOISE_TOLERANCE), 3 / np.sqrt(count + 1))
