"""The positions that the caller gives, on the reference's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...calibration.calibrating import Calibration
from ...calibration.standards import listed_colors
from ...core.arrays import Array, Shape
from ...io.positions.reading import read_positions
from .options import Options

#: Stands for a sky position that the WCS cannot put in the image's plane, in pixels.
FAR_AWAY = -1e6


@dataclass(frozen=True)
class Targets:
    """Rows of x and y: to measure, to keep out of the kernel's fit, and to compare with."""

    points: Array
    names: Array | None
    sources: Array
    comparison: Array | None
    #: The lists as they were given, which may hold colours, each with its positions.
    tables: list[tuple[Any, Array]]

    def colours(self, calibration: Calibration) -> Array:
        """Return rows of x, y and the colour minus the pivot: the catalogue's, then the lists'."""
        stars, zero_point = calibration.stars, calibration.zero_point
        if not (stars and stars.color_name and zero_point):
            return np.empty((0, 3))
        parts = [np.column_stack([stars.x, stars.y, np.asarray(stars.color)])]
        for table, points in self.tables:
            if (colours := listed_colors(table, stars.color_name)) is not None:
                parts.append(np.column_stack([points, colours]))
        rows = np.vstack(parts) - [0, 0, zero_point.color_pivot]
        return rows[np.isfinite(rows).all(1)]


def read_targets(options: Options, wcs: Any, shape: Shape) -> Targets:
    def read(given: Any) -> tuple[Array, Array | None]:
        if given is None:
            return np.empty((0, 2)), None
        found = read_positions(given, wcs, shape)
        return np.nan_to_num(found.points, nan=FAR_AWAY).clip(FAR_AWAY, -FAR_AWAY), found.names

    (points, names), stars = read(options.positions), read(options.comparison)[0]
    tables = [(options.comparison, stars), (options.positions, points)]
    named = None if options.comparison is None else stars
    return Targets(points, names, read(options.fit.hints.sources)[0], named, tables)
