"""Linking the detections of single frames into the tracks of moving objects."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ...core.arrays import Array, Columns

#: In FWHM: a detection lies within this distance of a straight track, five times its error.
TRACK_WIDTH = 0.4
#: In FWHM: a shorter track stays within one stamp, and is fitted there.
MIN_LENGTH = 2.0
#: The detections fill this share of the frames from the first to the last; stars hide the rest.
MIN_FILLED = 0.6
#: Their fluxes are within this factor of the median, which allows for an asteroid's rotation.
MAX_FLUX_RATIO = 2.5
#: Tracks are sought from so many detections of a frame, in about so many triples of frames.
SEEDS_PER_FRAME, MAX_TRIPLES = 25, 120
#: The number of tracks that chance alone may give in a series.
FALSE_TRACKS = 0.01


@dataclass(frozen=True)
class Detections(Columns):
    """``points`` are on the reference's grid, and ``frame`` counts in order of time."""

    frame: Array
    points: Array
    flux: Array
    snr: Array


def path(track: Detections, time: Array) -> Array:
    """Return the x and y at these times of the straight line through a track."""
    since = time - time[track.frame[0]]
    velocity, origin = np.polyfit(since[track.frame], track.points, 1)
    return origin + since[:, None] * velocity


def link_tracks(found: Detections, time: Array, fwhm: float, area: float) -> list[Array]:
    """Return the indices of each moving object's detections.

    Parameters
    ----------
    time : (frame,) array
    fwhm, area : float
        The seeing and the field's area, in pixels.
    """
    free, frames = np.ones(len(found), bool), len(time)
    order = np.lexsort((-found.snr, found.frame))
    by_frame = np.split(order, np.searchsorted(found.frame[order], np.arange(1, frames)))
    seeds = [rows[:SEEDS_PER_FRAME] for rows in by_frame]
    # Fast objects show in frames that follow each other, and slow ones in frames far apart.
    lags = sorted({1, 2, *(frames // part for part in (3, 6, 20))} - {0})
    stride = max(frames * len(lags) // MAX_TRIPLES, 1)
    triples = [
        (first, first + lag, first + 2 * lag)
        for lag in lags
        for first in range(0, frames - 2 * lag, max(lag // 2, stride))
    ]
    trials = sum(len(seeds[first]) * len(seeds[last]) for first, _, last in triples)
    # How likely a given frame is to have a detection on a given track.
    chance = min(len(found) / frames * np.pi * (TRACK_WIDTH * fwhm) ** 2 / area, 1)
    tracks = []
    for triple in triples:
        for seed in _aligned_triples(found, time, [seeds[k][free[seeds[k]]] for k in triple], fwhm):
            if free[seed].all():
                members = _grown(found, time, seed, free, fwhm)
                if _is_track(found[members], fwhm, chance, trials):
                    tracks.append(members)
                    free[members] = False
    return tracks


def _aligned_triples(found: Detections, time: Array, rows: list[Array], fwhm: float) -> Array:
    """Return detections of three frames, of which the middle one lies where the others predict."""
    if not all(len(own) for own in rows):
        return np.empty((0, 3), int)
    start, middle, end = (time[found.frame[own[0]]] for own in rows)
    first, last = (grid.ravel() for grid in np.meshgrid(rows[0], rows[2]))
    motion = found.points[last] - found.points[first]
    predicted = found.points[first] + motion * ((middle - start) / (end - start or np.inf))
    miss, nearest = KDTree(found.points[rows[1]]).query(predicted)
    kept = (miss < TRACK_WIDTH * fwhm) & (np.hypot(*motion.T) > fwhm)
    return np.column_stack([first, rows[1][nearest], last])[kept]


def _grown(found: Detections, time: Array, members: Array, free: Array, fwhm: float) -> Array:
    """Fit a line and add the detections on it, until there are no more.

    A detection is then dropped if its place is bright again while the object is far away, since
    it is a variable star.
    """
    while True:
        miss = np.hypot(*(found.points - path(found[members], time)[found.frame]).T)
        alike = np.abs(np.log(found.flux / np.median(found.flux[members]))) < np.log(MAX_FLUX_RATIO)
        grown = np.flatnonzero(free & alike & (miss < TRACK_WIDTH * fwhm))
        if len(grown) <= len(members):
            break
        members = grown
    elsewhere = KDTree(found.points[miss > MIN_LENGTH * fwhm])
    return grown[elsewhere.query(found.points[grown])[0] > TRACK_WIDTH * fwhm]


def _is_track(track: Detections, fwhm: float, chance: float, trials: int) -> bool:
    frames = len(set(track.frame.tolist()))
    if frames < 3 or np.hypot(*np.ptp(track.points, axis=0)) < MIN_LENGTH * fwhm:
        return False
    # Detections at one place are one coincidence, however many frames hold them.
    along = np.sort(np.hypot(*(track.points - track.points[track.frame.argmin()]).T))
    hits = min(frames, 1 + int(np.minimum(np.diff(along) / (TRACK_WIDTH * fwhm), 1).sum() + 0.5))
    spanned = np.ptp(track.frame) + 1
    # Two detections define a line, and only the others test it.
    false_tracks = trials * special.bdtrc(hits - 3, max(spanned * hits // frames, hits) - 2, chance)
    return bool(hits > 2 and frames >= MIN_FILLED * spanned and false_tracks < FALSE_TRACKS)
