"""What each source is: its baseline, whether it varies, and in what way."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import MAD_TO_SIGMA, Array
from ...flags import SourceFlag
from ..ensemble import FEWEST_PEERS, Curves, among_peers, good_median, ratio
from ..frames.epochs import Share
from ..reference.baselines import (
    NEGLIGIBLE,
    OUTBURST,
    PRESENT,
    Baseline,
    Place,
    choose_baseline,
    from_epochs,
)
from .band import Band
from .correcting import MAY_VARY, Analysis
from .ledger import Ledger
from .periods import amplitude, best_period
from .targets import Places

#: Only the first two are variables.
KINDS = ("variable", "transient", "event", "moving", "detector", "blend", "constant")
VARIABLES = KINDS[:2]

#: Chance gives a constant star this significance about once in a million tests.
VARIABLE_SIGMA = 5.0
#: A single point makes an event from here. Ten million points hold 0.02 such by chance.
EVENT_SIGMA = 6.0
#: A steady change against an older reference must be this fraction of the source's light.
#: The flat field and the kernel leave less, and colour shows in the spread of its peers.
LEAST_STEADY_CHANGE = 0.05
#: A neighbour's curve is a blend if it is correlated this well with a stronger variable's, and
#: is no larger than that one's light could make it: whole within this many FWHM, then falling
#: as the cube of the distance, as a PSF's wings do, out to this many.
BLEND_CORRELATION, BLEND_CORE, BLEND_REACH = 0.7, 1.5, 8.0
#: A curve is put down to a bleed if this many others, within this many FWHM of its row or column,
#: are correlated this well with it. With this many frames chance does so for one pair in 50.
BLEED_SOURCES, BLEED_WIDTH, BLEED_CORRELATION, BLEED_FRAMES = 2, 1.0, 0.6, 20
#: Periods are sought for this many of the most significant variables, at some 20 ms each.
MOST_PERIODS = 1000


@dataclass
class Findings:
    """For each source in one filter. ``flux`` is ``diff_flux + offset``."""

    analysis: Analysis
    offset: Array
    offset_error: Array
    #: What that error would be for a source of no flux.
    blank_error: Array
    origin: Array
    #: Whether the reference shows a star there that the curve stands on.
    is_star: Array
    significance: Array
    amplitude: Array

    @property
    def curves(self) -> Curves:
        return self.analysis.curves


@dataclass
class Verdicts:
    kind: Array
    significance: Array
    period: Array
    periodic: Array
    #: The filter in which each varies most surely.
    band: Array


def examine(
    band: Band, places: Places, absent: set[str] | None, ledger: Ledger, **options: bool
) -> Findings:
    """``absent`` names the frames that the caller knows to lack the sources."""
    points = places.points
    flux, error = band.reference_fluxes(points)
    band.flag_blemishes(points)
    analysis = band.analyse(points, flux, places.stars, **options)
    chosen = np.arange(len(points) if places.listed is None else places.listed)
    found = band.field.places(points[chosen], flux[chosen], error[chosen])
    curves = _with_own_errors(ledger.kept(analysis.curves, points), band, found, places)
    analysis = replace(analysis, curves=curves)
    significance = analysis.variability.significance
    if not band.own_reference:
        significance = np.maximum(significance, _steady_change(curves, error, places))
    origin, sizes = np.full(len(points), "star", "U9"), np.full(len(points), np.nan)
    varies = significance >= VARIABLE_SIGMA
    empty = np.array([exposure.name in (absent or ()) for exposure in band.exposures])
    colour = float(np.median(band.found.facts("colour_scatter")))
    # Most of a long list are constant stars on blank sky, whose flux is the reference's as it is.
    plain = ~varies & (np.abs(analysis.variability.peak) < OUTBURST) & (absent is None)
    plain |= ~varies & (places.listed is None)
    for index, place in zip(chosen, found, strict=True):
        if plain[index] and not (places.listed and place.host > 0):
            continue
        good = curves.good[:, index]
        change, noise = (
            array[good, index].astype(float) for array in (curves.change, curves.error)
        )
        place = replace(place, mismatch=colour * max(curves.light[index], 0))
        baseline = choose_baseline(change, noise, place, band.own_reference)
        # In a search most variables are stars, which are there in every frame.
        if absent is not None and (places.listed or baseline.origin != "star"):
            baseline = _told(change[empty[good]], noise[empty[good]], baseline)
        flux[index], error[index], origin[index] = baseline.offset, baseline.error, baseline.origin
        if varies[index]:
            steady = abs(np.median(change)) * (
                analysis.variability.significance[index] < VARIABLE_SIGMA
            )
            sizes[index] = max(amplitude(change, noise), steady)
    is_star = (origin == "star") & (flux > PRESENT * error)
    blending = band.field.blending_errors(found) * (origin[chosen] == "star")
    error[chosen] = np.hypot(error[chosen], blending)
    band.found.notes[:, origin == "unknown"] |= SourceFlag.NO_BASELINE
    blank = np.where(is_star, np.fmin(error, band.field.sky_error), error)
    return Findings(analysis, flux, error, blank, origin, is_star, significance, sizes)


def _with_own_errors(curves: Curves, band: Band, found: list[Place], places: Places) -> Curves:
    """The constant stars vouch for the errors of stars like them, and for nothing else.

    Whatever lies on a host, or is no star of the reference, gets at least a pair's error.
    """
    alone = np.full(len(curves), places.stars.sum() < 2 * FEWEST_PEERS)
    alone[: len(found)] |= [
        not (place.flux > PRESENT * place.error and place.host < NEGLIGIBLE * place.flux)
        for place in found
    ]
    columns = np.s_[:, np.flatnonzero(alone)]
    own = np.hypot(band.found.error[columns], band.found.error_of(Share.HOST, columns))
    error = np.fmax(curves.error, band.found.error_of(Share.PHOTONS))
    error[columns] = np.fmax(error[columns], own)
    return replace(curves, error=error)


def _told(change: Array, error: Array, otherwise: Baseline) -> Baseline:
    return from_epochs(change, error) if len(change) else replace(otherwise, origin="unknown")


def _steady_change(curves: Curves, reference_error: Array, places: Places) -> Array:
    """The significance of a source's differing from the reference in frame after frame."""
    level = curves.each(lambda piece: good_median(piece.change, piece.good))
    noise = curves.each(lambda piece: good_median(piece.error, piece.good))
    pulls = np.abs(ratio(level, np.hypot(noise, np.nan_to_num(reference_error))))
    spread = MAD_TO_SIGMA * among_peers(curves.light, pulls, places.stars & (noise > 0))
    seen = places.detected | (np.arange(len(curves)) < (places.listed or 0))
    # On a host the light is mostly not the source's, so single frames must vouch for the change.
    large = (np.abs(level) > LEAST_STEADY_CHANGE * curves.light) | (seen & ~places.stars)
    repeated = curves.good.sum(0) >= min(curves.frames, 2)
    return pulls / np.fmax(spread, 1) * (seen & large & repeated)


def judge(bands: list[Band], findings: list[Findings], places: Places) -> Verdicts:
    each = np.array([found.significance for found in findings])
    best, significance = each.argmax(0), each.max(0)
    kind = np.full(len(best), "constant", "U9")
    for band, found in zip(bands, findings, strict=True):
        kind[np.abs(found.analysis.variability.peak) >= EVENT_SIGMA] = "event"
        kind[_crossed_a_blemish(band, found.curves)] = "detector"
    period, periodic = np.full(len(best), np.nan), np.zeros(len(best), bool)
    varying = np.flatnonzero(significance >= VARIABLE_SIGMA)
    varying = varying[np.argsort(-significance[varying], kind="stable")]
    blends = _blends(varying, best, bands, findings, places)
    for rank, index in enumerate(varying):
        found = findings[best[index]]
        kind[index] = "variable" if found.is_star[index] else "transient"
        if index in blends or _on_a_bleed(int(index), found, places, bands[best[index]]):
            kind[index] = "blend" if index in blends else "detector"
        elif rank < MOST_PERIODS:
            good = found.curves.good[:, index]
            points = (array[good, index] for array in (found.curves.change, found.curves.error))
            fit = best_period(bands[best[index]].time[good], *points)
            period[index], periodic[index] = fit.days, fit.periodic
            if fit.periodic:  # a star on a galaxy, or too faint for the reference
                kind[index] = "variable"
    return Verdicts(kind, significance, period, periodic, best)


def _crossed_a_blemish(band: Band, curves: Curves) -> Array:
    """Whether the points that are flagged for a blemish alone would have passed for a variation."""
    flags = band.found.flags
    hit = np.flatnonzero(((flags & SourceFlag.BLEMISH) != 0).any(0))
    own, crossed = curves[hit], np.zeros(len(curves), bool)
    # The blemish widens a point's own error, so the curve's usual one is the measure.
    pulls = np.nan_to_num(ratio(own.change - own.level(), good_median(own.error, own.good)))
    on_blemish = (flags[:, hit] & SourceFlag.BLEMISH) != 0
    crossed[hit] = (np.abs(pulls) * on_blemish > VARIABLE_SIGMA).any(0) & own.good.any(0)
    return crossed


def _on_a_bleed(index: int, found: Findings, places: Places, band: Band) -> bool:
    """Whether others along its row or column jump with it, as on a saturated star's bleed."""
    if found.curves.frames < BLEED_FRAMES:
        return False
    offsets = np.abs(places.points - places.points[index]) / band.fwhm
    saturated = np.abs(band.field.saturated - places.points[index]) / band.fwhm
    # Along a line that holds a saturated star, one witness is enough, and it may be near.
    bleeding = (offsets < BLEED_WIDTH) & (saturated < BLEED_WIDTH / 2).any(0)
    near = bleeding.any(1) & (offsets.max(1) > BLEND_CORE)
    far = (offsets.min(1) < BLEED_WIDTH) & (offsets.max(1) > BLEND_REACH)
    others = np.flatnonzero((near | far) & (found.significance > MAY_VARY))
    pulls = found.curves[np.r_[index, others]].pulls()
    # One frame must not decide, nor a slow change that two real variables may share.
    steps = np.diff(np.arcsinh(pulls / MAY_VARY), axis=0)
    steps = ratio(steps, np.linalg.norm(steps, axis=0))
    alike = np.abs(steps[:, 0] @ steps[:, 1:]) > BLEED_CORRELATION
    return bool(alike.sum() >= BLEED_SOURCES or (alike & near[others]).any())


def _blends(
    varying: Array, best: Array, bands: list[Band], findings: list[Findings], places: Places
) -> set[int]:
    """The sources whose changes are only a neighbour's."""
    blends: set[int] = set()
    fwhm = max(band.fwhm for band in bands)
    points = places.points[varying]
    for pair in KDTree(np.nan_to_num(points)).query_pairs(
        BLEND_REACH * fwhm, output_type="ndarray"
    ):
        first, second = varying[pair]
        curves = findings[best[first]].curves[np.array([first, second])]
        both = curves.good.all(1)
        if both.sum() < 2:
            continue
        changes = curves.change[both].astype(float)
        steady = findings[best[first]].analysis.variability.significance[first] < VARIABLE_SIGMA
        weights = 1 / np.sum(curves.error[both].astype(float) ** 2, axis=1)
        changes -= 0 if steady else np.average(changes, axis=0, weights=weights)
        products = changes.T @ (changes * weights[:, None])
        sizes = np.sqrt(np.diag(products))
        distance = np.hypot(*(points[pair[0]] - points[pair[1]])) / fwhm
        possible = sizes.min() * max(distance / BLEND_CORE, 1) ** 3 <= sizes.max()
        if possible and abs(products[0, 1]) > BLEND_CORRELATION * sizes.prod():
            blends.add(int(varying[pair[np.argmin(sizes)]]))
    return blends
