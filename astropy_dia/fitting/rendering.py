"""From a fitted model to full images of the difference, its noise and its flags."""

from dataclasses import dataclass, replace

import numpy as np

from ..core import polynomials
from ..core.arrays import Array, clipped_rms, cutouts, grow, thinned, where
from ..core.convolution import VaryingKernel, convolve, convolve_fixed
from ..flags import PixelFlag
from . import calibration, damage
from .model import Model
from .pair import Pair
from .settings import Settings

#: Residuals within this factor of the stated noise leave it as it is.
NOISE_TOLERANCE = 1.05


@dataclass
class Rendering:
    """Images in the fixed frame's units, with the difference as fixed less model.

    ``fixed_variance`` and ``source_variance`` are those of the inputs before any convolution.
    """

    difference: Array
    sigma: Array
    flags: Array
    fixed_variance: Array
    source_variance: Array
    #: The background polynomial, refined on all pixels where only a sample was fitted.
    background: Array
    #: The residuals' scatter on the sky over the stated noise, or NaN if there are none.
    noise_ratio: float
    noise_factor: float
    slope_corrected: bool


def render(model: Model, allowed: Array | None, settings: Settings) -> Rendering:
    pair, kernel = model.weighing.pair, model.kernel
    dtype = pair.data.dtype
    background = model.layout.split(model.coefficients)[1]
    prediction = convolve(pair.padded_source(kernel.radius), kernel)
    prediction += polynomials.surface(background, pair.shape, dtype)
    difference = pair.data - prediction

    exact = model.weighing.is_exact
    extra = 0.0 if exact else _slope_correction(model, settings)
    pair = _with_more_slope(pair, extra / model.weighing.level, kernel)
    precise = settings.basis is not None and difference.size < 1e6
    squared = kernel.squared(1e-4 if precise else 0.03)
    source_variance = pair.source_variance(squared.radius)
    carried = convolve(source_variance, squared)
    source_variance = _centre(source_variance, pair.shape)
    fixed_variance, variance = _variances(pair, prediction, carried)

    spoiled = pair.spoiled_in_fixed()
    lost = damage.restore_saturated_flux(pair, kernel, difference, variance, spoiled)
    sigma = np.sqrt(variance * max(model.weighing.level, 1))
    flags = _flags(pair, spoiled)
    _set(flags, damage.damaged_pixels(pair, kernel, lost, sigma), PixelFlag.NEAR_BAD)
    _set(flags, damage.edge_pixels(pair, kernel, sigma, settings.basis is not None), PixelFlag.EDGE)
    del lost, spoiled
    masked = flags != 0

    if settings.pixels == "auto" and settings.regularization is None and settings.max_iterations > 1:
        unusable = masked if allowed is None else masked | ~allowed
        may_rise = settings.background_degree is None and allowed is None
        degree = model.layout.background_degree
        leftover = calibration.leftover_background(difference, variance, unusable, degree, may_rise)
        difference -= polynomials.surface(leftover, pair.shape, dtype)
        background = polynomials.add(background, leftover)

    pulls = np.divide(difference, np.sqrt(variance, out=sigma), out=sigma)
    ratio = np.nan if exact else _sky_scatter(pulls, prediction, masked)
    factor = ratio if _is_off(ratio, np.count_nonzero(~thinned(masked))) else 1.0
    pattern = None if exact or settings.basis else calibration.noise_pattern(pulls, masked)
    pulls /= factor if pattern is None else factor * pattern
    if _add_own_photon_noise(pair, prediction, pulls):
        fixed_variance, variance = _variances(pair, prediction, carried)
    if settings.sigma_clip is not None and settings.max_iterations > 1:
        rejected = model.weighing.blocks.put(model.weighing.usable & ~model.weighing.kept)
        _set(flags, rejected | ((np.abs(pulls) >= settings.sigma_clip) & ~masked), PixelFlag.REJECTED)
    if factor != 1 or pattern is not None:
        for image in variance, fixed_variance, source_variance:
            image *= factor**2 if pattern is None else (factor * pattern) ** 2
    sigma = np.sqrt(variance, out=variance)
    return Rendering(
        difference, sigma, flags, fixed_variance, source_variance, background, ratio, factor, bool(extra)
    )


def _centre(padded: Array, shape: tuple[int, ...]) -> Array:
    margin = (len(padded) - shape[0]) // 2
    return padded[margin:-margin, margin:-margin]


def _variances(pair: Pair, prediction: Array, carried: Array) -> tuple[Array, Array]:
    """The fixed image's variance on the model (equation 23), and the total (equation 24)."""
    if pair.fixed_blur.size == 1:
        fixed = seen = pair.fixed.noise.variance(prediction).astype(prediction.dtype, copy=False)
    else:
        # The model is of the blurred image; on stars, restore the peaks that the blur lowered.
        peaks = (pair.fixed.data - pair.data) * (prediction > 5 * pair.fixed.sigma)
        fixed = pair.fixed.noise.variance(prediction + peaks).astype(prediction.dtype, copy=False)
        seen = convolve_fixed(fixed, pair.fixed_blur**2)
    total = seen + carried
    return fixed, np.maximum(total, pair.precision**2, out=total)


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
    # What a unit of each image's slope adds to the total, per unit of the model's signal.
    reach = np.array([np.sum(pair.fixed_blur**2), np.sum(central**2) / abs(central.sum())])
    frames = pair.fixed, pair.outer
    slopes = np.array([frame.noise.typical_slope for frame in frames])
    shares = slopes
    if extra > 0:  # to the image that has none, in proportion to its sky's noise
        shares = np.array([frame.noise.typical for frame in frames]) * [1, abs(central.sum())]
        shares = shares * (slopes == 0) if (shares * (slopes == 0)).any() else shares
    changes = extra * shares / max(shares @ reach, 1e-300)
    fixed, outer = (
        replace(frame, noise=replace(frame.noise, slope=frame.noise.slope + float(max(change, -slope))))
        for frame, change, slope in zip(frames, changes, slopes, strict=True)
    )
    return replace(pair, fixed=fixed, outer=outer)


def _set(flags: Array, pixels: Array, flag: PixelFlag) -> None:
    flags.flat[np.flatnonzero(pixels)] |= np.uint8(flag)


def _flags(pair: Pair, spoiled: Array) -> Array:
    flags = np.zeros(pair.shape, np.uint8)
    for frame, flag in (pair.target, PixelFlag.BAD_TARGET), (pair.reference, PixelFlag.BAD_REFERENCE):
        _set(flags, frame.bad & ~frame.saturated, flag)
        _set(flags, frame.saturated, PixelFlag.SATURATED)
    _set(flags, spoiled & ~pair.fixed.bad, PixelFlag.NEAR_BAD)
    return flags


def _sky_scatter(pulls: Array, prediction: Array, masked: Array) -> float:
    good = ~thinned(masked)
    if not good.any():
        return np.nan
    signal = thinned(prediction)[good]
    return clipped_rms(thinned(pulls)[good][signal <= np.quantile(signal, 0.8)])


def _is_off(ratio: float, count: int) -> bool:
    return ratio > 0 and abs(np.log(ratio)) > max(np.log(NOISE_TOLERANCE), 3 / np.sqrt(count + 1))


def _add_own_photon_noise(pair: Pair, prediction: Array, pulls: Array) -> bool:
    """Where the image really differs from the model, put its own pixels in the model's place.

    A bright supernova brings its own photon noise, which the model knows nothing of.
    """
    rows, columns = where(np.abs(pulls) > 3)
    sums = cutouts(pulls, columns, rows, 1).sum((1, 2))
    real = (np.abs(sums) > 18) | (np.abs(pulls[rows, columns]) > 6)
    seeds = np.zeros(pulls.shape, bool)
    seeds[rows[real], columns[real]] = True
    changed = where(grow(seeds, np.ones((5, 5), bool)))
    prediction[changed] = pair.data[changed]
    return bool(real.any())
