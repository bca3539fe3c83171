from contextlib import nullcontext

import numpy as np
import pytest
from astropy.wcs import WCS

from astropy_dia import AlignmentError, DIAFitter, DIAWarning, NoiseModel, align, subtract
from astropy_dia.frames.matching import Matcher

from ..fields import catalogue, gaussians, observe, robust_std, scatter, star_pair, worst_star

SHAPE = (220, 260)
X, Y, FLUX = catalogue((900, 900), 1800)
X, Y = X - 320, Y - 340


def tangent(shape, matrix, shift=(0, 0)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [30, 40]
    wcs.wcs.crpix, wcs.wcs.cd = (
        (np.array(shape[::-1]) + 1) / 2 + shift,
        np.linalg.inv(matrix) * 1e-4,
    )
    return wcs


def views(angle=0, zoom=1, mirror=False, shift=(0, 0), shape=SHAPE, wcs_error=None):
    """A target, and a reference that sees the same stars turned, scaled and moved."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    matrix = zoom * np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if mirror else 1, 1])
    centred = np.array([X - (SHAPE[1] - 1) / 2, Y - (SHAPE[0] - 1) / 2])
    x, y = matrix @ centred + ((np.array(shape[::-1]) - 1) / 2 + shift)[:, None]
    target = observe(0.8 * gaussians(SHAPE, X, Y, FLUX, 5), 1)
    reference = observe(gaussians(shape, x, y, FLUX, 4 * zoom), 2, 4, sky=250)
    if wcs_error is not None:
        target.wcs, reference.wcs = (
            tangent(SHAPE, np.eye(2)),
            tangent(shape, matrix, np.add(shift, wcs_error)),
        )
    return target, reference


@pytest.mark.parametrize(
    ("geometry", "how"),
    [
        ({"shift": (26.3, -40.4)}, "shifted by (-26, 40)"),
        ({"shift": (170.2, 60)}, "shifted by (-170, -60)"),
        ({"shift": (7, 3), "wcs_error": (35, -20)}, "shifted by (-7, -3)"),
        ({"angle": 0.8}, "resampled by"),
        ({"angle": 180, "shift": (9, 4)}, "resampled by"),
        ({"angle": 37, "mirror": True}, "resampled by"),
        ({"angle": 100, "zoom": 0.7, "shape": (400, 400)}, "resampled by"),
        ({"zoom": 2, "shape": (400, 440)}, "resampled by"),
        ({"angle": 20, "zoom": 1.2, "wcs_error": (0, 0)}, "its WCS"),
        ({"angle": 20, "mirror": True, "wcs_error": (30, -45)}, "its WCS"),
        ({"angle": 20, "wcs_error": (3000, 0)}, "resampled by"),
    ],
    ids=str,
)
def test_geometries(geometry, how):
    wrong = any(geometry.get("wcs_error", ()))
    with pytest.warns(DIAWarning, match="WCSs disagree") if wrong else nullcontext():
        result = subtract(*views(**geometry))
    assert how in result.choices["alignment"]
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.006)
    assert scatter(result) == pytest.approx(1, abs=0.06)
    assert worst_star(result) < 5.5


def test_a_shift_keeps_pixels_and_masks_what_is_missing():
    target, reference = views(shift=(26.3, -40.4), wcs_error=(0, 0))
    aligned = align(reference, target)
    np.testing.assert_array_equal(aligned.data[40:, :-26], reference.data[:-40, 26:])
    assert aligned.mask.sum() == 220 * 260 - 180 * 234
    assert aligned.wcs is target.wcs
    assert DIAFitter().fit(target, aligned).choices["reference_noise"] == "header"


@pytest.mark.parametrize("zoom", [0.7, 1, 2])
def test_resampling_carries_flux_mask_and_variance(zoom):
    target, reference = views(angle=30, zoom=zoom, shape=(int(360 * zoom),) * 2)
    centre = len(reference.data) // 2
    reference.data[centre - 2 : centre + 2, centre - 2 : centre + 2] = np.nan
    aligned = align(reference, target)
    assert aligned.mask[110, 130]
    assert aligned.mask.sum() < 120
    truth = gaussians(SHAPE, X, Y, FLUX, 4) + 250 * zoom**2
    assert (aligned.data - np.mean(aligned.data[truth < 250 * zoom**2 + 0.01]))[
        ~aligned.mask
    ].sum() == pytest.approx((truth - 250 * zoom**2)[~aligned.mask].sum(), rel=0.005)
    sums, variances, peaks = (
        f(a.reshape(22, 10, 26, 10), (1, 3))
        for f, a in (
            (np.sum, aligned.data - truth),
            (np.sum, aligned.uncertainty.array**2),
            (np.max, truth),
        )
    )
    sky = peaks < 250 * zoom**2 + 30
    assert robust_std(sums[sky] / np.sqrt(variances[sky])) == pytest.approx(1, abs=0.15)


def test_a_larger_reference_leaves_no_border():
    target, reference = views(shift=(3, -8), shape=(320, 380))
    flat = np.ones(reference.shape)
    result = subtract(
        target, reference, reference_noise=NoiseModel(gain=8, read_noise=16, flat=flat)
    )
    assert not result.difference.mask.any()
    assert result.choices["reference_noise"] == "caller"


def test_hot_pixels_and_columns_do_not_mislead():
    images, rng = views(shift=(12, -7)), np.random.default_rng(0)
    rows, columns, heights = (
        rng.integers(0, 220, 900),
        rng.integers(0, 260, 900),
        rng.uniform(2e3, 5e4, 900),
    )
    for image in images:
        image.data[rows, columns] += heights
        image.data[:, [40, 141, 200]] += 8000
    assert align(*images[::-1]).meta["DIAALIGN"] == "shifted by (-12, 7) pixels"


@pytest.mark.parametrize("count", [1, 3])
def test_very_few_stars(count):
    x, y = np.array([40.0, 90, 60])[:count], np.array([50.0, 30, 85])[:count]
    target, reference = (observe(gaussians((120, 120), x + d, y - d, 5e4, 4), d) for d in (0, 11))
    assert align(reference, target).meta["DIAALIGN"] == "shifted by (-11, 11) pixels"


@pytest.mark.parametrize("count", [6, 30, 400])
@pytest.mark.parametrize("seed", range(3))
def test_different_fields_are_refused(count, seed):
    target, reference = (
        star_pair(count=count, seed=seed)[0],
        star_pair(count=count, seed=seed + 10)[1],
    )
    target.wcs = reference.wcs = tangent((200, 200), np.eye(2))
    with pytest.raises(AlignmentError, match="same field"):
        subtract(target, reference)


def test_held_out_stars_must_bear_a_match_out():
    """Every star that the search sees has a twin, and the ones held out have none."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 500, (60, 2))
    others = points + np.array([7, -4])
    assert Matcher(points, others, (500, 500), 1.5).by_shift().convincing
    others[1::4] = rng.uniform(0, 500, (15, 2))
    match = Matcher(points, others, (500, 500), 1.5).by_shift()
    assert not match.convincing


def test_a_close_match_outranks_one_that_bends_between_two_populations():
    """Blemishes that stay on the detector lie a few pixels from the stars in their offsets."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 640, (100, 2))
    others = points + rng.normal(0, 0.05, points.shape)
    others[:65] += [5, 4]
    spurious = rng.uniform(0, 640, (2, 100, 2))
    match = Matcher(
        np.r_[points, spurious[0]], np.r_[others, spurious[1]], (640, 640), 3
    ).by_shift()
    corners = np.array([[0.0, 0], [640, 0], [0, 640], [640, 640]])
    np.testing.assert_allclose(match.transform(corners) - corners, [[5, 4]] * 4, atol=0.15)
