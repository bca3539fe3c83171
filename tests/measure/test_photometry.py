import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.psf import CircularGaussianPRF, PSFPhotometry
from regions import PixCoord

from astropy_dia import (
    DIAFitter,
    DIAWarning,
    InputError,
    SourceFlag,
    datasets,
    subtract,
    to_regions,
)
from astropy_dia.io.positions.reading import read_positions

from ..fields import catalogue, gaussians, observe, star_pair

SHAPE = (200, 200)


@pytest.mark.long
@pytest.mark.parametrize(("target_fwhm", "reference_fwhm"), [(4, 3), (3, 4)])
def test_pulls_of_injected_sources(target_fwhm, reference_fwhm):
    shape, pulls = (420, 420), {"psf": [], "aperture": []}
    for seed in range(24):
        rng = np.random.default_rng(seed)
        points = np.mgrid[25:400:26, 25:400:26].reshape(2, -1).T + rng.uniform(-3, 3, (225, 2))
        flux = 10 ** rng.uniform(3, 4, 225)
        extra = 0.8 * gaussians(shape, *points.T, flux, target_fwhm)
        result = DIAFitter().fit(
            *star_pair(shape, 500, target_fwhm, reference_fwhm, 1, seed, extra)
        )
        if seed % 4 == 0:  # measuring the PSF is the slow part, and it is the same in all
            psf = result.psf_at(210, 210)
        for method, found in pulls.items():
            table = result.photometry(points, method=method, psf=psf if seed % 4 else None)
            found += [
                *((table["flux"].value - flux) / table["flux_err"].value)[table["flags"] == 0]
            ]
    for found in pulls.values():
        assert len(found) > 5200
        assert np.mean(found) == pytest.approx(0, abs=0.1)
        assert np.std(found) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("stars", "target_fwhm", "reference_fwhm"),
    [(120, 4, 3), (2500, 4, 3), (120, 3, 4.2), (120, 1.9, 1.6)],
)
def test_psf_gives_the_true_flux(stars, target_fwhm, reference_fwhm):
    """A noiseless star of the target, taken through the matching, has the flux it was given."""
    pair = datasets.simulate_pair(
        shape=(240, 240),
        stars=stars,
        variables=0,
        target_fwhm=target_fwhm,
        reference_fwhm=reference_fwhm,
    )
    points = np.array([[60.3, 70.6], [180.5, 60.1], [120.0, 170.4]])
    star = datasets.drawing.moffat_stars(
        (240, 240), *points.T, 0.8 * 3e5, target_fwhm * (1 + 0.1 * (points[:, 0] / 240 - 0.5))
    )
    pair.target.data += star.astype("f4")
    pair.target.meta["SATURATE"] = 1e6
    table = subtract(pair.target, pair.reference).photometry(points)
    np.testing.assert_allclose(table["flux"].value, 3e5, rtol=0.01)


def test_agrees_with_photutils(pair, result):
    points = pair.variables["x", "y"]
    model = result.psf.copy()
    model.x_0.fixed = model.y_0.fixed = True
    theirs = PSFPhotometry(model, (21, 21), aperture_radius=6)(
        result.difference, init_params=points
    )
    ours = result.photometry(points)
    scale = result.scale[points["y"].astype(int), points["x"].astype(int)]
    assert (ours["flux"] < 0).any()
    assert u.allclose(ours["flux"] * scale, theirs["flux_fit"], rtol=1e-3)
    assert u.allclose(ours["flux"] / ours["snr"] * scale, theirs["flux_err"], rtol=0.1)

    centre = points["x"][0], points["y"][0]
    aperture, star = (
        CircularAperture(centre, 6),
        result.psf_at(*centre)(*np.indices(result.model.shape)[::-1]),
    )
    expected = (
        aperture_photometry(result.difference, aperture)["aperture_sum"]
        / aperture_photometry(star, aperture)["aperture_sum"]
    )
    assert u.allclose(
        result.photometry([centre], method="aperture", radius=6)["flux"] * scale[0],
        expected,
        rtol=1e-3,
    )


def test_error_includes_those_of_the_scale_factor_and_the_psf():
    extra = gaussians(SHAPE, [100], [100], 4e6, 4)
    result = DIAFitter().fit(*star_pair(count=12, extra=extra))
    table = result.photometry([(100, 100)])
    parts = 1 / table["snr"][0], result.quality["scale_error"] / 0.8, table.meta["psf_error"]
    assert float(table["flux_err"][0] / table["flux"][0]) == pytest.approx(
        np.linalg.norm(parts), rel=0.05
    )
    assert min(parts[1:]) > 2 * parts[0]


@pytest.mark.parametrize("method", ["psf", "aperture"])
def test_spoiled_sources_are_marked_and_never_silently_low(method):
    x, y = np.array([[50.0, 100, 150, 50, 100, -30], [100, 100, 100, 150, 160, 10]])
    target, reference = star_pair(extra=gaussians(SHAPE, x, y, 16_000, 4))
    target.data[100, 51], target.data[90:110, 90:110] = np.nan, np.nan
    target.data[151, 52] += 4000
    target.data[160:163] += 80
    table = DIAFitter().fit(target, reference).photometry(np.c_[x, y], method=method)
    missing = SourceFlag.MASKED | SourceFlag.NO_DATA
    assert table["flags"].tolist() == [0, missing, 0, 0, 0, missing]
    assert table["notes"][[0, 2]].tolist() == [SourceFlag.MASKED, 0]
    assert abs(table["flux"][4].value - 20_000) < 2.5 * table["flux_err"][4].value
    assert table["flux"].value[[0, 2, 3]] == pytest.approx(20_000, rel=0.06)
    assert np.isnan(table["flux"][[1, 5]]).all()


@pytest.mark.parametrize(
    "psf",
    [
        7 * gaussians((25, 25), [12], [12], 1, 4),
        gaussians((24, 30), [14.5], [11.5], 1, 4),
        CircularGaussianPRF(flux=3, fwhm=4),
    ],
    ids=["odd", "even", "model"],
)
def test_own_psf(psf):
    result = DIAFitter().fit(*star_pair(extra=gaussians(SHAPE, [70.3], [120.6], 8e4, 4)))
    for table in result.photometry([(70.3, 120.6)], psf=psf), result.detect(psf=psf):
        assert table["flux"].value[0] == pytest.approx(1e5, rel=0.01)


def test_a_psf_from_one_source_warns():
    images = [observe(gaussians((80, 80), [40], [40], 2e5, fwhm), fwhm) for fwhm in (4, 3)]
    result = subtract(*images, scale=1)
    with pytest.warns(DIAWarning, match="rests on 1 source"):
        result.psf_at(40, 40)


def test_kinds_of_positions(pair, result):
    x, y = pair.variables["x"], pair.variables["y"]
    expected, sky = result.photometry(np.c_[x, y]), pair.target.wcs.pixel_to_world(x, y)
    kinds = [
        *(
            sky,
            sky.galactic,
            list(sky),
            PixCoord(x, y),
            CircularAperture(np.c_[x, y], 3),
            QTable({"coord": sky}),
        ),
        *(
            expected["ra", "dec"],
            {"x_centroid": x, "y_centroid": y},
            {"X_IMAGE": x + 1, "Y_IMAGE": y + 1},
        ),
        *(to_regions(expected), to_regions(expected, wcs=pair.target.wcs)),
    ]
    for positions in kinds:
        assert u.allclose(result.photometry(positions)["flux"], expected["flux"], rtol=1e-5)
    assert len(result.photometry([])) == 0
    assert len(result.photometry((x[0], y[0]))) == 1


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\n007,150.005,2.0025\n=1+1,150,1.995\n",
        "\ufeffMy stars\r\n\r\nID;RA (deg);Dec (deg);\r\n"
        "007;150,005;2,0025;\r\n;;;\r\n=1+1;150;1,995;\r\n",
        "# name RAJ2000 DEJ2000\n007 10:00:01.2 +02:00:09\n# skipped\n=1+1 10:00:00 01:59:42\n",
        'Star\tRA\tDec\n"007"\t10 00 01.2\t+02 00 09\n=1+1\t10h00m00s\t1d59m42s\n',
        'fk5\npoint(10:00:01.2,+02:00:09) # text={007}\ncircle(150,1.995,2") # text={=1+1}\n',
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: id, datatype: string}\n"
        "# - {name: ra, unit: deg, datatype: float64}\n"
        "# - {name: dec, unit: deg, datatype: float64}\n"
        "id ra dec\n007 150.005 2.0025\n=1+1 150 1.995\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_position_files(pair, tmp_path, text, encoding):
    (tmp_path / "stars.txt").write_bytes(
        text.lstrip("\ufeff" * (encoding != "utf-8")).encode(encoding)
    )
    found = read_positions("stars.txt", pair.target.wcs)
    expected = pair.target.wcs.world_to_pixel_values([150.005, 150], [2.0025, 1.995])
    np.testing.assert_allclose([found.x, found.y], expected, atol=0.1)
    assert found.names.tolist() == ["007", "=1+1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10,20\n30,40\n", "header row"),
        ("x,y\n", "no positions"),
        ("x,y\n1,2\n3\n", "Line 3"),
        ("x,y\n1,5,2,5\n", "Line 2"),
        ("x,y\n1,two\n", "'two'"),
        ("x;y\n1,234;5\n", "thousands"),
        ("ra,dec\n10,95\n", "leave the sky"),
        ("ra,dec\n10:70:00,5\n", "not an angle"),
    ],
)
def test_faulty_position_files(result, tmp_path, text, message):
    (tmp_path / "stars.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        result.photometry("stars.csv")


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ([1, 2, 3], {}, "one row"),
        ([(1, np.nan)], {}, "NaN"),
        ([[1, 2]] * u.deg, {}, "SkyCoord"),
        (Table({"a": [1]}), {}, "x and y"),
        ([(1, 2)], {"radius": 3}, "aperture"),
        ([(1, 2)], {"psf": np.zeros((5, 5))}, "positive sum"),
        ([(1, 2)], {"psf": "moffat"}, "2-D image"),
    ],
)
def test_refusals(result, positions, options, message):
    with pytest.raises(InputError, match=message):
        result.photometry(positions, **options)


@pytest.mark.parametrize("sky", [0, 250])
def test_noiseless_reference(sky):
    target, _ = star_pair(extra=gaussians(SHAPE, [70.3], [120.6], 16_000, 4))
    result = subtract(target, gaussians(SHAPE, *catalogue(SHAPE, 120), 3) + sky)
    assert result.photometry([(70.3, 120.6)])["flux"].value[0] == pytest.approx(20_000, rel=0.04)


def test_psf_comes_from_the_target_if_the_reference_has_no_whole_star():
    target, reference = star_pair(extra=gaussians(SHAPE, [70.3], [120.6], 16_000, 4))
    reference.mask = np.zeros(SHAPE, bool)
    reference.mask[::4, ::4] = True
    flux = subtract(target, reference).photometry([(70.3, 120.6)])["flux"].value[0]
    assert flux == pytest.approx(20_000, rel=0.05)


def test_a_psf_from_galaxies_warns():
    rng = np.random.default_rng(0)
    galaxies = [(*rng.uniform(20, 180, 2), rng.uniform(2, 9, 2)) for _ in range(9)]
    images = [
        observe(
            sum(gaussians(SHAPE, [x], [y], 1e5, np.hypot(size, fwhm)) for x, y, size in galaxies),
            fwhm,
        )
        for fwhm in (4, 3)
    ]
    result = subtract(*images)
    with pytest.warns(DIAWarning, match="may not be stars"):
        result.psf_at(100, 100)


def test_flux_that_the_kernel_takes_up_is_restored():
    """A faint change of one of a dozen equal stars stays in the fit, and bends it."""
    shape, found, plain = (200, 200), [], []
    x, y = np.mgrid[30:180:45, 40:180:60].reshape(2, -1) + 0.3
    flux, change = np.full(12, 6e4), np.r_[600, np.zeros(11)]
    reference = observe(gaussians(shape, x, y, flux, 3), 0, frames=400)
    psf = gaussians((21, 21), [10], [10], [1], 4)
    for seed in range(4):
        # Opposite changes under the same noise leave the response alone.
        noise = observe(gaussians(shape, x, y, flux, 4), seed + 1)
        for sign in 1, -1:
            target = noise.copy()
            target.data += gaussians(shape, x, y, sign * change, 4).astype("f4")
            result = DIAFitter(scale_degree=1, shape_degree=1).fit(target, reference)
            found.append(sign * result.photometry([(x[0], y[0])], psf=psf)["flux"].value[0])
            plain.append(sign * result.difference.data[32:49, 22:39].sum())
    assert np.mean(plain) < 0.75 * 600
    assert np.mean(found) == pytest.approx(600, rel=0.08)


def test_listed_variables_that_overlap_are_fitted_together():
    x, y, flux = np.array([[60.0, 62, 140], [70, 71, 120], [2e4, -1e4, 6e3]])
    target, reference = star_pair(extra=0.8 * gaussians(SHAPE, x, y, flux + 1e4, 4))
    reference.data += gaussians(SHAPE, x, y, 1e4, 3).astype("f4")
    table = DIAFitter().fit(target, reference).photometry([*zip(x, y, strict=True), (140, 120)])
    assert not table["flags"].any()
    assert (abs(table["flux"].value - flux[[0, 1, 2, 2]]) < 3 * table["flux_err"].value).all()
    assert (table["flux_err"].value < 0.06 * abs(flux[[0, 1, 2, 2]])).all()
