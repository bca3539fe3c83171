"""What sees no sky, what the fit steps down to, and what the inputs say of a candidate."""

import warnings

import numpy as np
import pytest
from astropy.wcs import WCS

from astropy_dia import DIAError, DIAWarning, SourceFlag, read_image, subtract
from astropy_dia.difference.subtraction import prepare_pair
from astropy_dia.fitting.choose import ladder
from astropy_dia.fitting.choose.planning import choose
from astropy_dia.fitting.hints import Known
from astropy_dia.fitting.pair import on_target_grid
from astropy_dia.fitting.settings import Settings
from astropy_dia.fitting.solve.plan import solve
from astropy_dia.frames.registration import register

from ..fields import catalogue, gaussians, observe, star_pair

SHAPE, PLACE = (260, 260), (141.3, 122.6)


def new_star(flux=8000, place=PLACE, fwhm=4):
    return gaussians(SHAPE, place[:1], place[1:], flux, fwhm)


def assert_measured(result, flux, within=0.05):
    row = result.photometry([PLACE])[0]
    assert row["flags"] == 0
    assert abs(row["flux"].value - flux) < 3 * row["flux_err"].value < 3 * within * flux


def nearest(table, place):
    return table[np.argmin(np.hypot(table["x"] - place[0], table["y"] - place[1]))]


@pytest.mark.parametrize("seed", range(2))
def test_dark_corners_that_move_with_a_dither(seed):
    x, y, flux = catalogue(SHAPE, 70, seed)
    lit = 1 / (1 + np.exp((np.hypot(*np.ogrid[-130:130, -130:130]) - 150) / 2))
    lights = gaussians(SHAPE, x, y, flux, 4) + new_star(), gaussians(SHAPE, x + 21, y - 9, flux, 3)
    result = subtract(*(observe((a + 900) * lit, k, sky=3) for k, a in enumerate(lights)))
    assert result.quality["scale"] == pytest.approx(1, abs=0.01)
    assert result.difference.mask[[0, -1], [0, -1]].all()
    assert_measured(result, 8000)


def test_pixels_outside_datasec_are_masked():
    images = star_pair(SHAPE, extra=new_star())
    for image in images:
        image.meta["DATASEC"] = "[1:240,1:260]"
        image.data[:, 240:] = np.random.default_rng(0).normal(230, 4, (260, 20))
    mask = subtract(*images).difference.mask
    assert mask[:, 240:].all()
    assert mask[:, 10:230].mean() < 0.05


@pytest.mark.parametrize(("failures", "rung"), [(1, "linear"), (2, "constant"), (3, "moments")])
def test_a_failed_fit_steps_down_and_its_errors_show_it(monkeypatch, failures, rung):
    images = star_pair(SHAPE, extra=new_star(80000))
    full = subtract(*images)
    verdicts = iter([True] * failures)
    monkeypatch.setattr(ladder, "_is_absurd", lambda fit: next(verdicts, False))
    with warnings.catch_warnings(record=True, action="always"):
        result = subtract(*images)
    assert (full.choices["model"], result.choices["model"]) == ("full", rung)
    assert any(repr(rung) in message for message in result.warnings)
    assert result.quality["scale_error"] > 3 * full.quality["scale_error"]
    assert_measured(result, 1e5, within=0.08)


def test_a_plan_solved_afresh_gives_the_kernel_that_it_was_chosen_on():
    settings = Settings.parse()
    target, reference = prepare_pair(*map(read_image, star_pair(SHAPE)), (None, None), settings)
    images = on_target_grid(target, reference, register(reference, target), Known(), settings)
    pair = images.oriented(ladder.orientation_for(images, settings), settings)
    plan, pilot = choose(pair, settings)
    warm, cold = (solve(plan, pair, settings, start).kernel.central() for start in (pilot, None))
    assert np.abs(cold - warm).max() < 0.01 * warm.max()
    assert cold.sum() == pytest.approx(warm.sum(), rel=0.002)


def test_alignment_steps_down_to_the_wcs():
    def frame(shift, extra, seed):
        wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
        wcs.wcs.crpix = 100 + shift, 100
        return observe(new_star(2e5, (60.2 + shift, 70.4)) + extra, seed, wcs=wcs)

    with warnings.catch_warnings(action="ignore", category=DIAWarning):
        result = subtract(frame(0, new_star(), 0), frame(17, 0, 1))
    assert_measured(result, 8000, within=0.2)


@pytest.mark.parametrize("options", [{}, {"aligned": True}, {"aligned": True, "scale": 1}])
def test_frames_without_stars_are_never_good(options):
    blank = [observe(np.zeros(SHAPE), seed) for seed in range(2)]
    try:
        with warnings.catch_warnings(action="ignore", category=DIAWarning):
            good = not subtract(*blank, **options).quality["poor"]
    except DIAError:
        good = False
    assert not good


def test_a_hole_in_the_reference_is_no_transient():
    target, reference = star_pair(SHAPE, 40, extra=new_star())
    reference.data -= new_star(3000, (60, 200), 3).astype("f4")
    table = subtract(target, reference).detect()
    assert nearest(table, (60, 200))["flags"] & SourceFlag.BLEMISH
    assert nearest(table, PLACE)["flags"] == 0


def test_a_slow_mover_ranks_above_noise():
    target, reference = star_pair(SHAPE, 40, extra=0.8 * new_star())
    reference.data += new_star(8000, (PLACE[0] + 5, PLACE[1]), 3).astype("f4")
    row = nearest(subtract(target, reference).detect(), PLACE)
    assert row["flags"] == SourceFlag.DIPOLE
    assert row["reliability"] > 0.3
