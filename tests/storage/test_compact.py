"""Compact files, against the whole results that they were cut from."""

import numpy as np
import pytest
from astropy.nddata import CCDData

from astropy_dia import DIAResult, InputError, datasets, read_image, subtract


@pytest.fixture(scope="module", params=[4.2, 2.5], ids=["reference", "target"])
def saved(request, tmp_path_factory):
    pair = datasets.simulate_pair(
        shape=(512, 512), stars=600, target_fwhm=request.param, reference_fwhm=3.2
    )
    result, path = subtract(pair.target, pair.reference), tmp_path_factory.mktemp("c") / "c.fits"
    result.write(path, compact=True)
    return pair, result, path


def test_it_is_smaller_than_a_16_bit_input(saved):
    assert saved[2].stat().st_size < 2 * 512**2


def test_the_loss_is_as_stated(saved):
    _, whole, path = saved
    sigma = whole.difference.uncertainty.array
    images = DIAResult.read(path).difference, read_image(path), CCDData.read(path, hdu="DIFFERENCE")
    for image in images:
        loss = (image.data - whole.difference.data) / sigma
        assert np.hypot(1, loss.std()) < 1.003
        assert abs(loss.mean()) < 1e-3
        assert np.median(abs(image.uncertainty.array / sigma - 1)) < 0.01
        np.testing.assert_array_equal(image.mask, whole.difference.mask)
        assert image.wcs.has_celestial


def test_it_measures_as_the_whole_result_does(saved):
    pair, whole, path = saved
    small = DIAResult.read(path)
    stars = np.argwhere(whole.model > np.quantile(whole.model, 0.999))[::10, ::-1]
    for places in pair.variables, stars:
        ours, theirs = small.photometry(places), whole.photometry(places)
        assert np.nanmax(abs(ours["flux"] - theirs["flux"]) / theirs["flux_err"]) < 0.4
        np.testing.assert_allclose(ours["flux_err"], theirs["flux_err"], rtol=0.1)
    clean = [np.sum(result.detect(threshold=7)["flags"] == 0) for result in (small, whole)]
    assert clean[0] == clean[1] > 0
    np.testing.assert_allclose(small.kernel_at(30, 400), whole.kernel_at(30, 400), atol=1e-6)
    np.testing.assert_allclose(small.background, whole.background, atol=1e-6)
    assert small.quality == whole.quality


def test_what_was_left_out_is_refused_by_name(saved):
    small = DIAResult.read(saved[2])
    for use in (
        lambda: small.model,
        lambda: small.covariance,
        lambda: small.inject([(9, 9)], 100),
        small.check_stamps,
        lambda: small.write("whole.fits"),
    ):
        with pytest.raises(InputError, match="compact=True"):
            use()
    small.write("again.fits", compact=True)
    assert len(DIAResult.read("again.fits").plot().axes) > 5
