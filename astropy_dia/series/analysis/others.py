"""What single frames detected that is no variable: moving objects, blemishes and lone events."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from .band import PASSING, Band
from .comparison import distance_to
from .search import distinct
from .tracks import Detections, link_tracks, path

#: A single detection is an event from here. Ten million independent places hold 0.01 by chance.
EVENT_SIGMA = 6.0


class Other(NamedTuple):
    """A row of ``meta["others"]``. The position is that in ``frame``, where it is clearest."""

    kind: str
    x: float
    y: float
    frame: str
    frames: int
    significance: float


def link_detections(band: Band) -> tuple[list[Other], list[Array], Detections]:
    """Return the blemishes and the moving objects, the movers' paths, and the other detections."""
    found = band.detections()
    fixed = band.blemishes.under(found.points, found.frame)
    spots, found, others, paths = found[fixed], found[~fixed], [], []
    on_detector = band.blemishes.on_detector(spots.points, spots.frame)
    seeing = float(np.median(band.each("fwhm")))
    for place in on_detector[distinct(on_detector, 2 * seeing)]:
        others.append(
            _other("detector", spots[np.hypot(*(on_detector - place).T) <= 2 * seeing], band)
        )

    free = np.ones(len(found), bool)
    for members in link_tracks(found, band.time, band.fwhm, band.reference.light.size):
        track = found[members]
        # A steady drift carries a hot pixel across the sky in a straight line too.
        spread = np.ptp(band.blemishes.on_detector(track.points, track.frame), axis=0).max()
        others.append(_other("moving" if spread > seeing else "detector", track, band))
        paths.append(path(track, band.time))
        free &= np.hypot(*(found.points - paths[-1][found.frame]).T) > PASSING * band.fwhm
    return others, paths, found[free]


def events(found: Detections, known: Array, band: Band) -> list[Other]:
    """Return the significant detections that lie on none of the ``known`` sources."""
    found = found[
        (found.snr >= EVENT_SIGMA) & (distance_to(known, found.points) > PASSING * band.fwhm)
    ]
    places = found.points[distinct(found.points, PASSING * band.fwhm)]
    nearest = KDTree(places).query(found.points)[1]
    groups = [found[nearest == k] for k in range(len(places))]
    # What recurs at one place and is no variable is left by a star, such as one beyond the edge.
    return [_other("detector" if len(own) > 2 else "event", own, band) for own in groups]


def _other(kind: str, found: Detections, band: Band) -> Other:
    best = int(np.argmax(found.snr))
    name, frames = band.exposures[found.frame[best]].name, len(set(found.frame.tolist()))
    x, y = found.points[best].tolist()
    return Other(kind, x, y, name, frames, float(found.snr[best]))
