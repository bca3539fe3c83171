"""``astropy-dia series``, through the public interface."""

import argparse
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import astropy_dia as dia

from ..io.saving import atomic
from .options import MODEL_OPTIONS, given, model_options, save_figure

PURPOSE = "turn a series of images into light curves"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="FITS files, or a folder of them")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FOLDER",
        help="for the results; a run that was stopped resumes here",
    )
    parser.add_argument(
        "--positions", metavar="FILE", help="CSV, ECSV or DS9 (default: find the variables)"
    )
    parser.add_argument("--reference", metavar="FITS", help="default: stack the best frames")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    model_options(parser)


def run(arguments: Namespace) -> int:
    folder = Path(arguments.output)
    with ExitStack() as stack:
        curves = dia.light_curves(
            arguments.images,
            arguments.positions,
            executor=arguments.scheduler and stack.enter_context(_client(arguments.scheduler)),
            folder=folder,
            progress=_show_progress,
            **given(arguments, *MODEL_OPTIONS, "reference", "workers"),
        )
    table, picture = folder / "light_curves.ecsv", folder / "light_curves.png"
    with atomic(table, overwrite=True) as scratch, scratch.open("w", encoding="utf-8") as stream:
        curves.write(stream, format="ascii.ecsv")
    save_figure(lambda: dia.plot_light_curves(curves), picture, overwrite=True)
    sources = list(dict.fromkeys(curves.iterrows("id", "x", "y")))
    kind = "sources" if arguments.positions else "variables"
    print(
        f"{len(sources)} {kind} in {len(set(curves['frame']))} frames; "
        f"{len(curves.meta['skipped'])} frames skipped."
    )
    for name, x, y in sources[:10]:
        print(f"{name!s:>8} at ({x:.1f}, {y:.1f})")
    print(f"Wrote {table} and {picture}.")
    return 0


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise dia.InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from error
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise dia.InputError(
            f"No Dask scheduler answers at {address}. Check the address."
        ) from error


def _show_progress(stage: str, done: int, total: int) -> None:
    if sys.stderr.isatty():
        print(f"\r{stage:8}{done}/{total}", end="\n" * (done == total), file=sys.stderr, flush=True)
    elif done == total or done % max(total // 10, 1) == 0:
        print(f"{stage:8}{done}/{total}", file=sys.stderr, flush=True)
