"""Telescope images, with no options. Positions come from each set's SOURCE.md."""

import warnings

import numpy as np
import pytest
from astropy.timeseries import TimeSeries

from astropy_dia import DIAResult, DIAWarning, build_reference, read_image, subtract
from astropy_dia.cli import main

from .fields import scatter

pytestmark = pytest.mark.long
BULGE = "series-bulge-microlens/AKB13475I{:04d}.fits".format
DECAM = "pair-decam-transient/DEC-OBS{}.mini.fits".format
JWST = "pair-jwst-a2744/jw{}_nircam_clear-f200w_i2d_stamp{}.fits".format
EPOCHS = "02561001002-02561-o001_t003", "01324001001-01324-o001_t001"


@pytest.mark.parametrize(
    ("target", "reference", "scale", "source"),
    [
        (
            "pair-eso085/aligned_eso085-030-005.fit",
            "pair-eso085/aligned_eso085-030-004.fit",
            1.01,
            None,
        ),
        ("pair-ps1-des/DES_r.fits", "pair-ps1-des/PS1_r.fits", 0.16, None),
        (JWST(EPOCHS[0], ""), JWST(EPOCHS[1], ""), 1, None),
        (DECAM("04a"), DECAM("18a"), 1, (128.5, 127.7)),
        (BULGE(96), BULGE(1), 0.96, (278.6, 222.8)),
        (BULGE(100), BULGE(1), 0.68, (287.5, 215.0)),
        (BULGE(2), BULGE(1), 0.98, None),
        (BULGE(12), BULGE(1), 0.35, None),
    ],
)
def test_pairs(data, target, reference, scale, source):
    result = subtract(data / target, data / reference)
    assert 0.85 < scatter(result) < 1.2
    assert result.quality["scale"] == pytest.approx(scale, rel=0.1)
    if source:
        table = result.detect()
        first = table[table["flags"] == 0][0]
        assert (first["x"], first["y"]) == pytest.approx(source, abs=0.7)
        assert first["snr"] > 10


def test_jwst_with_noise_maps(data):
    result = subtract(
        *(
            read_image(data / JWST(epoch, ""), noise=data / JWST(epoch, ".noise"))
            for epoch in EPOCHS
        )
    )
    assert result.choices["target_noise"] == "uncertainty"
    assert 0.85 < scatter(result) < 1.2


def test_decam_transient_comes_first(data):
    reference = build_reference([data / DECAM(f"18{letter}") for letter in "abcde"])
    assert reference.meta["NCOMBINE"] == 5
    for letter in "abcde":
        table = subtract(data / DECAM(f"04{letter}"), reference).detect()
        first = table[table["flags"] == 0][0]
        assert (first["x"], first["y"]) == pytest.approx((128.5, 127.7), abs=1)


def test_awkward_files(data):
    """Each opens, and each sky image subtracts from a noisy copy of itself and is written."""
    paths = sorted((data / "awkward").glob("*.f*"))
    assert len(paths) == 11
    for index, path in enumerate(paths):
        image = read_image(path)
        if any(part in path.name for part in ("_ood_", "_oow_", "o4sp040b0")):
            continue  # a mask, a weight map and a spectrum
        copy = image.copy()
        sigma = np.nanmedian(np.abs(np.diff(image.data.astype(float))))
        copy.data = image.data + np.random.default_rng(0).normal(0, sigma, image.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DIAWarning)  # the two share their noise
            result = subtract(copy, path)
        assert result.quality["scale"] == pytest.approx(
            1, abs=max(0.01, 3 * result.quality["scale_error"])
        ), path
        assert 0.85 < scatter(result) < 1.2, path
        result.write(f"{index}.fits")
        assert DIAResult.read(f"{index}.fits").difference.unit == image.unit


def test_bulge_series(data):
    assert main(["series", str(data / "series-bulge-microlens"), "-o", "out"]) == 0
    curves = TimeSeries.read("out/light_curves.ecsv")
    event = curves[np.hypot(curves["x"] - 252.4, curves["y"] - 251.3) < 0.5]
    assert len(event) == 40
    assert len(curves.meta["warnings"]) <= 3
    assert event["id"][0] < 5
    assert event["time"][np.argmax(event["flux"])].jd == pytest.approx(2456508.25, abs=0.06)
