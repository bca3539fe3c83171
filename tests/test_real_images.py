"""Telescope images, with no options. Positions come from each set's SOURCE.md."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.table import vstack
from astropy.timeseries import TimeSeries
from scipy import ndimage

from astropy_dia import BasisSet, DIAResult, DIAWarning, build_reference, read_image, subtract
from astropy_dia.cli import main

pytestmark = pytest.mark.long
BULGE = "series-bulge-microlens/AKB13475I{:04d}.fits".format
DECAM = "pair-decam-transient/DEC-OBS{}.mini.fits".format
JWST = "pair-jwst-a2744/jw{}_nircam_clear-f200w_i2d_stamp{}.fits".format
EPOCHS = "02561001002-02561-o001_t003", "01324001001-01324-o001_t001"
PLANTED = runpy.run_path(str(Path(__file__).parents[1] / "docs/validation/planted.py"))


def left_on_stars(result):
    """The share of the brightest sources' profiles that stays, beyond noise and their colours."""
    difference, width = result.difference, result.choices["target_fwhm"]
    reach, light = int(1.5 * width) + 1, result.model + difference.data
    smooth = ndimage.gaussian_filter(ndimage.median_filter(light, 3), 1)
    clear = ~ndimage.maximum_filter(difference.mask, 5, mode="constant", cval=True)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 4 * reach)) & clear)
    shares = []
    for y, x in peaks[np.argsort(-smooth[*peaks.T])][:7]:
        box = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        star, left, noise = (
            image[box][~difference.mask[box]].astype(float)
            for image in (light, difference.data, difference.uncertainty.array)
        )
        star, left = star - star.mean(), left - left.mean()
        left -= star * (star @ left) / (star @ star)
        shares.append(max(left @ left - noise @ noise, 0) / (star @ star))
    return np.sqrt(np.median(shares))


def test_the_check_on_stars_fails_without_psf_matching(data):
    with pytest.warns(DIAWarning):
        result = subtract(data / BULGE(2), data / BULGE(1), basis=BasisSet.delta(0))
    assert left_on_stars(result) > 0.15


def test_planted_stars_come_back(data):
    names = "bulge, telescope jump", "DECam", "Pluto, cloud", "TrES-1, far apart", "M51, raw", "M82"
    trials = [PLANTED["trial"](data, PLANTED["PAIRS"][name], 0) for name in names]
    assert min(PLANTED["figures"](rows)["right"] for rows in trials) >= 80
    found = PLANTED["figures"](vstack(trials))
    assert found["answered"] == 100
    assert min(found["right"], found["found"]) >= 93
    assert found["wrong"] <= 2
    assert found["false"] <= 1
    assert 0.4 < found["pull"] < 1.6


@pytest.mark.parametrize("name", ["SN 2007I", "Pluto", "Pluto, cloud", "Pluto, overscan"])
def test_known_changes_are_listed_unflagged(data, name):
    pair = PLANTED["PAIRS"][name]
    with warnings.catch_warnings(action="ignore", category=DIAWarning):
        table = subtract(data / pair.target, data / pair.reference).detect()
    clean = table[table["flags"] == 0]
    assert len(clean) <= 5
    for x, y in pair.changes:
        assert np.hypot(clean["x"] - x, clean["y"] - y).min() < pair.fwhm / 2


@pytest.mark.parametrize(
    "names",
    [
        [f"pair-2mass-overlap/aK_asky_990502s{n}.fits.gz" for n in (1420198, 1350080)],
        [f"pair-hst-sn-zwicky/iebc{n}q_flc.fits" for n in ("16u6", "17ei")],
    ],
)
def test_a_narrow_overlap_or_few_stars_get_an_answer(data, names):
    with warnings.catch_warnings(action="ignore", category=DIAWarning):
        quality = subtract(*(data / name for name in names)).quality
    assert abs(quality["scale"] - 1) < min(0.02 + 2 * quality["scale_error"], 0.1)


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
    assert left_on_stars(result) < 0.05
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
    assert left_on_stars(result) < 0.05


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
        assert left_on_stars(result) < 0.05, path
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


def test_a_galaxy_does_not_tilt_the_scale_against_the_stars(data):
    """The exposures are of 240 and 90 s, and apertures on stars give 2.65 all over the frame."""
    pair = PLANTED["PAIRS"]["M82"]
    target = PLANTED["planted"](data / pair.target, pair, 0)[0]
    with warnings.catch_warnings(action="ignore"):
        assert np.allclose(subtract(target, data / pair.reference).scale, 2.65, rtol=0.03)
