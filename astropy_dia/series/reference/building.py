"""Choosing the best frames of a series and stacking them into a reference."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from astropy.nddata import CCDData

from ...core.threads import use_threads
from ...errors import FitError, InputError, warn
from ...frames.frame import Frame
from ...io.kinds import ImageLike
from ...validation import whole_number
from ..inputs.exposures import Exposure
from ..inputs.listing import FramesLike, list_frames
from ..inputs.masters import CalibrationLike, reduced_lights
from ..parallel.progress import Progress
from ..parallel.running import Runner
from .layers import Layer, matched, on_grid
from .stacking import stack
from .survey import Sight, Survey, prepared

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

#: Without a count, up to this many frames are stacked: the reference then adds 4% to the noise.
MOST_FRAMES, MOST_ASKED = 12, 1000
#: The best of this many frames are hardly worse than the best of all.
MOST_SURVEYED = 40
#: Frames within the first factor of the best seeing are stacked. If they are few, those within
#: the second make up the number.
SHARP, FAIR, FEW = 1.2, 1.5, 5
#: A frame's depth is the signal-to-noise ratio of a star that is too faint to saturate: the one
#: this far down the list of its brightest few.
DEPTH_RANK = 0.6
#: A frame is clear if its depth is this share of the upper quartile's.
CLEAR = 0.55
#: So many frames are tried as the grid, and so many as the first layer on each.
GRID_TRIES, ANCHOR_TRIES = 3, 6
#: The grid's own frame is added if the others cover less of the grid than this.
LEAST_COVERED = 0.95


def build_reference(
    images: FramesLike,
    *,
    grid: ImageLike | None = None,
    count: int | None = None,
    bias: CalibrationLike = None,
    dark: CalibrationLike = None,
    flat: CalibrationLike = None,
    executor: Executor | Client | None = None,
    workers: int | None = None,
    progress: Progress | bool | None = None,
) -> CCDData:
    """Stack the sharpest clear frames of a series into a deep reference.

    The frames are aligned, brought to one flux scale and sky, and averaged without their
    cosmic rays and trails. A frame that cannot be used is skipped with a warning.

    Parameters
    ----------
    images : iterable, path-like or `ccdproc.ImageFileCollection`
        Paths or images, a folder of FITS files, or a cube. They must be of one filter.
    grid : optional
        An image of the field, of any kind that `read_image` reads, whose pixel grid the
        reference takes. By default, the first usable frame.
    count : int, optional
        How many frames to stack. By default, up to 12 clear ones within 1.2 times the best
        seeing; if those are few, up to 5 within 1.5 times.
    bias, dark, flat, executor, workers, progress : optional
        As in `light_curves`.

    Returns
    -------
    `~astropy.nddata.CCDData`
        With its uncertainty and mask, on the flux scale of the clearest frame used. The header's
        ``NCOMBINE`` counts the frames, and its history names them. If frames had to be resampled,
        or blurred to one PSF, the uncertainty is as in `align`.

    See Also
    --------
    light_curves : Builds a reference for each filter by itself.

    Notes
    -----
    The variance is that of equation 25 of Bramich et al. (2013). Of more than 40 frames, an
    even sample is searched for the best ones.

    Examples
    --------
    >>> from astropy_dia import build_reference, datasets
    >>> series = datasets.simulate_series(frames=4, shape=(128, 128))
    >>> build_reference(series.images, count=3).meta["NCOMBINE"]
    3
    """
    count = None if count is None else whole_number("count", count, 1, MOST_ASKED)
    groups = reduced_lights(list_frames(images), bias=bias, dark=dark, flat=flat)
    name = max(groups, key=lambda name: len(groups[name]))
    if len(groups) > 1:
        warn(
            f"The frames are in the filters {', '.join(map(repr, groups))}, and only those in "
            f"{name!r} were stacked. Build a reference from each filter's frames."
        )
    lights = groups[name]
    grids = lights if grid is None else [Exposure("grid", grid)]
    with Runner(executor, workers, progress, len(lights)) as runner, use_threads(runner.threads):
        survey = Survey(runner)
        reference = build(lights, survey, grids, count, aligned=False)
    for frame, reason in survey.failures.items():
        warn(f"{frame} was left out of the reference. {reason}")
    return reference


def build(
    frames: list[Exposure], survey: Survey, grids: list[Exposure], count: int | None, aligned: bool
) -> CCDData:
    """On the first usable one of ``grids``. The survey learns why any frame could not be used."""
    surveys, failures = survey.of(frames, max(MOST_SURVEYED, 2 * (count or 0))), survey.failures
    if not surveys:
        name = frames[0].name
        raise FitError(f"None of the frames can be used. The first, {name}: {failures[name]}")
    ranked, wanted = _ranked(surveys, count)
    own, grid, anchor = _anchor([s for s in grids if s.name not in failures], ranked, aligned)
    task = partial(_layer, grid=grid, anchor=anchor, aligned=aligned)
    others, layers = [exposure for exposure in ranked if exposure.name != anchor.name], [anchor]
    while others and len(layers) < wanted:
        batch, others = others[: wanted - len(layers)], others[wanted - len(layers) :]
        layers += survey.runner.results("stack", task, batch, failures).values()
    # Where the pointing drifts far, only the grid's own frame may cover all of the grid.
    covered = np.any([layer.good for layer in layers], axis=0).mean() >= LEAST_COVERED
    if not covered and any(exposure is own for exposure in others):
        layers += survey.runner.results("stack", task, [own], failures).values()
    return stack(layers, grid)


def _ranked(surveys: list[Sight], count: int | None) -> tuple[list[Exposure], int]:
    """Clear frames by seeing, then the rest; and how many of them to take."""
    seeing = np.array([sight.fwhm for sight in surveys])
    rank = int(np.median([len(sight.snr) for sight in surveys]) * DEPTH_RANK)
    depth = np.array([snr[min(rank, len(snr) - 1)] for *_, snr in surveys]) * seeing
    clear = depth >= CLEAR * np.quantile(depth, 3 / 4)
    order = np.lexsort((seeing, ~clear))
    best = seeing[order[0]]
    sharp, fair = (int(np.sum(clear & (seeing <= factor * best))) for factor in (SHARP, FAIR))
    wanted = count or min(max(sharp, min(fair, FEW)), MOST_FRAMES)
    return [surveys[index].exposure for index in order], wanted


def _anchor(
    grids: list[Exposure], ranked: list[Exposure], aligned: bool
) -> tuple[Exposure, Frame, Layer]:
    """The grid's exposure and frame, and the best frame that shows its field.

    The grid's own frame always does, so it counts only once another frame agrees.
    """
    for own in grids[:GRID_TRIES]:
        try:
            grid = prepared(own)
        except InputError:
            if len(grids) == 1:
                raise
            continue
        best = None
        for exposure in ranked[:ANCHOR_TRIES]:
            with suppress(Exception):  # whatever is wrong is reported when its turn comes
                frame = grid if exposure is own else prepared(exposure, grid)
                layer = on_grid(exposure.name, frame, grid, aligned)
                best = best or layer
                if exposure is not own or len(ranked) == 1:
                    return own, grid, best
    raise FitError("No two frames could be aligned. Check that they show one field.")


def _layer(exposure: Exposure, grid: Frame, anchor: Layer, aligned: bool) -> Layer:
    return matched(on_grid(exposure.name, prepared(exposure, grid), grid, aligned), anchor)
