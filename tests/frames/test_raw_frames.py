"""Defects, sampling and alignment of frames that come straight from a telescope."""

import numpy as np
import pytest

from astropy_dia import AlignmentError, PixelFlag, align, subtract

from ..fields import catalogue, gaussians, observe, scatter, star_pair, worst_star

SHAPE = (200, 200)


@pytest.mark.parametrize("angle", [0, 3], ids=["shifted", "resampled"])
def test_a_references_defects_move_with_it_and_leave_no_blobs(angle):
    def moved(x, y):
        turned = (x + 1j * y) * np.exp(1j * np.radians(angle)) + 11.4 - 6.3j
        return turned.real, turned.imag

    (x, y, flux), rng = catalogue(SHAPE, 120), np.random.default_rng(0)
    target = observe(0.8 * gaussians(SHAPE, x, y, flux, 4), 1)
    reference = observe(gaussians(SHAPE, *moved(x, y), flux, 3), 2, 4)
    hot = rng.integers(30, 170, (2, 60))
    columns, rows = np.rint(moved(*hot)).astype(int)
    reference.data[rows, columns] += rng.uniform(2e3, 2e4, 60)
    for column, row in rng.integers(20, 180, (8, 2)):  # the tracks of cosmic rays
        reference.data[row + np.arange(5), column + np.arange(5) // 2] += rng.uniform(2e3, 6e3, 5)
    reference.data[:, 77] += 900
    result = subtract(target, reference)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.005)
    assert worst_star(result) < 5.5
    assert result.difference.mask[20:-20, 20:-20].mean() < 0.05
    flagged = (result.flags & PixelFlag.DEFECT) > 0
    assert np.mean([flagged[j - 1 : j + 2, i - 1 : i + 2].any() for i, j in hot.T]) > 0.9


def test_a_much_finer_template_is_not_aliased():
    """Sampled without averaging, each star's flux would depend on where it fell in a pixel."""
    zoom, shape = 4, (130, 130)
    x, y, flux = catalogue(shape, 70)
    target = observe(0.8 * gaussians(shape, x, y, flux, 3), 1)
    fine = gaussians((520, 520), zoom * x + 1.5, zoom * y + 1.5, flux, 2.5)
    result = subtract(target, observe(fine, 2, 16, sky=15))
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.01)
    assert scatter(result) == pytest.approx(1, abs=0.07)
    assert worst_star(result) < 5.5


def test_a_chance_triangle_does_not_join_two_fields():
    """Two fields share a triangle of bright stars, by which any fit would join them exactly."""
    triangle = np.array([[50, 140, 90], [60, 75, 150], [3e5, 2.5e5, 2e5]])
    images = []
    for seed in range(2):
        others = catalogue(SHAPE, 60, seed, brightest=5e4)
        stars = np.c_[triangle + seed * np.array([[17], [-9], [0]]), others]
        images.append(observe(gaussians(SHAPE, *stars, 3.5), seed))
    with pytest.raises(AlignmentError, match="same field") as caught:
        subtract(*images)
    assert "subtract" not in str(caught.value)


def test_distortion_is_followed_between_the_stars():
    """Judged on stars that only the reference shows, which cannot have shaped the alignment."""

    def distorted(x, y):
        return x + 4 + 2e-4 * (y - 100) ** 2, y - 3 + 2e-4 * (x - 100) * (y - 100)

    x, y, flux = catalogue(SHAPE, 150)
    probes = np.mgrid[30:190:35, 30:190:35].reshape(2, -1) + 0.25
    probes = probes[:, np.hypot(x - probes[0, :, None], y - probes[1, :, None]).min(1) > 9]
    light = gaussians(SHAPE, *distorted(x, y), flux, 3)
    light += gaussians(SHAPE, *distorted(*probes), 2e4, 3)
    moved = align(observe(light, 2, 16), observe(gaussians(SHAPE, x, y, flux, 4), 1)).data - 400
    assert probes.shape[1] >= 5
    offsets = []
    for place in probes.T:
        weighted = moved * gaussians(SHAPE, *place, 1, 3)
        centre = [np.average(axis, weights=weighted) for axis in np.indices(SHAPE)[::-1]]
        offsets.append(2 * (centre - place))  # a weight as wide as the star halves any offset
    assert np.sqrt(np.mean(np.square(offsets))) < 0.1  # a linear map would leave 0.4 pixels


@pytest.mark.parametrize("fwhm", [(4, 3), (3, 4)], ids=["reference convolved", "target convolved"])
def test_every_pixel_flag_marks_its_own_cause(fwhm):
    images = star_pair(SHAPE, 60, *fwhm, extra=gaussians(SHAPE, [60], [140], 3e4, fwhm[0]))
    for image, width, scale in zip(images, fwhm, (0.8, 1), strict=True):
        light = gaussians(SHAPE, [140, 100], [60, 100], scale * np.array([2e6, 2e5]), width)
        image.data = np.minimum(image.data + light, 5e4).astype("f4")
        image.meta["SATURATE"], image.mask = 5e4, np.zeros(SHAPE, bool)
    target, reference = images
    target.mask[30, 40], reference.data[40, 30] = True, np.nan
    target.data[170, 150] += 9000
    reference.data[150, 170] += 9000
    images[np.argmin(fwhm)].mask[97:104, 97:104] = True
    result = subtract(target, reference)
    expected = {
        (30, 40): PixelFlag.BAD_TARGET,
        (40, 30): PixelFlag.BAD_REFERENCE,
        (60, 140): PixelFlag.SATURATED,
        (0, 100): PixelFlag.EDGE,
        (140, 60): PixelFlag.REJECTED,
        (170, 150): PixelFlag.DEFECT,
        (150, 170): PixelFlag.DEFECT,
    }
    assert {*expected.values(), PixelFlag.NEAR_BAD} == set(PixelFlag)
    # The kernel would have carried the masked star's light to the pixels around it.
    around, inner = result.flags[95:106, 95:106], np.pad(np.ones((9, 9), bool), 1)
    assert np.mean(around[~inner] == PixelFlag.NEAR_BAD) > 0.5
    assert {place: PixelFlag(int(result.flags[place])) for place in expected} == expected
    np.testing.assert_array_equal(
        result.difference.mask, (result.flags & ~np.uint8(PixelFlag.REJECTED)) > 0
    )
    masked = np.argwhere(result.difference.mask[10:-10, 10:-10]) + 10
    reach = result.choices["kernel_radius"] + 4  # from the rim of a saturated core or of the mask
    assert np.abs(masked[:, None] - [*expected, (100, 100)]).max(2).min(1).max() <= reach
