"""The changes that CONTRIBUTING.md says take one entry in one table."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.polynomial import legendre

from astropy_dia import DIAResult, subtract
from astropy_dia.core.spatial import CUBIC, FAMILIES

from .fields import catalogue, gaussians, observe

#: The table is read on import, so the entry is added in a process of its own.
WITH_A_NEW_CHECK = """
from astropy_dia.difference import quality
quality.CHECKS += (
    quality.Check(
        "seeing_ratio",
        lambda outcome: outcome.fit.pair.seeing.broader / outcome.fit.pair.seeing.sharper,
        "the broader FWHM over the sharper",
        card="DIASEERA",
        summary="seeing ratio {:.1f}",
        fails=lambda ratio, _: ratio > 1.9,
        symptom="the seeing differs {:.0f}-fold",
        remedy=lambda _: "Use a better night.",
    ),
)
from astropy_dia import subtract
result = subtract("6.fits", "3.fits")
result.write("difference.fits")
print(result)
"""


def test_a_new_check_reaches_the_verdict_the_summary_and_the_file(tmp_path):
    stars = catalogue((160, 160), 60)
    for seed, fwhm in enumerate((6, 3)):
        image = observe(gaussians((160, 160), *stars, fwhm), seed)
        image.write(tmp_path / f"{fwhm}.fits")
    command = [sys.executable, "-c", WITH_A_NEW_CHECK]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "the seeing differs 2-fold. Use a better night." in run.stderr
    assert "seeing ratio 2.0" in " ".join(run.stdout.split())
    assert fits.getval(tmp_path / "difference.fits", "DIASEERA") == pytest.approx(2, rel=0.05)
    assert DIAResult.read(tmp_path / "difference.fits").quality["poor"]


def test_a_new_spatial_basis_is_fitted_and_stored(monkeypatch, tmp_path):
    def family(position, degree):
        higher = legendre.legvander(2 * position, degree)[:, CUBIC + 1 :]
        return np.c_[FAMILIES["polynomial"](position, min(degree, CUBIC)), higher]

    monkeypatch.setitem(FAMILIES, "legendre", family)
    shape = 400, 400
    x, y, flux = catalogue(shape, 500)
    target = gaussians(shape, x, y, flux * (1 + 0.1 * np.sin(x / 35)), 4)
    images = observe(target, 1), observe(gaussians(shape, x, y, flux, 3), 2, 16)
    subtract(*images, spatial="legendre").write(tmp_path / "d.fits")
    result = DIAResult.read(tmp_path / "d.fits")
    assert result.choices["spatial"] == "legendre"
    truth = 1 + 0.1 * np.sin(np.arange(400) / 35)
    assert np.std((result.scale - truth)[30:-30, 30:-30]) < 0.015  # a cubic leaves 0.06
