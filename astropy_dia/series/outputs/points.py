"""The points of a series' table: single epochs, or groups of them."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..frames.epochs import Share
from ..pipeline import Series
from .combining import Points, Span, common_share, error_of, weights_of

#: So many of the brightest steady stars show what a group's frames share.
COMPARED = 100


class Group(NamedTuple):
    band: int
    #: Its frames within that band, and the same as indices of the series' clock.
    frames: slice
    epochs: Array
    #: The share of the errors beyond photon noise that does not average away.
    common: float


class Point(NamedTuple):
    """For each source. ``blank`` is the error that it would have with no flux."""

    change: Array
    error: Array
    raw: Array
    blank: Array
    flags: Array
    notes: Array
    exposures: Array


def epoch_groups(series: Series, span: Span | None) -> list[Group]:
    """In order of time."""
    groups = []
    for number, band in enumerate(series.bands):
        epochs = np.flatnonzero(series.epochs[:, 0] == number)
        epochs = epochs[np.argsort(series.epochs[epochs, 1])]
        runs, common = [slice(k, k + 1) for k in range(len(epochs))], 1.0
        if span:
            steady = np.flatnonzero(series.places.stars & (series.verdicts.kind == "constant"))
            stars = steady[np.argsort(-series.findings[number].curves.light[steady])[:COMPARED]]
            runs = span.groups(band.time)
            common = common_share(_points(series, number, np.s_[:, stars], 1.0), runs)
        groups += [Group(number, run, epochs[run], common) for run in runs]
    mjd = series.clock.time.mjd
    return sorted(groups, key=lambda group: (mjd[group.epochs].mean(), group.epochs[0]))


def _points(series: Series, band: int, index: tuple[slice, Array], common: float) -> Points:
    curves, found = series.findings[band].curves, series.bands[band].found
    variance = curves.error[index].astype(float) ** 2
    beyond = (variance - found.error_of(Share.PHOTONS, index) ** 2).clip(0)
    # What a host leaves is the same in every frame of a night, whatever the stars do.
    shared = np.maximum(
        common * beyond,
        np.minimum(
            found.error_of(Share.HOST, index) ** 2,
            beyond * ~series.findings[band].is_star[index[1]],
        ),
    )
    return Points(curves.change[index].astype(float), curves.good[index], variance - shared, shared)


def measured(series: Series, group: Group, chosen: Array) -> Point:
    found, index = series.bands[group.band].found, (group.frames, chosen)
    points = _points(series, group.band, index, group.common)
    blank, host = (found.error_of(s, index).astype(float) ** 2 for s in (Share.BLANK, Share.HOST))
    host *= ~series.findings[group.band].is_star[chosen]
    flags, notes, raw = (
        found.flags[index],
        found.notes[index].astype("i4"),
        found.flux[index].astype(float),
    )
    if len(flags) == 1:
        error = series.findings[group.band].curves.error[index].astype(float)
        columns = points.change, error, raw, np.sqrt(blank + host), flags, notes
        return Point(*(column[0] for column in columns), np.isfinite(error[0]).astype("i4"))  # type: ignore[call-arg]
    weights, chi2 = weights_of(points)
    used = weights > 0
    known = np.where(used.any(0), 1, np.nan)
    change, raw = (known * np.sum(weights * np.nan_to_num(a), axis=0) for a in (points.change, raw))
    # Frames that disagree, as a variable's do, widen the error.
    error = known * error_of(weights, points.own * np.maximum(chi2, 1), points.shared)
    flags, notes = (np.bitwise_or.reduce(bits * (used | ~used.any(0))) for bits in (flags, notes))
    return Point(
        change, error, raw, known * error_of(weights, blank, host), flags, notes, used.sum(0, "i4")
    )
