"""Giving each filter's frames their reference: the caller's, the folder's, or a new one."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.nddata import CCDData

from ...calibration.bands import check_keys, filter_key, filter_name, for_filter
from ...errors import DIAError, FitError, InputError, warn
from ...frames.alignment import align
from ...frames.frame import prepare
from ...frames.registration import register
from ...io.capture import captured_warnings
from ...io.headers.units import in_one_unit
from ...io.headers.wcs import wcs_fingerprint
from ...io.images.reading import read_image
from ...io.images.unpacking import peek
from ...io.saving import check_outputs, write_image
from ..inputs.exposures import Exposure, fingerprint
from ..inputs.labels import read_labels
from ..inputs.selection import Selection, is_range, select
from ..parallel.running import Runner
from .building import build
from .survey import Survey, prepared

#: The card that says how a folder's reference was asked for.
RECIPE_KEY = "DIARECIP"
#: So many frames are tried on a folder's reference before it is said to show another field.
FIELD_TRIES = 8


def given_references(
    reference: Any, groups: dict[str, list[Exposure]], **reading: Any
) -> tuple[dict[str, CCDData], dict[str, str]]:
    """The caller's reference for each filter, and the frames that are left without one."""
    if reference is None:
        return {}, {}
    if isinstance(reference, Mapping):
        check_keys("reference", reference, list(groups))
        found = {name: for_filter(reference, name) for name in groups}
        return {k: read_image(v, **reading) for k, v in found.items() if v is not None}, {}
    image = read_image(reference, **reading)
    own = filter_name(image.meta)
    matching = [name for name in groups if own and filter_key(name) == filter_key(own)]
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


def reference_path(folder: Path, name: str, several: bool) -> Path:
    # R and r must differ even where the file system ignores case.
    label = re.sub(r"[^\w.-]", "_", re.sub(r"\b([a-z])\b", r"\1_", name), flags=re.ASCII)
    return folder / (f"reference-{label}.fits" if several else "reference.fits")


@dataclass(frozen=True)
class Building:
    """How references are to be built, where none is given."""

    frames: Selection | None
    aligned: bool
    #: Whether to replace those that the folder holds.
    rebuild: bool


@dataclass
class References:
    """Each filter's, all on the grid and in the unit of the first."""

    images: dict[str, CCDData] = field(default_factory=dict)
    #: The filters whose reference the folder held.
    kept: set[str] = field(default_factory=set)
    #: The frames of any filter for which none could be built.
    skipped: dict[str, str] = field(default_factory=dict)


def references(
    groups: dict[str, list[Exposure]],
    given: dict[str, CCDData],
    how: Building,
    folder: Path | None,
    runner: Runner,
    survey: Survey,
) -> References:
    lights = [exposure for exposures in groups.values() for exposure in exposures]
    allowed = None if how.frames is None else select("reference_frames", how.frames, lights)
    found = References()
    paths = {name: _kept_path(folder, name, len(groups) > 1) for name in groups}
    # The caller's and the folder's come first, since they set the grid.
    for name in sorted(groups, key=lambda name: (name not in given, not paths[name])):
        first, own = next(iter(found.images.values()), None), groups[name]
        recipe = _recipe(own, how)
        try:
            image = given.get(name)
            if image is None and (path := paths[name]) and not how.rebuild:
                image = _kept(path, own, recipe, how)
                found.kept |= set() if image is None else {name}
            if image is None:
                image = _built(own, allowed, how, first, runner, survey)
                image.meta[RECIPE_KEY] = recipe, "digest of how it was asked for"
                if folder:
                    write_image(image, path := reference_path(folder, name, len(groups) > 1), True)
                image = read_image(path if folder else image)
            elif first is not None:
                image = _on_grid(image, first)
        except DIAError as error:
            if len(groups) == 1:
                raise
            reason = f"There is no reference for its filter, {name!r}. {error}"
            found.skipped |= {exposure.name: reason for exposure in own}
            continue
        found.images[name] = image if first is None else in_one_unit(first, image)
    if not found.images:
        raise FitError(next(iter(found.skipped.values())))
    return found


def _kept_path(folder: Path | None, name: str, several: bool) -> Path | None:
    """A filter's reference keeps its file when other filters join the series or leave it."""
    for path in (reference_path(folder, name, s) for s in (several, not several)) if folder else ():
        with suppress(Exception), captured_warnings():  # one that is damaged is built again
            labels = read_labels(*peek(str(path), None))
            if labels.kind == "stack" and filter_key(labels.filter) == filter_key(name):
                return path
    return None


def _recipe(exposures: list[Exposure], how: Building) -> str:
    reduction = exposures[0].reduction
    steps = [step for step in reduction.steps if step != "overscan"] if reduction else []
    return fingerprint(how.frames, how.aligned, steps, exposures[0].channel)


def _kept(path: Path, exposures: list[Exposure], recipe: str, how: Building) -> CCDData | None:
    """The folder's reference, unless it cannot serve these frames."""
    try:
        image = read_image(path)
        # One from before the card was written is taken to be of the best frames.
        if image.meta.get(RECIPE_KEY, recipe if how.frames is None else "") != recipe:
            cause = "was built from other reference_frames, or with another reduction"
        elif how.aligned or _shows_field(image, exposures):
            return image
        else:
            cause = "shows another field"
    except DIAError:
        cause = "is damaged"
    warn(
        f"{path} {cause}, so it was built again. All fluxes are on its new scale, so check any "
        "zero point that you give."
    )
    return None


def _shows_field(image: CCDData, exposures: list[Exposure]) -> bool:
    reference = prepare(image, "reference")
    for exposure in exposures[:: len(exposures) // FIELD_TRIES + 1]:
        with suppress(Exception):  # whatever is wrong with a frame is reported in its turn
            return register(reference, prepared(exposure)) is not None
    return False


def _on_grid(image: CCDData, first: CCDData) -> CCDData:
    if image is first:
        return image
    has_wcs = image.wcs is not None and image.shape == first.shape
    same = has_wcs and wcs_fingerprint(image.wcs) == wcs_fingerprint(first.wcs)
    return image if same else read_image(align(image, first))


def _built(
    exposures: list[Exposure],
    allowed: set[str] | None,
    how: Building,
    grid: CCDData | None,
    runner: Runner,
    survey: Survey,
) -> CCDData:
    chosen = [exposure for exposure in exposures if allowed is None or exposure.name in allowed]
    if not chosen:
        raise InputError("reference_frames names none of its frames.")
    whole = how.frames is not None and not is_range(how.frames)
    grids = exposures if grid is None else [Exposure("grid", grid)]
    return build(chosen, runner, survey, grids, len(chosen) if whole else None, how.aligned)[0]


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
