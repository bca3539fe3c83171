"""The table of checks. It feeds the verdict, the summary, the header and the light curves.

A new check is one more entry in `CHECKS`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array, cell_centres, cutouts, nearest
from ..errors import FitError
from ..fitting.settings import Settings
from ..fitting.solve.loop import Fit
from ..flags import PixelFlag
from .image import DifferenceImage
from .solution import Solution
from .star_residuals import StarResiduals

#: The scale factor is judged on a grid of this many points a side, each of which counts if
#: both images have a pixel within this many.
_GRID, _OVERLAP = 9, 12
#: Amplified noise matters once the total is this many times the unconvolved image's own.
_NOISE_MATTERS = 1.5
#: Signs of a misfit's cause: stars' offsets that differ by this many pixels, a convolved image
#: this many times blurrier, a kernel of fewer than this many FWHM, and stars sharper than this.
_DISTORTED, _BLURRIER, _SMALL_KERNEL, _UNDERSAMPLED = 0.7, 1.1, 1.5, 2


@dataclass(frozen=True)
class Outcome:
    """A finished fit, with the measurements that several checks share."""

    fit: Fit
    difference: DifferenceImage
    solution: Solution
    settings: Settings
    stars: StarResiduals

    @cached_property
    def overlap(self) -> tuple[Array, Array]:
        """Points at which both images have pixels, the most central first."""
        x, y = cell_centres(self.solution.shape, _GRID)
        missing = np.uint8(PixelFlag.BAD_TARGET | PixelFlag.BAD_REFERENCE)
        flags = cutouts(self.difference.flags, nearest(x), nearest(y), _OVERLAP, missing)
        if (covered := ((flags & missing) == 0).any((1, 2))).any():
            x, y = x[covered], y[covered]
        order = np.argsort(np.hypot(x - x.mean(), y - y.mean()), kind="stable")
        return x[order], y[order]

    @cached_property
    def scales(self) -> Array:
        return self.solution.scale_at(*self.overlap)

    @cached_property
    def scale_error(self) -> float:
        """As a fraction."""
        return float(np.median(self.solution.scale_error_at(*self.overlap)))

    @cached_property
    def noise_gain(self) -> float:
        kernel = self.solution.kernel.at(*(axis[0] for axis in self.overlap))
        return float(np.linalg.norm(kernel / kernel.sum()))

    @property
    def is_known_stamp(self) -> bool:
        """Whether there is a source, and the caller gave the scale factor to measure it by."""
        pair = self.fit.pair
        return bool(pair.known.scale and (len(pair.source.stars) or len(pair.fixed.stars)))

    def source_noise_matters(self) -> bool:
        """A smoothed source has less fine noise to amplify than is stated."""
        pair = self.fit.pair
        stated = np.hypot(self.noise_gain * pair.ratio * pair.source.sigma, pair.fixed.sigma)
        shown = np.fmin(self.difference.residuals.noise_ratio, 1)
        return bool(stated * shown > _NOISE_MATTERS * pair.fixed.sigma)

    def cause_of_misfit(self, otherwise: str) -> str:
        pair, given = self.fit.pair, self.settings
        if pair.seeing.distortion > _DISTORTED:
            return "The images seem rotated or scaled against each other, and need aligning."
        if given.convolve and pair.seeing.fwhm[0] > _BLURRIER * pair.seeing.fwhm[1]:
            return f"The {pair.direction.convolved} is the blurrier image; use convolve='auto'."
        if given.basis is not None and given.basis.radius < _SMALL_KERNEL * pair.seeing.broader:
            return "The kernel is probably too small for the seeing; use a wider basis, or 'auto'."
        if given.scale_degree is not None or given.shape_degree is not None:
            return "The PSF or the transparency may vary more than the degrees allow; try 'auto'."
        return otherwise


@dataclass(frozen=True)
class Check:
    """One figure of `DIAResult.quality`. With a ``fails`` test, it also decides the verdict."""

    name: str
    measure: Callable[[Outcome], Any]
    meaning: str
    #: Its keyword in the difference's header, and how the summary shows it.
    card: str = ""
    summary: str = ""
    fails: Callable[[Any, Outcome], bool] | None = None
    symptom: str = ""
    remedy: Callable[[Outcome], str] = lambda _: ""


def _above(limit: float) -> Callable[[float, Outcome], bool]:
    return lambda value, _: value > limit


def _shape_remedy(outcome: Outcome) -> str:
    if outcome.stars.scatter > 2 * outcome.stars.shape:  # a wrong shape hardly changes a flux
        return _flux_remedy(outcome)
    if outcome.fit.pair.seeing.sharper < _UNDERSAMPLED:
        return outcome.cause_of_misfit("The images are undersampled; try a larger preblur.")
    return outcome.cause_of_misfit(
        "The PSF may change faster than the stars show; see result.plot()."
    )


def _flux_remedy(outcome: Outcome) -> str:
    return outcome.cause_of_misfit("Likely causes are different filters or a non-linear detector.")


#: In the order in which their remedies take precedence.
CHECKS = (
    Check(
        "starved",
        lambda outcome: outcome.fit.pair.source.starved or outcome.fit.pair.fixed.starved,
        "the sky holds about one count a pixel or less",
        fails=lambda starved, _: starved,
        symptom="the sky holds too few counts a pixel",
        remedy=lambda _: (
            "The method needs nearly Gaussian noise; bin the pixels or sum more frames."
        ),
    ),
    Check(
        "shared_stars",
        lambda outcome: outcome.fit.pair.seeing.shared,
        "sources that both images show, up to 120",
        fails=lambda count, outcome: not count and not outcome.is_known_stamp,
        symptom="the images have no star in common",
        remedy=lambda _: "Nothing checks the PSFs; make sure that both are sky exposures.",
    ),
    Check(
        "scale",
        lambda outcome: float(outcome.scales[0]),
        "target over reference, at the centre",
        card="DIASCALE",
    ),
    Check(
        "scale_min",
        lambda outcome: float(outcome.scales.min()),
        "least scale factor where the images overlap",
        fails=lambda scale, _: not scale > 0,
        symptom="the scale factor is not positive",
        remedy=lambda outcome: outcome.cause_of_misfit(
            "Check that the images show the same field."
        ),
    ),
    Check("scale_max", lambda outcome: float(outcome.scales.max()), "greatest scale factor there"),
    Check(
        "star_residual",
        lambda outcome: outcome.stars.shape,
        "fraction of stars' profiles left over",
        card="DIARESID",
        summary="{:.1%} on stars",
        fails=_above(0.05),  # good subtractions of real frames leave 1 to 2%
        symptom="stars leave residuals of {:.0%} of their profile",
        remedy=_shape_remedy,
    ),
    Check(
        "star_scatter",
        lambda outcome: outcome.stars.scatter,
        "fractional scatter of stars' fluxes",
        card="DIASCATT",
        fails=_above(0.12),  # two observatories' versions of one filter differ by up to half that
        symptom="the stars' fluxes disagree by {:.0%}",
        remedy=_flux_remedy,
    ),
    Check(
        "colour_scatter",
        lambda outcome: outcome.stars.revised(outcome.fit.weighting.objects.expected_scatter),
        "scatter of steady objects' flux ratios",
        card="DIACOLOR",
    ),
    Check(
        "flux_trend",
        lambda outcome: outcome.stars.trend,
        "faint stars' flux ratio against bright ones'",
        card="DIATREND",
        fails=_above(0.05),  # a CCD below saturation is linear to a per cent or two
        symptom="faint and bright stars disagree by {:.0%}",
        remedy=_flux_remedy,
    ),
    Check(
        "noise_gain",
        lambda outcome: outcome.noise_gain,
        "the kernel's factor on white noise",
        fails=lambda gain, outcome: (
            gain > 3 and outcome.source_noise_matters()
        ),  # a plain shift gives 1
        symptom="the kernel amplifies noise {:.1f} times",
        remedy=_shape_remedy,
    ),
    Check(
        "scale_error",
        lambda outcome: outcome.scale_error * abs(float(outcome.scales[0])),
        "error of the scale factor",
        card="DIASCERR",
        # From here on, the error itself rests on too few sources to be sure.
        fails=lambda _, outcome: outcome.scale_error > 0.03 and not outcome.fit.pair.known.scale,
        symptom="the scale factor is uncertain by {:.2g}",
        remedy=lambda _: (
            "Too few steady sources fix it; use a larger field, or give it with scale=."
        ),
    ),
    Check(
        "robust_std",
        lambda outcome: outcome.difference.residuals.robust_std,
        "robust std of residuals over stated noise",
        card="DIASTD",
        summary="robust std {:.2f}",
    ),
    Check(
        "reduced_chi2",
        lambda outcome: outcome.difference.residuals.reduced_chi2,
        "reduced chi-squared, clipped at 5 sigma",
        card="DIACHI2",
        summary="reduced chi-squared {:.2f}",
    ),
    Check(
        "noise_ratio",
        lambda outcome: outcome.difference.residuals.noise_ratio,
        "sky residuals over the stated noise",
        card="DIANOISE",
        # Each image's noise was checked on its own sky to a quarter, so this much is a misfit.
        fails=lambda ratio, outcome: ratio > 1.6 and all(outcome.difference.variance.free),
        symptom="the sky scatters {:.1f} times as much as the images' noise",
        remedy=lambda outcome: outcome.cause_of_misfit(
            "One image has a pattern that the background cannot follow; flat-field it, or mask it."
        ),
    ),
    Check(
        "rejected_fraction",
        lambda outcome: float(
            1 - outcome.fit.weighting.kept.sum() / outcome.fit.sample.usable.sum()
        ),
        "fraction of fitted pixels rejected",
        card="DIAREJ",
        fails=_above(0.5),  # the outliers would then be the rule
        symptom="{:.0%} of the pixels were rejected",
        remedy=_shape_remedy,
    ),
    Check(
        "pixels_fitted",
        lambda outcome: int(np.count_nonzero(outcome.fit.weighting.kept)),
        "pixels in the last fit",
    ),
    Check(
        "masked_fraction",
        lambda outcome: float(
            np.count_nonzero(outcome.difference.masked) / outcome.difference.masked.size
        ),
        "fraction of pixels masked",
        card="DIAMASK",
        fails=_above(0.98),
        symptom="nearly every pixel is masked",
        remedy=lambda _: "Check the masks and the overlap of the images.",
    ),
)


def figures_and_warning(outcome: Outcome) -> tuple[dict[str, Any], str | None]:
    """The figures with the verdict, and the warning that a poor subtraction calls for."""
    sums = outcome.solution.space.evaluate(
        outcome.solution.kernel_sum, *cell_centres(outcome.solution.shape, _GRID)
    )
    if not (sums != 0).all() or (outcome.solution.direction.reversed and not (sums > 0).all()):
        raise FitError(
            "The fitted scale factor passes through zero. Check that the images show the same "
            "field and that the sharper one is convolved, or use scale_degree=0."
        )
    figures = {check.name: check.measure(outcome) for check in CHECKS}
    failed = [
        check for check in CHECKS if check.fails and check.fails(figures[check.name], outcome)
    ]
    figures["poor"] = bool(failed)
    if not failed:
        return figures, None
    symptoms = ", and ".join(check.symptom.format(figures[check.name]) for check in failed)
    return figures, f"Poor subtraction: {symptoms}. {failed[0].remedy(outcome)}"
