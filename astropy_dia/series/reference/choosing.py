"""Giving each filter's frames their master frames, their reference and its zero point."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ...calibration import magnitudes
from ...calibration.standards import filter_name, standard_band
from ...errors import DIAError, FitError, InputError, warn
from ...frames.alignment import align
from ...io.headers.units import flux_unit, in_one_unit
from ...io.headers.wcs import wcs_fingerprint
from ...io.images.reading import read_image
from ...io.saving import check_outputs, write_image
from ..inputs.exposures import Exposure, image_fingerprint
from ..inputs.listing import filter_key
from ..inputs.selection import Selection, is_range, select
from ..parallel.cache import Cache
from ..parallel.running import Runner
from .building import build
from .field import Field


def for_filter(option: Any, name: str) -> Any:
    """An option that may be a dict by filter."""
    if not isinstance(option, Mapping):
        return option
    return next(
        (value for key, value in option.items() if filter_key(str(key)) == filter_key(name)), None
    )


def given_references(
    reference: Any, groups: dict[str, list[Exposure]], **reading: Any
) -> tuple[dict[str, CCDData], dict[str, str]]:
    """The caller's reference for each filter, and the frames that are left without one."""
    if reference is None:
        return {}, {}
    if isinstance(reference, Mapping):
        if unknown := [
            key for key in reference if not any(for_filter({key: 1}, n) for n in groups)
        ]:
            raise InputError(
                f"reference names the filter {unknown[0]!r}, and the frames are in "
                f"{', '.join(map(repr, groups))}. Use their spelling."
            )
        found = {name: for_filter(reference, name) for name in groups}
        return {k: read_image(v, **reading) for k, v in found.items() if v is not None}, {}
    image = read_image(reference, **reading)
    own = filter_name(image.meta)
    matching = [name for name in groups if own and _same_band(name, own)]
    if len(groups) == 1 or not matching:
        if len(groups) > 1:
            warn(
                f"The frames are in {len(groups)} filters, and all are measured against one "
                "reference. Give reference as a dict with one for each filter."
            )
        return dict.fromkeys(groups, image), {}
    skipped = {
        exposure.name: f"Its filter is {name!r}, and the reference's is {own!r}. Give one for each."
        for name in set(groups) - set(matching)
        for exposure in groups[name]
    }
    return dict.fromkeys(matching, image), dict(sorted(skipped.items()))


def _same_band(one: str, other: str) -> bool:
    band = standard_band(one)
    return filter_key(one) == filter_key(other) or (
        band is not None and band == standard_band(other)
    )


def reference_path(folder: Path, name: str, several: bool) -> Path:
    # R and r must differ even where the file system ignores case.
    label = re.sub(r"[^\w.-]", "_", re.sub(r"\b([a-z])\b", r"\1_", name), flags=re.ASCII)
    return folder / (f"reference-{label}.fits" if several else "reference.fits")


def references(
    groups: dict[str, list[Exposure]],
    given: dict[str, CCDData],
    chosen: Selection | None,
    aligned: bool,
    cache: Cache,
    runner: Runner,
) -> tuple[dict[str, CCDData], dict[str, str]]:
    """Each filter's reference, all on the grid and in the unit of the first; and the frames of
    any filter for which none could be built."""
    lights = [exposure for exposures in groups.values() for exposure in exposures]
    allowed = None if chosen is None else select("reference_frames", chosen, lights)
    images: dict[str, CCDData] = {}
    skipped: dict[str, str] = {}
    for name in sorted(groups, key=lambda name: name not in given):
        first = next(iter(images.values()), None)
        try:
            if name in given:
                image = given[name] if first is None else _on_grid(given[name], first)
            else:
                whole = chosen is not None and not is_range(chosen)
                image = _built(groups[name], allowed, whole, aligned, first, cache, runner)
        except DIAError as error:
            if len(groups) == 1:
                raise
            reason = f"There is no reference for its filter, {name!r}. {error}"
            skipped |= {exposure.name: reason for exposure in groups[name]}
            continue
        images[name] = image if first is None else in_one_unit(first, image)
        if cache.folder and name not in given:
            write_image(images[name], reference_path(cache.folder, name, len(groups) > 1), True)
    if not images:
        raise FitError(next(iter(skipped.values())))
    return images, skipped


def _on_grid(image: CCDData, first: CCDData) -> CCDData:
    if image is first:
        return image
    has_wcs = image.wcs is not None and image.shape == first.shape
    same = has_wcs and wcs_fingerprint(image.wcs) == wcs_fingerprint(first.wcs)
    return image if same else read_image(align(image, first))


def _built(
    exposures: list[Exposure],
    allowed: set[str] | None,
    whole: bool,
    aligned: bool,
    grid: CCDData | None,
    cache: Cache,
    runner: Runner,
) -> CCDData:
    chosen = [exposure for exposure in exposures if allowed is None or exposure.name in allowed]
    if not chosen:
        raise InputError("reference_frames names none of its frames.")

    def stacked() -> CCDData:
        grids = exposures if grid is None else [Exposure("grid", grid)]
        return build(chosen, runner, grids, len(chosen) if whole else None, aligned)[0]

    if not cache.folder:
        return read_image(stacked())
    inputs = [exposure.fingerprint for exposure in (*exposures[:3], *chosen)]
    path = cache.path(
        "reference", ".fits", *inputs, whole, aligned, grid is not None and image_fingerprint(grid)
    )
    if not cache.is_whole(path):
        write_image(stacked(), path, overwrite=True)
        cache.seal(path)
    return read_image(path)


def zero_point_of(field: Field, name: str, **request: Any) -> magnitudes.ZeroPoint | None:
    """Each of the request's values may be a dict by filter, except the catalogue."""
    catalog, image = request.pop("catalog"), field.image
    own = {key: for_filter(value, name) for key, value in request.items()}
    # A catalogue's column follows the frames' filter, whatever the reference's is called.
    meta = image.meta if catalog is None or not name else {"FILTER": name}
    factor, unit = flux_unit(image.unit, image.wcs, image.meta)
    found = magnitudes.find_zero_point(
        own.pop("zero_point"),
        catalog,
        meta=meta,
        unit=unit,
        wcs=image.wcs,
        measure=field.standard_fluxes,
        **own,
    )
    if found and found.origin.startswith("AB"):  # it is for flux densities, and ours are sums
        return replace(found, value=found.value - 2.5 * float(np.log10(factor)))
    return found


def protect_inputs(outputs: list[Path], exposures: list[Exposure], *others: Any) -> None:
    """Refuse to write over a file that was given."""
    given = [item for other in others for item in _paths(other)]
    existing = [path for path in outputs if os.path.lexists(path)]
    check_outputs(existing, [*{exposure.item for exposure in exposures if exposure.path}, *given])
    check_outputs(outputs, [])


def _paths(option: Any) -> list[Any]:
    items = (
        option.values()
        if isinstance(option, dict)
        else option
        if isinstance(option, list | tuple)
        else [option]
    )
    return [item for item in items if isinstance(item, str | os.PathLike)]
