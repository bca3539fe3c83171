"""Where the noise comes from, and that the stated uncertainty is honest."""

import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty
from photutils.aperture import CircularAperture, aperture_photometry
from scipy import ndimage

from astropy_dia import DIAFitter, DIAWarning, InputError, NoiseModel, subtract

from ..fields import catalogue, gaussians, robust_std, scatter, star_pair

SHAPE = (256, 256)
GRID = np.mgrid[20:240:7.3, 20:240:7.3].reshape(2, -1).T


def assert_honest(result):
    """Pixels, blank positions and stars all scatter as their errors say."""
    assert scatter(result) == pytest.approx(1, abs=0.07)
    assert robust_std(result.photometry(GRID)["snr"]) == pytest.approx(1, abs=0.13)
    bright = (result.model > np.quantile(result.model, 0.99)) & ~result.difference.mask
    assert robust_std(result.normalized[bright]) == pytest.approx(1, abs=0.25)


def true_uncertainty(image):
    gain = image.meta["GAIN"]
    return StdDevUncertainty(np.sqrt(image.data / gain + (image.meta["RDNOISE"] / gain) ** 2))


@pytest.mark.parametrize("source", ["caller", "uncertainty", "header", "pixels"])
def test_order_of_sources(source):
    target, reference = star_pair(SHAPE, 200)
    noise = (
        NoiseModel(gain=2 * u.electron / u.adu, read_noise=4 * u.adu)
        if source == "caller"
        else None
    )
    if source in ("caller", "uncertainty"):
        target.uncertainty = true_uncertainty(target)
    if source == "pixels":
        target.meta, reference.meta = {}, {}
    result = DIAFitter().fit(target, reference, target_noise=noise)
    assert result.choices["target_noise"] == source
    assert_honest(result)


@pytest.mark.parametrize("fault", ["gain", "tiny uncertainty", "zero uncertainty", "weight scale"])
def test_incredible_noise_warns_and_is_corrected(fault):
    target, reference = star_pair(SHAPE, 200)
    if fault == "gain":
        target.meta["GAIN"] = 0.3
    elif fault == "weight scale":
        target.uncertainty, target.meta = StdDevUncertainty(np.ones(SHAPE)), {}
    else:
        target.uncertainty = StdDevUncertainty(target.data * (0.001 if "tiny" in fault else 0))
    with pytest.warns(DIAWarning, match="noise|uncertainty"):
        result = DIAFitter().fit(target, reference)
    assert_honest(result)


def test_a_callers_noise_is_left_alone_with_a_warning():
    target, reference = star_pair(SHAPE, 200)
    with pytest.warns(DIAWarning, match="left as the NoiseModel gives it"):
        result = DIAFitter().fit(target, reference, target_noise=NoiseModel(gain=12, read_noise=48))
    assert result.choices["noise_factor"] == 1
    stated = np.sqrt(16 + result.model / 12)
    assert np.median(result.difference.uncertainty.array / stated) == pytest.approx(1, abs=0.02)
    assert result.quality["noise_ratio"] == pytest.approx(np.sqrt(216 / (16 + 400 / 12)), rel=0.03)


@pytest.mark.parametrize("kind", ["sky-subtracted", "calibrated", "resampled", "uneven depth"])
def test_processed_images(kind):
    images = star_pair(SHAPE, 200, frames=2)
    for seed, image in enumerate(images):
        if kind == "uneven depth":
            image.data[:, 128:] += (
                np.random.default_rng(seed).normal(0, 25, (256, 128)).astype("f4")
            )
            image.meta = {}
        else:
            image.data -= np.median(image.data)
        if kind == "calibrated":
            image.data *= 3e-4
        if kind == "resampled":
            image.data, image.meta = ndimage.shift(image.data, 0.4, order=1, mode="mirror"), {}
    result = DIAFitter().fit(*images)
    assert_honest(result)
    for half in np.s_[10:-10, 10:90], np.s_[10:-10, 170:-10]:
        assert robust_std(result.normalized[half]) == pytest.approx(1, abs=0.1)


def test_a_transient_brings_its_own_photon_noise():
    source = gaussians(SHAPE, [100], [120], 2e5, 4)
    result = DIAFitter().fit(*star_pair(SHAPE, 200, extra=source))
    expected = np.sqrt((source + result.model) / 2 + 16)
    core = np.s_[117:124, 97:104]
    np.testing.assert_allclose(result.difference.uncertainty.array[core], expected[core], rtol=0.05)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:(ccdproc|numpy|astropy)\\.")
def test_ccdproc_chain():
    """Raw frames through bias, flat, gain, cosmic rays and combine, to photometry."""
    rng, stars = np.random.default_rng(0), catalogue(SHAPE, 150, brightest=1e5)
    response = 1 + 0.1 * np.cos(np.arange(256) / 60) + rng.normal(0, 0.01, SHAPE)
    response /= response.mean()
    gain, read_noise = 2 * u.electron / u.adu, 8 * u.electron

    def raw(light):
        counts = (rng.poisson(light * response * 2) + rng.normal(0, 8, SHAPE)) / 2 + 1000
        return CCDData(np.rint(counts).astype("u2"), unit="adu", meta={"GAIN": 2.0, "RDNOISE": 8.0})

    bias = ccdproc.combine([raw(0) for _ in range(15)], dtype=float)
    flat = ccdproc.combine([ccdproc.subtract_bias(raw(3e4), bias) for _ in range(9)])

    def reduced(light):
        frame = raw(light + 400)
        frame.data[*rng.integers(0, 256, (2, 20))] += 9000
        frame = ccdproc.subtract_bias(frame, bias)
        frame = ccdproc.gain_correct(ccdproc.create_deviation(frame, gain, read_noise), gain)
        return ccdproc.cosmicray_lacosmic(
            ccdproc.flat_correct(frame, flat), readnoise=8, gain=1, objlim=10
        )

    reference = ccdproc.combine([reduced(gaussians(SHAPE, *stars, 3)) for _ in range(3)])
    target = reduced(
        0.8 * (gaussians(SHAPE, *stars, 4) + gaussians(SHAPE, [130.4], [60.2], 15_000, 4))
    )
    with pytest.warns(DIAWarning, match="reference's uncertainty"):
        result = subtract(target, reference)
    assert (result.choices["target_noise"], result.difference.unit) == ("uncertainty", u.electron)
    assert_honest(result)
    row = result.photometry([(130.4, 60.2)])[0]
    assert abs(row["flux"] - 30_000 * u.electron) < 3 * row["flux_err"]
    aperture = aperture_photometry(result.difference, CircularAperture((130.4, 60.2), 8))[0]
    assert abs(aperture["aperture_sum"] - 24_000 * u.electron) < 3 * aperture["aperture_sum_err"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain"),
        ({"gain": 2 * u.m}, "electron/adu"),
        ({"read_noise": -1}, "read_noise"),
        ({"read_noise": 1 * u.s}, "electron or adu"),
    ],
)
def test_bad_noise_models(options, message):
    with pytest.raises(InputError, match=message):
        NoiseModel(**{"gain": 1, "read_noise": 1} | options)
