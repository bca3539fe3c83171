"""What an image's own pixels say of its sky noise and of the correlation between them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.arrays import Array, clipped_rms, median, quantile

#: A stated noise within this factor of what the pixels show is believed: gains are often a
#: tenth off, and faint stars and flat fields add as much again.
CREDIBLE = 1.25
#: The noise kernel of pixels that are independent.
WHITE = np.ones((1, 1))
_LAGS = (1, 2, 4)
_SECOND_DIFFERENCE = np.outer([1, -2, 1], [1, -2, 1]) / 6
#: So many places are sampled, and the darker share of them used, for an error of one per cent.
_SAMPLES, _DARK_SHARE = 10_000, 0.6
#: Noise is correlated if it rises by this factor from a lag of one pixel to two, several
#: times the error of that ratio.
_RISE = 1.1
#: Correlated noise levels off with the lag as its kernel predicts, to within this factor.
#: Crowded stars keep rising.
_LEVELLING = 1.3
#: Stars would have to be three times the noise in every dark pixel to cause this rise.
_STEEP_RISE = 3
#: The variances, in pixels squared, of the Gaussian noise kernels that are tried.
_KERNEL_VARIANCES = np.geomspace(0.1, 1.2, 40)
#: They are cut at this many sigma, where a hundredth of the peak is left.
_KERNEL_REACH = 3


@dataclass(frozen=True)
class SkyNoise:
    """The standard deviation where the sky is ``signal``. Faint stars widen its range.

    The noise is white noise convolved with ``kernel``, whose squares sum to one.
    """

    lowest: float
    best: float
    highest: float
    signal: float
    kernel: Array
    #: How it would be if what looks like a crowd of faint stars is smoothed noise.
    if_smoothed: "SkyNoise | None" = None

    def allows(self, variance: float) -> bool:
        return self.lowest / CREDIBLE <= np.sqrt(max(variance, 0)) <= self.highest * CREDIBLE


def measure_noise(data: Array, bad: Array, interpolated: bool = False) -> SkyNoise:
    """Measure second differences, which smooth signal hardly reaches, over several lags."""
    step = max(1, round(np.sqrt(data.size / _SAMPLES))) | 1
    height, width = data.shape
    lags = np.minimum(_LAGS, min(data.shape) // 2 - 1)
    reach, sigmas, signal = lags[-1], [], 0.0
    for lag in lags:
        views = [
            (slice(reach + i, height - reach + i, step), slice(reach + j, width - reach + j, step))
            for i in (-lag, 0, lag)
            for j in (-lag, 0, lag)
        ]
        good = ~np.any([bad[view] for view in views], axis=0).ravel()
        good = good if good.any() else ~good
        values = np.array([data[view] for view in views]).reshape(len(views), -1)
        level = values.mean(0)[good]
        dark = level <= quantile(level, _DARK_SHARE)
        sigmas.append(clipped_rms((_SECOND_DIFFERENCE.ravel() @ values)[good][dark]))
        signal = signal or median(level[dark])
    (near, middle, far), smoothed = sigmas, None
    if middle > _RISE * near > 0 and far < _LAGS[-1] * middle:
        kernels, responses = _kernels()
        index = np.argmin(np.abs(np.log(responses[:, 0] / responses[:, 1] * middle / near)))
        sigma = middle / responses[index, 1]
        correlated = SkyNoise(min(middle, far), sigma, max(sigma, far), signal, kernels[index])
        if interpolated or far < _LEVELLING * sigma * responses[index, 2]:
            return correlated
        smoothed = correlated if middle > _STEEP_RISE * near else None
    # The steeper the rise, the more of even the nearest difference is stars.
    lowest = min(*sigmas, near * np.sqrt(near / middle) if middle else 0)
    return SkyNoise(lowest, near, max(near, middle), signal, WHITE, smoothed)


@cache
def _kernels() -> tuple[list[Array], Array]:
    """Ever wider noise kernels, and the second differences that each leaves of unit noise."""
    kernels = []
    for variance in _KERNEL_VARIANCES:
        reach = int(np.ceil(_KERNEL_REACH * np.sqrt(variance)))
        profile = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
        kernels.append(np.outer(profile, profile))
    kernels = [kernel / np.linalg.norm(kernel) for kernel in kernels]
    responses = np.empty((len(kernels), len(_LAGS)))
    for index, column in np.ndindex(responses.shape):
        taps = np.kron([1, -2, 1], np.eye(_LAGS[column])[0]) / np.sqrt(6)
        profile = kernels[index].sum(0)
        responses[index, column] = np.sum(np.convolve(profile, taps) ** 2) / np.sum(profile**2)
    return kernels, responses
