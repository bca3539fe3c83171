"""The result with its neighbours: photutils, CCDData and the file."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from photutils.aperture import ApertureStats, CircularAperture, aperture_photometry
from photutils.psf import PSFPhotometry

import astropy_dia
from astropy_dia import DIAResult, InputError, datasets, read_image, storage, subtract

STORED = Path(__file__).parents[1] / "data"


def test_photutils_takes_the_difference(pair, result):
    truth = pair.variables["flux"] * 0.8
    apertures = CircularAperture(np.c_[pair.variables["x"], pair.variables["y"]], 12)
    table, stats = (
        aperture_photometry(result.difference, apertures),
        ApertureStats(result.difference, apertures),
    )
    assert (abs(table["aperture_sum"] - truth) < 4 * table["aperture_sum_err"]).all()
    assert u.allclose(stats.sum, table["aperture_sum"])
    fitted = PSFPhotometry(result.psf, (11, 11), aperture_radius=6)(
        result.difference, init_params=pair.variables["x", "y"]
    )
    assert (abs(fitted["flux_fit"] - truth) < 4 * fitted["flux_err"]).all()


def test_inputs_are_untouched_and_unshared():
    pair = datasets.simulate_pair(shape=(100, 100), stars=40)
    pair.reference.data[5, 5] = np.nan
    before = [(image.data.copy(), image.meta.copy()) for image in (pair.target, pair.reference)]
    result = subtract(pair.target, pair.reference)
    for image, (pixels, meta) in zip((pair.target, pair.reference), before, strict=True):
        np.testing.assert_array_equal(image.data, pixels)
        assert (image.meta, image.mask) == (meta, None)
    good = ~result.difference.mask
    np.testing.assert_allclose(
        (result.model + result.difference.data)[good], pair.target.data[good], rtol=1e-5
    )
    assert result.difference.wcs is pair.target.wcs


@pytest.mark.parametrize(("target_fwhm", "name"), [(4, "d.fits"), (2.5, "d.fits.gz")])
def test_round_trip(target_fwhm, name):
    pair = datasets.simulate_pair(
        shape=(100, 130), stars=50, target_fwhm=target_fwhm, reference_fwhm=3.2
    )
    result = subtract(pair.target, pair.reference, sigma_clip=5)
    result.write(name)
    again = DIAResult.read(name)
    for key in [
        "model",
        "normalized",
        "flags",
        "scale",
        "background",
        "coefficients",
        "covariance",
        "score",
    ]:
        np.testing.assert_array_equal(getattr(again, key), getattr(result, key))
    for key in ["settings", "choices", "quality", "warnings", "degrees"]:
        assert getattr(again, key) == getattr(result, key)
    assert (str(again), repr(again.basis)) == (str(result), repr(result.basis))
    np.testing.assert_array_equal(again.kernel_at(3, 4), result.kernel_at(3, 4))
    np.testing.assert_array_equal(again.detect()["flux"], result.detect()["flux"])
    again.write("second.fits")
    for image in again.difference, CCDData.read(name), read_image("second.fits"):
        np.testing.assert_array_equal(image.data, result.difference.data)
        np.testing.assert_array_equal(image.mask, result.difference.mask)
        np.testing.assert_array_equal(image.uncertainty.array, result.difference.uncertainty.array)
        assert (
            image.wcs.pixel_to_world(9, 9).separation(pair.target.wcs.pixel_to_world(9, 9)).arcsec
            < 1e-6
        )
        assert (image.unit, image.meta["EXPTIME"]) == (u.adu, 60)


def test_awkward_meta_and_unit(pair):
    meta = {
        "observer": "Müller\n☃",
        "OBJECT": "007",
        "a very long key": "1e5",
        "NAN": np.nan,
        "T": 3 * u.s,
        "LIST": [1, 2],
    }
    images = [CCDData(image.data, unit="", meta=meta) for image in (pair.target, pair.reference)]
    subtract(*images).write("meta.fits")
    assert CCDData.read("meta.fits").unit == u.dimensionless_unscaled
    stored = DIAResult.read("meta.fits").difference.meta
    assert (stored["observer"], stored["OBJECT"], stored["a very long key"]) == (
        "Müller\n☃",
        "007",
        "1e5",
    )


def test_difference_writes_itself_with_long_keys(pair):
    target = CCDData(pair.target.data, unit="adu", meta={"exposure_time": 30.0})
    subtract(target, pair.reference).difference.write("plain.fits")
    assert fits.getval("plain.fits", "exposure_time") == 30


def test_writing_loses_nothing(result, tmp_path, monkeypatch):
    (tmp_path / "taken.fits").write_text("precious")
    with pytest.raises(InputError, match="exists"):
        result.write("taken.fits")
    with pytest.raises(InputError, match="does not exist"):
        result.write("no/such.fits")
    (tmp_path / "full").mkdir()
    with (
        pytest.raises(InputError, match="cannot be written"),
        astropy_dia.io.saving.atomic(tmp_path / "taken.fits", True) as scratch,
    ):
        scratch.write_text("half"), (tmp_path / "full").write_text("fails")
    assert (tmp_path / "taken.fits").read_text() == "precious"
    result.write("taken.fits", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["full", "taken.fits"]


def test_foreign_files_are_refused(pair, result, tmp_path):
    pair.target.write("plain.fits")
    result.write("future.fits")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "future.fits").read_bytes()[:500_000])
    fits.setval("future.fits", "DIAFORMT", value=99)
    for name, message in (
        ("plain.fits", "not an astropy_dia"),
        ("future.fits", "Upgrade"),
        ("cut.fits", "truncated"),
    ):
        with pytest.raises(InputError, match=message):
            DIAResult.read(name)


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_version_opens(version):
    """Each file holds a 48 by 56 field at a scale of 0.8, with 8000 adu added at (30.3, 20.6)."""
    result = DIAResult.read(STORED / f"result-format-{version}.fits.gz")
    assert result.difference.shape == result.model.shape == result.flags.shape == (48, 56)
    assert result.covariance.shape == (len(result.coefficients),) * 2
    assert result.kernel_at(20, 20).sum() == pytest.approx(0.8, rel=0.02)
    assert result.photometry([(30.3, 20.6)])["flux"].value[0] == pytest.approx(8000, rel=0.1)
    assert result.difference.wcs.has_celestial
    assert "good" in result.summary()


def test_plots(result):
    overview = result.plot()
    np.testing.assert_array_equal(overview.axes[2].images[0].get_array().data, result.normalized)
    cutouts = result.plot_candidates(count=3)
    assert len(cutouts.axes) == 9
    assert result.plot_candidates(result.detect(1e4)).axes[0].get_title() == "no candidates"
    for figure in overview, cutouts:
        figure.savefig("figure.png", dpi=30)


def test_public_names_are_documented():
    for name in astropy_dia.__all__:
        assert "Examples" in getattr(astropy_dia, name).__doc__
    assert {*astropy_dia.__all__} < {*dir(astropy_dia)}
    with pytest.raises(AttributeError):
        _ = astropy_dia.absent


def test_the_stored_compact_file_opens():
    result = DIAResult.read(STORED / "result-format-2-compact.fits.gz")
    assert result.kernel_at(20, 20).sum() == pytest.approx(0.8, rel=0.02)
    assert result.photometry([(30.3, 20.6)])["flux"].value[0] == pytest.approx(8000, rel=0.1)
