"""``astropy-dia subtract``, through the public interface."""

import argparse
import math
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy_dia as dia

from .options import (
    MODEL_OPTIONS,
    WITH_ERROR,
    given,
    model_options,
    noise_models,
    noise_options,
    reading_options,
    save_figure,
    with_error,
)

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
    "photometry": (".ecsv", ".csv", ".reg"),
    "report": (".html", ".htm"),
}
#: The flags that name an input.
_INPUTS = (
    *_IMAGES,
    *(f"{image}_{layer}" for image in _IMAGES for layer in _LAYERS),
    *("regions", "exclude", "sources", "target_psf", "reference_psf", "catalog"),
)
#: The catalogue that goes with each survey's images. Gaia's has all the sky, and Johnson's bands.
_CATALOG_OF = {"ps1": "ps1", "legacy": "gaia", "skymapper": "gaia"}
_FAILED, _POOR = 1, 3
#: More measured sources than this would scroll the summary off the screen.
_MOST_PRINTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s target [reference] -o FITS [options]"
    parser.add_argument("target", help="a FITS file, or one extension as in 'file.fits[SCI,2]'")
    reference = parser.add_argument(
        "reference", help="the same, of that field; it is aligned for you"
    )
    reference.required = False  # nargs="?" would refuse one that comes after a flag
    parser.add_argument("-o", "--output", required=True, metavar="FITS", help="the difference")
    parser.add_argument(
        "--sources",
        metavar="WHERE",
        help="what may have changed: a file, X,Y or '12:22:54.9 +15:49:25'",
    )
    parser.add_argument("--plot", metavar="PNG", help="also save an overview picture")
    parser.add_argument(
        "--candidates", metavar="FILE", help="also detect sources; .ecsv, .csv or .reg"
    )
    parser.add_argument("--report", metavar="HTML", help="also save a page with the candidates")
    parser.add_argument(
        "--survey", choices=list(_CATALOG_OF), help="download the reference, and a catalogue"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")

    magnitudes = parser.add_argument_group("magnitudes, on the reference's scale")
    source = magnitudes.add_mutually_exclusive_group()
    source.add_argument("--zero-point", **WITH_ERROR, help="with or without an error, or 'header'")
    source.add_argument(
        "--catalog", metavar="FILE", help="stars of known magnitude, or ps1, gaia, apass, skymapper"
    )
    magnitudes.add_argument("--band", help="the catalogue's column (default: by the filter)")
    magnitudes.add_argument("--color", help="also fit a colour term, as in g-r")

    outputs = parser.add_argument_group("more about the outputs")
    outputs.add_argument(
        "--photometry", metavar="FILE", help="also save the fluxes of --sources; as --candidates"
    )
    outputs.add_argument(
        "--compact", action="store_true", default=None, help="write a much smaller file"
    )

    known = parser.add_argument_group("what you know already")
    known.add_argument("--aligned", action="store_true", help="the images are on one pixel grid")
    known.add_argument(
        "--scale", **WITH_ERROR, help="target over reference, and optionally its error"
    )
    for image in _IMAGES:
        known.add_argument(f"--{image}-psf", metavar="FITS", help="an image of a star")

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
    noise_options(inputs)

    model = model_options(parser)
    model.add_argument(
        "--spatial",
        metavar="{auto,polynomial,spline}",
        help="how the model varies across the image",
    )

    running = parser.add_argument_group("running")
    running.add_argument("--strict", action="store_true", help="exit with 3 if the result is poor")
    running.add_argument("--threads", type=int, metavar="N", help="default: all cores")


def run(arguments: Namespace) -> int:
    from ..io.saving import check_destination, check_outputs
    from .pairs import list_pairs

    names = given(arguments, *_OUTPUTS)
    for flag, name in names.items():
        if (endings := _OUTPUTS[flag]) and Path(name).suffix.lower() not in endings:
            raise dia.InputError(f"--{flag} must end in one of {', '.join(endings)}.")
    if bool(arguments.reference) == bool(arguments.survey):
        raise dia.InputError("Give a reference, or --survey to download one, but not both.")
    if arguments.photometry and not arguments.sources:
        raise dia.InputError("--photometry needs --sources, the positions to measure.")
    options, calibration = _options(arguments), _calibration(arguments)
    pairs = list_pairs(arguments, tuple(_LAYERS))
    outputs = [{flag: pair.named(name) for flag, name in names.items()} for pair in pairs]
    paths = [path for files in outputs for path in files.values()]
    check_outputs(paths, given(arguments, *_INPUTS).values())
    for path in paths:
        check_destination(path, arguments.overwrite)

    failed, poor = [], False
    for pair, files in zip(pairs, outputs, strict=True):
        if len(pairs) > 1:
            print(f"\n{pair.label}", flush=True)
        try:
            poor |= _subtract(arguments, pair, files, options, calibration)
        except dia.DIAError as error:
            if len(pairs) == 1:
                raise
            print(f"astropy-dia: error: {pair.label}: {error}", file=sys.stderr)
            failed.append(pair.label)
    if failed:
        print(f"\n{len(failed)} of {len(pairs)} failed: {', '.join(failed)}.")
        return _FAILED
    return _POOR if arguments.strict and poor else 0


def _subtract(
    arguments: Namespace,
    pair: "Pair",
    files: dict[str, Path],
    options: dict[str, Any],
    calibration: dict[str, Any],
) -> bool:
    """Subtract one pair and write its files. Returns whether the result is poor."""
    target, reference = pair.read()
    measuring = "sources" in options or files.keys() & {"candidates", "report"}
    survey = calibration.get("catalog", _CATALOG_OF.get(arguments.survey, "") if measuring else "")
    named = survey in ("ps1", "gaia", "apass", "skymapper") and not os.path.exists(survey)
    if named and "zero_point" not in calibration:
        calibration = calibration | {"catalog": dia.surveys.get_catalog(target, survey)}
    result, measured = dia.subtract(target, reference, **options), None
    result.write(files["output"], overwrite=arguments.overwrite, **given(arguments, "compact"))
    print(result)
    if "sources" in options:
        measured = result.photometry(options["sources"], **calibration)
        _print_fluxes(measured)
        if "photometry" in files:
            _write_table(measured, files["photometry"], arguments.overwrite)
    if "plot" in files:
        save_figure(result.plot, files["plot"], arguments.overwrite)
    if files.keys() & {"candidates", "report"}:
        found = result.detect(**calibration)
        clean = (found["flags"] == 0).sum()
        print(f"candidates {clean} clean, {len(found) - clean} flagged")
    if "candidates" in files:
        _write_table(found, files["candidates"], arguments.overwrite)
    if "report" in files:
        title = f"{Path(arguments.target).name} {pair.label}".strip()
        dia.write_report(
            result,
            files["report"],
            candidates=found,
            sources=measured,
            title=title,
            overwrite=arguments.overwrite,
        )
    print(f"Wrote {', '.join(map(str, files.values()))}.")
    return bool(result.quality["poor"])


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *MODEL_OPTIONS, "regions", "exclude", "threads")
    options |= given(arguments, "aligned", "spatial", "sources", "target_psf", "reference_psf")
    if arguments.scale:
        options["scale"] = with_error("--scale", arguments.scale)
    return options | noise_models(arguments)


def _calibration(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "catalog", "band", "color")
    if words := arguments.zero_point:
        options["zero_point"] = (
            "header" if words == ["header"] else with_error("--zero-point", words)
        )
    if options and not (arguments.sources or arguments.candidates or arguments.report):
        raise dia.InputError("Magnitudes need something to measure. Add --sources or --candidates.")
    return options


def _print_fluxes(table: Any) -> None:
    formats = {"id": "", "x": ".2f", "y": ".2f", "flux": ".5g", "flux_err": ".5g"}
    formats |= {"mag": ".3f", "mag_err": ".3f", "flags": ""}
    shown = table[[name for name in formats if name in table.colnames]][:_MOST_PRINTED]
    for name in shown.colnames:
        shown[name].info.format = formats[name] or None
    shown["flags"] = [(dia.SourceFlag(int(bits)).name or "none") for bits in shown["flags"]]
    if "mag" in shown.colnames:
        columns = (table[name].value[: len(shown)] for name in ("mag", "mag_err", "mag_limit"))
        shown["mag"], shown["mag_err"] = zip(*map(_magnitude, *columns), strict=True)
    print("", *shown.pformat(max_lines=-1, max_width=-1), sep="\n")
    if meta := "zero_point" in table.meta and table.meta:
        value, error, origin = (meta[f"zero_point{end}"] for end in ("", "_err", "_origin"))
        print(f"zero point {value:.3f} +/- {error:.3f} ({origin}); > marks a 5-sigma limit")
    if len(table) > len(shown):
        print(f"and {len(table) - len(shown)} more; --photometry saves them all")


def _magnitude(mag: float, error: float, limit: float) -> tuple[str, str]:
    if math.isfinite(mag):
        return f"{mag:.3f}", f"{error:.3f}"
    return f">{limit:.2f}" if math.isfinite(limit) else "", ""


def _write_table(table: Any, path: Path, overwrite: bool) -> None:
    from ..io.saving import atomic
    from ..io.tables import write_csv, write_ecsv

    if path.suffix.lower() == ".reg":
        with atomic(path, overwrite) as scratch:
            dia.to_regions(table).write(scratch, format="ds9")
    elif path.suffix.lower() == ".csv":
        write_csv(table, path, overwrite)
    else:
        write_ecsv(table, path, overwrite)
