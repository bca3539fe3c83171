"""What each of the command's verbs does, through the public interface."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import astropy_dia as dia

from .saving import atomic, check_destination

_MODEL_OPTIONS = ("convolve", "scale_degree", "shape_degree", "background_degree", "preblur")
_TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".reg": "ds9"}


def demo(arguments: Namespace) -> int:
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
    _save_figure(result.plot, picture, overwrite)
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


def subtract(arguments: Namespace) -> int:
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
    images, options = [], _given(arguments, *_MODEL_OPTIONS, "regions", "exclude", "threads")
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
        _save_figure(result.plot, picture, arguments.overwrite)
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


def series(arguments: Namespace) -> int:
    folder = Path(arguments.output)
    with ExitStack() as stack:
        curves = dia.light_curves(
            arguments.images,
            arguments.positions,
            executor=arguments.scheduler and stack.enter_context(_client(arguments.scheduler)),
            folder=folder,
            progress=_show_progress,
            **_given(arguments, *_MODEL_OPTIONS, "reference", "workers"),
        )
    table, picture = folder / "light_curves.ecsv", folder / "light_curves.png"
    with atomic(table, overwrite=True) as scratch, scratch.open("w", encoding="utf-8") as stream:
        curves.write(stream, format="ascii.ecsv")
    _save_figure(lambda: dia.plot_light_curves(curves), picture, overwrite=True)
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


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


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


def _save_figure(draw: Any, path: Path, overwrite: bool) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw()
    with atomic(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=110)
    plt.close(figure)
