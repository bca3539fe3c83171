"""The PSF of the difference image: given, from an input's stars, or from what changed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array, cell_centres, cutouts, thinned
from ..core.spatial import SpatialBasis, degree_of
from ..difference.record import Subtraction
from ..errors import FitError, warn
from ..flags import PixelFlag
from ..psf import profiles
from ..psf.estimation import measure_psf
from ..psf.given import AGREEMENT, AGREEMENT_SIGMA, checked, flux_bias
from ..psf.harmonics import seeing_psf
from ..psf.profiles import PSF
from ..psf.selection import bright_peaks

if TYPE_CHECKING:
    from photutils.psf import GriddedPSFModel, ImagePSF

#: With less than the first error, the reference's PSF is taken without measuring the target's.
#: With less than the second, or with so many stars, a PSF needs no check on what changed.
BEST_ERROR, GOOD_ERROR, ENOUGH_STARS = 0.01, 0.025, 4
#: This share of what the stars leave of their profiles goes into a fitted flux.
MISMATCH = 0.6
#: A changed source gives the PSF only if it does so this well, and if the light beneath it is at
#: most this many times its own, as a star's residual is not shaped like a star.
USABLE_ERROR = 0.1
MOST_HOST = 5.0
#: What a host leaves within this many FWHM cannot be told from its wings.
WINGS_FWHM = 2.0
#: A doubtful PSF that is narrower than this part of the seeing was measured on an artefact.
SHARPEST = 0.6
#: The kernel and the PSF are followed at as many points a side as their degree needs, within these.
FEWEST_NODES, MOST_NODES = 3, 6
#: photutils interpolates linearly between this many PSFs along each axis.
GRID_NODES = 7


@dataclass(frozen=True)
class DifferencePSF:
    """``psf`` draws a source given its position in the target.

    ``offsets`` holds the functions, in x and y, from a position in the reference to that.
    """

    psf: PSF
    offsets: Array
    #: Where it comes from, in words.
    origin: str

    def to_target(self, points: Array) -> Array:
        return points + SpatialBasis(self.psf.shape).evaluate(self.offsets, *points.T)

    def to_reference(self, points: Array) -> Array:
        return 2 * points - self.to_target(points)


def carried(subtraction: Subtraction, name: str, psf: PSF) -> DifferencePSF:
    """Take the PSF of the "target" or the "reference" through what that input passed through."""
    shape, step = subtraction.shape, psf.oversampling
    terms = subtraction.solution.kernel.weights.shape[1]
    terms = max(terms, psf.tables.weights.shape[1])
    nodes = int(np.clip(degree_of(terms) + 1, FEWEST_NODES, MOST_NODES))
    x, y = cell_centres(shape, nodes)
    own = psf.at(x, y)
    centres, through, moves = profiles.centroids(own), {}, {}
    for image in "target", "reference":
        kernels = subtraction.solution.filter_of(image).at(x, y)
        through[image] = profiles.convolved(own, kernels / kernels.sum((1, 2), keepdims=True), step)
        moves[image] = profiles.centroids(through[image]) - centres if kernels[0].size > 1 else 0
    # The filters bring the two images' stars to one place, but positions stay the target's.
    offsets = moves["reference"] - moves["target"] + 0 * centres
    tables = through[name] if name == "target" else profiles.shifted(through[name], -offsets)
    fitted = SpatialBasis(shape).fit(x, y, offsets / step, nodes - 1)
    origin = f"the {name}'s stars" if psf.star_count else f"given for the {name}"
    return DifferencePSF(psf.with_tables(tables, step, shape), fitted, origin)


def input_psf(subtraction: Subtraction, name: str) -> PSF:
    """Measure the PSF of the "target" or the "reference" on its stars."""
    own = PixelFlag.BAD_TARGET if name == "target" else PixelFlag.BAD_REFERENCE
    bad = (subtraction.flags & np.uint8(own | PixelFlag.SATURATED | PixelFlag.NEAR_BAD)) != 0
    image, sigma = getattr(subtraction, name), getattr(subtraction, f"{name}_sigma")
    gain = 1 if name == "target" else 1 / subtraction.quality["scale"]
    return measure_psf(image, sigma, bad, (subtraction.difference, gain))


def from_stars(
    subtraction: Subtraction, reference: DifferencePSF | None = None
) -> DifferencePSF | None:
    """The better of the two inputs', carried to the difference.

    What is new lies in the target, so its PSF is right however well the kernel matched. The
    reference's is often the better measured, but is off by part of what the stars leave. A series
    has carried the ``reference``'s already, and keeps to it unless the subtraction is poor.
    """
    if reference and reference.psf.confirmed and not subtraction.quality["poor"]:
        return reference
    if "difference" in subtraction.psfs:  # a compact file keeps no stars
        return None
    found: dict[str, DifferencePSF] = {}
    doubts: dict[str, float] = {}
    for name, mismatch in ("reference", subtraction.quality["star_residual"]), ("target", 0):
        with suppress(FitError):
            known = reference if name == "reference" else None
            found[name] = known or carried(subtraction, name, input_psf(subtraction, name))
            psf = found[name].psf
            doubts[name] = np.hypot(psf.error, MISMATCH * mismatch) + (not psf.confirmed)
            if doubts[name] < BEST_ERROR:
                break
    if len(found) == 2 and all(one.psf.confirmed for one in found.values()):
        other, own = found["reference"].psf, found["target"].psf
        if abs(bias := flux_bias(other, own)) > AGREEMENT_SIGMA * np.hypot(own.error, other.error):
            # The kernel is the likelier to be wrong, but the target's stars may be.
            error = float(np.hypot(own.error, bias / 2))
            return replace(found["target"], psf=replace(own, error=error))
    return found[min(doubts, key=doubts.__getitem__)] if found else None


def _is_good(psf: PSF) -> bool:
    return psf.confirmed and psf.error < GOOD_ERROR


def _from_changes(subtraction: Subtraction) -> PSF | None:
    """What brightens or fades is a point, and the difference shows it nearly free of its host."""
    light = subtraction.model - np.median(thinned(subtraction.model))
    found = []
    for image in subtraction.difference, -subtraction.difference:
        with suppress(FitError):
            psf = measure_psf(image, subtraction.sigma, subtraction.mask, (light, 0.5 / MOST_HOST))
            if psf.error < USABLE_ERROR:
                error = np.hypot(psf.error, _host_error(subtraction, image, light, psf.fwhm))
                found.append((psf.error, replace(psf, confirmed=True, error=float(error))))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _host_error(subtraction: Subtraction, image: Array, light: Array, fwhm: float) -> float:
    """What the light beneath the brightest change may add to its wings, as a part of it."""
    x, y = (axis[:1] for axis in bright_peaks(image, subtraction.mask))
    own, beneath = (cutouts(part, x, y, round(WINGS_FWHM * fwhm)).sum() for part in (image, light))
    error = np.hypot(
        subtraction.solution.scale_error_at(x, y), subtraction.quality.get("colour_scatter", 0)
    )
    return float(min(error[0] * abs(beneath / (own or np.inf)), USABLE_ERROR))


def best(subtraction: Subtraction, stars: DifferencePSF | None) -> tuple[PSF, str]:
    """The PSF to measure with, and where it comes from. ``stars`` is what `from_stars` gave."""
    if "difference" in subtraction.psfs:
        return subtraction.psfs["difference"], "stored"
    for name in "target", "reference":
        if name in subtraction.psfs:
            given = carried(subtraction, name, subtraction.psfs[name])
            return checked(given.psf, stars.psf if stars else None), given.origin
    many = stars and stars.psf.confirmed and stars.psf.star_count >= ENOUGH_STARS
    if stars and (many or _is_good(stars.psf)):
        return stars.psf, stars.origin

    # A few sources may all be galaxies, and fix the kernel that carries their PSF only roughly.
    changed, from_changes = _from_changes(subtraction), "sources that changed"
    if changed and stars:
        bias = flux_bias(stars.psf, changed)  # too broad a PSF reads high
        if abs(bias) < max(AGREEMENT_SIGMA * np.hypot(changed.error, stars.psf.error), AGREEMENT):
            if stars.psf.error > changed.error:
                return changed, from_changes
            error = stars.psf.error if stars.psf.confirmed else np.hypot(stars.psf.error, bias / 2)
            return replace(stars.psf, confirmed=True, error=float(error)), stars.origin
        if len(subtraction.sources) or (bias > 0 and not stars.psf.confirmed):
            return changed, from_changes
    if stars and stars.psf.confirmed:
        return stars.psf, stars.origin
    if changed and not stars:
        return changed, from_changes

    fwhm = subtraction.fwhm
    if changed:  # it may be a comet, but an aperture that suits it loses no light
        cause = "The stars, if they are stars, are sharper than what changed"
        psf, origin = replace(changed, confirmed=False), from_changes
    elif stars and stars.psf.fwhm > SHARPEST * fwhm:
        count = stars.psf.star_count
        cause = f"The PSF rests on {count} source{'s' * (count > 1)} that may not be stars"
        psf, origin = stars.psf, stars.origin
    else:
        cause = "There is no star to measure the PSF on"
        psf, origin = seeing_psf(fwhm, subtraction.shape), "assumed"
    warn(
        f"{cause}, so photometry uses an aperture, and the fluxes of candidates are rough. "
        "Give the PSF with target_psf= or psf=, or use a larger field."
    )
    return psf, origin


def as_model(psf: PSF, x: float, y: float) -> "ImagePSF":
    from photutils.psf import ImagePSF

    return ImagePSF(psf.at(x, y), x_0=x, y_0=y, oversampling=psf.oversampling)


def as_gridded_model(psf: PSF) -> "GriddedPSFModel":
    from astropy.nddata import NDData
    from photutils.psf import GriddedPSFModel

    x, y = np.meshgrid(*(np.linspace(0, side - 1, GRID_NODES) for side in psf.shape[::-1]))
    meta = {"grid_xypos": list(zip(x.flat, y.flat, strict=True)), "oversampling": psf.oversampling}
    return GriddedPSFModel(NDData(psf.at(x.ravel(), y.ravel()), meta=meta))
