import subprocess
import sys

import pytest
from astropy.io import fits
from astropy.table import Table

from astropy_dia import DIAResult
from astropy_dia.cli import main


@pytest.fixture
def files(pair):
    pair.target.write("t.fits")
    pair.reference.write("r.fits")
    return ["subtract", "t.fits", "r.fits", "-o", "d.fits"]


def test_demo(tmp_path, capsys):
    (tmp_path / "demo.png").write_text("mine")
    assert main(["demo"]) == 1
    assert main(["demo", "-o", "new"]) == main(["demo", "-o", "new"]) == 0
    assert "Found 6 sources that changed; 6 were put in" in capsys.readouterr().out
    assert DIAResult.read("new/demo.fits").choices["scale_degree"] >= 2
    assert (tmp_path / "new/demo.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "demo.png").read_text() == "mine"


def test_subtract(files, pair, tmp_path, capsys):
    assert (
        main(
            [
                *files,
                "--plot",
                "d.png",
                "--candidates",
                "c.ecsv",
                "--scale-degree",
                "1",
                "--target-ccd",
                "2",
                "8",
            ]
        )
        == 0
    )
    assert "verdict    good" in capsys.readouterr().out
    choices = DIAResult.read("d.fits").choices
    assert (choices["scale_degree"], choices["target_noise"]) == (1, "caller")
    assert len(Table.read("c.ecsv")) == len(pair.variables)
    assert main([*files, "--overwrite", "--candidates", "c.reg"]) == 0
    assert (tmp_path / "c.reg").read_text().count("circle") == len(pair.variables)


def test_strict_reports_a_poor_result(files, capsys):
    with fits.open("t.fits", "update") as hdus:  # a detector that is far from linear
        hdus[0].data = 400 * (hdus[0].data / 400) ** 0.8
    assert main([*files, "--strict"]) == 3
    assert "warning: Poor subtraction" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["-o", "t.fits", "--overwrite"], "name of an input"),
        (["--target-mask", "absent.fits"], "does not exist"),
        (["--candidates", "c.xls"], ".ecsv"),
        (["--plot", "p.doc"], ".png"),
        (["--scale-degree", "99"], "0 to 8"),
    ],
)
def test_errors_take_one_line(files, capsys, extra, message):
    assert main([*files, *extra]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_imports_are_lazy(files):
    def loaded(*arguments):
        code = "from astropy_dia.cli import main; import sys\n"
        code += f"try: main({list(arguments)})\nfinally: print(*sys.modules)"
        return set(
            subprocess.run(
                [sys.executable, "-c", code], capture_output=True, text=True, check=True
            ).stdout.split()
        )

    assert not loaded("--help") & {"numpy", "astropy"}
    assert not loaded(*files) & {"matplotlib", "photutils", "regions", "reproject", "ccdproc"}
