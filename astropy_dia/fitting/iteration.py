"""The iterated least-squares fit of a given model (sections 2.4 and 2.5)."""

import numpy as np

from ..core import polynomials
from ..core.arrays import BLOCK, Array
from ..core.convolution import convolve_kernels
from ..core.design import Design
from ..core.normal import cell_matrix, exact_matrix
from ..core.solver import Cholesky, solve
from .model import Model
from .settings import Settings

#: Up to this many multiplications, the exact normal matrix is cheap enough to precondition with.
DIRECT_WORK = 2e9


def iterate(
    model: Model, design: Design, chances: Array | None, settings: Settings, leniency: float | None
) -> None:
    """Fit, evaluate the noise on the model, reject, and repeat until the model stands still.

    ``design`` covers the weighed blocks. If it is not the model's own, that is a sample of
    them, drawn with ``chances``, which only serves to precondition.
    """
    weighing, layout, penalty = model.weighing, model.layout, model.penalty
    sampled = design is not model.design
    precise = weighing.data.dtype == float and not sampled
    prediction = design.predict(layout, model.coefficients)
    for iteration in range(1, settings.max_iterations + 1):
        weights = weighing.weights(leniency)
        model.weights = weights
        if chances is not None:
            index = weighing.blocks.index_of(model.design.blocks)
            model.weights = weights[index] / chances[:, None].astype(weights.dtype)
        if penalty is not None and leniency is None:
            # The prior was set against the residuals' scatter, and fades as a fit turns exact.
            model.penalty = penalty * weighing.level
        if iteration <= 2 or not sampled:
            direct = weights.size * layout.size**2 < DIRECT_WORK
            matrix = (exact_matrix if direct else cell_matrix)(model.design, layout, model.weights)
            model.factor = Cholesky(matrix if model.penalty is None else matrix + model.penalty)
        previous = prediction
        model.coefficients, prediction = solve(
            design,
            layout,
            data=weighing.data,
            weights=weights,
            penalty=model.penalty,
            preconditioner=model.factor,
            start=model.coefficients,
            prediction=prediction,
            tolerance=1e-9 if precise else 1.0 if sampled else 0.01,
        )
        model.iterations = iteration
        moved = np.einsum("ij,ij->", weights, (prediction - previous) ** 2, dtype=float)
        still = moved < weighing.level * (1e-6 if precise else 0.02 * layout.size)
        if iteration == settings.max_iterations or (iteration > 1 and still):
            weighing.update(prediction, None)
            return
        if iteration == 1 or not sampled:
            weighing.carry_source_noise(model.kernel, 1e-4 if precise else 0.02)
        weighing.update(prediction, settings.sigma_clip)


def remove_noise_bias(model: Model, leniency: float | None) -> None:
    """Undo the shrinkage that noise in the convolved image causes, as in any noisy regression.

    That noise adds a known matrix N to the normal matrix H. Subtracting it could leave H
    indefinite, so the first terms of the series for the inverse of H - N are taken instead.
    """
    weighing, layout = model.weighing, model.layout
    grain = weighing.pair.source.noise.grain
    kernel = model.kernel.blurred(grain).central()
    weights = weighing.weights(leniency)
    per_block = (weights * weighing.carried).sum(1, dtype=float) / np.sum(kernel**2)
    x, y = weighing.blocks.centres()
    terms = polynomials.terms_at(x, y, weighing.blocks.shape, layout.kernel_degree)
    moments = (terms.T * per_block) @ terms * _independent_share(model, kernel)
    kernels = model.design.kernels
    flat = (convolve_kernels(kernels, grain) if grain.size > 1 else kernels).reshape(
        len(kernels), -1
    )
    step = model.coefficients
    for _ in range(2):
        pushed = flat @ (flat.T @ layout.split(step)[0]) @ moments
        step = model.factor.solve(layout.join(pushed, np.zeros(1)))
        model.coefficients = model.coefficients + step


def _independent_share(model: Model, kernel: Array) -> float:
    """How much of the source's stated noise the other image does not share.

    Noise that only the source has enters the model and, reversed, the residuals. A common
    flat-field pattern, or a frame that went into the reference, has no such echo.
    """
    weighing = model.weighing
    weights = weighing.weights()
    ripples = weighing.prediction - weighing.prediction.mean(1, keepdims=True)
    # Chosen by their mean level, which is independent of the ripples.
    level = weighing.prediction.mean(1)
    faint = (level <= np.quantile(level, 0.4)) & weighing.usable.all(1)
    weights, ripples = weights[faint], ripples[faint]
    echo = -np.sum(weights * ripples * (weighing.data - weighing.prediction)[faint], dtype=float)
    box = np.full((BLOCK + 1, BLOCK + 1), 1 / BLOCK**2)
    box[0] = box[:, 0] = 0
    in_mean = np.sum(convolve_kernels(kernel, box) ** 2) / np.sum(kernel**2)
    expected = np.sum(weights * weighing.carried[faint], dtype=float) * (1 - in_mean)
    error = np.sqrt(np.sum(weights * ripples**2, dtype=float) * weighing.level)
    if not expected > 0:
        return 0.0
    # The stated noise is the prior, good to a half.
    precision = (expected / max(error, 1e-30)) ** 2
    return float(np.clip((precision * echo / expected + 4) / (precision + 4), 0, 1))
