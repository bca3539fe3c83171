"""Choosing the best frames of a series and stacking them into a reference."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ..core.arrays import Array
from ..core.threads import use_threads
from ..errors import DIAError, FitError, warn
from ..fitting.settings import Settings
from ..fitting.subtraction import subtract_frames
from ..frames.alignment import aligned
from ..frames.frame import Fault, prepare
from ..frames.registration import on_one_grid, register
from ..validation import whole_number
from .frames import Source
from .listing import list_frames
from .running import Failure, Runner
from .stacking import Layer, stack

#: Without a count, up to this many frames are stacked.
MOST_FRAMES = 12


def build_reference(
    images: Any,
    *,
    grid: Any = None,
    count: int | None = None,
    executor: Any = None,
    workers: int | None = None,
) -> CCDData:
    """Stack the sharpest clear frames of a series into a deep reference.

    The frames are aligned, brought to one flux scale and sky, and averaged without their
    cosmic rays and trails. A frame that cannot be used is skipped with a warning.

    Parameters
    ----------
    images : iterable, path-like or `ccdproc.ImageFileCollection`
        Paths or images, or a folder of FITS files.
    grid : optional
        An image of the field, of any kind that `read_image` reads, whose pixel grid the
        reference takes. By default, the first usable frame.
    count : int, optional
        How many frames to stack. By default, up to 12 clear ones within 1.2 times the best
        seeing; if those are few, up to 5 within 1.5 times.
    executor, workers : optional
        As in `light_curves`.

    Returns
    -------
    `~astropy.nddata.CCDData`
        With its uncertainty and mask, on the flux scale of the clearest frame used. The header's
        ``NCOMBINE`` counts the frames, and its history names them. If frames had to be resampled,
        or blurred to one PSF, the uncertainty is as in `align`.

    Examples
    --------
    >>> from astropy_dia import build_reference, datasets
    >>> series = datasets.simulate_series(frames=4, shape=(128, 128))
    >>> build_reference(series.images, count=3).meta["NCOMBINE"]
    3
    """
    sources = list_frames(images)
    count = None if count is None else whole_number("count", count, 1, 1000)
    with Runner(executor, workers, None, len(sources)) as runner:
        reference, skipped = build(
            sources, runner, sources if grid is None else [Source("grid", grid)], count
        )
    for name, reason in skipped.items():
        warn(f"{name} was left out of the reference. {reason}")
    return reference


def build(
    sources: list[Source], runner: Runner, grid: Any = None, count: int | None = None
) -> tuple[CCDData, dict[str, str]]:
    """The reference, and why any frame could not be used."""
    skipped: dict[str, str] = {}
    surveys = _outcomes(runner, "survey", _survey, sources, skipped)
    ranked, wanted = _ranked(surveys, count)
    candidates = [s for s in grid if s.name not in skipped][:3]
    for candidate in candidates:
        image = candidate.read()
        anchor = _first_that_aligns(ranked, image, candidate)
        if anchor:
            break
    else:
        raise FitError("No two frames could be aligned. Check that they show one field.")
    others = [source for source in ranked if source.name != anchor.name]
    layers = [anchor]
    while others and len(layers) < wanted:
        batch, others = others[: wanted - len(layers)], others[wanted - len(layers) :]
        task = partial(_matched_layer, grid=image, anchor=anchor)
        layers += [
            layer for _, layer in _outcomes(runner, "stack", task, batch, skipped, required=False)
        ]
    covered = np.any([~layer.image.mask for layer in layers], axis=0)
    # Where the pointing drifts far, only the grid's own frame may cover all of the grid.
    if (
        candidate.name != "grid"
        and covered.mean() < 0.95
        and candidate.name not in [layer.name for layer in layers]
    ):
        task = partial(_matched_layer, grid=image, anchor=anchor)
        layers += [
            layer
            for _, layer in _outcomes(runner, "stack", task, [candidate], skipped, required=False)
        ]
    with use_threads():
        return stack(layers, image.wcs), skipped


def _outcomes(
    runner: Runner,
    stage: str,
    task: Any,
    sources: list[Source],
    skipped: dict[str, str],
    required: bool = True,
) -> list[tuple[Source, Any]]:
    found = []
    for index, outcome in sorted(runner.run(stage, task, sources), key=lambda pair: pair[0]):
        if isinstance(outcome, Failure):
            skipped[sources[index].name] = outcome.reason
        else:
            found.append((sources[index], outcome))
    if required and not found:
        raise FitError(f"None of the frames can be used. The first: {next(iter(skipped.values()))}")
    return found


def _survey(source: Source) -> tuple[float, Array]:
    """The frame's seeing, and its stars' signal-to-noise ratios in falling order."""
    stars = prepare(source.read(), "frame").stars
    if not stars.clean.any():
        raise FitError("It shows no stars. Check that it is a sky exposure.")
    return stars.fwhm, np.sort(stars.snr)[::-1][:30]


def _ranked(surveys: list[tuple[Source, Any]], count: int | None) -> tuple[list[Source], int]:
    """Clear frames by seeing, then the rest; and how many of them to take."""
    seeing = np.array([survey[0] for _, survey in surveys])
    rank = int(np.median([len(survey[1]) for _, survey in surveys]) * 0.6)
    depth = np.array([snr[min(rank, len(snr) - 1)] for _, (_, snr) in surveys]) * seeing
    clear = depth >= 0.55 * np.quantile(depth, 0.75)
    order = np.lexsort((seeing, ~clear))
    best = seeing[order[0]]
    sharp, fair = (int(np.sum(clear & (seeing <= factor * best))) for factor in (1.2, 1.5))
    wanted = count or min(max(sharp, min(fair, 5)), MOST_FRAMES)
    return [surveys[index][0] for index in order], wanted


def _first_that_aligns(ranked: list[Source], grid: CCDData, own: Source) -> Layer | None:
    """The best frame that shows the grid's field.

    The grid's ``own`` frame always does, so it counts only once another frame agrees.
    """
    best = None
    for source in ranked[:6]:
        try:
            with use_threads():
                layer = _aligned_layer(source, grid)
        except DIAError:
            continue
        best = best or layer
        if source is not own or len(ranked) == 1:
            return best
    return None


def _aligned_layer(source: Source, grid: CCDData) -> Layer:
    own, onto = prepare(source.read(), "frame"), prepare(grid, "grid")
    registration = register(own, onto)
    frame = aligned(own, onto, registration)
    image = CCDData(frame.data * frame.step + frame.sky, unit=frame.unit, meta=frame.meta)
    centre = np.array([grid.shape[::-1]]) / 2
    offset = (registration.to_reference(centre) - registration.aligned_to_original(centre))[0]
    image.mask = frame.bad
    sigma = np.sqrt(frame.noise.variance(frame.data)) * (
        frame.step * float(frame.noise.kernel.sum())
    )
    correlated = registration.shift is None or frame.noise.kernel.size > 1
    seeing = frame.stars.fwhm, int(np.sum(frame.stars.snr > 15))
    return Layer(
        source.name,
        image,
        image.data,
        sigma,
        frame.having(Fault.SATURATED),
        offset,
        *seeing,
        correlated,
        frame,
    )


def _matched_layer(source: Source, grid: CCDData, anchor: Layer) -> Layer:
    """A frame on the grid, with the anchor's flux scale and sky."""
    layer = _aligned_layer(source, grid)
    # Polynomials must not be carried far beyond the part that the two frames share.
    shared = np.count_nonzero(~layer.image.mask & ~anchor.image.mask) > 0.85 * np.count_nonzero(
        ~layer.image.mask
    )
    tilt = int(layer.stars >= 30)
    degrees = {} if shared else {"scale_degree": tilt, "background_degree": 1}
    record = subtract_frames(
        layer.frame,
        anchor.frame,
        replace(Settings.parse(preblur=0, **degrees), rough=True),
        None,
        on_one_grid(anchor.frame, layer.frame),
    )
    if record.quality["star_scatter"] > 0.1 or not record.quality["scale_min"] > 0:
        raise FitError(f"Its stars do not match those of {anchor.name}. Check its filter.")
    scale, background = record.solution.scale_map(), record.solution.background_map()
    layer.data = ((layer.data - background) / scale).astype(layer.sigma.dtype)
    layer.sigma = (layer.sigma / scale).astype(layer.sigma.dtype)
    layer.scale = record.quality["scale"]
    layer.pattern = (scale / layer.scale).astype(np.float32)
    return layer
