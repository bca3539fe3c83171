"""Each filter's reference: the caller's, the folder's, or a new one."""

import re
from collections.abc import Mapping
from contextlib import suppress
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
from ...io.ownership import check_replaceable
from ...io.saving import write_image
from ..inputs.exposures import Exposure, fingerprint
from ..inputs.labels import read_labels
from ..inputs.options import Options
from ..inputs.selection import is_range, select
from .best_frames import build
from .seeing import SeeingByFrame, prepared

#: The card that says how a folder's reference was asked for.
RECIPE_KEY = "DIARECIP"
#: So many frames are tried on a folder's reference before it is said to show another field.
FIELD_TRIES = 8


def given_references(
    reference: Any, groups: dict[str, list[Exposure]], **reading: Any
) -> tuple[dict[str, CCDData], dict[str, str]]:
    """Return the caller's reference for each filter, and the frames that are left without one."""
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


def references(
    groups: dict[str, list[Exposure]],
    given: dict[str, CCDData],
    options: Options,
    folder: Path | None,
    qualities: SeeingByFrame,
) -> tuple[dict[str, CCDData], set[str], dict[str, str]]:
    """Read or build each filter's reference, on the grid and in the unit of the first.

    Returns
    -------
    images : dict
        The references, by filter.
    kept : set
        The filters whose reference the folder already held.
    skipped : dict
        Why a frame has no reference, by its name.
    """
    lights = [exposure for exposures in groups.values() for exposure in exposures]
    asked = options.reference_frames
    allowed = None if asked is None else select("reference_frames", asked, lights)
    images: dict[str, CCDData] = {}
    kept: set[str] = set()
    skipped: dict[str, str] = {}
    paths = {name: _kept_path(folder, name, len(groups) > 1) for name in groups}
    for name in groups.keys() - given.keys():
        if folder and (options.rebuild or not paths[name]):
            check_replaceable(reference_path(folder, name, len(groups) > 1), "reference")
    # The caller's and the folder's come first, since they set the grid.
    for name in sorted(groups, key=lambda name: (name not in given, not paths[name])):
        first, own, image = next(iter(images.values()), None), groups[name], given.get(name)
        try:
            if image is None and (path := paths[name]) and not options.rebuild:
                image = _kept(path, own, options)
                kept |= set() if image is None else {name}
            if image is None:
                path = folder and reference_path(folder, name, len(groups) > 1)
                image = _built(own, allowed, options, first, qualities)
                if path:
                    write_image(image, path, overwrite=True)
                image = read_image(path or image)
            elif first is not None:
                image = _on_grid(image, first)
            images[name] = image if first is None else in_one_unit(first, image)
        except DIAError as error:
            if len(groups) == 1:
                raise
            reason = f"There is no reference for its filter, {name!r}. {error}"
            skipped |= {exposure.name: reason for exposure in own}
    if not images:
        raise FitError(next(iter(skipped.values())))
    return images, kept, skipped


def _kept_path(folder: Path | None, name: str, several: bool) -> Path | None:
    """Find a filter's saved reference, also if other filters have since joined or left."""
    for path in (reference_path(folder, name, s) for s in (several, not several)) if folder else ():
        with suppress(Exception), captured_warnings():  # one that is damaged is built again
            labels = read_labels(*peek(str(path), None))
            if labels.kind == "stack" and filter_key(labels.filter) == filter_key(name):
                return path
    return None


def _recipe(exposures: list[Exposure], options: Options) -> str:
    reduction = exposures[0].reduction
    steps = [step for step in reduction.steps if step != "overscan"] if reduction else []
    return fingerprint(options.reference_frames, options.fit.aligned, steps, exposures[0].channel)


def _kept(path: Path, exposures: list[Exposure], options: Options) -> CCDData | None:
    """Return the folder's reference, unless it cannot serve these frames."""
    try:
        image, recipe = read_image(path), _recipe(exposures, options)
        # One from before the card was written is taken to be of the best frames.
        if image.meta.get(RECIPE_KEY, recipe if options.reference_frames is None else "") != recipe:
            cause = "was built from other reference_frames, or with another reduction"
        elif options.fit.aligned or _shows_field(image, exposures):
            return image
        else:
            cause = "shows another field"
    except DIAError:
        cause = "is damaged"
    check_replaceable(path, "reference")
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
    has_wcs = image.wcs is not None and image.shape == first.shape
    same = image is first or (has_wcs and wcs_fingerprint(image.wcs) == wcs_fingerprint(first.wcs))
    return image if same else read_image(align(image, first))


def _built(
    exposures: list[Exposure],
    allowed: set[str] | None,
    options: Options,
    grid: CCDData | None,
    qualities: SeeingByFrame,
) -> CCDData:
    chosen = [exposure for exposure in exposures if allowed is None or exposure.name in allowed]
    if not chosen:
        raise InputError("reference_frames names none of its frames.")
    whole = allowed is not None and not is_range(options.reference_frames)
    grids = exposures if grid is None else [Exposure("grid", grid)]
    image = build(chosen, qualities, grids, len(chosen) if whole else None, options.fit.aligned)
    image.meta[RECIPE_KEY] = _recipe(exposures, options), "digest of how it was asked for"
    return image
