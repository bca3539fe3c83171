"""A source's flux in the reference, which turns its changes of flux into fluxes.

The fit to the reference measures that level, together with any point-like light of a host.
Epochs that lack the source measure it without the host. They count if the two agree::

    |fitted - from epochs| < 3 sqrt(error of the fit**2 + error of the epochs**2 + host**2)
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.arrays import Array
from .variability import excursions

#: Two measurements agree within this many standard deviations.
AGREEMENT_SIGMA = 3.0
#: Points within this many errors of the faintest level belong to it.
PLATEAU_SIGMA = 2.5
#: Where a source of the reference has gone, its hole is measured no better than this fraction.
HOLE_ERROR = 0.02
#: An outburst rises this many errors above the faintest level.
OUTBURST_SIGMA = 5.0
#: The rms point-like light of a host, over its smooth light: at its centre, and in its knots.
NUCLEUS, KNOT = 1.0, 0.3
#: Light that no host explains is put down to confusion up to this fraction of the outburst.
MAX_LEFT = 0.2
#: In days: a reference that is this much older than the first frame lacks a transient.
MIN_TEMPLATE_AGE = 30.0


class Baseline(NamedTuple):
    """``flux`` is ``diff_flux + level``."""

    level: float
    error: float
    #: "star", "reference", "epochs" or "unknown".
    origin: str
    #: The error that the level would have for a source of no flux.
    blank_error: float


@dataclass(frozen=True)
class Site:
    """What the reference shows at a source's position."""

    #: The flux of a point source there, and its error, which holds the confusion.
    flux: float
    error: float
    #: The error from the reference's noise alone.
    noise: float
    #: The flux that the host's smooth light would give a point source, and whether it peaks here.
    host: float = 0.0
    at_centre: bool = False


class Template(NamedTuple):
    """A reference that is an epoch of its own."""

    #: NaN if it has no date.
    mjd: float
    #: The error of its being at zero in a difference.
    error: float


def from_epochs(flux: Array, error: Array) -> Baseline:
    """Return the baseline of frames that lack the source."""
    mean, total = np.average(flux, weights=error**-2, returned=True)
    excess = np.sum(((flux - mean) / error) ** 2) / max(len(flux) - 1, 1)
    mean_error = float(np.sqrt(max(excess, 1) / total))
    return Baseline(-float(mean), mean_error, "epochs", mean_error)


def baseline(
    time: Array, flux: Array, error: Array, site: Site, template: Template | None
) -> Baseline:
    """Combine the fit to the reference with any epochs that lack the source.

    ``time``, ``flux`` and ``error`` are the good points of the difference curve, in order.
    """
    if not len(flux):
        return Baseline(site.flux, site.error, "star", site.noise)
    if absence := _absence(time, flux, error, template):
        quiet, before, outburst = absence
        share = NUCLEUS if site.at_centre else KNOT if before else 0.0
        variance = site.error**2 + (share * site.host) ** 2
        left = site.flux - quiet.level
        agrees = abs(left) < AGREEMENT_SIGMA * np.sqrt(variance + quiet.error**2)
        on_host = site.host > AGREEMENT_SIGMA * site.noise
        explained = abs(left) < AGREEMENT_SIGMA * np.hypot(share * site.host, quiet.error)
        # A large error agrees with anything, so what is left must also be the host's, or be small.
        small = outburst and abs(left) < MAX_LEFT * (flux.max() + quiet.level)
        if agrees and (small or (explained and (outburst or on_host))):
            weight = quiet.error**2 / (quiet.error**2 + variance)
            combined = float(np.sqrt(weight * variance))
            # Unless the epochs come before an outburst, what is left may be the source's in part.
            unsure = 0.0 if before and outburst and explained else abs(left) / 2
            level = quiet.level + weight * left
            return Baseline(level, float(np.hypot(combined, unsure)), quiet.origin, combined)
    return _not_negative(flux, error, site)


def _not_negative(flux: Array, error: Array, site: Site) -> Baseline:
    """Return the fitted level, given that no flux can be below zero (a truncated Gaussian)."""
    faintest = np.argmin(flux + AGREEMENT_SIGMA * error)
    lowest = -(flux[faintest] + error[faintest] * np.sqrt(2 * np.log(len(flux))))
    # A curve that merely scatters about zero sets no limit, and must not bias a faint source.
    if -lowest > np.median(flux) - AGREEMENT_SIGMA * error[faintest] or (
        (limit := (lowest - site.flux) / site.error) < -1
    ):
        return Baseline(site.flux, site.error, "star", site.noise)
    mills = np.sqrt(2 / np.pi) / special.erfcx(limit / np.sqrt(2))
    level = site.flux + site.error * mills
    # A fit that the curve contradicts is wrong by at least as much.
    return Baseline(float(level), max(site.error, float(level - site.flux)), "star", site.noise)


def _absence(
    time: Array, flux: Array, error: Array, template: Template | None
) -> tuple[Baseline, bool, bool] | None:
    """Find the epochs that may lack the source: a faintest level that the curve leaves just once.

    Returns
    -------
    Baseline
    before : bool
        Whether those epochs come first, and are seen to be steady: they last, or the curve
        returns to them.
    outburst : bool
        Whether the curve rises above them.
    """
    if excursions(flux, error)[0] > 1:
        return None
    reach = PLATEAU_SIGMA * np.hypot(error, HOLE_ERROR * flux.clip(max=0))
    # The points' upper bounds start it, so that one noisy point does not set the level.
    low = flux < flux[np.argmin(flux + reach)] + reach
    for _ in range(3):
        low = flux < np.average(flux[low], weights=error[low] ** -2) + reach
    opening, closing = (int(np.argmin(np.r_[side, False])) for side in (low, low[::-1]))
    run = slice(opening) if opening >= min(2, closing + 1) else slice(len(low) - closing, None)
    count, before = len(flux[run]), run.start is None
    quiet = from_epochs(flux[run], error[run]) if count else None
    if before and count < len(time):
        lasts = np.ptp(time[run]) >= (time[count] - time[count - 1]) / 2 if count else False
        before = count > 1 and (lasts or closing > 0)

    lowest = from_epochs(flux[low], error[low])
    if template and lowest.level < AGREEMENT_SIGMA * np.hypot(lowest.error, template.error):
        earlier = template.mjd < time[0] - MIN_TEMPLATE_AGE
        agree = quiet and abs(quiet.level) < AGREEMENT_SIGMA * np.hypot(quiet.error, template.error)
        if quiet and agree and before:
            weight = template.error**2 / (template.error**2 + quiet.error**2)
            combined = float(np.sqrt(weight) * quiet.error)
            origin = "epochs" if weight > 1 / 2 else "reference"
            quiet = Baseline(weight * quiet.level, combined, origin, combined)
        else:
            quiet, before = Baseline(0.0, template.error, "reference", template.error), earlier
    elif count < 2:
        return None
    assert quiet
    outburst = np.any(flux + quiet.level > OUTBURST_SIGMA * np.hypot(error, quiet.error))
    return quiet, bool(before), bool(outburst)
