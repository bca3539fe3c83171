"""``astropy-dia series``, through the public interface."""

import sys
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import astropy_dia as dia

from . import series_flags
from .options import save_figure
from .series_flags import add_arguments as add_arguments

PURPOSE = "turn a series of images into light curves"
#: ECSV takes about 400 bytes and 60 microseconds a row, so longer tables are saved as FITS.
MOST_TEXT_ROWS = 1_000_000
#: This many sources are printed, and a log gets this many lines of progress for each stage.
MOST_PRINTED, PROGRESS_LINES = 10, 10
#: What only some runs write, and an earlier one may have left.
_TABLES = *(f"light_curves.{end}" for end in ("ecsv", "csv", "fits")), "others.ecsv", "aavso.txt"


def run(arguments: Namespace) -> int:
    from ..errors import warn
    from ..io.ownership import check_replaceable
    from ..io.saving import check_outputs

    folder, options = Path(arguments.output).expanduser(), series_flags.as_options(arguments)
    outputs = {
        f"light_curves.{arguments.format or 'ecsv'}": "curves",
        "light_curves.png": "plot",
        "sources.ecsv": "sources",
        "report.html": "report",
    }
    if arguments.positions in (None, "all"):
        outputs["others.ecsv"] = "others"
    if arguments.aavso:
        outputs["aavso.txt"] = "aavso"
    check_outputs([folder / name for name in outputs], series_flags.input_files(arguments))
    for name, kind in outputs.items():
        check_replaceable(folder / name, kind)
    with ExitStack() as stack:
        curves = dia.light_curves(
            arguments.images,
            arguments.positions,
            executor=arguments.scheduler and stack.enter_context(_client(arguments.scheduler)),
            folder=folder,
            report=folder / "report.html",
            progress=True if sys.stderr.isatty() else _log_progress,
            **options,
        )
    sources = dia.list_sources(curves)
    written = ["report.html", *_save(curves, sources, folder, arguments)]
    _describe(curves, sources, arguments.positions is not None)
    print(f"Wrote {', '.join(written)} in {folder}.")
    try:
        if arguments.aavso:
            _save_aavso(curves, sources, folder / "aavso.txt", arguments)
            written.append("aavso.txt")
    finally:
        if stale := [name for name in _TABLES if name not in written and (folder / name).exists()]:
            warn(
                f"This run did not write {', '.join(stale)} in {folder}, which may be out of date."
            )
    return 0


def _save(curves: Any, sources: Any, folder: Path, arguments: Namespace) -> list[str]:
    from astropy.table import Table

    from ..io.ownership import check_replaceable
    from ..io.saving import check_outputs
    from ..io.tables import write_ecsv

    ending = arguments.format or ("fits" if len(curves) > MOST_TEXT_ROWS else "ecsv")
    path = folder / f"light_curves.{ending}"
    check_outputs([path], series_flags.input_files(arguments))
    check_replaceable(path, "curves")
    dia.write_light_curves(curves, path, overwrite=True)
    tables = {"sources.ecsv": sources}
    if "others" in curves.meta:
        tables["others.ecsv"] = Table(curves.meta["others"])
    for name, table in tables.items():
        write_ecsv(table, folder / name, overwrite=True)
    # Rows come frame by frame, so the first sources' can be picked without reading the rest.
    step = max(len(curves) // max(curves.meta.get("points", curves.meta["frames"]), 1), 1)
    first = [row + k for row in range(0, len(curves), step) for k in range(min(step, MOST_PRINTED))]
    shown = curves if len(curves) <= MOST_TEXT_ROWS else curves[first]
    save_figure(lambda: dia.plot_light_curves(shown), folder / "light_curves.png", overwrite=True)
    return [path.name, *tables, "light_curves.png"]


def _describe(curves: Any, sources: Any, listed: bool) -> None:
    from ..errors import counted

    rows = list({row["id"]: row for row in reversed(sources)}.values())[::-1]
    print(
        f"{counted(len(rows), 'source' if listed else 'variable')} in "
        f"{counted(curves.meta['frames'], 'frame')}; "
        f"{counted(len(curves.meta['skipped']), 'frame')} skipped."
    )
    if any((reused := curves.meta["reused"]).values()):
        print(
            f"Reused {'the reference and ' * bool(reused['references'])}the results of "
            f"{reused['frames']} frames; subtracted {curves.meta['frames'] - reused['frames']}."
        )
    for name, own in curves.meta.get("filters", {"": curves.meta}).items():
        for plan in own["reduction_plan"]:
            print(f"Reduction{f' in {name}' * bool(name)}: {plan}.")
    for row in rows[:MOST_PRINTED]:
        where = f"({row['x']:.1f}, {row['y']:.1f})"
        print(f"{row['id']!s:>8} at {where}: {row['kind']}, {row['significance']:.1f} sigma")
    if counts := Counter(curves.meta.get("others", {}).get("kind", ())):
        print("Not variables: " + ", ".join(f"{kind} {n}" for kind, n in sorted(counts.items())))


def _save_aavso(curves: Any, sources: Any, path: Path, arguments: Namespace) -> None:
    """Of every star in the field, only the variables are worth reporting."""
    ids = {str(key): key for key in sources["id"].tolist()}
    wanted = sources
    if arguments.positions == "all":
        wanted = sources[[kind in ("variable", "transient") for kind in sources["kind"]]]
    dia.write_aavso(
        curves,
        path,
        arguments.aavso,
        names={key: str(key) for key in wanted["id"].tolist()},
        filter=series_flags.by_filter(arguments.aavso_filter),
        check=ids.get(arguments.aavso_check, arguments.aavso_check),
        planet=arguments.aavso_planet,
        overwrite=True,
    )
    print(f"Wrote {path}.")


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise dia.InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from error
    try:
        return Client(address, timeout="10 s")
    except (OSError, ValueError) as error:
        raise dia.InputError(
            f"No Dask scheduler answers at {address}. Check the address."
        ) from error


def _log_progress(stage: str, done: int, total: int) -> None:
    if done == total or done % max(total // PROGRESS_LINES, 1) == 0:
        print(f"{stage:8}{done}/{total}", file=sys.stderr, flush=True)
