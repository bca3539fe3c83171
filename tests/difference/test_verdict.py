"""The verdict sees a bad subtraction, and does not cry wolf."""

import numpy as np
import pytest
from astropy.nddata import CCDData

from astropy_dia import DIAWarning, subtract

from ..fields import GAIN, catalogue, gaussians, observe, star_pair

SHAPE = (200, 200)


@pytest.mark.parametrize("stated", [True, False], ids=["header", "pixels"])
def test_a_bad_subtraction_is_judged_before_the_noise_absorbs_it(stated):
    """A pattern too fine for any background, of 2.4 times the noise's rms."""
    y, x = np.indices(SHAPE)
    target, reference = star_pair(extra=50 * np.sin((x + 0.6 * y) / 2.5))
    if not stated:
        target.meta, reference.meta = {}, {}
    with pytest.warns(DIAWarning):
        result = subtract(target, reference)
    assert result.quality["reduced_chi2"] > 3
    assert result.quality["robust_std"] > 2
    assert result.quality["poor"]
    assert result.choices["noise_factor"] == pytest.approx(2.6, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_frames_of_equal_depth_are_good(seed):
    """Most stars are faint, so that those which the reference shows best have its noise added."""
    x, y, flux = catalogue(SHAPE, 400, seed, brightest=2e6)
    images = [observe(gaussians(SHAPE, x, y, flux / 10, w), seed + w) for w in (4, 3)]
    quality = subtract(*images).quality
    assert not quality["poor"]
    assert quality["flux_trend"] < 0.03
    assert quality["reduced_chi2"] == pytest.approx(1, abs=0.06)
    assert quality["scale"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_photon_noise_of_faint_stars_is_no_misfit_when_the_gain_is_unknown(seed):
    rng = np.random.default_rng(seed)
    stars = *rng.uniform(10, 190, (2, 25)), rng.uniform(3000, 10_000, 25)
    images = [observe(gaussians(SHAPE, *stars, w), seed + 10 * w, sky=150) for w in (4, 3)]
    result = subtract(*(image.data for image in images))
    assert not result.quality["poor"]
    assert result.choices["target_gain"] == pytest.approx(GAIN, rel=0.4)


@pytest.mark.parametrize("step", [1, 16], ids=["as read", "shifted to 16 bits"])
def test_a_12_bit_camera_on_a_bias_level_is_good(step):
    rng, (x, y, flux) = np.random.default_rng(0), catalogue(SHAPE, 120)
    images = []
    for fwhm in 4, 3:
        electrons = rng.poisson(gaussians(SHAPE, x, y, flux / 2, fwhm) + 55)
        counts = np.rint((electrons + rng.normal(0, 3, SHAPE)) / 4 + 240)  # 2 adu of sky noise
        images.append(CCDData((counts.clip(0, 4095) * step).astype("u2"), unit="adu"))
    quality = subtract(*images).quality
    assert not quality["poor"]
    assert quality["scale"] == pytest.approx(1, abs=0.005)


def test_a_non_linear_detector_is_poor():
    x, y, flux = catalogue(SHAPE, 120)
    target = observe(gaussians(SHAPE, x, y, flux * (flux / 1e4) ** -0.06, 4), 1)
    with pytest.warns(DIAWarning, match="non-linear"):
        quality = subtract(target, observe(gaussians(SHAPE, x, y, flux, 3), 2, 16)).quality
    assert quality["poor"]
    assert quality["flux_trend"] > 0.05
