"""A fitted model, in the frames' units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.convolution import VaryingKernel
from ...core.design import Design, SampleDesign
from ...core.layout import Layout
from ...core.solver import Cholesky
from ...core.weights import Weights
from ..pair import Pair
from .sample import Sample
from .weighting import Prediction, Weighting

#: A scale factor that is given without an error is held to this fraction.
_EXACT_SCALE = 1e-6
#: A penalty that would shrink the kernel by more than this share is far from its solution.
_MOST_SHRINKAGE = 0.2
#: A fit is worse if its noise or its objects' scatter is this many times greater. A scatter
#: below this fraction is too slight to compare.
_WORSE, _SLIGHT_SCATTER = 1.2, 0.01


@dataclass(frozen=True)
class Model:
    """Coefficients of the design's functions, with what is needed to judge them.

    ``factor`` is the approximate normal matrix for ``weights``, plus ``penalty``. The design's
    blocks are those of the ``sample``, or else drawn from them.
    """

    sample: Sample
    design: SampleDesign
    layout: Layout
    coefficients: Array
    prediction: Prediction
    weighting: Weighting
    weights: Weights
    penalty: Array | None
    factor: Cholesky
    iterations: int

    @property
    def pair(self) -> Pair:
        return self.sample.pair

    @cached_property
    def kernel(self) -> VaryingKernel:
        return kernel_of(self.design, self.layout, self.coefficients)

    def scatters_more_than(self, other: "Model") -> bool:
        """Whether this fit of the same images is clearly the worse, on the sky or on the stars."""
        ours, theirs = self.weighting, other.weighting
        on_stars = ours.objects.scatter > _WORSE * max(theirs.objects.scatter, _SLIGHT_SCATTER)
        return on_stars or ours.level > _WORSE * theirs.level


def kernel_of(design: Design, layout: Layout, coefficients: Array) -> VaryingKernel:
    return VaryingKernel.from_basis(design.kernels, layout.split(coefficients)[0], design.space)


def predicted(
    sample: Sample,
    design: Design,
    layout: Layout,
    coefficients: Array,
    values: Array | None = None,
    carried: Array | None = None,
) -> Prediction:
    """The model on the sample. Its ``values`` and the ``carried`` noise may be known already."""
    pair, (x, y) = sample.pair, sample.blocks.centres()
    values = design.predict(layout, coefficients) if values is None else values
    kernel = kernel_of(design, layout, coefficients)
    sums = kernel.sums_at(x, y)
    floor = design.space.evaluate(layout.split(coefficients)[1], x, y) + pair.kept_sky * sums
    light = values - floor[:, None].astype(values.dtype)
    kernel = kernel.blurred(pair.source.noise.kernel)
    if carried is None:
        gain, squares = (v[:, None].astype(values.dtype) for v in (sums, kernel.squares_at(x, y)))
        carried = squares * sample.source_noise.variance(light / np.where(gain > 0, gain, np.inf))
    parts = pair.fixed_filter * pair.fixed.sigma, kernel.central() * pair.source.sigma
    correlation = sum(part.sum() ** 2 for part in parts) / sum(np.sum(part**2) for part in parts)
    return Prediction(values, light, carried, max(1.0, float(correlation)))


def against_shrinkage(
    layout: Layout, coefficients: Array, matrix: Array, penalty: Array | None, precision: float
) -> Array:
    """What to add to the right-hand side, so that the penalty smooths but does not shrink.

    A fainter kernel is less rough, which would lower a scale factor that rests on few objects.
    ``precision`` is that of `known_sum`.
    """
    kernel = coefficients * (layout.functions < len(layout.degrees))
    # A known scale factor is in the penalty, but it is evidence and not smoothness.
    known = np.eye(1, len(kernel))[0] * kernel[0] * precision
    brighter = matrix @ kernel + known
    if penalty is None or not kernel @ brighter > 0:
        return 0 * kernel
    shrinkage = kernel @ (penalty @ kernel - known) / (kernel @ brighter)
    return brighter * np.clip(shrinkage, 0, _MOST_SHRINKAGE)


def known_sum(pair: Pair, correlation: float) -> tuple[float, float]:
    """The precision with which the caller knows the kernel's sum, and that times the sum."""
    if not pair.known.scale:
        return 0.0, 0.0
    value, error = pair.known.scale
    # The weights overstate the pixels' information by their correlation, and this must match.
    precision = correlation / (pair.ratio * max(error / value, _EXACT_SCALE)) ** 2
    return precision, precision * pair.ratio
