"""From raw frames to magnitudes, on scenes drawn with nothing from the package."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import LombScargle, TimeSeries, aggregate_downsample
from astropy.utils import iers
from astropy.wcs import WCS
from scipy import ndimage

from astropy_dia import (
    DIAWarning,
    InputError,
    light_curves,
    list_sources,
    read_light_curves,
    write_aavso,
    write_light_curves,
)
from astropy_dia.cli import main

from ..browser import opened
from ..fields import catalogue, gaussians, observe

SIDE, ZERO_POINT = 150, 27.0
SUPERNOVA, SITE = np.array([81.3, 78.2]), EarthLocation.from_geodetic(-70.7, -29.3, 2400)
TRUTH = np.array([0, 0, 0, 150, 6e3, 3e4, 4e4, 2e4, 8e3, 2e3])


def sky_grid(side, scale, angle=0.0, shift=(0, 0)):
    wcs, (c, s) = WCS(naxis=2), (np.cos(angle), np.sin(angle))
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, -20.0]
    wcs.wcs.crpix, wcs.wcs.cd = np.add(side / 2, shift), np.array([[-c, s], [s, c]]) * scale / 3600
    return wcs


class Galaxy:
    """Stars and a host. Fluxes are those of the frames' camera on a clear night."""

    def __init__(self, seed=0):
        self.seed, self.wcs = seed, sky_grid(SIDE, 0.5)
        x, y, flux = catalogue((SIDE, SIDE), 55, seed)
        apart = np.hypot(x - SUPERNOVA[0], y - SUPERNOVA[1]) > 15
        self.stars, self.flux = self.wcs.pixel_to_world(x[apart], y[apart]), 3 * flux[apart]
        self.position = self.wcs.pixel_to_world(*SUPERNOVA)
        mag = (
            ZERO_POINT
            - 2.5 * np.log10(self.flux)
            + np.random.default_rng(seed).normal(0, 0.02, apart.sum())
        )
        mag[:2] += 1
        self.catalog = Table(
            {"RAJ2000": self.stars.ra, "DEJ2000": self.stars.dec, "gmag": mag + 1, "rmag": mag}
        )

    def light(self, wcs, side, fwhm, supernova):
        x, y = self.wcs.world_to_pixel(wcs.pixel_to_world(*np.indices((side, side))[::-1]))
        host = np.exp(-np.hypot(x - 75, (y - 75) / 0.7) / 8)
        host = ndimage.gaussian_filter(4e5 * host / host.sum(), np.sqrt(fwhm**2 / 5.545 + 1 / 12))
        light = host + gaussians((side, side), *wcs.world_to_pixel(self.stars), self.flux, fwhm)
        return light + gaussians(
            (side, side), *wcs.world_to_pixel(self.position), [supernova], fwhm
        )

    def frames(self, fluxes=TRUTH, filter="r", first_day=0):
        rng, frames = np.random.default_rng(self.seed + first_day), []
        for day, flux in enumerate(fluxes, first_day):
            wcs = sky_grid(SIDE, 0.5, shift=rng.uniform(-4, 4, 2) * (day > 0))
            light = rng.uniform(0.7, 1) * self.light(wcs, SIDE, rng.uniform(3, 4.2), flux)
            frames.append(observe(light, 100 * self.seed + day, wcs=wcs))
            frames[-1].meta |= {"MJD-OBS": 60_000.0 + day, "EXPTIME": 60.0, "FILTER": filter}
        return frames

    def template(self):
        """From a survey: finer pixels, turned, deeper, without its sky and in other units."""
        wcs = sky_grid(260, 0.37, 0.5)
        deep = observe(self.light(wcs, 260, 3.3, 0), 999 + self.seed, frames=30, sky=200).data
        return CCDData((deep - 200) * 0.013, unit="nmgy", wcs=wcs)


@pytest.fixture(scope="module")
def galaxy():
    return Galaxy()


@pytest.fixture(scope="module")
def supernova(galaxy):
    rough = Table(
        {"name": ["SN 2023a"], "sky": [galaxy.wcs.pixel_to_world(*np.add(SUPERNOVA, (0.9, -0.6)))]}
    )
    options = {"reference": galaxy.template(), "catalog": galaxy.catalog, "site": SITE}
    return light_curves(galaxy.frames(), rough, workers=1, **options)


def assert_right_magnitudes(curve, flagged=0):
    with np.errstate(divide="ignore"):
        truth = ZERO_POINT - 2.5 * np.log10(TRUTH)
    mag, error, limit = (curve[name].value for name in ("mag", "mag_err", "mag_limit"))
    assert np.count_nonzero(curve["flags"]) <= flagged
    assert np.isfinite(mag).tolist() == (TRUTH > 1000).tolist()
    assert np.nanmax(np.abs(mag - truth) / error) < 3.5
    assert np.nanmin(error) < 0.02
    assert (limit < truth)[TRUTH < 1000].all()
    assert (limit > ZERO_POINT - 2.5 * np.log10(3000))[TRUTH < 1000].all()
    assert np.abs(curve["flux"] / curve["flux_err"])[:3].max() < 3.5


def test_supernova_against_another_instrument(galaxy, supernova):
    assert_right_magnitudes(supernova)
    found = SkyCoord(supernova["ra"][0], supernova["dec"][0])
    assert found.separation(galaxy.position) < 0.03 * u.arcsec  # it was given 0.54 off
    assert supernova["flux"].unit == "nmgy"
    assert supernova["kind"][0] == "transient"
    assert supernova.meta["zero_point_rejected"] >= 1


def test_baseline_of_a_reference_that_holds_the_supernova(galaxy):
    frames = galaxy.frames()
    curve = light_curves(frames, catalog=galaxy.catalog, workers=1)
    # The stack weighs the supernova's seeings unlike the stars', which an epoch's flags may show.
    assert_right_magnitudes(curve, flagged=1)
    assert (curve["kind"][0], curve["baseline"][0]) == ("transient", "epochs")
    assert np.hypot(*SUPERNOVA - (curve["x"][0], curve["y"][0])) < 0.06

    # No epoch lacks the supernova, so its level comes from the fit on its host.
    late = light_curves(frames[4:8], galaxy.position, catalog=galaxy.catalog, workers=1)
    off = late["mag"].value - ZERO_POINT + 2.5 * np.log10(TRUTH[4:8])
    assert (np.abs(off) < np.minimum(3 * late["mag_err"].value, 0.25)).all()
    assert not late["flags"].any()
    told = light_curves(frames[2:7], galaxy.position, baseline=(None, 60_002.5), workers=1)
    ratio = told["flux"].value[3:] / TRUTH[5:7]
    assert (told["flux"][0].value, ratio[0]) == pytest.approx((0, ratio[1]), abs=0.04)


def test_the_caller_chooses_the_reference_frames(galaxy):
    options = {"reference_frames": (None, "2023-02-27"), "catalog": galaxy.catalog}
    curve = light_curves(galaxy.frames(), galaxy.position, folder="out", workers=1, **options)
    assert_right_magnitudes(curve)
    assert set(fits.getheader("out/reference.fits")["HISTORY"]) <= {
        f"stacked frame {k}" for k in range(3)
    }


def test_filters_get_their_own_references_and_zero_points(galaxy):
    frames = galaxy.frames([0, 0, 3e4]) + galaxy.frames([0, 0, 1e4], "g", 10)
    curves = light_curves(
        frames[::-1], galaxy.position, catalog=galaxy.catalog, folder="out", workers=1
    )
    assert curves["filter"].tolist() == list("rrrggg")
    expected = ZERO_POINT - 2.5 * np.log10([3e4, 1e4]) + (0, 1)
    np.testing.assert_allclose(curves["mag"].value[[2, 5]], expected, atol=0.06)
    assert fits.getval("out/reference-g_.fits", "FILTER") == "g"
    with pytest.warns(DIAWarning, match="reference's is 'g'"):
        only = light_curves(
            frames[2:], galaxy.position, reference="out/reference-g_.fits", workers=1
        )
    assert set(only["filter"]) == {"g"}


def test_bjd_is_astropys(supernova):
    time = Time(supernova["time"], location=SITE)
    with iers.conf.set_temp("auto_download", False):
        delay = time.light_travel_time(SkyCoord(supernova["ra"], supernova["dec"]))
    np.testing.assert_allclose(supernova["bjd_tdb"], (time.tdb + delay).jd, rtol=0, atol=2e-9)


def test_astropy_timeseries_takes_the_curves(supernova):
    assert len(supernova.fold(2 * u.day)) == 10
    numbers = supernova.copy()
    numbers.keep_columns(["time", "flux"])
    binned = aggregate_downsample(numbers, time_bin_size=5 * u.day)
    assert u.isclose(binned["flux"][0], supernova["flux"][:5].mean())
    periodogram = LombScargle.from_timeseries(supernova, "flux", uncertainty="flux_err")
    assert periodogram.power(0.1 / u.day) > 0.5


@pytest.mark.filterwarnings("ignore:.*(tpfmodel|oktopus)")
def test_lightkurve_takes_the_curves(supernova):
    curve = pytest.importorskip("lightkurve").LightCurve(supernova)
    assert u.allclose(curve.flux_err, supernova["flux_err"])
    assert np.median(curve[5:8].normalize().flux.value) == pytest.approx(1)
    assert len(curve.fold(period=3).remove_nans()) == 10


def test_aavso(supernova, tmp_path):
    write_aavso(supernova, "report.txt", "abc")
    lines = (tmp_path / "report.txt").read_text().splitlines()
    assert {"#TYPE=EXTENDED", "#OBSCODE=ABC", "#DELIM=,", "#DATE=JD"} < set(lines)
    rows = [dict(zip(lines[6][1:].split(","), line.split(","), strict=True)) for line in lines[7:]]
    assert [(r["NAME"], r["FILT"], r["CNAME"]) for r in rows] == [
        ("SN 2023a", "SR", "ENSEMBLE")
    ] * 10
    assert float(rows[0]["DATE"]) == pytest.approx(2_460_000.5 + 30 / 86400, abs=1e-6)
    assert (rows[0]["MAG"], rows[0]["MERR"]) == (f"<{supernova['mag_limit'][0].value:.3f}", "na")
    assert float(rows[6]["MAG"]) == pytest.approx(ZERO_POINT - 2.5 * np.log10(4e4), abs=0.04)
    for options in {"names": {"SN 2023a": "a,b"}}, {"filter": "Red"}, {"check": 9}:
        with pytest.raises(InputError):
            write_aavso(supernova, "other.txt", "ABC", **options)


@pytest.mark.parametrize("name", ["curves.ecsv", "curves.fits"])
def test_saved_curves_come_back(supernova, name, monkeypatch):
    monkeypatch.setattr("astropy_dia.series.outputs.columns.MANY_ROWS", 5)
    monkeypatch.setattr("astropy_dia.series.outputs.saved_curves.ROWS_AT_ONCE", 4)
    curves = supernova.copy()
    curves["id"] = ["Ω 1", "#2, \\n"] * 5
    write_light_curves(curves, name)
    again = read_light_curves(name)
    assert (again.colnames, dict(again.meta)) == (curves.colnames, dict(curves.meta))
    assert abs(again["time"] - curves["time"]).max() < 1 * u.us
    for column in curves.colnames[1:]:
        assert again[column].unit == curves[column].unit
        if curves[column].dtype.kind == "f":
            np.testing.assert_allclose(again[column].value, curves[column].value, rtol=1e-7)
        else:
            assert again[column].tolist() == curves[column].tolist()
    np.testing.assert_array_equal(read_light_curves(name, ids=["Ω 1"])["flux"], curves["flux"][::2])
    np.testing.assert_array_equal(
        Table.read(name, **{"hdu": 1} if "fits" in name else {})["flux"], curves["flux"].value
    )
    sources = list_sources(again)
    assert sources["scatter"][1].value == pytest.approx(np.std(curves["flux"].value[1::2], ddof=1))


@pytest.mark.long
def test_one_command_tells_what_each_change_is(tmp_path):
    """A raw, drifting night with a variable, a nova, an asteroid, a flash and a speck of dust."""
    shape, count, rng = (170, 200), 24, np.random.default_rng(0)
    x, y, flux = catalogue((170, 260), 110, 5)
    special = np.array([(120.0, 130), (150, 40), (130, 85), (90, 145)])
    clear = np.hypot(x - special[:, :1], y - special[:, 1:]).min(0) > 12
    x, y, flux = np.r_[special[:, 0], x[clear]], np.r_[special[:, 1], y[clear]], flux[clear]
    rows, columns = np.indices(shape)
    dust = 1 - 0.25 * np.exp(-((columns - 105) ** 2 + (rows - 85) ** 2) / 20)
    dark = 500 + 3000.0 * (rng.random(shape) < 0.003)
    fits.writeto("dark.fits", dark.astype("u2"), fits.Header({"IMAGETYP": "Dark Frame"}))
    for k in range(count):
        own = [
            3e4 * (1 + 0.2 * np.sin(k * 2 * np.pi / 7)),
            2e4 * (k > 16) * 0.8 ** (k - 17),
            6e4,
            9e3 * (k == 9),
        ]
        fwhm = rng.uniform(2.8, 3.4)
        light = gaussians(shape, x - 2.1 * k, y, np.r_[own, flux], fwhm)
        light += gaussians(shape, [20 + 2.0 * k], [15 + 4.5 * k], [6e3], fwhm)
        frame = observe((light * rng.uniform(0.85, 1) + 600) * dust, k, sky=0)
        header = fits.Header(frame.meta | {"MJD-OBS": 60_000 + k / 100, "FILTER": "<b>V</b>"})
        fits.writeto(f"f{k:02}.fits", np.rint(frame.data + dark).astype("u2"), header)
    (tmp_path / "<b>cut.fits").write_bytes((tmp_path / "f00.fits").read_bytes()[:9000])
    assert (
        main(["series", ".", "-o", ".", "--workers", "1", "--zero-point", "25", "--aavso", "ABC"])
        == 0
    )

    sources, others = Table.read("sources.ecsv"), Table.read("others.ecsv")
    sources.sort("x")
    assert sources["kind"].tolist() == ["variable", "transient"]
    np.testing.assert_allclose(np.c_[sources["x"], sources["y"]], special[:2], atol=0.2)
    assert sources["period"][0] == pytest.approx(0.07, rel=0.02)
    assert sources["amplitude"][0] / sources["flux"][0] == pytest.approx(0.4, abs=0.03)
    for kind, place in ("detector", special[2]), ("event", special[3]):
        near = np.hypot(others["x"] - place[0], others["y"] - place[1]) < 1
        assert set(others["kind"][near]) == {kind}
    assert others[others["kind"] == "moving"]["frames"].max() > 15
    assert len(TimeSeries.read("light_curves.ecsv")) == 2 * count

    seen = opened(tmp_path / "report.html")
    for text in "<b>cut.fits", "truncated", "photon limit", "moving", "f23.fits":
        assert text in seen["text"]
    marks = sorted(np.multiply(seen["marks"], shape[::-1]).tolist())
    np.testing.assert_allclose(marks, special[:2] + 0.5, atol=0.6)
    # The periodic star is drawn twice, the second time folded, and with its bright points on top.
    across, down = np.transpose(max(seen["curves"], key=len)[:count])
    rows = TimeSeries.read("light_curves.ecsv")
    mags = rows["mag"][rows["id"] == sources["id"][0]]
    assert len(max(seen["curves"], key=len)) == 2 * count
    assert np.corrcoef(down[np.argsort(across)], mags)[0, 1] > 0.999
