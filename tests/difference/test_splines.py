"""Cloud and skies that no polynomial follows, and the sources that must outlast their removal."""

import numpy as np
import pytest

from astropy_dia import subtract

from ..fields import catalogue, gaussians, observe, star_pair, worst_star

SHAPE = (320, 320)
Y, X = np.indices(SHAPE)
#: The noise of the target's sky, in adu.
SKY_NOISE = np.sqrt(400 / 2 + 16)
FRINGES = 25 * np.sin(2 * np.pi * (0.8 * X + 0.6 * Y + 12 * np.sin(Y / 50)) / 70)


def sky_error(result, added):
    """The rms error of the background, in units of the noise."""
    error = result.background - (400 - 0.8 * 250 + added)
    return np.sqrt(np.mean(error[~result.difference.mask] ** 2)) / SKY_NOISE


def transparency(x, y):
    patches = (90, 100, 0.25), (230, 220, 0.2), (250, 70, -0.1)
    return 0.8 - sum(d * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 2 / 45**2) for a, b, d in patches)


@pytest.fixture(scope="module")
def cloudy():
    x, y, flux = catalogue(SHAPE, 500)
    light = gaussians(SHAPE, x, y, flux, 4) + gaussians(SHAPE, [95.3], [104.6], 3e4, 4)
    return observe(light * transparency(X, Y), 1), observe(gaussians(SHAPE, x, y, flux, 3), 2, 16)


def test_patchy_cloud_is_followed(cloudy):
    result = subtract(*cloudy)
    assert "scale" in result.choices["splines"]
    assert np.std(result.scale / transparency(X, Y)) < 0.01
    row = result.photometry([(95.3, 104.6)])[0]
    assert row["flux"].value == pytest.approx(3e4, rel=0.04)
    assert row["flags"] == 0


@pytest.mark.filterwarnings("ignore:Poor subtraction")
@pytest.mark.parametrize(
    "options", [{"spatial": "polynomial"}, {"scale_degree": 4, "background_degree": 2}], ids=str
)
def test_polynomials_stay_the_papers(cloudy, options):
    result = subtract(*cloudy, **options)
    assert not result.choices["splines"]
    eta, xi = (X - (SHAPE[1] - 1) / 2) / SHAPE[1], (Y - (SHAPE[0] - 1) / 2) / SHAPE[0]

    def terms(name):
        degree = result.choices[f"{name}_degree"]
        return np.dstack([eta ** (k - n) * xi**n for k in range(degree + 1) for n in range(k + 1)])

    scale, sky = terms("scale"), terms("background")
    assert result.choices["scale_degree"] >= 2
    np.testing.assert_allclose(result.scale, scale @ result.coefficients[: scale.shape[2]], 1e-5)
    np.testing.assert_allclose(result.background, sky @ result.coefficients[-sky.shape[2] :], 1e-4)


def test_fringes_are_removed_and_faint_sources_survive():
    x, y = np.mgrid[40:300:60, 40:300:60].reshape(2, -1) + 0.3
    flux = 1100  # about 8 sigma
    faint = gaussians(SHAPE, x, y, 0.8 * flux, 4)
    result = subtract(*star_pair(SHAPE, 200, extra=FRINGES + faint))
    assert sky_error(result, FRINGES) < 0.2
    assert result.choices["noise_factor"] == 1
    table = result.photometry(np.c_[x, y])
    assert np.median(table["flux"].value) == pytest.approx(flux, rel=0.08)
    # The errors are the photons', and are not widened to cover the fringes.
    photon_limit = SKY_NOISE * np.sqrt(4 * np.pi) * 4 / 2.355 / 0.8
    assert np.median(table["flux_err"].value) == pytest.approx(1.1 * photon_limit, rel=0.15)


@pytest.mark.parametrize("sky", [0, FRINGES], ids=["flat", "fringed"])
def test_an_extended_transient_survives(sky):
    echo = gaussians(SHAPE, [150], [170], 4e4, 16)
    result = subtract(*star_pair(SHAPE, 200, extra=sky + echo))
    kept = np.sum(result.difference.data * echo) / np.sum(echo**2)
    assert kept == pytest.approx(1, abs=0.1)


def test_amplifier_steps_are_removed_up_to_their_edges():
    steps = 20.0 * (X >= 160) - 12.0 * (Y >= 160)
    result = subtract(*star_pair(SHAPE, 200, extra=steps))
    assert result.choices["background_steps"] == 2
    assert sky_error(result, steps) < 0.05
    assert worst_star(result) < 5.5


def test_a_plain_field_gets_no_splines():
    result = subtract(*star_pair(SHAPE, 200))
    assert (result.choices["splines"], result.choices["background_steps"]) == ([], 0)
    assert sky_error(result, 0) < 0.02


@pytest.mark.filterwarnings("ignore:Poor subtraction")
def test_strong_fringes_do_not_bend_the_scale():
    rows, columns = np.indices((320, 320))
    fringes = 70 * np.sin((columns - rows / 3) / 6)
    result = subtract(*star_pair((320, 320), 250, extra=fringes))
    assert np.abs(result.scale / 0.8 - 1).max() < 0.02
