"""Residuals on the real bulge frames, if ASTROPY_DIA_DATA names a folder that holds them."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from jobs import BULGE, bulge_folder
from peers import TOOLS, hotpants
from scenes import Scene, peaks, significance

from astropy_dia import align, read_image, subtract


def report_real() -> None:
    if (folder := bulge_folder()) and TOOLS["hotpants"].installed:
        for frame in 2, 12, 96:
            _count_peaks(folder / f"AKB13475I{frame:04d}.fits", folder / "AKB13475I0001.fits")


def _count_peaks(target_path: Path, reference_path: Path) -> None:
    result, target = subtract(target_path, reference_path), read_image(target_path)
    reference = align(reference_path, target)
    reference.data = np.where(reference.mask, -1e3, reference.data)
    for image in target, reference:
        image.meta = fits.Header(BULGE)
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
