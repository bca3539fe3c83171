"""Time astropy_dia and every installed peer on the same images: python benchmarks/run.py"""

import argparse
import json
import os
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from jobs import report_bulge, report_jobs, report_large_series, report_sources, seconds
from peers import TOOLS
from rates import report_rates
from real import report_real
from scenes import quality, wide_field

SLOW_TOOLS = ("sfft", "ois")
RATIOS = [
    ("hotpants", "fit"),
    ("delta", "fit"),
    ("ois", "fit"),
    ("sfft", "all-pixels-2"),
    ("all-pixels-3", "all-pixels-0"),
    ("hotpants", "command"),
]


def _memory(field: str) -> float:
    """In bytes. Linux keeps the peak of this program apart from that of its parent."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith(field)), np.nan)


def measure_here(name: str, path: str, judge: bool) -> None:
    """One run of one tool after a small warm-up, in a process of its own; prints its figures."""
    if name not in (*SLOW_TOOLS, "hotpants", "command"):
        TOOLS[name].run(wide_field(400))
    with open(path, "rb") as stream:
        scene = pickle.load(stream)
    before = _memory("VmRSS")
    difference, mask, spent = TOOLS[name].run(scene)
    peak = _memory("VmHWM") - before
    if name in ("hotpants", "command"):
        peak = np.nan
    figures = {"seconds": spent, "bytes": peak / mask.size}
    print(json.dumps(figures | (quality(scene, difference, mask) if judge else {})))


def measure(name: str, path: Path, judge: bool) -> dict[str, float]:
    command = [sys.executable, __file__, "--child", name, str(path), str(int(judge))]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    if process.returncode:
        print(f"{name} failed: {process.stderr.strip().splitlines()[-1:]}")
        return {}
    return json.loads(process.stdout.splitlines()[-1])


def _saved(side: int, folder: Path) -> Path:
    path = folder / f"{side}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(wide_field(side)))
    return path


def report_pair(arguments: argparse.Namespace, folder: Path) -> None:
    names = [name for name in arguments.tools if TOOLS[name].installed]
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in names}
    # Taking turns spreads the machine's slow spells over all the tools.
    for repeat in range(arguments.repeats):
        for name in names:
            if not repeat or (runs[name] and name not in SLOW_TOOLS):
                runs[name] += filter(
                    None, [measure(name, _saved(arguments.size, folder), not repeat)]
                )
    medians = {
        name: statistics.median(r["seconds"] for r in found)
        for name, found in runs.items()
        if found
    }
    print(
        f"{'tool':14}{'runs':>5}{'median s':>10}{'bytes/px':>10}"
        f"{'false/Mpx':>11}{'bright':>8}{'masked %':>10}"
    )
    for name, spent in medians.items():
        first = runs[name][0]
        print(
            f"{name:14}{len(runs[name]):5}{spent:10.2f}{first['bytes']:10.0f}"
            f"{first['false']:11.1f}{first['bright']:8.2f}{first['masked']:10.2f}"
        )
    for slow, fast in RATIOS:
        if slow in medians and fast in medians:
            print(f"{slow} / {fast}: {medians[slow] / medians[fast]:.2f}")
    for name in arguments.tools:
        print(f"{name}: {TOOLS[name].how if TOOLS[name].installed else 'not installed'}")


def report_scaling(arguments: argparse.Namespace, folder: Path) -> None:
    sides = arguments.size, round(arguments.size * 6500 / 2048)
    runs = [
        [measure("fit", _saved(side, folder), False) for side in sides]
        for _ in range(min(arguments.repeats, 3))
    ]
    small, large = (statistics.median(run[k]["seconds"] for run in runs) for k in (0, 1))
    print(
        f"{sides[0]}: {small:.2f} s; {sides[1]}: {large:.2f} s, {large / small:.1f} times as long"
    )
    print(f"{sides[1]}: {max(run[1]['bytes'] for run in runs):.0f} bytes a pixel beyond the inputs")


def report_series(arguments: argparse.Namespace, folder: Path) -> None:
    from astropy_dia import datasets, light_curves

    series = datasets.simulate_series(frames=60, shape=(512, 512), stars=3000)

    def run(workers: int) -> float:
        return seconds(
            lambda: light_curves(
                series.images, series.variables, reference=series.reference, workers=workers
            )
        )

    two, one, again = run(2), run(1), run(2)
    print(f"60 frames of 512: {one:.1f} s on one worker, {two:.1f} and {again:.1f} s on two")
    print(f"speed-up {2 * one / (two + again):.2f}, the workers' start included")


def report_photometry(arguments: argparse.Namespace, folder: Path) -> None:
    from astropy_dia import DIAFitter

    scene = wide_field(arguments.size)
    result = DIAFitter().fit(scene.target, scene.reference)
    points = np.random.default_rng(0).uniform(0, arguments.size, (10_000, 2))
    first, second = (seconds(lambda: result.photometry(points)) for _ in range(2))
    print(f"10,000 sources: {first:.2f} s with measuring the PSF, {second:.2f} s after")
    print(f"detection: {seconds(result.detect):.2f} s")


PARTS = {
    "pair": report_pair,
    "jobs": lambda arguments, _: report_jobs(arguments.size, arguments.repeats),
    "bulge": lambda *_: report_bulge(),
    "sources": lambda *_: report_sources(),
    "large-series": lambda *_: report_large_series(),
    "scaling": report_scaling,
    "workers": report_series,
    "photometry": report_photometry,
    "rates": lambda *_: report_rates(),
    "real": lambda *_: report_real(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--size", type=int, default=2048, help="the pair's side, in pixels")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        measure_here(arguments.child[0], arguments.child[1], arguments.child[2] == "1")
        return
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        for part, report in PARTS.items():
            if part in arguments.parts:
                print(f"\n== {part}", flush=True)
                report(arguments, Path(folder))


if __name__ == "__main__":
    main()
