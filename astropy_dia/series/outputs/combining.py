"""The points of a series' table: single epochs, or the means of a night's or a span's."""

from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from astropy import units as u
from astropy.time import TimeDelta

from ...core.arrays import MAD_TO_SIGMA, Array
from ...errors import InputError
from ..analysis.comparison import Calibrated
from ..analysis.photometry import Photometry
from ..pipeline import Series
from ..statistics import CLIP_SIGMA, masked_median, ratio

SpanLike: TypeAlias = Literal["night"] | u.Quantity | TimeDelta | str

#: So many bright comparison stars, in so many groups, show what a group's frames share.
MIN_STARS, MIN_GROUPS = 5, 3
#: Outside the polar regions no night lasts 16 hours, and a shorter gap may lie within one.
NIGHT = 2 / 3


def parse_span(given: SpanLike) -> float:
    """Return the span in days."""
    if isinstance(given, str) and given == "night":
        return NIGHT
    try:
        days = float((given if isinstance(given, TimeDelta) else u.Quantity(given)).to_value(u.day))
    except (TypeError, ValueError):
        days = np.nan
    if not 0 < days < np.inf:
        raise InputError(f"combine must be 'night' or a time span such as '30min', not {given!r}.")
    return days


class Group(NamedTuple):
    """Some frames of one filter."""

    found: Photometry
    frames: slice
    #: The share of the errors beyond photon noise that does not average away.
    common: float = 1.0

    @property
    def epochs(self) -> Array:
        return self.found.band.epochs[self.frames]


class Mean:
    """Each source's weighted mean over a group, without flagged points or outliers.

    Where a source has no good point, its flagged ones stand in. ``host`` is the part of each
    source's error that is the same in every frame.
    """

    def __init__(
        self, measured: Calibrated, group: Group, sources: Array, host: Array | float = 0.0
    ) -> None:
        index, curves = (group.frames, sources), measured.curves
        change, variance = curves.flux[index], curves.error[index].astype(float) ** 2
        self._weights = _weights(change, variance, curves.good[index])
        used = self._weights > 0
        self.exposures = used.sum(0, "i4")
        self.change, self.raw = self._mean(change), self._mean(measured.raw[index])
        self.flags, self.notes = (
            np.bitwise_or.reduce(bits[index] * (used | ~used.any(0)), dtype="i4")
            for bits in (measured.flags, measured.notes)
        )

        beyond = (variance - measured.noise[index].astype(float) ** 2).clip(0)
        shared = np.fmax(group.common * beyond, np.minimum(host**2, beyond))
        #: The variance if all of the points' would average away, and if the shared part does not.
        self.least, self.most = self._variance(variance), self._variance(variance - shared, shared)
        # Frames that disagree, as a variable's do, widen the error.
        chi2 = np.sum(ratio((change - self.change) ** 2, variance), axis=0, where=used)
        widening = np.maximum(ratio(chi2, self.exposures - 1), 1)
        self.error = np.sqrt(self._variance((variance - shared) * widening, shared))
        #: The error that each source would have with no flux.
        self.blank_error = np.sqrt(self._variance(measured.blank_error[index] ** 2, host**2))

    def _mean(self, values: Array) -> Array:
        total = np.sum(self._weights * np.nan_to_num(values), axis=0)
        return np.where(self.exposures, total, np.nan)

    def _variance(self, own: Array, shared: Array | float = 0.0) -> Array:
        return self._mean(self._weights * own) + self._mean(np.sqrt(shared)) ** 2


def _weights(change: Array, variance: Array, good: Array) -> Array:
    known = np.isfinite(change + variance)
    good = np.where((good & known).any(0), good & known, known)
    variance = np.where(good, variance, 1)
    pulls = np.abs(np.where(good, change - masked_median(change, good), 0)) / np.sqrt(variance)
    # A source that varies within the group keeps all its points. Of two, neither is the odd one.
    spread = np.maximum(MAD_TO_SIGMA * masked_median(pulls, good), 1)
    weights = (good & (pulls < CLIP_SIGMA * spread)) / variance
    return ratio(weights, weights.sum(0))


def epoch_groups(series: Series, span: float | None) -> list[Group]:
    """Return the table's points in order of time."""
    groups = []
    for found in series.photometry:
        runs, common = [slice(k, k + 1) for k in range(len(found.band.time))], 1.0
        if span:
            runs, ensemble = _runs_within(span, found.band.time), found.band.ensemble
            field, stars = ensemble.calibrate_field(), np.flatnonzero(ensemble.used)
            common = _common_share([Mean(field, Group(found, run), stars) for run in runs])
        groups += [Group(found, run, common) for run in runs]
    mjd = series.clock.time.mjd
    return sorted(groups, key=lambda group: (mjd[group.epochs].mean(), group.epochs[0]))


def _runs_within(span: float, mjd: Array) -> list[slice]:
    """Cut rising times into runs of under ``span`` days. Later times change no earlier run."""
    starts = [0]
    for index, time in enumerate(mjd):
        if time - mjd[starts[-1]] >= span:
            starts.append(index)
    return [slice(*ends) for ends in pairwise([*starts, len(mjd)])]


def _common_share(means: list[Mean]) -> float:
    """Return the share of the stars' variance beyond photon noise that a group's frames have alike.

    Scintillation averages away, and a flat field's error does not. With too few groups or stars to
    tell them apart, all of it is taken to stay.
    """
    least, most = np.nan_to_num([(mean.least, mean.most) for mean in means]).mean(0)
    telling = most > 2 * least
    if len(means) < MIN_GROUPS or telling.sum() < MIN_STARS:
        return 1.0
    seen = np.nan_to_num([mean.change for mean in means]).var(0, ddof=1)
    # The median of reduced chi-squared lies below its mean (Wilson & Hilferty 1931).
    seen /= (1 - 2 / (9 * (len(means) - 1))) ** 3
    return float(np.clip(np.median(ratio(seen - least, most - least)[telling]), 0, 1))
