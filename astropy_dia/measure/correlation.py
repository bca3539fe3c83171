"""The difference's noise as two independent images, each passed through a filter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..core.arrays import Array, crop_kernel, cutouts, enclosing_radius, pad_kernel, thinned
from ..core.convolution import VaryingKernel
from ..difference.record import Subtraction

#: A filter is cut where it has this share of its square, which carries the pixels' noise,
#: or, within twice that radius, this share of its sum, which carries that of an aperture.
SQUARE_SHARE = 0.9995
SUM_SHARE = 0.97
#: Whitening treats weaker noise than this, as a part of that on large scales, as this strong.
POWER_FLOOR = 2e-3
#: A blur was put there to keep the finest detail out, so it is undone only to this level.
BLURRED_FLOOR = 0.1
#: On a stamp, whose edges and masked pixels would ring, this much more is added.
STAMP_FLOOR = 0.02
#: A source's shape is judged with this much added, or the finest detail, which interpolation
#: distorts and which barely moves a flux, would outweigh the rest.
SHAPE_FLOOR = 0.3
#: Noise whose power varies by less than this fraction is white: whitening would gain under 1%.
WHITE = 0.1


@dataclass(frozen=True)
class Component:
    """One input's noise ``sigma``, and the filter that takes it into the difference."""

    name: str
    sigma: Array
    filter: VaryingKernel
    level: float


class NoiseStructure:
    """Variances of weighted sums, and the noise's spectrum. All are in steps of ``unit``."""

    def __init__(self, subtraction: Subtraction) -> None:
        solution = self._solution = subtraction.solution
        self.unit = float(np.median(thinned(subtraction.sigma, 4000)))
        self.components = []
        for name in "target", "reference":
            sigma = getattr(subtraction, f"{name}_sigma")
            kernel = _compact(solution.filter_of(name).blurred(solution.noise_kernel_of(name)))
            level = float(np.median(thinned(sigma, 4000)))
            self.components.append(Component(name, sigma, kernel, level))
        self.radius = max(component.filter.radius for component in self.components)
        blurred = solution.filter_of(solution.unconvolved).radius > 0
        self._floor = BLURRED_FLOOR if blurred else POWER_FLOOR
        self._stamp_powers: dict[int, Array] = {}

    def variances(self, weights: Array, x: Array, y: Array, padding: int) -> Array:
        """The target's and the reference's shares in the variance of these stamps' weighted sums.

        The filters may carry the weights ``padding`` pixels beyond the stamps.
        """
        radius = weights.shape[-1] // 2 + min(padding, self.radius)
        side, shares, spectra = 2 * radius + 1, [], None
        size = (fft.next_fast_len(side, True),) * 2
        for part in self.components:
            gain = self._solution.gain_at(x, y) * part.level / self.unit
            amounts = (part.filter.weights_at(x, y) * gain[:, None]).astype(float)
            if part.filter.radius:
                if spectra is None:
                    spectra = fft.rfft2(pad_kernel(weights, radius), size)
                norms = (
                    np.abs(part.filter.kernels).max((1, 2), keepdims=True) + np.finfo(float).tiny
                )
                transfers = centred_spectrum(part.filter.kernels / norms, size).conj()
                amounts = (amounts * norms.ravel()).astype(np.float32)
                flat = transfers.astype(np.complex64).reshape(len(transfers), -1).view(np.float32)
                product = (amounts @ flat).view(np.complex64).reshape(spectra.shape)
                product *= spectra
                spread = fft.irfft2(product, size, overwrite_x=True)[:, :side, :side]
            else:
                factor = amounts @ part.filter.kernels.ravel()
                spread = weights * factor.astype(np.float32)[:, None, None]
            spread = spread * (cutouts(part.sigma, x, y, spread.shape[-1] // 2) / part.level)
            shares.append(np.einsum("nij,nij->n", spread, spread))
        return np.array(shares, float)

    def transfers(self, x: float, y: float, size: tuple[int, ...]) -> list[Array]:
        """The spectrum of each input's filter at a point, for noise of its typical level."""
        gain = float(self._solution.gain_at(np.array(x), np.array(y))) / self.unit
        return [
            centred_spectrum(part.filter.at(x, y) * (gain * part.level), size)
            for part in self.components
        ]

    def floored(self, power: Array) -> Array:
        """As a part of the power on large scales, and kept clear of zero."""
        return np.maximum(power / power[0, 0], self._floor)

    def _stamp_power(self, side: int) -> Array:
        if side not in self._stamp_powers:
            height, width = self._solution.shape
            transfers = self.transfers(width / 2, height / 2, (side, side))
            self._stamp_powers[side] = np.sum(np.abs(transfers) ** 2, axis=0)
        return self._stamp_powers[side]

    @cached_property
    def _typical_power(self) -> Array:
        return self._stamp_power(2 * self.radius + 16)

    @cached_property
    def reference_share(self) -> float:
        """The part of a pixel's variance, on the sky, that comes from the reference."""
        height, width = self._solution.shape
        target, reference = (
            np.sum((part.level * part.filter.at(width / 2, height / 2)) ** 2)
            for part in self.components
        )
        return float(reference / (target + reference))

    @property
    def correlated_area(self) -> float:
        """The variance of a wide sum over that of as many independent pixels."""
        return max(float(self._typical_power[0, 0] / self._typical_power.mean()), 1.0)

    @cached_property
    def whitened_area(self) -> float:
        """The number of pixels to each degree of freedom, after `whitened` with `SHAPE_FLOOR`."""
        power = self._typical_power / (self.floored(self._typical_power) + SHAPE_FLOOR)
        return float(np.mean(power**2) / np.mean(power) ** 2)

    def whitened(self, stamps: Array, floor: float, times: int = 1) -> Array:
        """Stamps of unit noise, filtered so that it is nearly white and still of unit variance.

        Twice over, this applies the inverse of the noise's correlation.
        """
        if self._typical_power.std() < WHITE * self._typical_power.mean():
            return stamps
        side = stamps.shape[-1]
        size = (fft.next_fast_len(side, True),) * 2
        power = self._stamp_power(size[0])
        inverse = 1 / (self.floored(power) + floor)
        inverse *= power.mean() / np.mean(power * inverse)
        spectra = fft.rfft2(stamps, size)
        spectra *= (inverse ** (times / 2)).astype(np.float32)
        return fft.irfft2(spectra, size, overwrite_x=True)[..., :side, :side]


def centred_spectrum(kernels: Array, size: tuple[int, ...]) -> Array:
    """Of kernels whose centres are moved to the origin. A kernel that is too large is cut."""
    kernels = crop_kernel(kernels, (min(size) - 1) // 2)
    steps = np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    wrapped = np.zeros((*kernels.shape[:-2], *size), np.float32)
    wrapped[..., steps[:, None], steps] = kernels
    return fft.rfft2(wrapped)


def centred_kernel(spectrum: Array, size: tuple[int, ...], radius: int) -> Array:
    """The inverse of `centred_spectrum`, cut to a radius."""
    steps = np.arange(-radius, radius + 1)
    return fft.irfft2(spectrum, size)[..., steps[:, None], steps]


def _compact(kernel: VaryingKernel) -> VaryingKernel:
    """Without the far wings, which carry next to no noise."""
    central = kernel.central()
    radius = enclosing_radius(central**2, SQUARE_SHARE)
    radius = max(radius, min(enclosing_radius(np.abs(central), SUM_SHARE), 2 * radius))
    return replace(kernel, kernels=crop_kernel(kernel.kernels, radius))
