"""The difference's noise as two independent images, each passed through a filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..core.arrays import Array, crop_kernel, cutouts, enclosing_radius, thinned
from ..core.convolution import VaryingKernel, convolve_kernels
from ..fitting.subtraction import Subtraction


@dataclass(frozen=True)
class Component:
    """One input's noise ``sigma``, and the filter that takes it into the difference."""

    name: str
    sigma: Array
    filter: VaryingKernel


class NoiseStructure:
    """Variances of weighted sums, and the noise's spectrum. All are in steps of ``unit``."""

    def __init__(self, subtraction: Subtraction) -> None:
        solution = self._solution = subtraction.solution
        self.unit = float(np.median(thinned(subtraction.sigma)))
        fixed = "target" if solution.convolved == "reference" else "reference"
        filters = {
            fixed: VaryingKernel.fixed(
                convolve_kernels(solution.fixed_blur, solution.fixed_grain), solution.shape
            ),
            solution.convolved: _compact(solution.kernel.blurred(solution.source_grain)),
        }
        self.components = [
            Component(name, getattr(subtraction, f"{name}_sigma"), kernel)
            for name, kernel in filters.items()
        ]
        self.radius = max(component.filter.radius for component in self.components)
        # A blur was put there to keep the finest detail out, so it is not wholly undone.
        self._floor = 0.1 if solution.fixed_blur.size > 1 else 2e-3

    def gain(self, x: Array, y: Array) -> Array:
        """From the filters' output to the difference's flux scale, in steps of ``unit``."""
        convolved_target = self._solution.convolved == "target"
        return (self._solution.scale_at(x, y) if convolved_target else np.ones_like(x)) / self.unit

    def variances(self, weights: Array, x: Array, y: Array) -> dict[str, Array]:
        """Each input's share in the variance of these stamps' weighted sums, at whole pixels."""
        shares = {}
        for component in self.components:
            radius = component.filter.radius
            kernels = component.filter.at(x, y) * self.gain(x, y)[:, None, None]
            peak = np.abs(kernels).max()
            kernels = (kernels / peak).astype(np.float32)
            spread = (
                convolve_kernels(weights, kernels[:, ::-1, ::-1]) if radius else weights * kernels
            )
            spread = spread * (
                cutouts(component.sigma, x, y, weights.shape[-1] // 2 + radius) * peak
            )
            shares[component.name] = np.einsum("nij,nij->n", spread, spread)
        return shares

    def transfer(self, component: Component, x: float, y: float, size: tuple[int, ...]) -> Array:
        """The spectrum of an input's filter at a point, centred on the origin."""
        kernel = component.filter.at(x, y) * self.gain(np.array(x), np.array(y))
        return centred_spectrum(kernel, size)

    def spectrum(self, x: float, y: float, size: tuple[int, ...], levels: list[float]) -> Array:
        """The noise's power for inputs of these typical sigmas, kept clear of zero."""
        parts = zip(self.components, levels, strict=True)
        power = sum(np.abs(self.transfer(part, x, y, size) * level) ** 2 for part, level in parts)
        return np.maximum(power, self._floor * np.ravel(power)[0])

    @cached_property
    def levels(self) -> list[float]:
        return [float(np.median(thinned(component.sigma))) for component in self.components]


def centred_spectrum(kernel: Array, size: tuple[int, ...]) -> Array:
    kernel = crop_kernel(kernel, (min(size) - 1) // 2)
    canvas = np.zeros(size)
    canvas[: len(kernel), : len(kernel)] = kernel
    return fft.rfft2(np.roll(canvas, -(len(kernel) // 2), (0, 1)))


def centred_kernel(spectrum: Array, size: tuple[int, ...], radius: int) -> Array:
    """The inverse of `centred_spectrum`, cut to a radius."""
    return np.roll(fft.irfft2(spectrum, size), radius, (0, 1))[: 2 * radius + 1, : 2 * radius + 1]


def _compact(kernel: VaryingKernel) -> VaryingKernel:
    """Without the far wings, which carry next to no noise."""
    radius = enclosing_radius(kernel.central() ** 2, 0.99995)
    radius = max(radius, min(enclosing_radius(np.abs(kernel.central()), 0.97), 2 * radius))
    return VaryingKernel(crop_kernel(kernel.kernels, radius), kernel.weights, kernel.shape)
