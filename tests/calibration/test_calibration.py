"""Astrometry, bands, and zero points from the image that holds the light."""

import warnings

import numpy as np
import pytest
from astropy.stats import mad_std
from astropy.table import MaskedColumn, QTable, Table, vstack

from astropy_dia import DIAResult, DIAWarning, InputError, datasets, light_curves, subtract
from astropy_dia.calibration.bands import band_of
from astropy_dia.calibration.standards import read_standards
from astropy_dia.frames.astrometry import nodes, regridded

from ..fields import gaussians, observe


def catalogue(pair):
    sky = pair.target.wcs.pixel_to_world(pair.stars["x"], pair.stars["y"])
    mag = 25 - 2.5 * np.log10(pair.stars["flux"].value)
    return Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "mag": mag})


def moved(image, pixels):
    image = image.copy()
    image.wcs = None if pixels is None else image.wcs.deepcopy()
    if pixels:
        image.wcs.wcs.crpix += [pixels, 0]
    return image


@pytest.mark.parametrize(
    ("own", "other", "said"), [(4, 0, "WCSs"), (None, 0, ""), (3, 3, "catalog")]
)
def test_sky_positions_follow_the_best_solution(pair, result, own, other, said):
    sky = pair.target.wcs.pixel_to_world(pair.variables["x"], pair.variables["y"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = subtract(moved(pair.target, own), moved(pair.reference, other), sources=sky)
        table = found.photometry(sky, catalog=catalogue(pair) if other else None)
    assert [said in str(one.message) for one in caught] == [True] * bool(said)
    assert np.hypot(table["x"] - pair.variables["x"], table["y"] - pair.variables["y"]).max() < 0.1
    assert np.all(abs(table["flux"] - pair.variables["flux"]) < 4 * table["flux_err"])
    assert not table["flags"].any()


def test_the_budget_adds_up_and_candidates_have_errors_and_neighbours(pair, result):
    table = result.photometry(pair.variables, budget=True)
    parts = [table[name].value for name in table.colnames if name.startswith("flux_err_")]
    assert np.allclose(np.linalg.norm(parts, axis=0), table["flux_err"].value)
    found = result.detect(catalog=catalogue(pair))
    for row in found[found["flags"] == 0]:
        true = pair.variables[np.argmin(abs(pair.variables["x"] - row["x"]))]
        assert abs(true["x"] - row["x"]) < 4 * row["x_err"] + 0.03 < 1
        gaps = np.hypot(pair.stars["x"] - row["x"], pair.stars["y"] - row["y"])
        assert row["nearest"] == f"row {gaps.argmin()}"


def test_a_compact_file_gives_the_same_zero_point(pair, result, tmp_path):
    result.write(tmp_path / "small.fits", compact=True)
    both = result, DIAResult.read(tmp_path / "small.fits")
    whole, small = (one.photometry([(9, 9)], catalog=catalogue(pair)).meta for one in both)
    assert small["zero_point"] == pytest.approx(whole["zero_point"], abs=0.01)


def test_both_headers_count(pair, result):
    target, reference = pair.target.copy(), pair.reference.copy()
    target.meta["MAGZP"] = 25.1 + 2.5 * np.log10(result.quality["scale"])
    alone = subtract(target, reference).photometry([(9, 9)]).meta
    reference.meta["MAGZP"] = 25.0
    both = subtract(target, reference).photometry([(9, 9)]).meta
    found = alone["zero_point"], both["zero_point"], both["zero_point_err"]
    assert found == pytest.approx((25.1, 25.05, np.hypot(0.05, 0.022)), abs=0.002)


def test_each_epoch_has_its_own_colour_term():
    rng, terms, place = np.random.default_rng(3), [0.12, 0.0, -0.06], (104.4, 103.6)
    x, y = np.mgrid[20:200:24, 20:200:24].reshape(2, -1) + rng.uniform(-4, 4, (2, 64))
    mag, colour = rng.uniform(14.5, 16.5, 64), rng.uniform(0.4, 1.4, 64)

    def image(term, seed, fwhm=4.0, source=16.0):
        flux = 10 ** (0.4 * (28 - np.r_[mag - term * colour, source + term * 0.2]))
        light = gaussians((210, 210), np.r_[x, place[0]], np.r_[y, place[1]], flux, fwhm)
        frame = observe(light, seed)
        frame.meta["MJD-OBS"] = 60000.0 + seed
        return frame

    frames, template = [image(term, k) for k, term in enumerate(terms)], image(0, 9, 3.0, 40)
    options = {"catalog": QTable({"x": x, "y": y, "rmag": mag, "gmag": mag + colour})}
    options |= {"band": "r", "color": "g-r"}
    curves = light_curves(frames, [place], reference=template, workers=1, **options)
    assert np.allclose(curves["color_term"], terms, atol=0.02)
    corrected = curves["mag"].value + curves["color_term"] * (-0.2 - curves.meta["color_pivot"])
    assert np.allclose(corrected, 16, atol=0.035)
    meta = subtract(frames[0], template).photometry([place], **options).meta
    assert meta["color_term"] == pytest.approx(0.12, abs=0.02)


def test_spellings_of_a_band():
    names = {"r": ["SDSS-R", "HSC-R", "rp", "ZTF_r", "r.00000", "r DECam SDSS c0002 6415.0", "SR"]}
    names |= {"V": ["Johnson V", "bessell-v", "V (Astrodon)"], "Ha": ["H-alpha", "Ha 7nm"]}
    names |= {"sty": ["Stromgren y"], None: ["H-beta", "Red", "V+R", "OIII", "F606W", ""]}
    assert {band: [n for n in own if band_of(n) == band] for band, own in names.items()} == names


@pytest.mark.parametrize(
    ("own", "error", "format"),
    [
        ("VMAG", "VMAG_ERR", "ascii.ipac"),
        ("V mag", "E Vmag", "ascii.tab"),
        ("Johnson_V", "e_Johnson_V", "votable"),
    ],
)
def test_catalogues_as_users_save_them(tmp_path, own, error, format):
    x = MaskedColumn([1.0, 2.0, 3.0], mask=[False, True, False])
    table = Table({"x": x, "y": x.data.data, "Gmag": [1.0] * 3, own: [12.0] * 3, error: [0.1] * 3})
    table.write(tmp_path / "stars.txt", format=format)
    stars = read_standards(tmp_path / "stars.txt", None, filter="V")
    assert (stars.x.tolist(), stars.mag[0], stars.mag_err[0]) == ([1, 3], 12, 0.1)
    with pytest.warns(DIAWarning, match="another band"):
        read_standards(table["x", "y", own], None, filter="B")


def test_a_series_groups_spellings_and_refuses_an_unknown_key():
    run = datasets.simulate_series(frames=3, shape=(100, 100), stars=50, variables=1)
    run.images[0].meta["FILTER"], run.images[1].meta["FILTER"] = "V", "Johnson V"
    with pytest.warns(DIAWarning, match="name no filter"):
        curves = light_curves(run.images, run.variables, zero_point={"Bessell V": 25}, workers=1)
    assert (set(curves["filter"]), curves.meta["zero_point"]) == ({"V"}, 25)
    with pytest.raises(InputError, match="names the filter 'R'"):
        light_curves(run.images[:2], run.variables, zero_point={"R": 25})


def test_photutils_is_honest_on_the_decorrelated_image():
    from photutils.psf import ImagePSF, PSFPhotometry

    pair = datasets.simulate_pair(stars=60, variables=3)
    noisy = pair.reference.data + np.random.default_rng(0).normal(0, 25, pair.reference.shape)
    result = subtract(pair.target.data, noisy)
    psf = ImagePSF(result.decorrelated.psf)
    psf.x_0.fixed = psf.y_0.fixed = True
    fit = PSFPhotometry(psf, (11, 11), aperture_radius=5)
    x, y = np.mgrid[20:380:24, 20:280:24].reshape(2, -1).astype(float)
    blank = fit(result.decorrelated, init_params=QTable({"x": x, "y": y}))
    blank = blank[blank["flux_err"] > 0]
    assert len(blank) > 150
    assert 0.82 < mad_std((blank["flux_fit"] / blank["flux_err"]).value) < 1.18
    flux = fit(result.decorrelated, init_params=pair.variables["x", "y"])["flux_fit"].value
    truth = pair.variables["flux"].value * result.quality["scale"]
    assert np.median(flux / truth) == pytest.approx(1, abs=0.04)


@pytest.mark.long
def test_sn_zwicky_has_its_published_magnitudes(data):
    frames = (data / "pair-hst-sn-zwicky" / f"{n}_flc.fits" for n in ("iebc16ubq", "iebc17enq"))
    with pytest.warns(DIAWarning, match="WCSs disagree"):
        result = subtract(*frames)
    table = result.photometry(
        [(256.18, 255.2), (259.03, 247.98), (254.23, 249.43), (262.15, 252.26)]
    )
    offsets = table["mag"].value - [20.56, 20.70, 21.39, 21.45]
    assert np.all(abs(offsets) < 3 * table["mag_err"].value)
    assert table["mag_err"].value.max() < 0.1


@pytest.mark.parametrize("bend", [0, 2e-5])
def test_a_wcs_is_carried_through_any_alignment(pair, bend):
    def there(points):
        return points @ [[0.9, 0.3], [-0.3, 0.9]] + [7, -12] + bend * points**2

    points, others = nodes((600, 800)), np.random.default_rng(0).uniform(50, 550, (20, 2))
    wcs = regridded(pair.reference.wcs, points, there(points))
    sky = pair.reference.wcs.pixel_to_world(*there(others).T)
    assert np.allclose(np.transpose(wcs.world_to_pixel(sky)), others, atol=0.03, rtol=0)


def test_losing_most_standards_is_reported(pair, result):
    table = catalogue(pair)
    absent = [table.copy() for _ in range(2)]
    for shift, rows in zip((0.0021, -0.0017), absent, strict=True):
        rows["dec"] += shift * np.cos(np.arange(len(rows)))
    with pytest.warns(DIAWarning) as said:
        result.photometry([(9, 9)], catalog=vstack([table, *absent]))
    assert any("bright stars set the zero point" in str(one.message) for one in said)
