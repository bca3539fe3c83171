"""``astropy-dia subtract``, through the public interface."""

import argparse
from argparse import Namespace
from pathlib import Path

import astropy_dia as dia

from ..io.saving import atomic, check_destination
from .options import MODEL_OPTIONS, given, model_options, save_figure

PURPOSE = "subtract a reference from a target"
_TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".reg": "ds9"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", help="a FITS file, or one extension as in 'file.fits[SCI,2]'")
    parser.add_argument("reference", help="the same, of the same field; it is aligned for you")
    parser.add_argument("-o", "--output", required=True, metavar="FITS", help="the difference")
    parser.add_argument("--plot", metavar="PNG", help="also save an overview picture")
    parser.add_argument(
        "--candidates", metavar="FILE", help="also detect sources; .ecsv, .csv or .reg"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument("--strict", action="store_true", help="exit with 3 if the result is poor")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    inputs = parser.add_argument_group("what the files do not say")
    for image in "target", "reference":
        for layer, text in (
            ("mask", "non-zero where bad"),
            ("noise", "standard deviation"),
            ("weight", "inverse variance"),
        ):
            inputs.add_argument(f"--{image}-{layer}", metavar="FITS", help=text)
        inputs.add_argument(
            f"--{image}-ccd",
            nargs=2,
            type=float,
            metavar=("GAIN", "RDNOISE"),
            help="electron/adu and electrons",
        )
    inputs.add_argument("--unit", help="take both images to be in this unit")
    model = model_options(parser)
    model.add_argument("--regions", metavar="DS9", help="fit only within these regions")
    model.add_argument("--exclude", metavar="DS9", help="leave these regions out of the fit")


def run(arguments: Namespace) -> int:
    output, picture, listing = (
        name and Path(name) for name in (arguments.output, arguments.plot, arguments.candidates)
    )
    outputs = [path.resolve() for path in (output, picture, listing) if path]
    if len(
        {*outputs} - {Path(name).resolve() for name in (arguments.target, arguments.reference)}
    ) < len(outputs):
        raise dia.InputError("An output has the name of an input or of another output. Rename it.")
    for path in filter(None, (output, picture, listing)):
        check_destination(path, arguments.overwrite)
    if listing and listing.suffix not in _TABLE_FORMATS:
        raise dia.InputError(f"--candidates must end in one of {', '.join(_TABLE_FORMATS)}.")
    if picture and picture.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise dia.InputError("--plot must end in .png, .pdf, .svg or .jpg.")
    images, options = [], given(arguments, *MODEL_OPTIONS, "regions", "exclude", "threads")
    for name in "target", "reference":
        layers = {
            layer: getattr(arguments, f"{name}_{layer}") for layer in ("mask", "noise", "weight")
        }
        images.append(dia.read_image(getattr(arguments, name), unit=arguments.unit, **layers))
        if ccd := getattr(arguments, f"{name}_ccd"):
            options[f"{name}_noise"] = dia.NoiseModel(gain=ccd[0], read_noise=ccd[1])
    result = dia.subtract(*images, **options)
    result.write(output, overwrite=arguments.overwrite)
    print(result)
    if picture:
        save_figure(result.plot, picture, arguments.overwrite)
    if listing:
        found = result.detect()
        print(
            f"candidates {(found['flags'] == 0).sum()} clean, {(found['flags'] != 0).sum()} flagged"
        )
        with atomic(listing, arguments.overwrite) as scratch:
            content = dia.to_regions(found) if listing.suffix == ".reg" else found
            content.write(scratch, format=_TABLE_FORMATS[listing.suffix])
    print(f"Wrote {', '.join(str(path) for path in (output, picture, listing) if path)}.")
    return 3 if arguments.strict and result.quality["poor"] else 0
