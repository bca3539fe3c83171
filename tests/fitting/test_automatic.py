"""The automatic choices, on fields with known truth."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from astropy_dia import BasisSet, DIAFitter, DIAWarning, PixelFlag, datasets, subtract

from ..fields import catalogue, gaussians, observe, scatter, star_pair, worst_star

SHAPE = (200, 200)


def assert_clean(result, scale=0.8, tolerance=0.004):
    assert result.quality["scale"] == pytest.approx(scale, rel=tolerance)
    assert scatter(result) == pytest.approx(1, abs=0.06)
    assert worst_star(result) < 5.5


@pytest.mark.parametrize(
    ("target_fwhm", "reference_fwhm", "convolved", "blurred"),
    [
        (4.5, 3, "reference", False),
        (3, 4.5, "target", False),
        (3.2, 3.25, "reference", False),
        ((5, 2.8), (3, 4), "reference", True),
        ((8, 3.2), 3, "reference", False),
        (1.9, 1.5, "reference", True),
        (11, 8, "reference", False),
        (9, 3, "reference", False),
    ],
)
def test_seeing(target_fwhm, reference_fwhm, convolved, blurred):
    result = DIAFitter().fit(*star_pair(target_fwhm=target_fwhm, reference_fwhm=reference_fwhm))
    assert (result.choices["convolve"], result.choices["preblur"]) == (convolved, blurred)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.005)
    assert scatter(result) == pytest.approx(1, abs=0.06)
    assert result.quality["star_residual"] < 0.03
    assert np.median(result.background) == pytest.approx(400 - 0.8 * 250, abs=2)


def test_degrees_follow_the_data():
    still = DIAFitter().fit(*star_pair())
    assert (still.choices["scale_degree"], still.choices["shape_degree"]) == (0, 0)
    pair = datasets.simulate_pair(cloud=0.3)
    cloudy = DIAFitter().fit(pair.target, pair.reference)
    assert cloudy.choices["scale_degree"] == 2
    assert cloudy.choices["shape_degree"] >= 1
    assert np.std(cloudy.scale / pair.scale) < 0.02 * np.ptp(pair.scale)
    stamps = cloudy.check_stamps()
    assert np.isfinite(stamps["scale"]).sum() >= 8
    assert np.nanmedian(np.abs(stamps["scale"] - stamps["model_scale"]) / stamps["scale_err"]) < 1.5
    assert np.nanmedian(np.abs(stamps["background"] - stamps["model_background"]).value) < 6


def test_telescope_jump():
    x, y, flux = catalogue((300, 300), 300)
    light = gaussians((300, 300), x, y, flux, 3.5) + gaussians(
        (300, 300), x + 24, y - 15, 0.05 * flux, 3.5
    )
    result = DIAFitter().fit(
        observe(light, 1), observe(gaussians((300, 300), x, y, flux, 3), 2, 16)
    )
    kernel = result.kernel_at(150, 150)
    centre = len(kernel) // 2
    assert kernel[centre - 20 : centre - 9, centre + 19 : centre + 30].sum() == pytest.approx(
        0.05, abs=0.004
    )
    assert result.quality["scale"] == pytest.approx(1.05, rel=0.005)


@pytest.mark.parametrize("where", [0, 1], ids=["target", "reference"])
def test_artefacts_do_not_pull_the_fit(where):
    images, rng = star_pair(), np.random.default_rng(5)
    clean = DIAFitter().fit(*images)
    y, x = np.indices(SHAPE)
    dirt = 300 * np.exp(-0.5 * ((y - 0.4 * x - 50) / 2) ** 2)
    dirt[*rng.integers(0, 200, (2, 60))] = rng.uniform(500, 30_000, 60)
    dirt[120:170, 33] = 20_000
    images[where].data += dirt.astype("f4")
    result = DIAFitter().fit(*images)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.004)
    away = ~ndimage.binary_dilation(dirt > 1, iterations=7) & ~result.difference.mask
    assert np.std((result.normalized - clean.normalized)[away]) < 0.15


@pytest.mark.parametrize("change", [-0.3, 0.1, 2])
def test_the_brightest_of_few_stars_may_vary(change):
    x, y, flux = catalogue(SHAPE, 14, seed=3, brightest=6e4)
    x[0], y[0], flux[0] = 90.2, 110.7, 1.5e5
    reference = observe(gaussians(SHAPE, x, y, flux + 2e4, 3), 1, 16)
    flux[0] += change * 1.7e5
    result = DIAFitter().fit(observe(0.8 * gaussians(SHAPE, x, y, flux + 2e4, 4), 2), reference)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.01)
    assert result.photometry([(90.2, 110.7)])["flux"].value[0] == pytest.approx(
        change * 1.7e5, rel=0.08
    )
    assert result.flags[111, 90] == PixelFlag.REJECTED


def test_noise_in_the_convolved_image_biases_nothing():
    scales = [
        DIAFitter().fit(*star_pair(target_fwhm=3.3, frames=0.3, seed=seed)).quality["scale"]
        for seed in range(6)
    ]
    assert np.mean(scales) == pytest.approx(0.8, rel=0.003)


def test_one_bad_reference_pixel_masks_little():
    target, reference = star_pair()
    clean = DIAFitter().fit(target, reference)
    reference.data[100, 100], reference.data[:, 60] = np.nan, np.inf
    result = DIAFitter().fit(target, reference)
    assert result.flags[100, 100] & PixelFlag.BAD_REFERENCE
    assert result.difference.mask[90:111, 90:111].sum() <= 9
    assert result.difference.mask[20:-20, 50:71].mean() < 0.12
    assert np.abs(result.normalized - clean.normalized)[~result.difference.mask].max() < 1.5


def test_a_star_under_the_reference_mask_is_masked_in_full():
    star = gaussians(SHAPE, [100], [100], 3e5, 3), gaussians(SHAPE, [100], [100], 2.4e5, 4)
    target, reference = star_pair(extra=star[1])
    reference.data += star[0].astype("f4")
    reference.mask = np.zeros(SHAPE, bool)
    reference.mask[97:104, 97:104] = True
    assert_clean(DIAFitter().fit(target, reference))


@pytest.mark.parametrize("stated", [None, 9000, 2000, 65_535])
def test_saturation_is_found_whatever_the_header_says(stated):
    x, y, flux = catalogue(SHAPE, 120, brightest=1e6)
    images = [
        observe(gaussians(SHAPE, x, y, flux * k, fwhm), seed)
        for k, fwhm, seed in ((0.8, 4, 1), (1, 3, 2))
    ]
    for image in images:
        image.data = image.data.clip(max=9000) / np.linspace(0.995, 1.005, 200, dtype="f4")
        image.meta |= {"SATURATE": stated} if stated else {}
    result = DIAFitter().fit(*images)
    assert result.choices["reference_saturation"] == pytest.approx(8800, rel=0.03)
    assert (result.flags[images[1].data > 8950] & PixelFlag.SATURATED).all()
    assert_clean(result)


@pytest.mark.parametrize("lone", [False, True], ids=["among its like", "far the brightest"])
def test_defocused_stars_are_not_taken_for_saturated(lone):
    disc = np.hypot(*np.ogrid[-6:7, -6:7]) <= 5.5
    stars = catalogue(SHAPE, 40, brightest=1e6)
    if lone:
        stars = np.c_[stars, [100.3, 90.8, 4e6]]
    images = [
        observe(ndimage.convolve(gaussians(SHAPE, *stars, fwhm), disc / disc.sum()), fwhm)
        for fwhm in (3, 2)
    ]
    assert not (DIAFitter().fit(*images).flags & PixelFlag.SATURATED).any()


@pytest.mark.parametrize("seed", [1, 3])
def test_rings_of_unlike_size_subtract_and_keep_their_noise(seed):
    shape, distance = (384, 384), np.hypot(*np.ogrid[-12:13, -12:13])
    stars, new = catalogue(shape, 40, seed, brightest=3e6), (190.3, 171.6, 1e5)

    def defocused(light, radius):
        ring = np.clip(radius + 0.5 - distance, 0, 1) * np.clip(distance - 0.3 * radius, 0, 1)
        return ndimage.convolve(light, ring / ring.sum())

    light = gaussians(shape, *stars, 2.2)
    glow = np.linspace(0, 40, shape[1])
    target = defocused(light + gaussians(shape, *np.transpose([new]), 2.2), 7.7) + glow
    result = subtract(observe(target, seed), observe(defocused(light, 7), seed + 10))
    assert result.choices["preblur"]
    # The blur makes the noise smooth, and a spline that followed it would lower it.
    assert not result.choices["splines"]
    assert result.quality["noise_ratio"] == pytest.approx(1, abs=0.12)
    (found,) = (candidates := result.detect())[candidates["flags"] == 0]
    assert found["flux"].value == pytest.approx(new[2], rel=0.05)


def test_sharpening_a_noisy_target_keeps_its_scale_and_its_noise():
    pair = datasets.simulate_pair(shape=(160, 160), stars=90, variables=0, target_fwhm=4.5)
    fitter = DIAFitter(convolve="target", scale_degree=0)
    with pytest.warns(DIAWarning, match="Poor subtraction"):
        result = fitter.fit(pair.target.data, pair.reference.data)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.05)
    assert result.quality["noise_ratio"] == pytest.approx(1, abs=0.1)


def test_zero_filled_areas_are_missing():
    target, reference = star_pair()
    target.data[:, 170:], reference.data[:30] = 0, 0
    result = DIAFitter().fit(target, reference)
    assert (result.flags[:, 170:] & PixelFlag.BAD_TARGET).all()
    assert (result.flags[:30] & PixelFlag.BAD_REFERENCE).all()
    assert_clean(result)


def test_preblur_widens_the_psf_and_keeps_the_flux():
    target, reference = star_pair(extra=gaussians(SHAPE, [70.3], [120.6], 16_000, 4))
    for basis in "auto", BasisSet.mixed(9, inner_radius=4):
        result = DIAFitter(basis, preblur=(3, 2.5)).fit(target, reference)
        assert scatter(result) == pytest.approx(1, abs=0.06)
        assert result.psf_at(70, 120)(70, 120) == pytest.approx(0.8825 / (16.46 + 9), rel=0.03)
        assert result.photometry([(70.3, 120.6)])["flux"].value[0] == pytest.approx(
            20_000, rel=0.04
        )


@pytest.mark.parametrize(
    "options",
    [
        {"pixels": "all"},
        {"regularization": 0},
        {"sigma_clip": None},
        {"max_iterations": 1},
        {"shape_degree": 2, "scale_degree": 1, "background_degree": 0},
        {"basis": BasisSet.gaussian(10)},
    ],
    ids=str,
)
def test_any_choice_can_be_overridden(options):
    result = subtract(*star_pair(), **options)
    assert_clean(result)
    for name in options.keys() & result.choices.keys():
        assert result.choices[name] == result.settings[name] == options[name]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"basis": BasisSet.delta(1)}, "too small"), ({"convolve": "target"}, "blurrier")],
)
def test_poor_subtraction_warns_with_its_cause(options, cause):
    with pytest.warns(DIAWarning) as caught:
        result = subtract(*star_pair(target_fwhm=3.8, reference_fwhm=2.5), **options)
    assert any("Poor subtraction" in str(w.message) and cause in str(w.message) for w in caught)
    assert caught[0].filename == __file__
    assert result.difference.meta["DIAPOOR"] is True
    assert "POOR" in result.summary()


def test_different_filters_warn():
    x, y, flux = catalogue(SHAPE, 120)
    colours = np.random.default_rng(1).lognormal(0, 0.2, 120)
    images = (
        observe(gaussians(SHAPE, x, y, flux * colours, 4), 1),
        observe(gaussians(SHAPE, x, y, flux, 3), 2),
    )
    with pytest.warns(DIAWarning, match="different filters"):
        subtract(*images)


def test_identical_images_give_nothing(pair):
    result = subtract(pair.target, pair.target)
    assert result.quality["scale"] == pytest.approx(1, abs=1e-4)
    assert np.abs(result.normalized[~result.difference.mask]).max() < 0.1
    assert len(result.detect()) == 0


def test_threads_change_nothing(pair):
    one, three = (DIAFitter(threads=n).fit(pair.target, pair.reference) for n in (1, 3))
    np.testing.assert_array_equal(one.difference.data, three.difference.data)


SMALL = star_pair(shape=(96, 120), count=50)


@given(
    exponent=st.integers(-20, 12),
    mantissa=st.floats(1, 9.9),
    dtype=st.sampled_from(["f4", ">f4", "f8"]),
)
def test_flux_units_do_not_matter(exponent, mantissa, dtype):
    def fit(factor, dtype):
        images = [CCDData((i.data.astype(float) * factor).astype(dtype), unit="Jy") for i in SMALL]
        return DIAFitter().fit(*images)

    factor = mantissa * 10.0**exponent
    scaled, plain = fit(factor, dtype), fit(1, "f8")
    assert scaled.quality["scale"] == pytest.approx(plain.quality["scale"], rel=1e-4)
    np.testing.assert_allclose(scaled.normalized, plain.normalized, atol=0.05)
    fluxes = [r.photometry([(50, 40)])["flux_err"].value[0] for r in (scaled, plain)]
    assert fluxes[0] / factor == pytest.approx(fluxes[1], rel=0.01)


@given(
    shape=st.tuples(st.integers(40, 130), st.integers(40, 130)),
    dtype=st.sampled_from(["u2", ">i4", "f4", "f8"]),
    masked=st.sampled_from([0, 0.001, 0.02]),
    seed=st.integers(0, 1000),
)
@pytest.mark.filterwarnings("ignore:Poor subtraction. the scale factor is uncertain")
def test_any_shape_dtype_and_mask_and_its_transpose(shape, dtype, masked, seed):
    rng, images = (
        np.random.default_rng(seed),
        star_pair(shape, max(np.prod(shape) // 250, 12), seed=seed),
    )
    for image in images:
        image.data, image.mask = np.rint(image.data).astype(dtype), rng.uniform(size=shape) < masked
        image.data.flags.writeable = image.mask.flags.writeable = False
    result = DIAFitter().fit(*images)
    turned = DIAFitter().fit(
        *(CCDData(i.data.T, unit="adu", mask=i.mask.T, meta=i.meta) for i in images)
    )
    difference = result.difference
    assert np.isfinite(difference.data).all()
    assert (difference.uncertainty.array > 0).all()
    assert difference.mask[images[0].mask | images[1].mask].all()
    assert abs(result.quality["scale"] - 0.8) < 5 * result.quality["scale_error"]
    assert np.std((turned.normalized.T - result.normalized)[~difference.mask]) < 0.03


def test_photon_starved_images_are_judged_poor():
    rng, stars = np.random.default_rng(0), catalogue(SHAPE, 60)
    images = [rng.poisson(0.05 * gaussians(SHAPE, *stars, fwhm) + 0.3) for fwhm in (4, 3)]
    with pytest.warns(DIAWarning, match="too few counts"):
        assert subtract(*images).quality["poor"]


@pytest.mark.parametrize(("target_fwhm", "reference_fwhm"), [(1.6, 2.3), (3, 4)])
def test_hot_pixels_in_the_convolved_image_leave_the_scale_alone(target_fwhm, reference_fwhm):
    target, reference = star_pair((300, 300), 130, target_fwhm, reference_fwhm, 8, seed=1)
    rng = np.random.default_rng(1)
    target.data[*rng.integers(0, 300, (2, 300))] += rng.uniform(900, 4500, 300)
    result = DIAFitter().fit(target, reference)
    assert result.choices["convolve"] == "target"
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.005)


@pytest.mark.parametrize("where", [0, 1], ids=["target", "reference"])
def test_dead_pixels_and_bad_lines_are_found(where):
    images, defects = star_pair(), np.zeros(SHAPE, bool)
    clean = DIAFitter().fit(*images).difference.mask
    data, dead = images[where].data, np.random.default_rng(0).integers(0, 200, (2, 50))
    data[40:, 77] += 300
    data[131] -= 120
    data[*dead] = 0
    defects[40:, 77] = defects[131] = defects[*dead] = True
    result = DIAFitter().fit(*images)
    assert result.difference.mask[defects].all()
    assert np.mean(result.difference.mask & ~clean & ~defects) < 0.02
    assert_clean(result)


def test_a_negative_star_is_no_dead_pixel():
    target, reference = star_pair(target_fwhm=2, reference_fwhm=1.8)
    target.data -= gaussians(SHAPE, [100], [100], [3000], 2).astype("f4")
    assert not DIAFitter().fit(target, reference).difference.mask[98:103, 98:103].any()


def test_an_unknown_gain_calls_for_no_blur():
    target, reference = star_pair()
    assert not DIAFitter().fit(target.data, reference.data).choices["preblur"]
