import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.timeseries import TimeSeries
from astropy.wcs import WCS
from ccdproc import ImageFileCollection

from astropy_dia import (
    DIAWarning,
    FitError,
    InputError,
    build_reference,
    datasets,
    light_curves,
    list_sources,
    plot_light_curves,
    read_light_curves,
    subtract,
    write_light_curves,
)
from astropy_dia.cli import main

from ..fields import catalogue, gaussians, observe, robust_std


@pytest.fixture(scope="module")
def series():
    series = datasets.simulate_series(frames=6, shape=(128, 128), stars=100, variables=2, seed=2)
    for image in *series.images, series.reference:  # as a file rounds it, so that bits can agree
        image.wcs = WCS(image.wcs.to_header())
    return series


@pytest.fixture(scope="module")
def folder(series, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    (folder / "night").mkdir()
    for index, image in enumerate(series.images):
        image.write(folder / "night" / f"frame{index}.fits")
    series.reference.write(folder / "deep.fits")
    series.variables.write(folder / "stars.ecsv")
    return folder


@pytest.fixture(scope="module")
def serial(folder):
    return light_curves(
        folder / "night", folder / "stars.ecsv", reference=folder / "deep.fits", workers=1
    )


def by_frame(curves, *names):
    return (np.asarray(curves[name]).reshape(len(set(curves["frame"])), -1) for name in names)


def assert_same(curves, other):
    for name in "diff_flux", "flux", "flux_err", "flags":
        np.testing.assert_array_equal(curves[name], other[name])
    assert (curves["time"] == other["time"]).all()


def test_table(series, serial):
    flux, error = by_frame(serial, "flux", "flux_err")
    assert np.abs((flux - series.fluxes.value) / np.hypot(error, 0.01 * flux)).max() < 3.5
    assert serial["time"][0].mjd == pytest.approx(60_010 + 30 / 86400, abs=1e-9)
    assert (serial.meta["time_reference"], serial["time"].scale) == ("observatory", "utc")
    serial.write("curves.ecsv")
    assert_same(TimeSeries.read("curves.ecsv"), serial)
    assert len(plot_light_curves(serial, ids=[1]).axes[0].lines[0].get_xdata()) == 6


def test_the_list_of_sources_averages_the_unflagged_points(serial):
    curves = serial.copy()
    spoiled = curves["frame"] == curves["frame"][0]
    curves["flux"][spoiled], curves["flags"][spoiled] = 1e9 * curves["flux"].unit, 8
    for source in list_sources(curves):
        flux = curves["flux"][(curves["id"] == source["id"]) & (curves["flags"] == 0)].value
        assert source["points"] == len(flux)
        assert source["flux"].value == pytest.approx(flux.mean())
        assert source["scatter"].value == pytest.approx(flux.std(ddof=1))


@pytest.mark.parametrize("kind", ["collection", "generator", "threads", "processes"])
def test_kinds_of_input_and_executor(series, folder, serial, kind):
    images = {
        "collection": ImageFileCollection(folder / "night"),
        "generator": iter(series.images[::-1]),
    }
    with ThreadPoolExecutor(2) as threads:
        where = {"threads": {"executor": threads}, "processes": {"workers": 2}}.get(
            kind, {"workers": 1}
        )
        curves = light_curves(
            images.get(kind, series.images), series.variables, reference=series.reference, **where
        )
    assert_same(curves, serial)


def test_variables_are_found(series):
    curves = light_curves(series.images, workers=1)
    found = np.array([curves["x"][:2], curves["y"][:2]]).T
    truth = np.array([series.variables["x"], series.variables["y"]]).T
    np.testing.assert_allclose(
        found[np.argsort(found[:, 0])], truth[np.argsort(truth[:, 0])], atol=0.15
    )
    assert len(set(curves["id"])) == 2


def test_bad_frames_are_reported_and_skipped(series, tmp_path):
    (tmp_path / "broken.fits").write_text("not FITS")
    blank, other = (
        observe(np.zeros((128, 128)), 0),
        datasets.simulate_pair(shape=(128, 128), seed=9).target,
    )
    with pytest.warns(DIAWarning, match="skipped") as caught:
        curves = light_curves(
            [*series.images[:3], "broken.fits", blank, other], series.variables, workers=1
        )
    assert list(curves.meta["skipped"]) == ["broken.fits", "frame 4", "frame 5"]
    assert (len(caught), len(curves)) == (3, 6)
    with pytest.raises(FitError, match="None of the frames"):
        light_curves([blank], series.variables, reference=series.reference)


def test_frames_without_times_warn(series):
    with pytest.warns(DIAWarning, match="counts frames"):
        curves = light_curves(
            [i.data for i in series.images[:2]], [(-50, 5), (60, 60)], reference=series.reference
        )
    assert np.isnan(curves["flux"][0])


def test_refusals(series):
    for images, options, message in [
        ([], {}, "no images"),
        (series.reference, {}, "list of paths"),
        (series.images, {"positions": []}, "empty"),
        (series.images, {"executor": "dask"}, "executor"),
    ]:
        with pytest.raises(InputError, match=message):
            light_curves(images, **options)


def test_results_are_reused_only_for_the_same_inputs(series, serial, tmp_path):
    def run(
        images=series.images[:2], positions=series.variables, reference=series.reference, **options
    ):
        steps = []
        curves = light_curves(
            images,
            positions,
            reference=reference,
            folder="out",
            workers=1,
            refine=False,
            progress=lambda *s: steps.append(s),
            **options,
        )
        return len(steps) - 1, curves

    worked, earlier = run()
    assert worked == 2
    worked, curves = run(series.images)
    assert worked == 4
    assert np.array_equal(curves["flux_raw"], serial["flux_raw"])
    assert np.array_equal(curves["flux_raw"][: len(earlier)], earlier["flux_raw"])
    damaged = next((tmp_path / "out" / "frames").glob("frame_0*"))
    damaged.write_bytes(damaged.read_bytes()[:-8])
    assert run()[0] == 1
    edited = series.images[1].copy()
    edited.data[5, 5] += 1
    assert run([series.images[0], edited])[0] == 1
    assert (
        run(scale_degree=0)[0]
        == run(positions=series.variables[:1])[0]
        == run(reference=series.images[5])[0]
        == 2
    )


@pytest.mark.long
def test_a_killed_run_resumes(folder, serial, tmp_path):
    command = [
        sys.executable,
        "-m",
        "astropy_dia",
        "series",
        folder / "night",
        "-o",
        "out",
        "--workers",
        "1",
    ]
    command += ["--positions", folder / "stars.ecsv", "--reference", folder / "deep.fits"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "measure 2/6" in line)
        process.kill()
    saved = {
        path: path.stat().st_mtime_ns for path in (tmp_path / "out" / "frames").glob("frame*.npz")
    }
    assert 2 <= len(saved) < 6
    subprocess.run(command, check=True, capture_output=True)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in saved.items())
    assert_same(TimeSeries.read("out/light_curves.ecsv"), serial)


@pytest.mark.long
def test_dask_cluster_survives_a_killed_worker(folder, serial):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, killed = min(client.run(os.getpid).values()), []

        def kill_one(stage, done, total):
            if done == 1 and stage == "measure":
                killed.append(os.kill(victim, signal.SIGTERM))

        files = [str(folder / name) for name in ("night", "stars.ecsv", "deep.fits")]
        curves = light_curves(*files[:2], reference=files[2], executor=client, progress=kill_one)
        assert killed
        assert victim not in client.run(os.getpid).values()
        arguments = [files[0], "--positions", files[1], "--reference", files[2], "-o", "out"]
        assert main(["series", *arguments, "--scheduler", cluster.scheduler_address]) == 0
    assert_same(curves, serial)
    assert_same(TimeSeries.read("out/light_curves.ecsv"), serial)


def test_a_cluster_that_loses_every_worker(folder, serial, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr("astropy_dia.series.parallel.executors.DESERTED_SECONDS", 1)
    monkeypatch.setattr("astropy_dia.series.parallel.running.PATIENCE", 0.5)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as c:

        def retire(stage, done, total):
            if done == 1:
                cluster.scale(0)

        files = [str(folder / name) for name in ("night", "stars.ecsv", "deep.fits")]
        with pytest.warns(DIAWarning, match="lost all its workers"):
            curves = light_curves(*files[:2], reference=files[2], executor=c, progress=retire)
    assert_same(curves, serial)


def test_reference_picks_scales_and_cleans():
    shape, rng = (160, 160), np.random.default_rng(0)
    x, y, flux = catalogue(shape, 80)
    cases = [(6, 1), (3, 0.15), (3, 1), (3, 0.8), (3, 0.9), (3, 1), (3, 0.85)]
    shifts = np.r_[[[0, 0]], rng.uniform(-6, 6, (6, 2))]
    images = [
        observe(clear * gaussians(shape, x + dx, y + dy, flux, fwhm), seed, sky=300 + 40 * seed)
        for seed, ((fwhm, clear), (dx, dy)) in enumerate(zip(cases, shifts, strict=True))
    ]
    for image in images:
        image.data[*rng.integers(0, 160, (2, 15))] += 5000
    images[3].data += gaussians(shape, np.arange(160), np.arange(160) * 0.7, 900, 3).astype("f4")
    reference = build_reference(images, workers=1)
    assert sorted(reference.meta["HISTORY"]) == [f"stacked frame {index}" for index in range(2, 7)]
    truth = gaussians(shape, x, y, flux, 3.07)
    sky = (truth < 1) & ~reference.mask
    pulls = (reference.data - np.median(reference.data[sky])) / reference.uncertainty.array
    assert np.std(pulls[sky]) == pytest.approx(1, abs=0.06)
    assert np.abs(pulls[sky]).max() < 5.5
    assert np.median(reference.uncertainty.array) < 0.55 * robust_std(images[2].data)
    result = subtract(observe(gaussians(shape, x, y, flux, 4), 50), reference)
    assert result.quality["scale"] == pytest.approx(1, abs=0.01)
    kernel = result.kernel_at(80, 80)
    steps = np.arange(len(kernel)) - len(kernel) // 2
    assert np.hypot(kernel.sum(0) @ steps, kernel.sum(1) @ steps) < 0.05
    assert build_reference(images[2:4], grid=images[0][20:, 10:]).shape == (140, 150)


def test_a_bright_sky_gets_less_weight_in_the_reference():
    light = gaussians((160, 160), *catalogue((160, 160), 40), 3)
    images = [observe(light, seed, sky=sky) for seed, sky in enumerate([300, 300, 1200])]
    reference, blank = build_reference(images, workers=1), light < 1
    best = sum(np.var(image.data[blank]) ** -1 for image in images) ** -0.5
    assert np.std(reference.data[blank]) == pytest.approx(best, rel=0.03)


@pytest.mark.long
def test_crowded_series_reaches_the_photon_limit():
    series = datasets.simulate_series(
        frames=16, shape=(256, 256), stars=2500, variables=5, fwhm=(2.8, 4.8), seed=3
    )
    stars, variables = series.stars, series.variables
    apart = (
        np.hypot(stars["x"][:, None] - variables["x"], stars["y"][:, None] - variables["y"]).min(1)
        > 16
    )
    stars = stars[apart & (np.abs(stars["x"] - 128) < 105) & (np.abs(stars["y"] - 128) < 105)][:400]
    points = np.c_[np.r_[variables["x"], stars["x"]], np.r_[variables["y"], stars["y"]]]
    curves = light_curves(series.images, points, reference=series.reference, workers=1)
    flux, error, scale, fwhm = by_frame(curves, "diff_flux", "flux_err", "scale", "fwhm")
    chi2 = np.sum((flux - np.average(flux, 0, error**-2)) ** 2 / error**2, axis=0)[5:].mean() / 15
    assert 0.85 < chi2 < 1.2

    limit = np.empty_like(flux)
    for index, image in enumerate(series.images):
        x, y = np.rint(
            image.wcs.world_to_pixel(series.reference.wcs.pixel_to_world(*points.T))
        ).astype(int)
        star = datasets.drawing.moffat_stars((17, 17), 8, 8, 1, fwhm[index, 0] / 1.07)
        limit[index] = [
            np.sum(star**2 / (image.data[j - 8 : j + 9, i - 8 : i + 9] / 2 + 16)) ** -0.5
            for i, j in zip(x, y, strict=True)
        ]
    departures = (flux - np.average(flux, 0, error**-2)) / (limit / scale)
    assert np.sqrt(np.sum(departures[:, 5:] ** 2, axis=0).mean() / 15) < 1.15
    slopes = [
        np.polyfit(series.fluxes.value[:, i], flux[:, i], 1, w=1 / error[:, i])[0] for i in range(5)
    ]
    assert np.mean(slopes) == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_transit_from_a_small_drifting_telescope():
    """Undersampled raw frames: no gain, no WCS, a bias level, hot pixels and vignetting."""
    shape, rng, count = (300, 420), np.random.default_rng(4), 24
    x, y, flux = catalogue((420, 700), 450, brightest=1e5)
    x, y, flux = np.r_[330.0, x], np.r_[200.0, y], np.r_[1e5, flux]
    transit, hot = np.abs(np.arange(count) - 12) < 4.5, rng.integers(0, shape, (150, 2)).T
    rows, columns = np.indices(shape)
    vignetting = 1 - 0.15 * ((rows - 150) ** 2 + (columns - 210) ** 2) / 260**2
    images = []
    for index in range(count):
        seen = flux * np.r_[1 - 0.02 * transit[index], np.ones(450)] * rng.uniform(0.8, 1)
        light = gaussians(shape, x - 10.3 * index, y - 3.7 * index, seen, rng.uniform(1.5, 1.9))
        frame = observe((light + 300) * vignetting, index, sky=0).data + 500
        frame[*hot] += 3000
        images.append(
            CCDData(np.rint(frame).astype("u2"), unit="adu", meta={"JD": 2460000.5 + index / 100})
        )
    curves = light_curves(images, [(330, 200)], workers=1)
    curve = curves["flux"].value / np.mean(curves["flux"].value[~transit])
    assert 1 - curve[transit].mean() == pytest.approx(0.02, abs=0.003)
    assert np.std(curve[~transit]) < 0.005


def test_files_of_release_1(tmp_path):
    """Its command made them from these three frames."""
    stored = Path(__file__).parents[1] / "data"
    series = datasets.simulate_series(frames=3, shape=(72, 72), stars=30, variables=1, seed=4)
    old = read_light_curves(stored / "curves-release-1.ecsv")
    assert list_sources(old)["points"].tolist() == [3]
    assert len(plot_light_curves(old).axes) == 1
    write_light_curves(old, "old.fits")
    np.testing.assert_array_equal(read_light_curves("old.fits")["flux"], old["flux"])

    reference = stored / "reference-release-1.fits.gz"
    with pytest.warns(DIAWarning, match="not taken for frames"):
        new = light_curves([*series.images, reference], series.variables, reference=reference)
    assert new.colnames[: len(old.colnames) - 2] == old.colnames[:-2]
    assert set(old.colnames) < set(new.colnames)
    assert set(old.meta) < set(new.meta)
    assert np.abs((new["diff_flux"] - old["diff_flux"]) / old["flux_err"]).max() < 3
    # A star of 3,000 adu lies within one FWHM, and each release takes in a part of it.
    np.testing.assert_allclose(new["flux"].value, old["flux"].value, atol=3000)


def test_no_output_replaces_an_input(series, tmp_path):
    series.images[0].write("reference.fits")
    series.images[1].write("other.fits")
    series.variables.write("sources.ecsv")
    (tmp_path / "link").symlink_to(tmp_path)
    before = (tmp_path / "reference.fits").read_bytes()
    with pytest.raises(InputError, match="name of an input"):
        light_curves(".", folder="link")
    with pytest.raises(InputError, match="name of an input"):
        light_curves(["other.fits"], report="link/other.fits")
    assert main(["series", "other.fits", "--positions", "sources.ecsv", "-o", "link"]) == 1
    assert (tmp_path / "reference.fits").read_bytes() == before
    assert len(Table.read("sources.ecsv")) == 2


def test_exclude_follows_the_sky_in_each_frame(series):
    """Half of the field is 30% brighter, which only excluding it keeps out of the scale factor."""
    frame = series.reference[:, 20:].copy()
    frame.data = observe(frame.data * np.where(np.arange(108) < 60, 1.3, 1), 0, sky=0).data
    frame.meta = series.images[0].meta
    exclude = np.broadcast_to(np.arange(128) < 84, (128, 128))
    options = {"reference": series.reference, "scale_degree": 0, "background_degree": 0}
    with warnings.catch_warnings(action="ignore", category=DIAWarning):
        curves = light_curves([frame], [(100, 60)], exclude=exclude, **options)
    assert curves["scale"][0] == pytest.approx(1, abs=0.01)


def test_the_baselines_error_holds_the_blending():
    series = datasets.simulate_series(frames=1, shape=(160, 160), stars=600, variables=0)
    stars = series.stars[series.stars["flux"].value < 2e5]
    curves = light_curves(series.images, stars, reference=series.reference)
    error = np.hypot(curves["flux_err"], curves["reference_flux_err"])
    good = curves["flags"] == 0
    pulls = (
        np.abs(curves["flux"] - stars["flux"])[good] / np.hypot(error, 0.02 * stars["flux"])[good]
    )
    assert good.mean() > 0.7
    assert np.mean(pulls > 4) < 0.06
    assert np.median(pulls) > 0.3
