"""A Quantity does what its number would, and one of the wrong kind is refused."""

import inspect

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData

from astropy_dia import BasisSet, DIAFitter, InputError, NoiseModel, datasets, subtract
from astropy_dia.fitting.options import FitterOptions

from .fields import star_pair

SMALL = {"shape": (40, 50), "stars": 12, "variables": 1}


@pytest.mark.parametrize(
    "make",
    [
        lambda unit: BasisSet.delta(2 * unit),
        lambda unit: BasisSet.mixed(9 * unit, inner_radius=(2, 5) * unit, bin_size=(3, 5) * unit),
        lambda unit: BasisSet.gaussian(
            5 * unit, sigmas=[1 * unit, (2, 3) * unit], degrees=[1, 0], center=(0.5, 0) * unit
        ),
    ],
)
def test_bases(make):
    np.testing.assert_array_equal(make(u.pix).kernels, make(np.array(1)).kernels)
    with pytest.raises(InputError, match="must be in pixels"):
        make(u.arcsec)


def test_simulations():
    plain = datasets.simulate_pair(**SMALL, target_fwhm=5, brightest=3000)
    given = datasets.simulate_pair(
        **SMALL, target_fwhm=2 * u.arcsec, reference_fwhm=3 * u.pix, brightest=6000 * u.electron
    )
    np.testing.assert_array_equal(given.target.data, plain.target.data)
    plain = datasets.simulate_series(**SMALL, frames=2, fwhm=(2.5, 5), drift=3)
    given = datasets.simulate_series(**SMALL, frames=2, fwhm=(1, 2) * u.arcsec, drift=3 * u.pix)
    np.testing.assert_array_equal(given.images[1].data, plain.images[1].data)
    for wrong in {"brightest": 1 * u.Jy}, {"target_fwhm": 1 * u.m}, {"reference_fwhm": 0}:
        with pytest.raises(InputError, match=next(iter(wrong))):
            datasets.simulate_pair(**SMALL, **wrong)


def test_kernel_at(result):
    np.testing.assert_array_equal(result.kernel_at(9 * u.pix, 70 * u.pix), result.kernel_at(9, 70))
    with pytest.raises(InputError, match="x must be in pixels"):
        result.kernel_at(150 * u.deg, 2 * u.deg)


@pytest.mark.parametrize(
    ("unit", "gain", "read_noise"),
    [
        ("adu", 2, 40),
        ("adu", 2 * u.electron / u.adu, 20 * u.adu),
        ("mJy", 2000 * u.electron / u.Jy, 20_000 * u.uJy),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The residuals scatter")
def test_noise_models(unit, gain, read_noise):
    images = (CCDData(image.data, unit=unit) for image in star_pair((80, 80), 30))
    noise = NoiseModel(gain=gain, read_noise=read_noise)
    result = subtract(*images, target_noise=noise, reference_noise=NoiseModel.noiseless())
    ratio = result.difference.uncertainty.array / np.sqrt(20**2 + result.model / 2)
    assert np.median(ratio) == pytest.approx(1, abs=0.002)


def test_preblur():
    images = star_pair((80, 80), 30)
    plain, given = (subtract(*images, preblur=(2, 1.5) * unit) for unit in (np.array(1), u.pix))
    np.testing.assert_array_equal(given.difference.data, plain.difference.data)


def test_the_typed_options_are_the_fitters():
    assert set(FitterOptions.__annotations__) == set(inspect.signature(DIAFitter).parameters)
