"""The reduction plan, instruments' own cards, and files that other programs read."""

import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import vstack
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

import astropy_dia as dia
from astropy_dia.calibration.bands import filter_name
from astropy_dia.io.headers import keywords
from astropy_dia.series.inputs import barycentre
from astropy_dia.series.inputs.listing import list_frames
from astropy_dia.series.inputs.masters import reduced_lights

SHAPE, SITE = (40, 60), EarthLocation.from_geodetic(-70.8, -30.2, 2200)
Y, X = np.indices(SHAPE)
RESPONSE = 1 + 0.2 * (X / 59 - 0.5)


def hdu(kind, data, seconds=10, **cards):
    header = fits.Header({"IMAGETYP": kind, "EXPTIME": seconds} | cards)
    return fits.PrimaryHDU(
        np.float32(data + np.random.default_rng(0).normal(0, 0.01, np.shape(data))), header
    )


def reduced(*frames, **given):
    steps = dict.fromkeys(["bias", "dark", "flat"]) | given
    (light, *_), *_ = reduced_lights(list_frames(list(frames)), **steps).values()
    return light.read(), str(light.reduction.plan(light.labels))


def test_no_step_is_applied_twice():
    light, flat = hdu("light", 100 + 0 * X, L1STATBI=1, L1STATFL=1), hdu("flat", RESPONSE)
    found = reduced(light, flat, hdu("bias", 50 + 0 * X))
    with pytest.warns(dia.DIAWarning, match="header says that it has been"):
        passed = reduced(light, flat=flat)
    for image, plan in found, passed:
        assert np.allclose(image.data, 100, atol=0.1)
        assert plan == "nothing applied; bias, flat done before"


def test_a_long_dark_is_not_taken_whole_from_short_flats():
    glow = 3000 * (X < 10)
    flats = [hdu("flat", 500 + 2e4 + glow / 120, 1)] * 2
    with pytest.warns(dia.DIAWarning, match="dark of 120 s .* flat frame of 1 s"):
        image, _ = reduced(hdu("light", 600 + glow, 120), hdu("dark", 500 + glow, 120), *flats)
    assert np.allclose(image.data, 100, atol=0.2)


def test_frames_that_do_not_fit_are_named():
    light = hdu("light", 100 + 0 * X)
    with pytest.warns(dia.DIAWarning, match="The flat frame 1 cannot be used"):
        assert reduced(light, hdu("flat", np.ones((80, 120))))[1] == "nothing applied"
    with pytest.warns(dia.DIAWarning, match="its header calls it a dark"):
        reduced(light, flat=hdu("dark", RESPONSE))


@pytest.mark.parametrize("trimmed", [False, True])
def test_each_frame_loses_its_own_overscan_level(trimmed):
    cards, lit = {"BIASSEC": "[1:8,1:40]", "TRIMSEC": "[11:60,1:40]"}, X >= 10
    pattern = 5 * np.sin(X) * lit
    bias = hdu("bias", pattern[:, 10:]) if trimmed else hdu("bias", 900 + pattern, **cards)
    image, plan = reduced(hdu("light", 1000 + Y / 4 + pattern + 100 * lit, **cards), bias)
    assert plan == "overscan, bias applied"
    assert np.array_equal(image.mask, ~lit)
    assert np.allclose(image.data[lit], 100, atol=0.1)


def test_a_flat_behind_a_field_stop_works_where_it_has_light():
    lit = np.hypot(X - 30, Y - 20) < 15
    image, _ = reduced(hdu("light", 100 * RESPONSE * lit), hdu("flat", 3e4 * RESPONSE * lit))
    assert np.array_equal(image.mask, ~lit)
    assert np.allclose(image.data[lit], 100, atol=0.5)


def test_an_image_of_zeros_and_ones_excludes(pair, tmp_path):
    half = np.indices(pair.target.shape)[1] > 130
    fits.writeto(tmp_path / "half.fits", half.astype("u1"))
    forms = half, half * 1.0, tmp_path / "half.fits"
    scales = {dia.subtract(pair.target, pair.reference, exclude=e).quality["scale"] for e in forms}
    assert len(scales) == 1


def test_instruments_own_cards():
    assert filter_name({"TELESCOP": "JWST", "FILTER": "CLEAR", "PUPIL": "F115W"}) == "F115W"
    assert filter_name({"TELESCOP": "JWST", "FILTER": "F444W", "PUPIL": "F470N"}) == "F444W F470N"
    assert keywords.saturation({"SATURATE": 46251, "SATURATA": 46251, "SATURATB": 39364}) == 39364
    assert [keywords.oversampling({"OVERSAMP": n, "DET_SAMP": 2}) for n in (4, 1)] == [2, 1]
    time, vector = Time([59894.2, 59894.7], format="mjd"), np.tile([3e8, 1.3e9, 6e8], (2, 1))
    offsets = [barycentre.observer_offsets(time, k * vector, True) for k in (1, 0)]
    assert np.allclose(np.subtract(*offsets) * 86400 * 299792458, vector)


@pytest.fixture(scope="module")
def curves():
    run = dia.datasets.simulate_series(frames=9, shape=(100, 100), stars=50, variables=2, seed=3)
    for image in run.images:
        image.meta["MJD-OBS"] += 0.2
    site = {"site": SITE, "reference": run.reference, "workers": 1}
    return dia.light_curves(run.images, run.variables, **site)


@given(
    st.lists(st.integers(0, 35), max_size=40),
    st.sampled_from(["flux", "id", "time"]),
    st.booleans(),
)
def test_joined_sliced_and_sorted_curves_come_back(curves, tmp_path_factory, rows, key, ragged):
    later = curves.copy()
    later["time"] = later["time"] + 1 * u.day
    if ragged:
        later["weather"], later["moon"] = "thin cloud", 0.3 * u.rad
    both = vstack([curves, later], metadata_conflicts="silent")[np.array(rows, int)]
    both.sort(key)
    dia.write_light_curves(both, path := tmp_path_factory.mktemp("curves") / "both.fits")
    back = dia.read_light_curves(path)
    assert back.colnames == both.colnames
    assert np.array_equal(back["time"].mjd, both["time"].mjd)
    for name in both.colnames[1:]:
        hidden, found = (
            np.zeros(len(t), bool) | getattr(t[name], "mask", False) for t in (both, back)
        )
        assert np.array_equal(hidden, found)
        ours, theirs = (np.asarray(table[name])[~hidden] for table in (both, back))
        kept = "f4" if name == "flux_err" else ours.dtype
        np.testing.assert_array_equal(ours.astype(kept), theirs)
    for extension in "CURVES", "FRAMES":
        header = fits.getheader(path, extension)
        assert (header["TIMESYS"], header["TREFPOS"]) == ("UTC", "TOPOCENTER")


def test_a_curve_folds_and_bins_in_lightkurve(curves):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lightkurve = pytest.importorskip("lightkurve")
        rows = curves[curves["id"] == 0]
        assert lightkurve.LightCurve(rows).fold(period=0.05).period == 0.05 * u.day
        assert "period" in rows.colnames
        assert len(lightkurve.LightCurve(rows["time", "flux", "flux_err"]).bin(bins=3)) == 3


def test_a_transit_is_reported_with_the_sites_airmass(curves, tmp_path):
    rows = curves[(curves["id"] == 0) & (curves["flags"] == 0)]
    dia.write_aavso(curves, tmp_path / "a.txt", "abc", planet="TrES-1 b", filter="CBB")
    text = (tmp_path / "a.txt").read_text()
    for line in "#TYPE=EXOPLANET", "#STAR_NAME=TrES-1", "#DATE_TYPE=BJD_TDB", "#FILTER=CBB":
        assert line in text.splitlines()
    dates, flux, _, airmass = np.loadtxt(tmp_path / "a.txt", delimiter=",").T
    assert np.allclose(dates, rows["bjd_tdb"], rtol=0, atol=1e-6)
    assert np.allclose(flux, rows["flux"] / np.median(rows["flux"]))
    with iers.conf.set_temp("auto_download", False):
        seen = SkyCoord(rows["ra"], rows["dec"]).transform_to(
            AltAz(obstime=rows["time"], location=SITE)
        )
    assert np.allclose(airmass, seen.secz, rtol=0.01)
