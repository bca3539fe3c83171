"""Finding parts of the kernel that the basis does not reach, as after a telescope jump."""

import numpy as np
from scipy import fft, ndimage

from ...core.arrays import BLOCK, Array, binned, median, quantile, robust_std, where
from ..solve.loop import Fit

#: Echoes are sought out to this many pixels, in a window of this side, binned by this factor.
_RADIUS, _WINDOW, _BIN = 48, 512, 2
#: A smaller radius than this lies within any kernel, and fewer stars cannot agree on an echo.
_LEAST_RADIUS, _FEWEST_STARS = 12, 10
#: Residuals are clipped at this many sigma, and fade out on stars brighter than this many, so
#: that no single variable and its brightest neighbour fake an echo.
_CLIP, _FADE = 4, 10
#: The stars are clipped at this quantile for the same reason.
_STAR_CLIP = 0.999
#: An echo must reach this many sigma in both halves of the window. It extends to this many in
#: their sum, or to this share of its peak.
_SEED, _EXTENT, _EXTENT_SHARE = 6, 4, 0.1


def missed_offsets(fit: Fit, difference: Array) -> Array:
    """Kernel offsets (y, x) at which the residuals still echo the source's stars."""
    pair, window = fit.pair, _richest_window(fit)
    radius = min(_RADIUS, min(pair.shape) // 4) // _BIN
    if len(pair.seeing.stars[0]) < _FEWEST_STARS or _BIN * radius < _LEAST_RADIUS:
        return np.empty((0, 2), int)
    residual, data, stars = (
        binned(image[window], np.add, _BIN).astype(np.float32)
        for image in (difference, pair.data, pair.source.data)
    )
    if not (sigma := robust_std(residual[::3, ::3])) > 0:
        return np.empty((0, 2), int)
    good = binned(fit.sample.usable_image[window], np.logical_and, _BIN)
    pulls = np.clip(residual / sigma, -_CLIP, _CLIP) * good
    pulls /= 1 + ((data - residual) / (_FADE * sigma)) ** 2
    stars = np.clip(stars, 0, quantile(stars, _STAR_CLIP))
    size = [fft.next_fast_len(side + radius, True) for side in stars.shape]
    spectrum = fft.rfft2(stars - stars.mean(), size).conj()

    def echo_of(part: slice) -> Array:
        image = np.zeros_like(pulls)
        image[part] = pulls[part] - pulls[part].mean()
        echo = np.roll(fft.irfft2(fft.rfft2(image, size) * spectrum, size), radius, (0, 1))
        echo = echo[: 2 * radius + 1, : 2 * radius + 1]
        return (echo - median(echo)) / (robust_std(echo) or np.inf)

    # A bright transient on the dividing line would lie in both halves, so their middle is left out.
    middle = len(pulls) // 2
    lower, upper = echo_of(slice(middle - radius // 2)), echo_of(slice(middle + radius // 2, None))
    echo = (lower + upper) / np.sqrt(2)
    labels = ndimage.label(echo > max(_EXTENT, _EXTENT_SHARE * echo.max()))[0]
    found = np.isin(labels, labels[np.minimum(lower, upper) > _SEED]) & (labels > 0)
    return _BIN * (np.column_stack(where(found)) - radius)


def _richest_window(fit: Fit) -> tuple[slice, ...]:
    blocks = fit.design.blocks
    density = blocks.on_grid(np.ones(len(blocks), np.float32))
    density = ndimage.uniform_filter(density, _WINDOW // BLOCK, mode="constant")
    window = []
    for centre, side in zip(
        np.unravel_index(density.argmax(), density.shape), blocks.shape, strict=True
    ):
        start = int(np.clip(BLOCK * centre - _WINDOW // 2, 0, max(side - _WINDOW, 0)))
        window.append(slice(start, start + min(_WINDOW, side) // _BIN * _BIN))
    return tuple(window)
