"""The iterated least-squares fit of a given model (sections 2.4 and 2.5)."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.convolution import VaryingKernel, convolve
from ...core.design import Design, SampleDesign
from ...core.layout import Layout
from ...core.normal import cell_matrix, exact_matrix
from ...core.solver import Cholesky, solve
from ...core.weights import Weights
from ..choose.search import MODEL_ERROR
from ..pair import Pair
from ..settings import Settings
from .model import Model, against_shrinkage, kernel_of, known_sum, predicted
from .noise_bias import NoiseMatrix, Overlaps
from .sample import Sample
from .weighting import Prediction, Weighting, stated_variance, weigh

#: Up to this many multiplications, the exact normal matrix is cheap enough to precondition with.
_DIRECT_WORK = 2e9
#: In chi-squared, the gain at which one solution stops, and the move at which the iteration
#: does: to rounding in double precision, or well within the noise, which moves the solution by
#: one for each parameter. A fit by FFTs costs more a step, and stops sooner.
_PRECISE, _PRECISE_BY_FFT = (1e-9, 1e-6), (0.1, 3.0)
_PER_PARAMETER, _PER_PARAMETER_BY_FFT = (1e-4, 0.02), (0.03, 0.5)
#: The squared kernel is held to this fraction, in double precision and in single.
_SQUARE_TOLERANCE = {8: 1e-4, 4: 0.05}


@dataclass(frozen=True)
class Problem:
    """``design`` covers the sample. ``drawn`` is it, or else some of its blocks, which were
    drawn with ``chances`` and only serve to precondition."""

    sample: Sample
    design: Design
    drawn: SampleDesign
    chances: Array | None
    layout: Layout
    penalty: Array | None


def iterate(problem: Problem, start: Array | None, settings: Settings) -> Model:
    """Fit, evaluate the noise on the model, reject, and repeat until the model stands still.

    The first fit is weighted by the data, unless there is a model to ``start`` from.
    """
    sample, design, layout = problem.sample, problem.design, problem.layout
    step, rest = _tolerances(problem)
    coefficients = np.zeros(layout.size) if start is None else start
    model = _predicted(problem, coefficients, None, settings)
    weighting = None
    weights = Weights(sample.blocks, sample.usable / stated_variance(sample, sample.data, 0))
    if start is not None and settings.max_iterations > 1:
        weighting = weigh(sample, model, None, settings.sigma_clip, MODEL_ERROR)
        weighting, weights = _reweighted(sample, model, weighting, settings)
    for iteration in range(1, settings.max_iterations + 1):
        penalty, push = _prior(problem, model)
        drawn = (
            weights
            if problem.chances is None
            else weights.of(problem.drawn.blocks).times(1 / problem.chances)
        )
        if iteration == 1 or problem.chances is None:
            direct = drawn.diagonal.size * layout.size**2 < _DIRECT_WORK
            matrix = (exact_matrix if direct else cell_matrix)(problem.drawn, layout, drawn)
            factor = Cholesky(matrix if penalty is None else matrix + penalty)
        previous = model.values
        coefficients, values = solve(
            design,
            layout,
            data=sample.data,
            weights=weights,
            penalty=penalty,
            preconditioner=factor,
            start=coefficients,
            prediction=previous,
            tolerance=step,
            push=push,
        )
        model = _predicted(problem, coefficients, values, settings)
        moved = np.einsum("ij,ij->", weights.diagonal, (values - previous) ** 2, dtype=float)
        level = weighting.level if weighting and settings.plain else 1
        if iteration == settings.max_iterations or (iteration > 1 and moved < level * rest):
            break
        weighting, weights = _reweighted(sample, model, weighting, settings)

    final = weigh(
        sample, model, weighting, settings.sigma_clip if settings.rejects else None, MODEL_ERROR
    )
    weighting = replace(final, weights=weights, kept=weights.diagonal > 0)
    if not settings.plain:
        overlaps = Overlaps.of(design.kernels, sample.pair.source.noise.kernel)
        noise = NoiseMatrix(
            sample, design, layout, coefficients, overlaps, model, weighting, matrix
        )
        step_taken = factor.solve(
            noise.push
            - design.project(layout, noise.echo + 0 * sample.data)
            + against_shrinkage(
                layout, coefficients, matrix, penalty, np.ravel(push)[0] / sample.pair.ratio
            )
        )
        coefficients = coefficients + step_taken + noise.remainder(factor, step_taken, 3)
    return Model(
        sample,
        problem.drawn,
        layout,
        coefficients,
        model,
        weighting,
        drawn,
        penalty,
        factor,
        iteration,
    )


def _tolerances(problem: Problem) -> tuple[float, float]:
    by_fft = problem.chances is not None
    if problem.sample.data.dtype == float:
        return _PRECISE_BY_FFT if by_fft else _PRECISE
    step, rest = _PER_PARAMETER_BY_FFT if by_fft else _PER_PARAMETER
    return step * problem.layout.size, rest * problem.layout.size


def _predicted(
    problem: Problem, coefficients: Array, values: Array | None, settings: Settings
) -> Prediction:
    carried = None
    if settings.plain and coefficients.any():
        kernel = kernel_of(problem.design, problem.layout, coefficients)
        carried = problem.sample.blocks.take(carried_variance(problem.sample.pair, kernel))
    return predicted(problem.sample, problem.design, problem.layout, coefficients, values, carried)


def carried_variance(pair: Pair, kernel: VaryingKernel) -> Array:
    """The last term of equation 24, on the whole grid."""
    source = pair.outer
    squared = kernel.blurred(source.noise.kernel).squared(_SQUARE_TOLERANCE[source.data.itemsize])
    variance = pair.around(source.noise.variance_map(source.data), squared.radius, mode="symmetric")
    return convolve(variance, squared).clip(0)


def _reweighted(
    sample: Sample, model: Prediction, previous: Weighting | None, settings: Settings
) -> tuple[Weighting, Weights]:
    weighting = weigh(sample, model, previous, settings.sigma_clip, MODEL_ERROR)
    if not settings.plain:
        return weighting, weighting.weights
    kept = weighting.kept if settings.rejects else sample.usable
    return weighting, Weights(sample.blocks, kept / weighting.variance)


def _prior(problem: Problem, model: Prediction) -> tuple[Array | None, Array | float]:
    """The penalty, with a known scale factor in it, and what that adds to the other side."""
    precision, pull = known_sum(problem.sample.pair, model.correlation)
    if not precision:
        return problem.penalty, 0.0
    first = np.eye(1, problem.layout.size)[0]
    return np.diag(precision * first) + (
        0 if problem.penalty is None else problem.penalty
    ), pull * first
