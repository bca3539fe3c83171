"""Whole jobs beside HOTPANTS, which does its bare subtraction of the same pair, files included."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from peers import TOOLS, hotpants, hotpants_command
from scenes import Scene, wide_field
from scipy import ndimage

from astropy_dia import align, datasets, light_curves, read_image, subtract

#: Enough to need resampling, and little enough to keep most of the overlap.
ROTATION = 3.0
#: The bulge frames' camera, whose headers do not say.
BULGE = {"GAIN": 1.9, "RDNOISE": 5.0, "SATURATE": 60_000}


def seconds(function: Callable[[], Any]) -> float:
    start = perf_counter()
    function()
    return perf_counter() - start


def bulge_folder() -> Path | None:
    folder = Path(os.environ.get("ASTROPY_DIA_DATA", ""), "series-bulge-microlens")
    if not folder.is_dir():
        print("skipped: set ASTROPY_DIA_DATA to the folder of real images")
    return folder if folder.is_dir() else None


def _side_by_side(scene: Scene, jobs: dict[str, Callable[[], Any]], repeats: int) -> None:
    """Taking turns spreads the machine's slow spells over both tools. The first turn warms up."""
    times: dict[str, list[float]] = {name: [seconds(job)] for name, job in jobs.items()}
    theirs = []
    for _ in range(repeats):
        theirs.append(hotpants(scene)[2] if TOOLS["hotpants"].installed else np.nan)
        for name, job in jobs.items():
            times[name].append(seconds(job))
    peer = statistics.median(theirs)
    for name, (_, *runs) in times.items():
        ours = statistics.median(runs)
        print(f"{name:32}{ours:7.3f} s; HOTPANTS {peer:.3f} s; ratio {peer / ours:.2f}", flush=True)


def report_jobs(side: int, repeats: int) -> None:
    scene = wide_field(side)
    turned = ndimage.rotate(scene.reference.data, ROTATION, reshape=False, cval=np.nan)
    rotated = CCDData(turned, unit=scene.reference.unit, meta=scene.reference.meta)
    jobs = {
        f"subtract and detect, {side}": lambda: subtract(scene.target, scene.reference).detect(),
        f"rotated reference, {side}": lambda: subtract(scene.target, rotated).difference,
    }
    _side_by_side(scene, jobs, repeats)
    for small in map(wide_field, (512, 256)):
        name = f"subtract, {len(small.target.data)}"
        job = {name: lambda small=small: subtract(small.target, small.reference).difference}
        _side_by_side(small, job, 2 * repeats + 1)


def report_bulge() -> None:
    """HOTPANTS is given the first frame as its reference, aligned beforehand at no charge."""
    if not (folder := bulge_folder()):
        return
    with tempfile.TemporaryDirectory() as name:
        command = [sys.executable, "-m", "astropy_dia", "series", folder, "-o", Path(name, "out")]
        ours = seconds(lambda: subprocess.run(command, capture_output=True, check=True))
        paths = sorted(folder.glob("*.fits"))
        print(f"astropy-dia series, {len(paths)} frames: {ours:.1f} s", flush=True)
        if not TOOLS["hotpants"].installed:
            return
        places = [Path(name, path.stem) for path in paths]
        for path, place in zip(paths, places, strict=True):
            target = read_image(path)
            reference = align(paths[0], target)
            place.mkdir()
            fits.writeto(place / "t.fits", target.data.astype("f4"))
            fits.writeto(place / "r.fits", np.where(reference.mask, -1e3, reference.data))

        def run(place: Path) -> None:
            subprocess.run(hotpants_command(BULGE, BULGE), cwd=place, capture_output=True)

        with ThreadPoolExecutor(2) as pool:
            theirs = seconds(lambda: list(pool.map(run, places)))
    print(f"HOTPANTS, two at a time: {theirs:.1f} s; ratio {theirs / ours:.2f}")


def report_large_series(frames: int = 12) -> None:
    series = datasets.simulate_series(frames=frames, shape=(2048, 2048), stars=6000)
    with tempfile.TemporaryDirectory() as name:
        for number, image in enumerate(series.images):
            image.write(Path(name, f"frame{number:02}.fits"))
        command = [sys.executable, "-m", "astropy_dia", "series", name, "-o", Path(name, "out")]
        ours = seconds(lambda: subprocess.run(command, capture_output=True, check=True))
    print(f"astropy-dia series, {frames} frames of 2048 by 2048: {ours:.1f} s")


def report_sources() -> None:
    series = datasets.simulate_series(frames=6, shape=(512, 512), stars=6000)
    points = np.random.default_rng(0).uniform(10, 500, (5000, 2))

    def run(count: int) -> float:
        return seconds(
            lambda: light_curves(series.images, points[:count], reference=series.reference)
        )

    _, few, many = run(10), run(500), run(5000)
    print(
        f"six frames: {few:.1f} s for 500 sources, {many:.1f} s for 5000: {many - few:.1f} s more"
    )
