"""Turning regions into a mask of pixels (section 2.6)."""

import operator
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from .text import read_text


def read_regions(path: str | os.PathLike[str]) -> list[Any]:
    """The regions of a DS9, CRTF or FITS file."""
    from regions import Regions

    path = Path(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if path.suffix.lower() in (".fits", ".crtf"):
                regions = Regions.read(str(path))
            else:
                # The parser would turn a label such as 007 into a number, so each is marked.
                regions = Regions.parse(
                    re.sub(r"(text\s*=\s*[{\"'])", r"\1_", read_text(path)), format="ds9"
                )
                for meta in (region.meta for region in regions if "text" in region.meta):
                    meta["text"] = meta["text"].removeprefix("_")
        except InputError:
            raise
        except (OSError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"{path} is not a readable region file: {error}") from error
    skipped = [str(w.message) for w in caught if "skipping" in str(w.message).lower()]
    if skipped or not regions:
        cause = f"could not be read in full ({skipped[0]})" if skipped else "holds no regions"
        raise InputError(
            f"{path} {cause}. Save it from DS9 in the image, fk5 or icrs coordinate system."
        )
    return list(regions)


def pixels_to_fit(
    regions: Any, exclude: Any, shape: tuple[int, ...], wcs: Any, point_radius: float
) -> Array | None:
    """Where the fit may look, or None for everywhere. A point stands for a circle around it."""
    if regions is None and exclude is None:
        return None
    allowed = np.ones(shape, bool)
    if regions is not None:
        listed = _as_list(regions, "regions")
        if not listed:
            raise InputError("regions is empty. List at least one, or leave it out to fit all.")
        wanted = [region for region in listed if _includes(region)]
        if wanted:
            allowed = _union(wanted, shape, wcs, point_radius)
        allowed &= ~_union([r for r in listed if not _includes(r)], shape, wcs, point_radius)
    if exclude is not None:
        allowed &= ~_union(_as_list(exclude, "exclude"), shape, wcs, point_radius)
    if not allowed.any():
        raise InputError(
            "The regions leave no pixel of the image to fit. Check that they lie on the "
            "target, and that exclusions do not cover them."
        )
    return allowed


def _as_list(regions: Any, name: str) -> list[Any]:
    from regions import Region, Regions

    if isinstance(regions, str | os.PathLike):
        return read_regions(regions)
    if isinstance(regions, Region) or (isinstance(regions, np.ndarray) and regions.dtype == bool):
        return [regions]
    if isinstance(regions, Regions | list | tuple):
        return [region for item in regions for region in _as_list(item, name)]
    raise InputError(
        f"{name} must be regions, a region file or a boolean image, not {type(regions).__name__}."
    )


def _includes(region: Any) -> bool:
    compound = hasattr(region, "region1")
    return compound or bool(getattr(region, "meta", {}).get("include", True))


def _union(regions: list[Any], shape: tuple[int, ...], wcs: Any, point_radius: float) -> Array:
    covered = np.zeros(shape, bool)
    for region in regions:
        _paint(covered, region, wcs, point_radius)
    return covered


def _paint(covered: Array, region: Any, wcs: Any, point_radius: float) -> None:
    import regions

    if isinstance(region, np.ndarray):
        if region.shape != covered.shape:
            raise InputError(f"A boolean region must have the target's shape, {covered.shape}.")
        covered |= region
        return
    if hasattr(region, "region1"):
        # Each side is painted apart, as they may be points or exclusions.
        sides = [
            _union([side], covered.shape, wcs, point_radius) ^ (not _includes(side))
            for side in (region.region1, region.region2)
        ]
        covered |= (region.operator or operator.or_)(*sides)
        return
    if isinstance(region, regions.SkyRegion):
        if wcs is None:
            raise InputError("Sky regions need a WCS, and the target has none. Use pixel regions.")
        region = region.to_pixel(wcs)
    if isinstance(region, regions.TextPixelRegion):
        return
    if isinstance(region, regions.LinePixelRegion):
        raise InputError("A line region has no area. Use a thin box or a polygon in its place.")
    if isinstance(region, regions.PointPixelRegion):
        region = regions.CirclePixelRegion(region.center, point_radius)
    try:
        overlap, _ = region.bounding_box.get_overlap_slices(covered.shape)
    except ValueError:  # a sky region on the far side of the projection has no pixel position
        return
    if overlap is not None:
        y, x = np.mgrid[overlap]
        inside = region.copy(meta=regions.RegionMeta()).contains(regions.PixCoord(x, y))
        covered[overlap] |= inside
