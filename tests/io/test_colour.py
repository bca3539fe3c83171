import numpy as np
import pytest
from astropy.io import fits

from astropy_dia import DIAWarning, InputError, datasets, read_image, subtract

from ..fields import catalogue, gaussians

SHAPE = (40, 50)
LEVELS = {"R": 100.0, "G": 300.0, "B": 50.0}
Y, X = np.indices(SHAPE)


def mosaic(pattern, scene=1.0, shape=SHAPE):
    cell = np.reshape([LEVELS[letter] for letter in pattern], (2, 2))
    return np.tile(cell, (shape[0] // 2, shape[1] // 2)) * scene


def hdu(data, **cards):
    return fits.PrimaryHDU(data, fits.Header(cards))


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
@pytest.mark.parametrize("channel", [None, "red", "green", "blue"])
def test_a_channel_keeps_its_flux_and_its_place(pattern, channel):
    star = np.exp(-((X - 20.3) ** 2 + (Y - 17.6) ** 2) / 8) / (8 * np.pi)
    image = read_image(hdu(mosaic(pattern, 1 + 50 * star), BAYERPAT=pattern), channel=channel)
    light = image.data / LEVELS[(channel or "green")[0].upper()] - 1
    assert light.sum() == pytest.approx(50, rel=1e-3)
    assert [(light * X).sum() / 50, (light * Y).sum() / 50] == pytest.approx([20.3, 17.6], abs=0.03)
    assert image.meta["DIACHAN"] == (channel or "green")
    np.testing.assert_array_equal(read_image(image).data, image.data)


@pytest.mark.parametrize(
    ("stored", "cards"),
    [("GBRG", {"ROWORDER": "BOTTOM-UP"}), ("GRBG", {"XBAYROFF": 1}), ("GBRG", {"YBAYROFF": 1})],
)
def test_where_the_pattern_starts(stored, cards):
    assert (
        read_image(hdu(mosaic(stored), BAYERPAT="RGGB", **cards), channel="red").data == 100
    ).all()


def test_a_flip_that_the_header_omits():
    flipped = hdu(np.random.default_rng(0).poisson(mosaic("GBRG")), BAYERPAT="RGGB")
    assert read_image(flipped).data.mean() == pytest.approx(300, abs=2)
    with pytest.warns(DIAWarning, match="flipped"):
        assert read_image(flipped, channel="red").data.mean() == pytest.approx(100, abs=2)


def test_raw_stays_raw_until_a_colour_is_asked_for():
    raw = read_image(hdu(mosaic("RGGB"), BAYERPAT="RGGB"), channel="raw")
    np.testing.assert_array_equal(read_image(raw).data, mosaic("RGGB"))
    assert (read_image(raw, channel="blue").data == 50).all()
    with pytest.raises(InputError, match="not a Bayer pattern"):
        read_image(hdu(mosaic("RGGB"), BAYERPAT="CYGM"))


def test_bad_pixels_and_noise_follow_their_colour():
    noise = np.random.default_rng(0).normal(0, 3, (200, 200))
    data = mosaic("RGGB", shape=noise.shape) + noise
    data[10, 10], data[10, 21], data[50:54, 50:54] = np.nan, np.nan, 4095  # a red, a green, a star
    image = read_image(hdu(data, BAYERPAT="RGGB", GAIN=2), noise=3)
    assert (image.mask[:20].sum(), image.mask[10, 10], image.mask[50:54, 50:54].all()) == (5, 0, 1)
    pulls = (image.data - 300)[~image.mask] / image.uncertainty.array[~image.mask]
    assert pulls.std() == pytest.approx(1, abs=0.03)
    assert "GAIN" not in image.meta


def test_rgb_cubes():
    cube = np.array([np.full(SHAPE, level) for level in LEVELS.values()])
    assert (read_image(hdu(cube, CTYPE3="RGB", BAYERPAT="RGGB")).data == 300).all()
    for source in hdu(cube), cube, np.moveaxis(cube, 0, 2):
        assert (read_image(source, channel="blue", mask=np.zeros_like(cube[0])).data == 50).all()
        with pytest.warns(DIAWarning, match="green"):
            assert (read_image(source).data == 300).all()
    assert (read_image(hdu(cube), epoch=0).data == 100).all()


def test_a_colour_pair_gives_the_right_flux():
    rng, shape = np.random.default_rng(0), (160, 160)
    stars, new = catalogue(shape, 60), np.array([[80.4], [70.7], [300.0]])
    x, y, flux = stars
    scenes = (
        gaussians(shape, *np.hstack([[x, y, flux / 300], new]), 4.5),
        gaussians(shape, x, y, flux / 300, 3.5),
    )
    pair = [hdu(rng.poisson(mosaic("RGGB", 1 + s, shape)), BAYERPAT="RGGB") for s in scenes]
    result = subtract(*pair)
    assert result.quality["scale"] == pytest.approx(1, abs=0.02)
    assert result.photometry([(80.4, 70.7)])["flux"].value == pytest.approx(300 * 300, rel=0.04)


def test_the_noise_of_a_crowded_channel():
    series = datasets.simulate_series(frames=1, shape=(128, 128), stars=120)
    raw = mosaic("RGGB", series.images[0].data / LEVELS["G"], (128, 128))
    result = subtract(hdu(raw, BAYERPAT="RGGB"), series.reference)
    assert result.quality["robust_std"] == pytest.approx(1, abs=0.15)
