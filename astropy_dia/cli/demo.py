"""``astropy-dia demo``, through the public interface."""

import argparse
from argparse import Namespace
from pathlib import Path

import astropy_dia as dia

from .options import save_figure

PURPOSE = "subtract a simulated pair seen through cloud"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default=".",
        metavar="FOLDER",
        help="for demo.fits and demo.png (default: here)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace other files of those names"
    )


def run(arguments: Namespace) -> int:
    from ..io.saving import check_destination

    folder = Path(arguments.output)
    folder.mkdir(parents=True, exist_ok=True)
    image, picture = folder / "demo.fits", folder / "demo.png"
    overwrite = arguments.overwrite or _is_demo(image)
    for path in image, picture:
        check_destination(path, overwrite)
    pair = dia.datasets.simulate_pair(shape=(480, 640), stars=600, cloud=0.3, galaxy=True)
    pair.target.meta["DIADEMO"] = True, "made by astropy-dia demo"
    result = dia.subtract(pair.target, pair.reference)
    result.write(image, overwrite=overwrite)
    save_figure(result.plot, picture, overwrite)
    print(f"Subtracted a simulated pair seen through cloud.\n\n{result}\n")
    found = result.detect()
    found = found[found["flags"] == 0]
    print(f"Found {len(found)} sources that changed; {len(pair.variables)} were put in.\n")
    print(f"{'x':>8}{'y':>8}{'flux':>10}{'error':>8}{'truth':>10}")
    for x, y, flux, error in found.iterrows("x", "y", "flux", "flux_err"):
        near = pair.variables[(pair.variables["x"] - x) ** 2 + (pair.variables["y"] - y) ** 2 < 4]
        print(
            f"{x:8.1f}{y:8.1f}{flux.value:10.0f}{error.value:8.0f}{near['flux'].value.sum():10.0f}"
        )
    print(f"\nWrote {image} and {picture}.")
    return 0


def _is_demo(path: Path) -> bool:
    """An earlier demo's output may be replaced, and nothing else."""
    try:
        return "DIADEMO" in dia.read_image(path).meta
    except dia.DIAError:
        return False
