"""Series of real frames, beside plain aperture photometry where that can be done."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.timeseries import TimeSeries

from astropy_dia import light_curves, list_sources
from astropy_dia.cli import main

pytestmark = pytest.mark.long

TRES1, BRIGHTENING, DUSTY, EVENT = (571.2, 344.0), (626.0, 167.1), (369.6, 358.2), (252.4, 251.3)


def distances(table, place):
    return np.hypot(table["x"] - place[0], table["y"] - place[1])


def ensemble_photometry(folder):
    """TrES-1 over the sum of 20 bright stars near it, with photutils, for several apertures."""
    from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
    from photutils.centroids import centroid_com, centroid_sources
    from photutils.detection import DAOStarFinder
    from scipy import ndimage

    dark, points, curves = fits.getdata(folder / "dark.fits.fz").astype(float), None, []
    for path in sorted((folder / "lights").iterdir()):
        image = fits.getdata(path) - dark
        image -= np.median(image)
        smooth = ndimage.uniform_filter(image[:500, :800].clip(max=30_000), 9)
        brightest = np.array(np.unravel_index(smooth.argmax(), smooth.shape))[::-1]
        if points is None:
            found = DAOStarFinder(2000, 2.2, peak_max=35_000)(image)
            found = found[np.argsort(-found["flux"])]
            stars = np.c_[found["x_centroid"], found["y_centroid"]]
            apart = np.hypot(*(stars - TRES1).T)
            stars = stars[(apart > 5) & (apart < 320) & (stars[:, 1] > 170) & (stars[:, 0] < 900)]
            points = np.vstack([TRES1, stars[:20]]) - brightest
        x, y = (points + brightest).T
        for box in 11, 7:
            x, y = centroid_sources(
                (image - 200).clip(1e-6), x, y, box_size=box, centroid_func=centroid_com
            )
        sky = ApertureStats(image, CircularAnnulus(np.c_[x, y], 10, 15)).median
        apertures = [CircularAperture(np.c_[x, y], radius) for radius in (3, 4, 5, 6)]
        sums = np.array([ApertureStats(image, one).sum - sky * one.area for one in apertures])
        curves.append(sums[:, 0] / sums[:, 1:].sum(1))
    return np.array(curves).T


def depth_and_scatter(mjd, flux):
    outside, inside = (mjd < 56095.115) | (mjd > 56095.222), np.abs(mjd - 56095.169) < 0.03
    level = flux[outside].mean()
    left = np.r_[flux[outside] - level, flux[inside] - flux[inside].mean()]
    return 1 - flux[inside].mean() / level, np.std(left, ddof=2) / level


def test_transit_from_raw_frames(data):
    folder = data / "series-tres1"
    arguments = [str(folder / "lights"), "--dark", str(folder / "dark.fits.fz"), "-o", "out"]
    assert main(["series", *arguments]) == 0
    sources, others = Table.read("out/sources.ecsv"), Table.read("out/others.ecsv")
    assert len(sources) <= 10
    assert distances(sources[:3], TRES1).min() < 1
    assert distances(sources[:3], BRIGHTENING).min() < 1
    assert distances(sources, DUSTY).min() > 5
    assert set(others["kind"][distances(others, DUSTY) < 1]) == {"detector"}

    curves = TimeSeries.read("out/light_curves.ecsv")
    curve = curves[distances(curves, TRES1) < 1]
    mjd, good = curve["time"].mjd, curve["flags"] == 0
    depth, scatter = depth_and_scatter(mjd[good], curve["flux"].value[good])
    assert good.sum() >= 45
    assert 0.017 < depth < 0.024
    assert scatter <= min(depth_and_scatter(mjd, flux)[1] for flux in ensemble_photometry(folder))


@pytest.mark.filterwarnings("ignore:.*frames gave warnings")
def test_every_star_of_the_bulge(data):
    curves = light_curves(data / "series-bulge-microlens", "all")
    sources = list_sources(curves)
    assert distances(sources[:1], EVENT) < 1
    # A saturated star bleeds along this row, which makes a dozen stars there seem to vary.
    on_bleed = np.abs(sources["y"] - 233) < 5
    assert np.sum(on_bleed & (sources["kind"] == "detector")) > 5
    assert np.sum(on_bleed & (sources["kind"] == "variable")) <= 2
    steady = (sources["kind"] == "constant") & (sources["points"] > 20)
    assert steady.sum() > 2000
    flux, error, flags = (
        np.asarray(curves[name]).reshape(40, -1)[:, steady]
        for name in ("flux", "flux_err", "flags")
    )
    weights, flux = np.where(flags == 0, error**-2.0, 0), np.nan_to_num(flux)
    mean = np.average(flux, axis=0, weights=weights)
    ratios = np.sqrt(np.sum(weights * (flux - mean) ** 2, axis=0) / ((flags == 0).sum(0) - 1))
    for stars in np.split(np.argsort(-mean), [30, 100, 300, 1000]):
        assert 0.9 < np.median(ratios[stars]) < 1.15
