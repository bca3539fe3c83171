import numpy as np
import pytest
from regions import Regions
from scipy import fft

from astropy_dia import DIAFitter, SourceFlag, subtract, to_regions

from ..fields import catalogue, gaussians, observe, star_pair

SHAPE = (300, 300)


def test_finds_both_signs_with_positions(pair, result):
    table = result.detect()
    truth = pair.variables[
        [
            np.argmin(np.hypot(pair.variables["x"] - x, pair.variables["y"] - y))
            for x, y in table.iterrows("x", "y")
        ]
    ]
    assert len(table) == len(pair.variables)
    assert not table["flags"].any()
    assert (np.diff(np.abs(table["snr"])) <= 0).all()
    assert np.hypot(table["x"] - truth["x"], table["y"] - truth["y"]).max() < 0.25
    assert (abs(table["flux"] - truth["flux"]) < 4 * table["flux_err"]).all()
    np.testing.assert_allclose(
        table["ra"].value, pair.target.wcs.pixel_to_world(table["x"], table["y"]).ra.deg
    )
    to_regions(table).write("found.reg")
    assert Regions.read("found.reg")[0].center.x == pytest.approx(table["x"][0], abs=1e-3)


@pytest.mark.parametrize(
    ("target_fwhm", "reference_fwhm", "frames"), [(4, 3, 1), (3, 4, 1), (3, 4.2, 16)]
)
def test_white_noise_unit_score_and_ideal_sensitivity(target_fwhm, reference_fwhm, frames):
    points = np.mgrid[20:290:43, 20:290:43].reshape(2, -1).T
    blank = DIAFitter().fit(*star_pair(SHAPE, 200, target_fwhm, reference_fwhm, frames))
    good = ~blank.difference.mask
    white = blank.decorrelated.data / blank.decorrelated.uncertainty.array
    assert np.corrcoef(white[20:-20, 20:-21].ravel(), white[20:-20, 21:-20].ravel())[
        0, 1
    ] == pytest.approx(0, abs=0.06)
    assert np.std(white[good]) == pytest.approx(1, abs=0.04)
    assert np.std(blank.score[good]) == pytest.approx(1, abs=0.04)
    assert np.std(blank.score[good & (blank.model > 700)]) == pytest.approx(1, abs=0.15)

    # Zackay et al. (2016): the best signal-to-noise ratio that the two images allow.
    target, reference = (
        np.abs(fft.fft2(gaussians((64, 64), [32], [32], 1, w))) ** 2
        for w in (target_fwhm, reference_fwhm)
    )
    noise = (216 / 0.64) * reference + (141 / frames) * target
    ideal = np.sqrt(np.mean(target * reference / (noise + 1e-30)))
    images = star_pair(SHAPE, 200, target_fwhm, reference_fwhm, frames)
    images[0].data += 0.8 * gaussians(SHAPE, *points.T, 6 / ideal, target_fwhm).astype("f4")
    x, y = np.rint(points).astype(int).T
    sky = blank.model[y, x] < 410
    gained = (DIAFitter().fit(*images).score - blank.score)[y, x][sky]
    assert np.median(gained) == pytest.approx(6, rel=0.05)
    assert blank.limiting_flux().value == pytest.approx(5 / ideal, rel=0.06)


@pytest.mark.parametrize("sharper", ["reference", "target"])
def test_artefacts_are_flagged(sharper):
    x, y, flux = catalogue(SHAPE, 200)
    widths = (4, 3) if sharper == "reference" else (3, 4)
    reference = gaussians(
        SHAPE, np.r_[x, 60, 240], np.r_[y, 240, 40], np.r_[flux, 2e4, 4e5], widths[1]
    )
    target = gaussians(
        SHAPE,
        np.r_[x, 61.5, 240, 150, 100],
        np.r_[y, 240, 40, 250, 40],
        np.r_[flux, 2e4, 4e5, 6e3, 9e3],
        widths[0],
    )
    target += gaussians(SHAPE, [200], [200], 3e4, 14) + gaussians(
        SHAPE, np.arange(300), 90 + np.arange(300) / 9, 500, widths[0]
    )
    target, reference = observe(target, 1), observe(reference, 2, 4)
    target.data[180, 40] += 3000
    target.data[160, 120:123] += 1500
    reference.data[270, 220] += 3000
    target.data[42, 103] = np.nan
    table = DIAFitter().fit(target, reference).detect()

    def flags_near(x, y):
        return table["flags"][np.argmin(np.hypot(table["x"] - x, table["y"] - y))]

    expected = {
        (58, 240): "DIPOLE",
        (150, 107): "TRAIL",
        (200, 200): "POOR_FIT",
    }
    for place, name in expected.items():
        assert flags_near(*place) & SourceFlag[name], name
    # No hit survives as a clean candidate, whether the fit masked it or vetting flagged it.
    clean = table[table["flags"] == 0]
    assert np.rint([clean["x"], clean["y"]]).T.tolist() == [[100, 40], [150, 250]]
    assert clean["notes"].tolist() == [SourceFlag.MASKED, 0]


def test_small_change_of_a_bright_star_is_a_star_residual():
    star = gaussians(SHAPE, [150], [150], 1, 3)
    target, reference = star_pair(SHAPE, 200, 3, 3, extra=0.8 * 6e6 * 1.006 * star)
    reference.data += (6e6 * star).astype("f4")
    exclude = np.hypot(*np.ogrid[-150:150, -150:150]) < 15
    row = DIAFitter().fit(target, reference, exclude=exclude).detect()[0]
    assert np.hypot(row["x"] - 150, row["y"] - 150) < 3
    assert row["flags"] & SourceFlag.STAR_RESIDUAL


def test_completeness_is_a_half_at_the_limiting_flux(result):
    table = result.completeness([0.5, 1, 2, -2] * result.limiting_flux(), count=150)
    assert table["completeness"].tolist() == pytest.approx([0, 0.5, 1, 1], abs=0.13)


@pytest.mark.parametrize("target_fwhm", [4, 2.5])
def test_injected_stars_come_back(target_fwhm):
    target, reference = star_pair(target_fwhm=target_fwhm)
    points, flux = [(50.2, 60.7), (140.5, 130.1)], [3e4, 5e4]
    injected = subtract(target, reference).inject(points, flux)
    expected = 0.8 * gaussians((200, 200), *np.transpose(points), np.array(flux), target_fwhm)
    assert np.abs(injected.data - target.data - expected).max() < 0.05 * expected.max()
    assert subtract(injected, reference).photometry(points)["flux"].value == pytest.approx(
        flux, rel=0.03
    )


def test_a_transient_beside_a_saturated_star_is_not_masked_with_its_halo():
    target, reference = star_pair(count=100)
    place, shape = (108.4, 111.7), (200, 200)
    for image, fwhm, scale in (target, 4, 0.8), (reference, 3, 1):
        image.data += gaussians(shape, 100, 100, 5e6 * scale, fwhm).astype("f4")
        image.data, image.meta["SATURATE"] = image.data.clip(max=6e4), 6e4
    target.data += gaussians(shape, 100, 100, 1e4, 12).astype("f4")  # a halo of its own
    target.data += gaussians(shape, *place, 0.8 * 2e4, 4).astype("f4")
    result = subtract(target, reference)
    assert result.difference.mask[92, 100]
    assert not result.difference.mask[112, 108]
    assert result.photometry([place])["flux"].value[0] == pytest.approx(2e4, rel=0.05)
