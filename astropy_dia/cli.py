"""The ``astropy-dia`` command's arguments. Nothing heavy is imported until a command runs."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from . import DIAError, DIAWarning, __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    from . import commands

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DIAWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return getattr(commands, arguments.command)(arguments)
        except (DIAError, OSError) as error:
            print(f"astropy-dia: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("astropy-dia: interrupted", file=sys.stderr)
            return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="astropy-dia",
        description="Subtract astronomical images, so that only what changed remains.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=text, description=text.capitalize() + ".", allow_abbrev=False
        )

    demo = command("demo", "subtract a simulated pair seen through cloud")
    demo.add_argument(
        "-o",
        "--output",
        default=".",
        metavar="FOLDER",
        help="for demo.fits and demo.png (default: here)",
    )
    demo.add_argument("--overwrite", action="store_true", help="replace other files of those names")

    subtract = command("subtract", "subtract a reference from a target")
    subtract.add_argument("target", help="a FITS file, or one extension as in 'file.fits[SCI,2]'")
    subtract.add_argument("reference", help="the same, of the same field; it is aligned for you")
    subtract.add_argument("-o", "--output", required=True, metavar="FITS", help="the difference")
    subtract.add_argument("--plot", metavar="PNG", help="also save an overview picture")
    subtract.add_argument(
        "--candidates", metavar="FILE", help="also detect sources; .ecsv, .csv or .reg"
    )
    subtract.add_argument("--overwrite", action="store_true", help="replace existing files")
    subtract.add_argument("--strict", action="store_true", help="exit with 3 if the result is poor")
    subtract.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    inputs = subtract.add_argument_group("what the files do not say")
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
    model = _model_options(subtract)
    model.add_argument("--regions", metavar="DS9", help="fit only within these regions")
    model.add_argument("--exclude", metavar="DS9", help="leave these regions out of the fit")

    series = command("series", "turn a series of images into light curves")
    series.add_argument("images", nargs="+", help="FITS files, or a folder of them")
    series.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FOLDER",
        help="for the results; a run that was stopped resumes here",
    )
    series.add_argument(
        "--positions", metavar="FILE", help="CSV, ECSV or DS9 (default: find the variables)"
    )
    series.add_argument("--reference", metavar="FITS", help="default: stack the best frames")
    where = series.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _model_options(series)
    return parser


def _model_options(parser: argparse.ArgumentParser) -> Any:
    model = parser.add_argument_group("the model, chosen from the data unless given")
    model.add_argument(
        "--convolve", choices=["auto", "reference", "target"], help="the image to blur"
    )
    for part in "scale", "shape", "background":
        model.add_argument(
            f"--{part}-degree", type=int, metavar="N", help=f"of the {part}'s polynomial"
        )
    model.add_argument(
        "--preblur", type=float, metavar="FWHM", help="blur both images first; 0 for never"
    )
    return model
