"""Each tool as a function of a scene, giving its difference, its mask and its seconds.

The difference is on the reference's flux scale. A peer is used if it is installed.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from astropy.io import fits
from scenes import Scene
from scipy import ndimage

Outcome = tuple[Any, Any, float]


@dataclass(frozen=True)
class Tool:
    run: Callable[[Scene], Outcome]
    how: str
    installed: bool = True


def fitting(degree: int | None = None) -> Callable[[Scene], Outcome]:
    def run(scene: Scene) -> Outcome:
        from astropy_dia import BasisSet, DIAFitter

        fitter = DIAFitter()
        if degree is not None:
            degrees = {f"{part}_degree": degree for part in ("scale", "shape", "background")}
            fitter = DIAFitter(BasisSet.delta(8, shape="square"), pixels="all", **degrees)
        start = perf_counter()
        result = fitter.fit(scene.target, scene.reference)
        difference = result.difference
        seconds = perf_counter() - start
        return _Deferred(result), difference.mask, seconds

    return run


class _Deferred:
    """Divides by the scale factor only when scored, so that the peak memory is the fit's."""

    def __init__(self, result: Any) -> None:
        self.result = result

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self.result.difference.data / self.result.scale


def _timed_command(scene: Scene, command: list[str], folder: str) -> float:
    for name, image in ("t.fits", scene.target), ("r.fits", scene.reference):
        fits.writeto(Path(folder, name), image.data, image.meta)
    start = perf_counter()
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return perf_counter() - start


def command(scene: Scene) -> Outcome:
    from astropy_dia import DIAResult

    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            sys.executable,
            "-m",
            "astropy_dia",
            "subtract",
            "t.fits",
            "r.fits",
            "-o",
            "d.fits",
        ]
        seconds = _timed_command(scene, arguments, folder)
        result = DIAResult.read(Path(folder, "d.fits"))
    return _Deferred(result), result.difference.mask, seconds


def hotpants_command(target_meta: Any, reference_meta: Any) -> list[str]:
    arguments = (
        "hotpants -inim t.fits -tmplim r.fits -outim d.fits -oni n.fits -omi m.fits -c t -n t -v 0"
    )
    for prefix, meta in ("i", target_meta), ("t", reference_meta):
        arguments += f" -{prefix}g {meta['GAIN']} -{prefix}r {meta['RDNOISE']}"
        arguments += f" -{prefix}u {meta['SATURATE'] - 1}"
    return arguments.split()


def hotpants(scene: Scene) -> Outcome:
    arguments = hotpants_command(scene.target.meta, scene.reference.meta)
    with tempfile.TemporaryDirectory() as folder:
        seconds = _timed_command(scene, arguments, folder)
        difference, flags = (
            np.array(fits.getdata(Path(folder, name))) for name in ("d.fits", "m.fits")
        )
    return difference, flags.astype(int) & 0x8000 != 0, seconds


def delta(scene: Scene) -> Outcome:
    import delta

    options = {"saturation": scene.target.meta["SATURATE"] - 1}
    for name, image in ("science", scene.target), ("reference", scene.reference):
        options |= {f"{name}_var": scene.variance(image), f"{name}_mask": image.mask}
    start = perf_counter()
    result = delta.subtract(scene.target.data, scene.reference.data, **options)
    seconds = perf_counter() - start
    return result.difference / scene.scale, np.asarray(result.mask) != 0, seconds


def _left_out(scene: Scene) -> Any:
    """Saturated stars and the variables, for tools that reject nothing themselves."""
    seeds = scene.target.mask | scene.reference.mask
    x, y = np.rint(scene.variables[:, :2]).astype(int).T
    seeds[y, x] = True
    return ndimage.maximum_filter(seeds, 27)


def _near_saturation(scene: Scene) -> Any:
    return ndimage.maximum_filter(scene.target.mask | scene.reference.mask, 17)


def sfft(scene: Scene) -> Outcome:
    from sfft.sfftcore.SFFTConfigure import SingleSFFTConfigure
    from sfft.sfftcore.SFFTSubtract import GeneralSFFTSubtract

    images = [
        image.data.astype(float) - sky
        for image, sky in zip((scene.reference, scene.target), scene.skies, strict=True)
    ]
    fitted = [image * ~_left_out(scene) for image in images]
    backend = {"BACKEND_4SUBTRACT": "Numpy", "NUM_CPU_THREADS_4SUBTRACT": 2, "VERBOSE_LEVEL": 0}
    start = perf_counter()
    config = SingleSFFTConfigure.SSC(*scene.target.shape, 8, 2, 2, ConstPhotRatio=False, **backend)
    difference = GeneralSFFTSubtract.GSS(*images, *fitted, config, **backend)[1]
    return difference / scene.scale, _near_saturation(scene), perf_counter() - start


def ois(scene: Scene) -> Outcome:
    import ois

    images = [
        np.ma.array(i.data.astype(float), mask=_left_out(scene))
        for i in (scene.target, scene.reference)
    ]
    start = perf_counter()
    difference = ois.optimal_system(
        *images, (11, 11), bkgdegree=2, method="Bramich", gridshape=(4, 4)
    )[0]
    return np.ma.getdata(difference) / scene.scale, _near_saturation(scene), perf_counter() - start


def _importable(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


_ALL_PIXELS = "17x17 delta basis, all pixels, weighted and iterated, degree {}".format
_TRUE_SCALE = "its output divided by the true scale factor"
TOOLS = {
    "fit": Tool(fitting(), "DIAFitter().fit, to difference, uncertainty and mask"),
    "command": Tool(command, "astropy-dia subtract, start-up, alignment and files included"),
    **{f"all-pixels-{d}": Tool(fitting(degree=d), _ALL_PIXELS(d)) for d in (0, 2, 3)},
    "hotpants": Tool(
        hotpants,
        "defaults, told gains, saturation and direction; one core; files included",
        shutil.which("hotpants") is not None,
    ),
    "delta": Tool(
        delta, f"defaults, given variances and masks; {_TRUE_SCALE}", _importable("delta")
    ),
    "sfft": Tool(
        sfft,
        f"CPU, 17x17, degree 2, true sky and variables removed; {_TRUE_SCALE}",
        _importable("sfft"),
    ),
    "ois": Tool(
        ois, f"11x11 delta basis on a 4x4 grid, variables masked; {_TRUE_SCALE}", _importable("ois")
    ),
}
