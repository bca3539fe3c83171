"""Light curves from a series of images."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries

from ..core.arrays import Array
from ..core.threads import use_threads
from ..errors import FitError, InputError, warn
from ..fitting.settings import Settings
from ..io.positions import Positions, read_positions
from ..io.reading import read_image
from ..io.saving import atomic
from ..io.times import PLACES
from . import variables
from .frames import Source, fingerprint, image_fingerprint, list_frames, with_hot_pixels
from .measuring import QUALITY, Reference, measure_frame, search_frame
from .reference import build
from .running import Failure, Runner
from .store import Store


def light_curves(
    images: Any,
    positions: Any = None,
    *,
    reference: Any = None,
    executor: Any = None,
    workers: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **options: Any,
) -> TimeSeries:
    """Subtract one reference from every frame, and measure the same sources in each.

    A frame that cannot be subtracted is skipped with a warning, and listed with the reason in
    the table's ``meta["skipped"]``.

    Parameters
    ----------
    images : iterable, path-like or `ccdproc.ImageFileCollection`
        Paths or images, or a folder of FITS files. Paths are read one at a time.
    positions : array-like, `~astropy.coordinates.SkyCoord`, table, regions or path-like, optional
        On the reference's grid; see :doc:`/positions`. By default the variables are searched
        for, and numbered from the most variable.
    reference : optional
        Anything that `read_image` reads. By default `build_reference` makes one, on the grid
        of the first frame.
    executor : `concurrent.futures.Executor` or `distributed.Client`, optional
        Runs the frames. By default, a pool of processes on this machine.
    workers : int, optional
        The size of that pool; each worker uses one thread. By default, one for each core.
    folder : path-like, optional
        Each frame's result is saved here as it is made, and reused by a later call with the
        same inputs and settings. A reference that was built is saved as ``reference.fits``.
    progress : callable, optional
        Called with the name of the stage, the number of frames done, and the number in all.
    **options
        Any argument of `DIAFitter`.

    Returns
    -------
    `~astropy.timeseries.TimeSeries`
        A row for each source and frame, in order of time; :doc:`/conventions` lists the
        columns. ``flux_err`` is each epoch's own error. That of the reference's flux, which
        shifts a whole curve, is ``reference_flux_err``.

    Examples
    --------
    >>> from astropy_dia import datasets, light_curves
    >>> series = datasets.simulate_series(frames=4, shape=(128, 128), variables=2)
    >>> curves = light_curves(series.images, series.variables, reference=series.reference)
    >>> len(curves), curves.colnames[:8]
    (8, ['time', 'id', 'x', 'y', 'diff_flux', 'flux', 'flux_err', 'flags'])
    """
    sources, settings = list_frames(images), Settings.parse(**options)
    image = None if reference is None else read_image(reference)
    if positions is not None:
        _check_early(positions, image)
    store, sources = Store(folder), with_hot_pixels(sources)
    with Runner(executor, workers, progress, len(sources)) as runner:
        image = _built_reference(sources, runner, store) if image is None else image
        places = None if positions is None else read_positions(positions, image.wcs)
        with use_threads():
            known = Reference(image, settings)
        basis = settings.basis.kernels if settings.basis else None
        inputs = fingerprint(image_fingerprint(image), settings.as_dict(), basis)
        room = 32 * image.size * len(sources) if places is None else 0
        with store.scratch(room) as scratch:
            if places is None:
                task = partial(search_frame, known, scratch)
                found = _successes(store.tables(runner, "search", task, sources, inputs))
                points = variables.gather(found, 1.2 * known.psf.fwhm)
            else:
                points = places.points
            task = partial(measure_frame, known, points, scratch)
            outcomes = store.tables(runner, "measure", task, sources, fingerprint(inputs, points))
    with use_threads():
        return _assemble(sources, outcomes, known, points, places)


def _check_early(positions: Any, reference: CCDData | None) -> None:
    """Refuse a faulty list before the slow work. Whether there is a WCS may not be known yet."""
    from astropy.wcs import WCS

    stand_in = WCS({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"})
    if not len(read_positions(positions, stand_in if reference is None else reference.wcs).x):
        raise InputError("positions is empty. List some, or leave it out to search for variables.")


def _built_reference(sources: list[Source], runner: Runner, store: Store) -> CCDData:
    if not store.folder:
        return read_image(build(sources, runner)[0])
    path = store.path("reference", ".fits", *(source.fingerprint for source in sources))
    try:
        image = read_image(path)
    except InputError:
        with atomic(path, overwrite=True) as scratch:
            build(sources, runner)[0].write(scratch)
        image = read_image(path)
    with atomic(store.folder / "reference.fits", overwrite=True) as scratch:
        scratch.write_bytes(path.read_bytes())
    return image


def _successes(outcomes: list[Table | Failure]) -> list[Table]:
    tables = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
    if not tables:
        raise FitError(f"None of the frames could be subtracted. The first: {outcomes[0].reason}")
    return tables


def _assemble(
    sources: list[Source],
    outcomes: list[Table | Failure],
    reference: Reference,
    points: Array,
    places: Positions | None,
) -> TimeSeries:
    tables = _successes(outcomes)
    pairs = list(zip(sources, outcomes, strict=True))
    skipped = {
        source.name: outcome.reason for source, outcome in pairs if isinstance(outcome, Failure)
    }
    names = [source.name for source, outcome in pairs if not isinstance(outcome, Failure)]
    change, error, flags = (
        np.array([table[key] for table in tables]) for key in ("diff_flux", "flux_err", "flags")
    )
    base, base_error = reference.fluxes(points)
    order = np.arange(len(points))
    if places is None:
        order = variables.most_variable_first(change, error, flags, base + change)
    ids = np.arange(len(points)) if places is None or places.names is None else places.names

    times, place = _times(tables, names)
    frame, source = (
        index.ravel()
        for index in np.meshgrid(np.argsort(times.mjd, kind="stable"), order, indexing="ij")
    )
    unit = reference.template.image.unit
    columns = {
        "id": np.tile(ids, len(tables)),
        "x": points[source, 0],
        "y": points[source, 1],
        "diff_flux": change[frame, source] << unit,
        "flux": (base[source] + change[frame, source]) << unit,
        "flux_err": error[frame, source] << unit,
        "flags": flags[frame, source],
        "reference_flux_err": base_error[source] << unit,
        "frame": np.array(names)[frame],
        **{key: np.array([table.meta[key] for table in tables])[frame] for key in QUALITY},
    }
    if (wcs := reference.template.image.wcs) is not None and len(points):
        sky = wcs.pixel_to_world(*points[source].T).icrs
        columns |= {"ra": sky.ra.deg << sky.ra.unit, "dec": sky.dec.deg << sky.dec.unit}
    notes = {
        name: table.meta["warnings"]
        for name, table in zip(names, tables, strict=True)
        if table.meta["warnings"]
    }
    for name, reason in skipped.items():
        warn(f"{name} was skipped. {reason}")
    if notes:
        name, (first, *_) = next(iter(notes.items()))
        warn(
            f"{len(notes)} of {len(tables)} frames gave warnings, listed in meta['warnings']. "
            f"{name}: {first}"
        )
    meta = {
        "time_reference": place,
        "time_scale": times.scale,
        "skipped": skipped,
        "warnings": notes,
    }
    return TimeSeries(time=times[frame], data=columns, meta=meta)


def _times(tables: list[Table], names: list[str]) -> tuple[Time, str]:
    """Mid-exposure at the best place that all the frames have a time for."""
    stamps = [table.meta["times"] for table in tables]
    place = next((place for place in PLACES if all(place in stamp for stamp in stamps)), None)
    if place is None:
        name = names[int(np.argmin([len(stamp) for stamp in stamps]))]
        warn(
            f"Not every frame has a time in its header ({name}, for one), so the time column "
            "counts frames, a day apart from MJD 50000. Set MJD-OBS or DATE-OBS, and EXPTIME."
        )
        return Time(50_000.0 + np.arange(len(tables)), format="mjd"), "frame number"
    scale = stamps[0][place][1]
    times = [Time(stamp[place][0], format="mjd", scale=stamp[place][1]) for stamp in stamps]
    return Time([getattr(time, scale).mjd for time in times], format="mjd", scale=scale), place
