"""Figures of merit, and the warnings that they call for."""

from typing import Any

import numpy as np

from ..core.arrays import Array, cutouts, disc, nearest, robust_std, thinned
from ..flags import PixelFlag
from ..frames.pixel_noise import CREDIBLE
from ..io import headers
from .model import Model
from .pair import Pair
from .rendering import Rendering
from .settings import Settings
from .weights import Weighing

#: Stars that leave more than these fractions, in shape and in flux, mark a poor subtraction.
POOR_RESIDUAL = 0.05
POOR_SCATTER = 0.05
POOR_SCALE_ERROR = 0.02


def figures(model: Model, rendering: Rendering) -> dict[str, Any]:
    weighing = model.weighing
    masked = (rendering.flags & ~np.uint8(PixelFlag.REJECTED)) != 0
    good = ~thinned(masked)
    pulls = thinned(rendering.canvas.difference)[good] / thinned(rendering.canvas.sigma)[good]
    return {
        "robust_std": robust_std(pulls),
        "reduced_chi2": float(np.mean(np.minimum(pulls**2, 25))) if good.any() else np.nan,
        "noise_ratio": float(rendering.noise_ratio),
        **_on_stars(weighing, rendering, masked),
        "colour_scatter": _on_stars(weighing, rendering, masked)["star_scatter"],
        "masked_fraction": float(np.count_nonzero(masked) / masked.size),
        "rejected_fraction": float(1 - weighing.kept.sum() / weighing.usable.sum()),
        "pixels_fitted": int(np.count_nonzero(weighing.kept)),
    }


def _on_stars(weighing: Weighing, rendering: Rendering, masked: Array) -> dict[str, float]:
    """What the brightest stars leave beyond their noise, as fractions of themselves."""
    pair, correlation = weighing.pair, weighing.correlation
    stars = pair.seeing.stars
    aperture = disc(1.5 * pair.seeing.broader)
    x, y = nearest(stars.points + pair.seeing.offset * (pair.convolve == "reference")).T
    residual, sigma, data, bad = (
        cutouts(image, x, y, len(aperture) // 2, 1)[:, aperture].astype(float)
        for image in (rendering.canvas.difference, rendering.canvas.sigma, pair.data, masked)
    )
    # A stray bad pixel must not excuse a star, or a dirty detector would leave none to judge.
    whole = ~bad.any(1)
    whole = whole if whole.sum() > 0.7 * len(whole) else bad.mean(1) < 0.1
    signal = data - residual
    residual, sigma = residual * (1 - bad), sigma * (1 - bad)
    signal -= np.quantile(signal, 0.1, axis=1, keepdims=True) if len(x) else 0
    noise = np.sum(sigma**2, axis=1)
    power = np.sum(signal**2, axis=1)
    measurable = whole & (power > noise)
    good = measurable & (power > 10 * noise)
    if not good.any():
        return {"star_residual": 0.0, "star_scatter": 0.0}
    # Stars rejected whole have changed, and those with a hot pixel are spoiled, unless most are.
    rejected = cutouts(rendering.flags, x, y, len(aperture) // 2)[:, aperture] != 0
    hot = np.zeros(pair.shape, bool)
    hot[weighing.source.mended] = True
    steady = good & (rejected.mean(1) < 0.5) & ~cutouts(hot, x, y, len(aperture) // 2).any((1, 2))
    good = steady if steady.sum() >= 0.4 * good.sum() else good
    ranked = np.flatnonzero(good)[np.argsort(-power[good] / noise[good])]
    brightest = ranked[: min(len(ranked) // 2 + 1, 30)]
    leftover = (np.sum(residual**2, axis=1) - noise)[brightest] / power[brightest]
    fluxes = signal.sum(1)

    def scatter(group: Array) -> float:
        # The lower median, so that one variable among two stars does not speak for both.
        changes = np.quantile(np.abs(residual.sum(1) / fluxes)[group], 0.5, method="lower")
        expected = np.median(noise[group] / fluxes[group] ** 2) * (correlation + 1)
        return float(np.sqrt(max((1.48 * changes) ** 2 - expected, 0)))

    # A non-linear detector shows in the fainter stars, as the fit follows the brightest.
    fainter = np.flatnonzero(measurable)[np.argsort(power[measurable])][: measurable.sum() // 2]
    trend = 0.0
    if len(fainter) >= 8:
        changes = (residual * signal).sum(1)[fainter] / power[fainter]
        trend = abs(np.median(changes)) - 3 * robust_std(changes) / np.sqrt(len(fainter))
    return {
        "star_residual": float(np.sqrt(max(np.quantile(leftover, 0.5, method="lower"), 0))),
        "star_scatter": float(max(scatter(brightest), trend)),
    }


def noise_warnings(pair: Pair, rendering: Rendering, reference_meta: Any) -> list[str]:
    frames = {"target": pair.target, "reference": pair.reference}
    messages = [f"The {name}'s {f.noise.doubt}." for name, f in frames.items() if f.noise.doubt]
    stated = all(f.noise.source in ("caller", "uncertainty", "header") for f in frames.values())
    ratio = rendering.noise_factor
    resampled = headers.was_resampled(reference_meta)
    # A stack may hold the target itself, which then cancels some of its own noise.
    expected = resampled or (ratio < 1 and "NCOMBINE" in reference_meta)
    if stated and not expected and not 1 / CREDIBLE < ratio < CREDIBLE:
        cause = "the gain, read noise or uncertainty is wrong"
        cause += ", or the images share their noise" if ratio < 1 else ", or the sky is not smooth"
        messages.append(
            f"The residuals scatter by {ratio:.2f} times the stated noise: {cause}. "
            "The uncertainty was rescaled to match them."
        )
    return messages


def poor_fit_warning(model: Model, quality: dict[str, Any], settings: Settings) -> str | None:
    pair = model.weighing.pair
    # A smoothed source has less fine noise to amplify than is stated, as the residuals then show.
    stated = np.hypot(quality["noise_gain"] * pair.ratio * pair.source.sigma, pair.fixed.sigma)
    source_matters = stated * np.fmin(quality["noise_ratio"], 1) > 1.5 * pair.fixed.sigma
    doubt = quality["scale_error"] / abs(quality["scale"])
    symptoms = [
        (pair.fixed.starved or pair.source.starved, "the sky holds too few counts a pixel"),
        (not quality["scale"] > 0, "the scale factor is not positive"),
        (
            quality["star_residual"] > POOR_RESIDUAL,
            f"stars leave residuals of {quality['star_residual']:.0%} of their profile",
        ),
        (
            quality["star_scatter"] > POOR_SCATTER,
            f"the stars' fluxes disagree by {quality['star_scatter']:.0%}",
        ),
        (
            doubt > POOR_SCALE_ERROR,
            f"the scale factor is uncertain by {doubt:.0%}",
        ),
        (
            quality["rejected_fraction"] > 0.4,
            f"{quality['rejected_fraction']:.0%} of the pixels were rejected",
        ),
        (
            quality["noise_gain"] > 3 and source_matters,
            f"the kernel amplifies noise {quality['noise_gain']:.1f} times",
        ),
        (quality["masked_fraction"] > 0.98, "nearly every pixel is masked"),
    ]
    found = [text for present, text in symptoms if present]
    if not found:
        return None
    return f"Poor subtraction: {', and '.join(found)}. {_likely_cause(model, quality, settings)}"


def _likely_cause(model: Model, quality: dict[str, Any], settings: Settings) -> str:
    pair, seeing = model.weighing.pair, model.weighing.pair.seeing
    widths = seeing.reference_fwhm, seeing.target_fwhm
    source, fixed = widths if pair.convolve == "reference" else widths[::-1]
    if pair.fixed.starved or pair.source.starved:
        return "The method needs nearly Gaussian noise; bin the pixels or sum more exposures."
    if seeing.distortion > 0.7:
        return "The images seem rotated or scaled against each other; use align() first."
    if source > 1.1 * fixed:
        return f"The {pair.convolve} is the blurrier image; use convolve='auto'."
    mismatched = quality["star_residual"] > POOR_RESIDUAL or quality["star_scatter"] > POOR_SCATTER
    if not mismatched and quality["scale_error"] > POOR_SCALE_ERROR * abs(quality["scale"]):
        return "There are too few bright sources; use a larger field or deeper images."
    if settings.basis is not None and settings.basis.radius < 1.5 * seeing.broader:
        return "The kernel is probably too small for the seeing; use a wider basis, or 'auto'."
    if settings.scale_degree is not None or settings.shape_degree is not None:
        return "The PSF or the transparency may vary more than the degrees allow; try 'auto'."
    if quality["star_scatter"] > POOR_SCATTER:
        return "Likely causes are different filters, a non-linear detector or patchy cloud."
    if seeing.sharper < 2:
        return "The images are undersampled; try a larger preblur."
    return "The PSF may change faster than a polynomial can follow; look at result.plot()."
