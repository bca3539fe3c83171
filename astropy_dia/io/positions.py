"""Positions, from objects in memory or from files as people save them."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import InputError


@dataclass(frozen=True)
class Positions:
    """Zero-based pixel positions, and their names if they have any."""

    x: Array
    y: Array
    names: Array | None = None

    @property
    def points(self) -> Array:
        return np.column_stack([self.x, self.y])


def read_positions(source: Any, wcs: Any) -> Positions:
    """Pairs (x, y), a SkyCoord, a PixCoord, regions, a table, or a file of a table or regions."""
    if isinstance(source, str | os.PathLike):
        from .position_files import read_file

        source = read_file(Path(source).expanduser())
    if hasattr(source, "colnames") or hasattr(source, "keys"):
        from .position_tables import coordinates_of

        coordinates, names = coordinates_of(source, wcs is not None)
        x, y = _pixels(coordinates, wcs)
        return Positions(x, y, names)
    items = [source] if hasattr(source, "center") else getattr(source, "regions", source)
    if isinstance(items, list | tuple) and len(items) and hasattr(items[0], "meta"):
        return _from_regions(items, wcs)
    if isinstance(items, list | tuple) and len(items) and hasattr(items[0], "to_pixel"):
        return Positions(*np.hstack([_pixels(item, wcs) for item in items]))
    return Positions(*_pixels(getattr(source, "positions", source), wcs))


def _pixels(source: Any, wcs: Any) -> Array:
    """Rows of x and of y."""
    if hasattr(source, "to_pixel"):
        if wcs is None:
            raise InputError("Sky positions need a WCS, and the image has none. Give x and y.")
        return np.array([np.ravel(axis) for axis in wcs.world_to_pixel(source)], float)
    if hasattr(source, "xy"):
        return np.array([np.ravel(axis) for axis in source.xy], float)
    if str(getattr(source, "unit", "pix")) != "pix":
        raise InputError(f"Positions in {source.unit} must be given as a SkyCoord.")
    try:
        points = np.array(source, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "positions must be pairs (x, y), a SkyCoord, a table or a file."
        ) from error
    if points.size and (points.ndim not in (1, 2) or points.shape[-1] != 2):
        raise InputError(
            f"positions have the shape {points.shape}. Give one row (x, y) for each source."
        )
    if not np.isfinite(points).all():
        raise InputError("Some positions are NaN or infinite. Remove those rows.")
    return points.reshape(-1, 2).T


def _from_regions(regions: Any, wcs: Any) -> Positions:
    if not all(hasattr(region, "center") for region in regions):
        raise InputError("Only regions with a centre, such as points and circles, give a position.")
    regions = [region for region in regions if region.meta.get("include", True)]
    x, y = np.hstack([np.empty((2, 0)), *(_pixels(region.center, wcs) for region in regions)])
    names = [str(region.meta.get("text", "")) for region in regions]
    return Positions(
        x, y, np.array(names) if all(names) and len(set(names)) == len(names) else None
    )
