"""The flags of ``astropy-dia series``, and the arguments of `light_curves` that they stand for."""

import argparse
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import astropy_dia as dia

from .options import (
    MODEL_OPTIONS,
    WITH_ERROR,
    given,
    model_options,
    noise_models,
    noise_options,
    reading_options,
    with_error,
)

_MASTERS = ("bias", "dark", "flat")
_FILES = "catalog", "regions", "exclude", "reference_psf", "target_psf", "sources", "comparison"
_AS_THEY_ARE = "workers", "channel", "ignore_flags", "combine", "aligned", "rebuild", "differences"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s images [images ...] -o FOLDER [options]"
    parser.add_argument("images", nargs="+", help="FITS files, folders of them, or a cube")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FOLDER",
        help="for the results; a later run here subtracts only the new frames",
    )
    parser.add_argument(
        "--positions",
        metavar="WHERE",
        help="a file, X,Y, RA and Dec, or all (default: find the variables)",
    )
    parser.add_argument(
        "--comparison", metavar="WHERE", help="the comparison stars (default: chosen for you)"
    )
    parser.add_argument(
        "--periods", nargs=2, type=float, metavar=("SHORTEST", "LONGEST"), help="to search, in days"
    )
    _add_magnitudes(parser)
    _add_reference(parser)

    raw = parser.add_argument_group("raw frames (default: those among the images)")
    for name in _MASTERS:
        raw.add_argument(f"--{name}", nargs="+", metavar="FITS", help="a master, frames, or none")
    _add_outputs(parser)

    inputs = reading_options(parser)
    noise_options(inputs)
    inputs.add_argument("--reference-psf", metavar="FITS", help="an image of a star")
    inputs.add_argument("--target-psf", metavar="FITS", help="the same, for every frame")
    inputs.add_argument(
        "--scale", **WITH_ERROR, help="frame over reference, and optionally its error"
    )
    inputs.add_argument(
        "--sources", metavar="WHERE", help="others that change, to leave out of the fit"
    )
    inputs.add_argument("--aligned", action="store_true", help="all images are on one grid")
    inputs.add_argument(
        "--site",
        nargs=3,
        type=float,
        metavar=("LON", "LAT", "HEIGHT"),
        help="degrees east and north, and metres",
    )
    model = model_options(parser)
    model.add_argument("--no-detrend", action="store_true", help="keep the trends that stars share")
    model.add_argument("--no-refine", action="store_true", help="never move a given position")

    where = parser.add_argument_group("running").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_reference(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the reference and the baseline; a date of - is no limit")
    reference = group.add_mutually_exclusive_group()
    reference.add_argument(
        "--reference",
        action="append",
        metavar="FITS",
        help="or FILTER=FITS for each (default: stack the best frames)",
    )
    group.add_argument("--rebuild", action="store_true", help="replace the folder's reference")
    baseline = group.add_mutually_exclusive_group()
    for name, options, purpose in (
        ("reference", reference, "to stack"),
        ("baseline", baseline, "that lack the sources"),
    ):
        options.add_argument(
            f"--{name}-frames", nargs="+", metavar="NAME", help=f"frames {purpose}"
        )
        options.add_argument(
            f"--{name}-dates", nargs=2, metavar=("START", "END"), help="the same by ISO date or MJD"
        )


def _add_magnitudes(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("magnitudes; with several filters, repeat as FILTER=VALUE")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--zero-point", action="append", metavar="MAG", help="as in 25.1 or 25.1,0.02, or header"
    )
    source.add_argument("--catalog", metavar="FILE", help="a table of stars of known magnitude")
    group.add_argument("--band", action="append", help="its band (default: by the frames' filter)")
    group.add_argument("--color", action="append", help="fit a colour term, as in g-r")


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("more about the outputs")
    group.add_argument(
        "--format", choices=["ecsv", "fits", "csv"], help="of the curves (default: by their size)"
    )
    group.add_argument(
        "--combine", metavar="SPAN", help="one point for each night, or for a span such as 30min"
    )
    group.add_argument("--differences", action="store_true", help="save each frame's as FITS")
    group.add_argument("--aavso", metavar="CODE", help="also write aavso.txt, for this observer")
    group.add_argument(
        "--aavso-filter",
        action="append",
        metavar="CODE",
        help="as in V, SR or CV; or FILTER=CODE for each",
    )
    group.add_argument(
        "--aavso-planet", metavar="NAME", help="report its transit of the first source"
    )
    group.add_argument("--aavso-check", metavar="ID", help="the check star among the positions")


def as_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *MODEL_OPTIONS, *_FILES, *_AS_THEY_ARE)
    for name, frames in given(arguments, *_MASTERS).items():
        options[name] = False if frames == ["none"] and not os.path.exists("none") else frames
    for name, key in ("reference", "reference_frames"), ("baseline", "baseline"):
        dates = getattr(arguments, f"{name}_dates")
        options[key] = tuple(map(_date, dates)) if dates else getattr(arguments, f"{name}_frames")
    for name in "reference", "band", "color":
        options[name] = by_filter(getattr(arguments, name))
    options |= noise_models(arguments)
    options["zero_point"] = by_filter(arguments.zero_point, _zero_point)
    options["periods"] = arguments.periods and tuple(arguments.periods)
    if arguments.scale:
        options["scale"] = with_error("--scale", arguments.scale)
    options["site"] = arguments.site and _site(*arguments.site)
    return options | {"detrend": not arguments.no_detrend, "refine": not arguments.no_refine}


def input_files(arguments: Namespace) -> list[str]:
    """Every file that a flag names."""
    names = given(arguments, "positions", *_FILES).values()
    lists = given(arguments, "images", *_MASTERS).values()
    reference = by_filter(arguments.reference) or {}
    references = reference.values() if isinstance(reference, dict) else [reference]
    return [*names, *(name for frames in lists for name in frames), *references]


def by_filter(values: list[str] | None, parse: Callable[[str], Any] = str) -> Any:
    """The last value, or a dict if they are written FILTER=VALUE."""
    if not values:
        return None
    if not all("=" in value and not os.path.exists(value.split("[")[0]) for value in values):
        return parse(values[-1])
    return {name: parse(value) for name, value in (text.split("=", 1) for text in values)}


def _zero_point(text: str) -> Any:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return text  # "header"; anything else is refused with the right words later
    if len(numbers) == 2 and numbers[1] >= 1:
        raise dia.InputError(
            f"--zero-point {text} has an error of a magnitude or more. Write decimals with a point."
        )
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _date(text: str) -> Any:
    try:
        return None if text == "-" else float(text)
    except ValueError:
        return text


def _site(longitude: float, latitude: float, height: float) -> Any:
    from astropy.coordinates import EarthLocation

    try:
        return EarthLocation.from_geodetic(longitude, latitude, height)
    except ValueError as error:
        raise dia.InputError(
            f"--site is not a place on Earth ({error}). Give the longitude first."
        ) from error
