"""A series replaces its own files, and never anyone else's."""

from pathlib import Path

import pytest
from astropy.table import Table

from astropy_dia import InputError, build_reference, datasets, light_curves
from astropy_dia.cli import main

COMMAND = ["series", "night", "-o", "out", "--workers", "1", "--zero-point", "25"]
COMMAND += ["--aavso", "ABC", "--aavso-filter", "V"]


@pytest.fixture
def series():
    series = datasets.simulate_series(frames=3, shape=(96, 96), stars=50, variables=1)
    Path("night").mkdir()
    Path("out").mkdir()
    for number, image in enumerate(series.images):
        image.write(f"night/{number}.fits")
    return series


@pytest.mark.parametrize(
    "name",
    [
        *("reference.fits", "report.html", "sources.ecsv", "others.ecsv"),
        *("light_curves.ecsv", "light_curves.png", "aavso.txt"),
    ],
)
def test_a_users_file_survives(series, name, capsys):
    path = Path("out", name)
    if path.suffix == ".fits":
        series.reference.write(path)
    elif path.suffix == ".ecsv":
        Table({"id": [1], "x": [2.0], "y": [3.0], "kind": ["RRab"]}).write(path)
    else:
        path.write_text("<!doctype html>\n<title>Light curves</title>")
    before = path.read_bytes()
    assert main(COMMAND) == 1
    assert f"{name} is in the way" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_stack_that_the_user_saved_is_not_rebuilt(series):
    build_reference(series.images, workers=1).write(path := Path("out/reference.fits"))
    before = path.read_bytes()
    for options in {"rebuild": True}, {"reference_frames": [0]}:
        with pytest.raises(InputError, match="in the way"):
            light_curves("night", series.variables, folder="out", workers=1, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("ending", ["ecsv", "csv", "fits"])
def test_its_own_files_are_replaced(series, ending):
    assert main([*COMMAND, "--format", ending]) == 0
    files = [path for path in Path("out").iterdir() if path.is_file()]
    before = [path.stat().st_mtime_ns for path in files]
    assert main([*COMMAND, "--format", ending, "--rebuild"]) == 0
    assert len(files) == 7
    assert all(path.stat().st_mtime_ns > old for path, old in zip(files, before, strict=True))
