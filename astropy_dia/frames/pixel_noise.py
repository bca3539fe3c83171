"""What an image's own pixels say of its sky noise and of the correlation between them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.arrays import Array, clipped_rms
from ..core.shapes import gaussian_blur

#: A stated noise within this factor of what the pixels show is believed.
CREDIBLE = 1.25
WHITE = np.ones((1, 1))
_LAGS = (1, 2, 4)
_SECOND_DIFFERENCE = np.outer([1, -2, 1], [1, -2, 1]) / 6


@dataclass(frozen=True)
class PixelNoise:
    """The standard deviation where the sky is ``signal``. Faint stars widen its range.

    The noise is white noise convolved with ``grain``, whose squares sum to one.
    """

    lowest: float
    best: float
    highest: float
    signal: float
    grain: Array

    def allows(self, variance: float) -> bool:
        return self.lowest / CREDIBLE <= np.sqrt(max(variance, 0)) <= self.highest * CREDIBLE


def measure_noise(data: Array, bad: Array) -> PixelNoise:
    """Measure second differences, which smooth signal hardly reaches, over several lags."""
    step = max(1, round(np.sqrt(data.size / 15_000))) | 1
    height, width = data.shape
    lags = np.minimum(_LAGS, min(data.shape) // 2 - 1)
    reach, sigmas, signal = lags[-1], [], 0.0
    for lag in lags:
        views = [
            (slice(reach + i, height - reach + i, step), slice(reach + j, width - reach + j, step))
            for i in (-lag, 0, lag)
            for j in (-lag, 0, lag)
        ]
        good = ~np.any([bad[view] for view in views], axis=0)
        values = np.array([data[view] for view in views])[:, good if good.any() else ~good]
        level = values.mean(0)
        dark = level <= np.quantile(level, 0.6)
        sigmas.append(clipped_rms(_SECOND_DIFFERENCE.ravel() @ values[:, dark]))
        signal = signal or float(np.median(level[dark]))
    near, middle, far = sigmas
    if middle > 1.1 * near > 0 and far < 4 * middle:
        grains, responses = _grains()
        index = np.argmin(np.abs(np.log(responses[:, 0] / responses[:, 1] * middle / near)))
        sigma = middle / responses[index, 1]
        # Correlated noise levels off with the lag as its grain predicts; crowded stars keep rising.
        if far < 1.3 * sigma * responses[index, 2]:
            return PixelNoise(min(middle, far), sigma, max(sigma, far), signal, grains[index])
    # The steeper the rise, the more of even the nearest difference is stars.
    lowest = min(*sigmas, near * np.sqrt(near / middle) if middle else 0)
    return PixelNoise(lowest, near, max(near, middle), signal, WHITE)


@cache
def _grains() -> tuple[list[Array], Array]:
    """Ever wider grains, and the second differences that each leaves of unit noise."""
    grains = [gaussian_blur(np.eye(2) * variance) for variance in np.geomspace(0.02, 1.2, 40)]
    grains = [grain / np.linalg.norm(grain) for grain in grains]
    responses = np.empty((len(grains), len(_LAGS)))
    for index, column in np.ndindex(responses.shape):
        taps = np.kron([1, -2, 1], np.eye(_LAGS[column])[0]) / np.sqrt(6)
        profile = grains[index].sum(0)
        responses[index, column] = np.sum(np.convolve(profile, taps) ** 2) / np.sum(profile**2)
    return grains, responses
