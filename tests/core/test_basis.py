import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import Gaussian2DKernel
from scipy import integrate

from astropy_dia import BasisSet, InputError
from astropy_dia.core.arrays import distances
from astropy_dia.core.convolution import convolve_patches
from astropy_dia.core.pyramid import Pyramid

RINGS = [(distances(6) > 2.5) & (distances(6) < 5), (distances(6) > 4) & (distances(6) < 6.5)]


@pytest.mark.parametrize(
    ("basis", "count"),
    [
        (BasisSet.gaussian(10), 53),
        (BasisSet.delta(7), 177),
        (BasisSet.delta(10), 349),
        (BasisSet.delta(13), 577),
        (BasisSet.delta(3, shape="square"), 49),
        (BasisSet.delta(1, shape=[[1, 0, 0], [0, 0, 1], [0, 1, 0]]), 3),
        (BasisSet.delta(0), 1),
        (BasisSet.mixed(13, inner_radius=7), 233),
        (BasisSet.mixed(20, inner_radius=(5, 11), bin_size=(3, 5)), 177),
        (BasisSet.mixed(6, inner_radius=2, pixel_sets=RINGS), 23),
        (BasisSet([[[1, 0, -1]], Gaussian2DKernel(1), np.ones((3, 3))]), 3),
    ],
    ids=repr,
)
def test_counts_and_sums(basis, count):
    assert len(basis) == count
    np.testing.assert_allclose(basis.kernels.sum((1, 2)), np.eye(count)[0], atol=1e-10)


def test_gaussians_are_integrated_over_pixels():
    basis = BasisSet.gaussian(
        4, sigmas=[(0.5, 1.0)], degrees=[0], angle=30 * u.deg, center=(0.4, -0.3)
    )

    def profile(y, x):
        dx, dy, cos, sin = x - 0.4, y + 0.3, np.sqrt(0.75), 0.5
        return np.exp(-(((dx * cos + dy * sin) / 0.5) ** 2 + (dy * cos - dx * sin) ** 2) / 2)

    total = integrate.dblquad(profile, -4.5, 4.5, -4.5, 4.5)[0]
    for x, y in (0, 0), (1, 0), (-1, 1):
        expected = integrate.dblquad(profile, x - 0.5, x + 0.5, y - 0.5, y + 0.5)[0] / total
        assert basis.kernels[0, 4 + y, 4 + x] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: BasisSet([np.eye(3), np.ones((3, 3)), 1 + 2 * np.eye(3)]),
            "degenerate: function 2",
        ),
        (lambda: BasisSet([np.eye(3), np.zeros((3, 3))]), "degenerate: function 1"),
        (lambda: BasisSet.gaussian(2), "degenerate"),
        (lambda: BasisSet.mixed(6, inner_radius=2, pixel_sets=[np.ones((3, 3))]), "degenerate"),
        (lambda: BasisSet.mixed(3, inner_radius=2, pixel_sets=RINGS), "beyond radius"),
        (lambda: BasisSet([[[1, 0, -1]]]), "sums to zero"),
        (lambda: BasisSet([np.ones((2, 2))]), "odd sides"),
        (lambda: BasisSet([[[np.nan]]]), "NaN"),
        (lambda: BasisSet([]), "0 functions"),
        (lambda: BasisSet(5), "sequence"),
        (lambda: BasisSet.delta(10**6), "0 to 100"),
        (lambda: BasisSet.delta(90), "limits"),
        (lambda: BasisSet.delta(2.5), "whole number"),
        (lambda: BasisSet.delta(2, shape="oval"), "circle"),
        (lambda: BasisSet.delta(2, shape=np.ones((3, 3))), "5 by 5"),
        (lambda: BasisSet.mixed(9, inner_radius=3, bin_size=2), "odd"),
        (lambda: BasisSet.gaussian(9, sigmas=[1], degrees=[1, 2]), "one length"),
        (lambda: BasisSet.gaussian(9, sigmas=[-1], degrees=[1]), "positive"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("extras", [(), [(1, i, j) for i in range(4, 10) for j in range(-3, 3)]])
def test_pyramid_is_independent_and_its_shortcut_is_exact(extras):
    pyramid = Pyramid((3.6, 3.6, 3.3), frozenset(extras))
    assert len(BasisSet(pyramid.kernels)) == len(pyramid.nodes)
    patches = np.random.default_rng(0).normal(size=(3, *[8 + 2 * pyramid.radius] * 2))
    expected = convolve_patches(patches, pyramid.kernels)
    np.testing.assert_allclose(pyramid.basis_images(patches), expected, atol=1e-12)
