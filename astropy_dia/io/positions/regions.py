"""Turning regions into a mask of pixels (section 2.6)."""

import operator
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ..capture import captured_warnings
from ..headers.wcs import require_sky
from ..images.reading import read_image
from .text import read_text

_LABEL = re.compile(r"""\btext\s*=\s*(\{[^}\n]*\}|"[^"\n]*"|'[^'\n]*')""", re.IGNORECASE)


def read_regions(path: str | os.PathLike[str], text: str | None = None) -> list[Any]:
    """The regions of a DS9, CRTF or FITS file, whose ``text`` may have been read already."""
    from regions import Regions

    path = Path(path) if os.path.lexists(path) else Path(os.path.expanduser(path))
    if text is None and path.suffix.lower() != ".fits":
        text = read_text(path)
    with captured_warnings() as messages:
        try:
            if text is None:
                regions = Regions.read(str(path))
            elif path.suffix.lower() == ".crtf" or text.lstrip().startswith("#CRTF"):
                regions = Regions.parse(text, format="crtf")
            else:
                regions = _parse_ds9(text)
        except Exception as error:  # the parsers have exceptions of their own, and leak others
            raise InputError(f"{path} is not a readable region file: {error}") from error
    skipped = [message for message in messages if "skipping" in message.lower()]
    if skipped or not regions:
        cause = f"could not be read in full ({skipped[0]})" if skipped else "holds no regions"
        raise InputError(
            f"{path} {cause}. Save it from DS9 in the image, fk5 or icrs coordinate system."
        )
    return list(regions)


def _parse_ds9(text: str) -> Any:
    """Labels are set aside meanwhile: the parser would turn 007 into 7, and split at a ";"."""
    from regions import Regions

    labels: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        labels.append(match[1][1:-1])
        return f"text={{_label{len(labels) - 1}}}"

    regions = Regions.parse(_LABEL.sub(set_aside, text), format="ds9")
    for region in regions:
        # A text region holds its label outside its metadata.
        for holder in region.meta, vars(region):
            if found := re.fullmatch(r"_label(\d+)", str(holder.get("text"))):
                holder["text"] = labels[int(found[1])]
    return regions


def point_radius(fwhm: float) -> float:
    """A point among the regions stands for a circle that holds a star with its wings."""
    return max(3 * fwhm, 10)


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

    if isinstance(regions, str | os.PathLike) and ".fit" in str(regions).lower()[-10:]:
        with suppress(InputError), captured_warnings():  # else it is a table of regions
            regions = read_image(regions)
    if getattr(regions, "ndim", 0) == 2:
        values = np.asarray(regions if isinstance(regions, np.ndarray) else regions.data)
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"An image as {name} must hold only zeros and ones. Try image > 0.")
        return [values.astype(bool, copy=False)]
    if isinstance(regions, str | os.PathLike):
        with captured_warnings():  # only the labels could be in doubt, and they are not used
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
        with captured_warnings():
            region = region.to_pixel(require_sky(wcs, "Sky regions"))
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
