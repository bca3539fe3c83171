"""Figures on the real bulge series, if ASTROPY_DIA_DATA names a folder that holds it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from astropy.io import fits
from peers import TOOLS, hotpants
from scenes import Scene, peaks, significance

from astropy_dia import align, light_curves, read_image, subtract
from astropy_dia.frames.frame import prepare


def report_real() -> None:
    folder = Path(os.environ.get("ASTROPY_DIA_DATA", ""), "series-bulge-microlens")
    if not folder.is_dir():
        print("skipped: set ASTROPY_DIA_DATA to the folder of real images")
        return
    if TOOLS["hotpants"].installed:
        for frame in 2, 12, 96:
            _count_peaks(folder / f"AKB13475I{frame:04d}.fits", folder / "AKB13475I0001.fits")
    with tempfile.TemporaryDirectory() as output:
        start = perf_counter()
        command = [sys.executable, "-m", "astropy_dia", "series", str(folder), "-o", output]
        subprocess.run(command, capture_output=True, check=True)
        print(f"astropy-dia series, 40 frames: {perf_counter() - start:.0f} s")
        _scatter(folder, Path(output, "reference.fits"))


def _count_peaks(target_path: Path, reference_path: Path) -> None:
    result, target = subtract(target_path, reference_path), read_image(target_path)
    reference = align(reference_path, target)
    reference.data = np.where(reference.mask, -1e3, reference.data)
    for image in target, reference:
        image.meta = fits.Header({"GAIN": 1.9, "RDNOISE": 5.0, "SATURATE": 60_000})
    scene = Scene(target, reference, result.scale, None, None, (0, 0))
    theirs, mask, _ = hotpants(scene)
    good = ~(mask | result.difference.mask)
    variance = scene.variance(target) / result.scale**2 + scene.variance(reference)
    fwhm = max(result.choices["target_fwhm"], result.choices["reference_fwhm"])
    ours, theirs = (
        np.sum(peaks(significance(np.where(good, image, 0), variance, fwhm)) & good)
        for image in (result.difference.data / result.scale, theirs)
    )
    print(
        f"{target_path.name}: {ours} peaks over 5 sigma; HOTPANTS {theirs}; "
        f"ratio {ours / theirs:.2f}"
    )


def _scatter(folder: Path, reference_path: Path) -> None:
    """The stars' scatter over that of an ideal fit of a Gaussian to each frame's own photons."""
    reference = read_image(reference_path)
    stars = prepare(reference, "reference").stars
    points = stars[stars.clean].points
    curves = light_curves(folder, points, reference=reference)
    names = "diff_flux", "flux", "flux_err", "flags", "fwhm", "scale"
    change, flux, error, flags, fwhm, scale = (
        np.asarray(curves[n]).reshape(-1, len(points)) for n in names
    )
    skies = np.array(
        [np.median(fits.getdata(folder / name)) for name in curves["frame"][:: len(points)]]
    )
    area = 4 * np.pi * (fwhm / 2.355) ** 2
    limit = np.sqrt((flux.clip(0) * scale + area * (skies[:, None] + 25 / 1.9)) / 1.9) / scale
    change = np.ma.array(change, mask=flags != 0)
    departures = np.abs(change - np.ma.median(change, axis=0))
    brightness = np.nanmedian(flux, axis=0)
    for name, chosen in (
        ("fainter", brightness < np.median(brightness)),
        ("brighter", brightness >= np.median(brightness)),
    ):
        over = [1.4826 * np.ma.median((departures / by)[:, chosen]) for by in (limit, error, flux)]
        print(
            f"{name} {chosen.sum()} stars: robust scatter {over[2]:.2%}, "
            f"{over[0]:.2f} times the photon limit, {over[1]:.2f} times the errors"
        )
