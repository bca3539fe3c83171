"""Finding parts of the kernel that the basis does not reach, as after a telescope jump."""

import numpy as np
from scipy import fft, ndimage

from ..core import polynomials
from ..core.arrays import BLOCK, Array, robust_std, where
from ..core.convolution import VaryingKernel, convolve
from ..core.threads import parallel_map, pieces
from .model import Model

SEARCH_RADIUS = 48
_WINDOW = 512


def missed_offsets(model: Model, usable: Array) -> Array:
    """Kernel offsets (y, x) at which the residuals still echo the source's stars."""
    pair, kernel = model.weighing.pair, model.kernel
    rows, columns = window = _richest_window(model)
    shape = pair.data[window].shape
    radius = min(SEARCH_RADIUS, min(shape) // 4)
    if len(pair.seeing.stars) < 10 or radius < 12:
        return np.empty((0, 2), int)
    padded = model.weighing.source.data
    margin = (len(padded) - pair.shape[0]) // 2
    around = padded[rows.start : rows.stop + 2 * margin, columns.start : columns.stop + 2 * margin]
    x, y = polynomials.grid(shape, 4)
    samples = kernel.at(x + columns.start, y + rows.start)
    terms = np.tensordot(np.linalg.pinv(polynomials.terms_at(x, y, shape, 1)), samples, 1)
    prediction = convolve(around, VaryingKernel.from_terms(terms, shape))
    background = model.layout.split(model.coefficients)[1]
    down, across = polynomials.factors(background, pair.shape, prediction.dtype)
    residual = pair.data[window] - prediction - down[rows] @ across[:, columns]

    # Clipping both factors lets no single variable and its brightest neighbour fake an echo.
    sigma = robust_std(residual[::3, ::3])
    if not sigma > 0:
        return np.empty((0, 2), int)
    quiet = usable[window] / (1 + (prediction / (10 * sigma)) ** 2)
    pulls = np.clip(residual / sigma, -4, 4) * quiet
    stars = pair.source.data[window]
    stars = np.clip(stars, 0, np.quantile(stars[::2, ::2], 0.9995))
    size = [fft.next_fast_len(side + radius, True) for side in shape]
    spectrum = fft.rfft2(stars - stars.mean(), size).conj()

    def echo_of(part: slice) -> Array:
        image = np.zeros_like(pulls)
        image[part] = pulls[part] - pulls[part].mean()
        echo = np.roll(
            fft.irfft2(fft.rfft2(image, size) * spectrum, size), (radius, radius), (0, 1)
        )
        echo = echo[: 2 * radius + 1, : 2 * radius + 1]
        return (echo - np.median(echo)) / max(robust_std(echo), 1e-30)

    # A real part of the kernel shows in both halves of the window.
    lower, upper = parallel_map(echo_of, pieces(shape[0], (shape[0] + 1) // 2))
    echo = (lower + upper) / np.sqrt(2)
    labels = ndimage.label(echo > max(4, 0.1 * echo.max()))[0]
    found = np.isin(labels, labels[np.minimum(lower, upper) > 6]) & (labels > 0)
    return np.column_stack(where(found)) - radius


def explains(model: Model, usable: Array, ghosts: Array) -> bool:
    """Whether the echo at these offsets is gone. One that variables made by chance stays."""
    left = {*map(tuple, missed_offsets(model, usable))} & {*map(tuple, ghosts)}
    return len(left) < 0.5 * len(ghosts)


def _richest_window(model: Model) -> tuple[slice, slice]:
    blocks = model.weighing.blocks
    side = _WINDOW // BLOCK
    density = np.zeros(blocks.grid_shape, np.float32)
    density[blocks.rows, blocks.columns] = 1
    density = ndimage.uniform_filter(density, side, mode="constant")
    centre = np.unravel_index(density.argmax(), density.shape)
    starts = [
        int(np.clip(BLOCK * c - _WINDOW // 2, 0, max(n - _WINDOW, 0)))
        for c, n in zip(centre, blocks.shape, strict=True)
    ]
    rows, columns = (
        slice(s, min(s + _WINDOW, n)) for s, n in zip(starts, blocks.shape, strict=True)
    )
    return rows, columns
