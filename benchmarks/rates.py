"""How close the main steps come to this machine's FFT and BLAS rates."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import fft, ndimage

from astropy_dia.core.blocks import Blocks
from astropy_dia.core.convolution import VaryingKernel, convolve
from astropy_dia.core.design import SampleDesign
from astropy_dia.core.layout import Layout
from astropy_dia.core.normal import cell_matrix
from astropy_dia.core.threads import allowed_threads, use_threads
from astropy_dia.core.weights import Weights
from astropy_dia.frames.resampling import GridMap, resample


def _best(function: Callable[[], Any], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        function()
        times.append(perf_counter() - start)
    return min(times)


def report_rates() -> None:
    rng, shape, functions = np.random.default_rng(0), (2048, 2048), 160
    image, square = rng.random((2086, 2086), "f4"), rng.random((2000, 2000), "f4")
    one_fft = _best(lambda: fft.rfft2(image[:2048, :2048], workers=allowed_threads()))
    blas = 2 * 2000**3 / _best(lambda: square @ square) / 1e9
    print(f"one real FFT of 2048: {1e3 * one_fft:.0f} ms; matrix product: {blas:.0f} GFLOP/s")

    grid = GridMap(lambda points: points @ [[1, 0.05], [-0.05, 1]], shape)
    ours = _best(lambda: resample(image, grid, []), 3)
    places = grid.coordinates(slice(None))[::-1]
    theirs = _best(lambda: ndimage.map_coordinates(image, places), 3)
    print(f"cubic resampling on one core: {1e3 * ours:.0f} ms; SciPy's {1e3 * theirs:.0f} ms")

    kernel = VaryingKernel(rng.random((10, 39, 39)), np.eye(10), shape)
    blocks = Blocks.where(rng.random((256, 256)) < 1000 / 256**2, shape)
    design = SampleDesign(
        blocks,
        rng.random((functions, 3, 3)),
        rng.random((len(blocks), functions, 64), "f4"),
        "polynomial",
    )
    weights, mix = (
        Weights(blocks, np.ones((len(blocks), 64), "f4")),
        rng.random((functions, functions)),
    )
    work = weights.diagonal.size * functions**2 / 1e9
    with use_threads():
        seconds = _best(lambda: convolve(image, kernel))
        print(
            f"varying convolution, degree 3: {1e3 * seconds:.0f} ms, "
            f"{11 * one_fft / seconds:.0%} of the rate of its 11 FFTs"
        )
        for name, step, flops in [
            (
                "normal matrix, constant kernel",
                lambda: cell_matrix(design, Layout((0,) * functions, 2), weights, "f4"),
                work,
            ),
            (
                "normal matrix, degree 3",
                lambda: cell_matrix(design, Layout((3,) * 40 + (0,) * 120, 3), weights, "f4"),
                work,
            ),
            ("change of basis", lambda: design.mixed(mix), 2 * work),
        ]:
            seconds = _best(step)
            print(f"{name}: {1e3 * seconds:.0f} ms, {flops / seconds / blas:.0%} of the BLAS rate")
