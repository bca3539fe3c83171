"""``astropy-dia subtract``, through the public interface."""

import argparse
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy_dia as dia

from ..io.saving import atomic, check_destination, check_outputs
from .options import MODEL_OPTIONS, given, model_options, reading_options, save_figure

if TYPE_CHECKING:
    from .pairs import Pair

PURPOSE = "subtract a reference from a target"
_LAYERS = {
    "mask": "bad pixels",
    "noise": "standard deviation",
    "variance": "its square",
    "weight": "inverse variance",
}
_IMAGES = ("target", "reference")
#: The flags that name an output, and the endings that each may have.
_OUTPUTS = {
    "output": (),
    "plot": (".png", ".pdf", ".svg", ".jpg"),
    "candidates": (".ecsv", ".csv", ".reg"),
    "report": (".html", ".htm"),
}
#: The flags that name an input.
_INPUTS = (
    *_IMAGES,
    *(f"{image}_{layer}" for image in _IMAGES for layer in _LAYERS),
    *("regions", "exclude"),
)
_FAILED, _POOR = 1, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", help="a FITS file, or one extension as in 'file.fits[SCI,2]'")
    parser.add_argument("reference", help="the same, of the same field; it is aligned for you")
    parser.add_argument("-o", "--output", required=True, metavar="FITS", help="the difference")
    parser.add_argument("--plot", metavar="PNG", help="also save an overview picture")
    parser.add_argument(
        "--candidates", metavar="FILE", help="also detect sources; .ecsv, .csv or .reg"
    )
    parser.add_argument("--report", metavar="HTML", help="also save a page with the candidates")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument("--strict", action="store_true", help="exit with 3 if the result is poor")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")

    inputs = reading_options(parser, "all")
    inputs.add_argument(
        "--detectors", metavar="NAMES", help="of a mosaic: all, or some as in N3,N4 (default: one)"
    )
    inputs.add_argument("--unit", help="take both images to be in this unit")
    for image in _IMAGES:
        for layer, text in _LAYERS.items():
            inputs.add_argument(f"--{image}-{layer}", metavar="FITS", help=text)
        inputs.add_argument(
            f"--{image}-ignore-flags", metavar="FLAGS", help="for this image's mask alone"
        )
        inputs.add_argument(
            f"--{image}-epoch", type=int, metavar="N", help="the plane of a cube, from 0"
        )
        inputs.add_argument(
            f"--{image}-ccd",
            nargs=2,
            type=float,
            metavar=("GAIN", "RDNOISE"),
            help="electron/adu and electrons",
        )
    model = model_options(parser)
    model.add_argument("--regions", metavar="DS9", help="fit only within these regions")
    model.add_argument("--exclude", metavar="DS9", help="leave these regions out of the fit")


def run(arguments: Namespace) -> int:
    from .pairs import list_pairs

    for flag, name in given(arguments, *_OUTPUTS).items():
        if (endings := _OUTPUTS[flag]) and Path(name).suffix.lower() not in endings:
            raise dia.InputError(f"--{flag} must end in one of {', '.join(endings)}.")
    pairs = list_pairs(arguments, tuple(_LAYERS))
    outputs = [
        {flag: pair.named(name) for flag, name in given(arguments, *_OUTPUTS).items()}
        for pair in pairs
    ]
    paths = [path for files in outputs for path in files.values()]
    check_outputs(paths, given(arguments, *_INPUTS).values())
    for path in paths:
        check_destination(path, arguments.overwrite)

    failed, poor = [], False
    for pair, files in zip(pairs, outputs, strict=True):
        if len(pairs) > 1:
            print(f"\n{pair.label}", flush=True)
        try:
            poor |= _subtract(arguments, pair, files)
        except dia.DIAError as error:
            if len(pairs) == 1:
                raise
            print(f"astropy-dia: error: {pair.label}: {error}", file=sys.stderr)
            failed.append(pair.label)
    if failed:
        print(f"\n{len(failed)} of {len(pairs)} failed: {', '.join(failed)}.")
        return _FAILED
    return _POOR if arguments.strict and poor else 0


def _subtract(arguments: Namespace, pair: "Pair", files: dict[str, Path]) -> bool:
    """Subtract one pair and write its files. Returns whether the result is poor."""
    result = dia.subtract(*pair.read(), **_options(arguments))
    result.write(files["output"], overwrite=arguments.overwrite)
    print(result)
    if "plot" in files:
        save_figure(result.plot, files["plot"], arguments.overwrite)
    if files.keys() & {"candidates", "report"}:
        found = result.detect()
        clean = (found["flags"] == 0).sum()
        print(f"candidates {clean} clean, {len(found) - clean} flagged")
    if "candidates" in files:
        _write_table(found, files["candidates"], arguments.overwrite)
    if "report" in files:
        title = f"{Path(arguments.target).name} {pair.label}".strip()
        dia.write_report(
            result, files["report"], candidates=found, title=title, overwrite=arguments.overwrite
        )
    print(f"Wrote {', '.join(map(str, files.values()))}.")
    return bool(result.quality["poor"])


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *MODEL_OPTIONS, "regions", "exclude", "threads")
    for image in _IMAGES:
        if ccd := getattr(arguments, f"{image}_ccd"):
            options[f"{image}_noise"] = dia.NoiseModel(gain=ccd[0], read_noise=ccd[1])
    return options


def _write_table(table: Any, path: Path, overwrite: bool) -> None:
    from ..io.tables import write_csv

    if path.suffix.lower() == ".csv":
        write_csv(table, path, overwrite)
        return
    with atomic(path, overwrite) as scratch:
        if path.suffix.lower() == ".reg":
            dia.to_regions(table).write(scratch, format="ds9")
        else:
            with scratch.open("w", encoding="utf-8") as stream:
                table.write(stream, format="ascii.ecsv")
