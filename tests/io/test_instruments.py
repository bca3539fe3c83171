from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty, bitfield_to_boolean_mask
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_dia import InputError, read_image
from astropy_dia.io.headers import instruments, keywords

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")

BITS = (1 << np.arange(16)).reshape(2, 8)
ONES = np.ones(BITS.shape)
RUBIN = {"MP_BAD": 0, "MP_SAT": 1, "MP_DETECTED": 2, "MP_CR": 5, "MP_NOT_DEBLENDED": 9}


def file(cards, **layers):
    extensions = [fits.ImageHDU(data, name=name) for name, data in ({"SCI": ONES} | layers).items()]
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *extensions])


@pytest.mark.parametrize(
    ("cards", "name", "kept"),
    [
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "UVIS"}, "DQ", 16 + 64),
        ({"TELESCOP": "HST", "INSTRUME": "ACS"}, "DQ", 16 + 64),
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, "DQ", 80 + 2048 + 8192),
        ({"TELESCOP": "HST", "INSTRUME": "WFPC2"}, "DQ", 256 + 1024),
        ({"TELESCOP": "HST", "INSTRUME": "STIS"}, "DQ", 0),
        ({"TELESCOP": "JWST"}, "DQ", 0xFFFF - 1 - 2 - 512),
        ({"INSTRUME": "LSSTCam"}, "MASK", 32 + 64),
        ({"INSTRUME": "ZTF/MOSAIC"}, "MASK", 2 + 2048),
        ({"INSTRUME": "DECam"}, "MSK", 32 + 2048 + 4096 + 8192 + 16384),
        ({"INSTRUME": "DECam", "PLVER": "V3.1.2"}, "DQ", 128),
        ({"PSCAMERA": "GPC1"}, "MASK", 128 + 16384),
        ({"ORIGIN": "LCOGT"}, "BPM", 0),
        ({"TELESCOP": "TESS"}, "QUALITY", 0xFFFF - 63 - 128 - 16384),
        ({}, "DQ", 0),
    ],
)
@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "f4"])
def test_flags_attached_or_apart(cards, name, kept, dtype):
    flags, expected = BITS.astype(dtype), BITS & kept == 0
    named, bare = fits.PrimaryHDU(flags, fits.Header(cards)), fits.PrimaryHDU(flags)
    for image in (
        read_image(file(cards, **{name: flags})),
        read_image(ONES, mask=named),
        read_image(file(cards), mask=bare),
        read_image(ONES, mask=file(cards, **{name: flags})),
    ):
        np.testing.assert_array_equal(image.mask, expected)
    assert read_image(file(cards), mask=flags).mask.all()


def test_decam_codes_are_not_bits():
    codes = np.arange(16).reshape(ONES.shape)
    source = file({"INSTRUME": "DECam", "PLVER": "V4.8.2a"}, DQ=codes)
    assert codes[~read_image(source).mask].tolist() == [0, 7]
    assert codes[~read_image(source, ignore_flags="3,cosmic_ray").mask].tolist() == [0, 3, 5]
    assert codes[read_image(source, ignore_flags="~3").mask].tolist() == [3]


@pytest.mark.parametrize(
    ("cards", "flag", "value"),
    [
        ({"INSTRUME": "WFPC2"}, "CHIP_MASKED", 2048),
        ({"TELESCOP": "TESS"}, "DISCONTINUITY", 256),
        ({"TELESCOP": "TESS"}, "IMPULSIVE_OUTLIER", 512),
        ({"TELESCOP": "TESS"}, "COLLATERAL_COSMIC", 1024),
        ({"TELESCOP": "TESS"}, "STRAY_LIGHT", 2048),
        ({"TELESCOP": "TESS"}, "STRAY_LIGHT2", 4096),
        ({"TELESCOP": "TESS"}, "PLANET_SEARCH_EXCLUDE", 8192),
        ({"TELESCOP": "TESS"}, "BAD_CALIBRATION", 16384),
        ({"TELESCOP": "TESS"}, "INSUFFICIENT_TARGETS", 32768),
    ],
)
def test_a_flag_has_its_published_value(cards, flag, value):
    image = read_image(file(cards, DQ=BITS), ignore_flags=f"~{flag}")
    assert BITS[image.mask].tolist() == [value]


def test_stis_states_one_read_noise():
    image = read_image(file({"INSTRUME": "STIS", "READNSE": 5.6}))
    assert keywords.positive(image.meta, keywords.READ_NOISE_KEYS) == 5.6


def test_a_header_may_define_its_bits():
    source = file({"INSTRUME": "HSC"}, MASK=BITS)
    source["MASK"].header.update(RUBIN)
    for image in read_image(source), read_image(ONES, mask=source["MASK"]):
        assert BITS[~image.mask].tolist() == [4, 512]
    newer = fits.Header(
        {"MSKN0000": "NO_DATA", "MSKM0000": 1, "MSKN0003": "DETECTED", "MSKM0003": 8}
    )
    assert BITS[~read_image(ONES, mask=fits.ImageHDU(BITS, newer)).mask].tolist() == [8]
    assert BITS[~read_image(source, ignore_flags=["CR", "sat"]).mask].tolist() == [2, 32]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(BITS.ravel().tolist()), min_size=1, unique=True),
    st.sampled_from([sum, list, ",", "+", "|"]),
    st.booleans(),
)
def test_flags_are_named_as_for_astropy(values, form, inverted):
    flags = np.random.default_rng(0).choice(BITS.ravel(), (2, *ONES.shape)).sum(0) & 0xFFFF
    ignore = form(values) if callable(form) else form.join(map(str, values))
    if inverted and form is not list:
        ignore = ~ignore if form is sum else f"~({ignore})"
    image = read_image(file({"TELESCOP": "HST"}, DQ=flags), ignore_flags=ignore)
    np.testing.assert_array_equal(image.mask, bitfield_to_boolean_mask(flags, ignore))


def test_faulty_flags():
    source = file({"TELESCOP": "HST"}, DQ=BITS)
    assert read_image(source, ignore_flags=0).mask.all()
    for flags, message in ("HOTT", "one of .*HOT"), ("3,4", "power of two"):
        with pytest.raises(InputError, match=message):
            read_image(source, ignore_flags=flags)


def test_pan_starrs_headers_define_their_bits():
    cards = {"PSCAMERA": "GPC1", "MSKNAM00": "SAT", "MSKVAL00": 2}
    mask = fits.PrimaryHDU(BITS, fits.Header(cards | {"MSKNAM01": "SUSPECT", "MSKVAL01": 4}))
    assert BITS[~read_image(ONES, mask=mask).mask].tolist() == [4]


def test_pan_starrs_stack():
    flux = np.linspace(-20, 5e4, 16).reshape(ONES.shape)
    cards = fits.Header({"BSOFTEN": 80.0, "BOFFSET": 3.0, "PSCAMERA": "GPC1"})
    stored = 2.5 / np.log(10) * np.arcsinh((flux - 3) / (2 * 80))
    fits.CompImageHDU(stored, cards, compression_type="GZIP_1", quantize_level=0).writeto("s.fits")
    mask = fits.PrimaryHDU(np.where(BITS == 32, 32, np.nan), fits.Header({"PSCAMERA": "GPC1"}))
    image = read_image("s.fits", weight="s.fits", mask=mask)
    assert isinstance(image.uncertainty, VarianceUncertainty)
    assert BITS[image.mask].tolist() == [32]
    for values in (
        image.data,
        image.uncertainty.array,
        read_image(image).data,
        read_image(CCDData(stored, unit="adu", meta=cards)).data,
        read_image(
            fits.PrimaryHDU(flux, cards)
        ).data,  # made linear by a program that kept the cards
    ):
        np.testing.assert_allclose(values, flux)


def test_each_detector_gets_its_own_layers():
    def mosaic(*layers):
        return fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(d, name=n) for n, d in layers)])

    first, second = (BITS == 1).astype("i2"), (BITS == 2).astype("i2")
    images = mosaic(("N3", ONES), ("N4", ONES))
    in_turn = mosaic(("A", ONES), ("MASK", first), ("B", ONES), ("MASK", second))
    by_name = mosaic(("A", ONES), ("B", ONES), ("B_DQ", second), ("A_DQ", first))
    for image in (
        read_image(images, hdu="N4", mask=mosaic(("N4", second), ("N3", first))),
        read_image(in_turn, hdu="B"),
        read_image(by_name, hdu="B"),
        read_image(mosaic(("A", ONES), ("B", ONES), ("DQ", first), ("DQ", second)), hdu="B"),
        read_image(mosaic(("DATA", ONES), ("MODEL", ONES), ("MASK", second))),
    ):
        assert BITS[image.mask].tolist() == [2]
    with pytest.raises(InputError, match="no mask for the detector N4"):
        read_image(images, hdu="N4", mask=mosaic(("S1", second), ("S2", first)))


def test_zero_weight_masks_beside_an_error_map():
    image = read_image(file({}, ERR=3 * ONES, WHT=ONES * (BITS != 4)))
    assert (BITS[image.mask].tolist(), image.uncertainty.array[0, 0]) == ([4], 3)


def gaussian(side, sigma):
    x = np.arange(side) - (side - 1) / 2
    profile = np.exp(-0.5 * (x / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def moments(psf):
    x = np.arange(len(psf)) - (len(psf) - 1) / 2
    return psf.sum(), psf.sum(0) @ x, psf.sum(0) @ x**2


def test_a_psf_in_the_file():
    CCDData(ONES, unit="adu", psf=gaussian(21, 2)).write("a.fits")
    np.testing.assert_array_equal(read_image(read_image("a.fits")).psf, gaussian(21, 2))
    fine = file({}, PSF=gaussian(100, 8))
    fine["PSF"].header["OVERSAMP"] = 4
    assert moments(read_image(fine).psf) == pytest.approx((1, 0, 4 + 1 / 12), abs=0.01)
    terms = fits.Column("PSF_MASK", "5202E", dim="(51,51,2)", array=[[gaussian(51, 4)] * 2])
    psfex = file({})
    psfex.append(
        fits.BinTableHDU.from_columns([terms], fits.Header({"PSF_SAMP": 0.5}), name="PSF_DATA")
    )
    assert moments(read_image(psfex).psf) == pytest.approx((1, 0, 4), abs=0.01)
    assert read_image(file({}, PSF=0 * ONES)).psf is None


def test_the_table_is_sound_and_documented():
    page = (Path(__file__).parents[2] / "docs/instruments.rst").read_text()
    for entry in instruments.INSTRUMENTS:
        assert entry.name in page
        assert all(flag in page for flag in (*entry.flags, *entry.harmless, *entry.extensions))
        assert set(entry.only_bad) <= set(entry.flags)
    keys = (*keywords.GAIN_KEYS, *keywords.READ_NOISE_KEYS, *keywords.SATURATION_KEYS)
    assert all(f"``{key}``" in page for key in keys)


@pytest.mark.long
def test_real_files(data):
    path = data / "pair-hst-sn-zwicky/iebc16ubq_flc.fits"
    flags = fits.getdata(path, "DQ")
    np.testing.assert_array_equal(read_image(path).mask, ~np.isin(flags, [0, 16]))
    name = str(data / "awkward/c4d_180128_083845_oo{}_r_ls9.N3.fits")
    image = read_image(name.format("i"), mask=name.format("d"), weight=name.format("w"))
    scatter = 1.48 * np.median(np.abs(image.data - np.median(image.data)))
    assert np.median(image.uncertainty.array) ** -0.5 == pytest.approx(scatter, rel=0.2)
