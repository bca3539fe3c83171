"""The fitted model in the images' own units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..core import polynomials
from ..core.arrays import Array
from ..core.basis import BasisSet
from ..core.blocks import Blocks
from ..core.convolution import VaryingKernel
from ..core.design import SampleDesign
from ..core.normal import exact_matrix
from ..core.polynomials import Layout, Shape
from ..core.solver import Cholesky
from ..core.threads import use_threads
from .model import Model


@dataclass(frozen=True)
class Influence:
    """The fitted pixels' weights, and the approximate covariance of the coefficients."""

    blocks: Blocks
    weights: Array
    posterior: Array


@dataclass(frozen=True)
class Solution:
    """The kernel and background that take the ``convolved`` image to the other one.

    The other image was first blurred by ``fixed_blur``, and the basis by ``source_blur``.
    """

    convolved: str
    shape: Shape
    basis: BasisSet
    layout: Layout
    coefficients: Array
    fixed_blur: Array
    source_blur: Array
    #: How the noise of neighbouring pixels is correlated, in the other and the convolved image.
    fixed_grain: Array
    source_grain: Array
    #: Of the polynomial of the kernel's sum, allowing for correlated noise.
    sum_covariance: Array
    compute_covariance: Callable[[], Array]
    #: For the automatic model alone; a caller's own is measured as it stands.
    influence: Influence | None

    @cached_property
    def covariance(self) -> Array:
        return self.compute_covariance()

    @cached_property
    def kernel(self) -> VaryingKernel:
        table = self.layout.split(self.coefficients)[0]
        return VaryingKernel.from_basis(self.basis.kernels, table, self.shape).blurred(
            self.source_blur
        )

    @property
    def kernel_sum(self) -> Array:
        """The polynomial of equation 17."""
        return self.coefficients[self.layout.functions == 0]

    @property
    def background(self) -> Array:
        return self.layout.split(self.coefficients)[1]

    def scale_at(self, x: Array | float, y: Array | float) -> Array:
        total = polynomials.evaluate(self.kernel_sum, x, y, self.shape)
        return total if self.convolved == "reference" else 1 / total

    @property
    def unconvolved(self) -> str:
        """The input that the kernel was not applied to."""
        return "target" if self.convolved == "reference" else "reference"

    def filter_of(self, name: str) -> VaryingKernel:
        """What the "target" or the "reference" passed through, before `gain_at`."""
        unconvolved = VaryingKernel.fixed(self.fixed_blur, self.shape)
        return self.kernel if name == self.convolved else unconvolved

    def noise_kernel_of(self, name: str) -> Array:
        """That input's own noise is white noise convolved with this."""
        return self.source_grain if name == self.convolved else self.fixed_grain

    def gain_at(self, x: Array, y: Array) -> Array:
        """The factor from the filters' output to the difference's flux scale."""
        return self.scale_at(x, y) if self.convolved == "target" else np.ones(np.shape(x))

    def scale_map(self) -> Array:
        total = polynomials.surface(self.kernel_sum, self.shape)
        return total if self.convolved == "reference" else 1 / total

    def background_map(self) -> Array:
        """In the target's units, whichever image was convolved."""
        background = polynomials.surface(self.background, self.shape)
        return background if self.convolved == "reference" else -background * self.scale_map()

    def scale_error_at(self, x: Array | float, y: Array | float) -> Array:
        """As a fraction of the scale factor."""
        terms = polynomials.terms_at(x, y, self.shape, self.layout.degrees[0])
        variance = np.sum(terms @ self.sum_covariance * terms, axis=-1)
        return np.sqrt(np.maximum(variance, 0)) / np.abs(terms @ self.kernel_sum)


def in_image_units(
    model: Model, basis: BasisSet | None, background: Array, noise_factor: float, tolerant: bool
) -> Solution:
    """``background`` replaces the model's own, and may be of a higher degree."""
    pair, fitted = model.weighing.pair, model.layout
    layout = Layout(fitted.degrees, polynomials.degree_of(len(background)))
    sky = pair.source.sky - pair.kept_sky * pair.source.unit
    units = _Units(layout, pair.fixed.unit, pair.fixed.unit / pair.source.unit, sky)
    coefficients = units(layout.join(fitted.split(model.coefficients)[0], background))
    coefficients[-len(background)] += pair.fixed.sky

    # Tolerant weights already follow the residuals; the paper's follow the stated noise.
    variance = 1.0 if tolerant else noise_factor**2
    weighing = model.weighing
    dispersion = (
        weighing.overdispersion(model.weights)
        if tolerant and model.weights.shape == weighing.data.shape
        else 0
    )
    count = polynomials.term_count(layout.degrees[0])
    sum_covariance = model.factor.solve(np.eye(fitted.size, count))[:count] * units.kernel**2
    covariance = partial(_covariance, model.design, model.weights, model.penalty, units, variance)
    influence = None
    if tolerant:
        posterior = np.pad(model.factor.inverse(), (0, layout.size - fitted.size))
        weights = model.weights.astype(float) / pair.fixed.unit**2
        influence = Influence(model.design.blocks, weights, units(units(posterior).T))
    return Solution(
        convolved=pair.convolve,
        shape=pair.shape,
        basis=basis or BasisSet._trusted(model.design.kernels, "automatic"),
        layout=layout,
        coefficients=coefficients,
        fixed_blur=pair.fixed_blur,
        source_blur=pair.source_blur,
        fixed_grain=pair.fixed.noise.grain,
        source_grain=pair.source.noise.grain,
        sum_covariance=sum_covariance * max(variance * weighing.correlation, dispersion),
        compute_covariance=covariance,
        influence=influence,
    )


@dataclass(frozen=True)
class _Units:
    """The linear map from the frames' coefficients to the images', along the first axis."""

    layout: Layout
    background: float
    kernel: float
    source_sky: float

    def __call__(self, values: Array) -> Array:
        start = self.layout.size - polynomials.term_count(self.layout.background_degree)
        result = np.concatenate([values[:start] * self.kernel, values[start:] * self.background])
        if self.source_sky:
            # The sky was taken off the source; the kernel would have scaled it.
            count = polynomials.term_count(self.layout.degrees[0])
            result[start : start + count] -= self.source_sky * result[:count]
        return result


def _covariance(
    design: SampleDesign, weights: Array, penalty: Array | None, units: _Units, variance: float
) -> Array:
    """The inverse of equation 20's matrix, with the penalty added."""
    with use_threads():
        matrix = exact_matrix(design, units.layout, weights)
        if penalty is not None:
            matrix[: len(penalty), : len(penalty)] += penalty
        covariance = units(units(Cholesky(matrix).inverse() * variance).T)
    return (covariance + covariance.T) / 2
