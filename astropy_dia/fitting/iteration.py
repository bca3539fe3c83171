"""The iterated least-squares fit of a given model (sections 2.4 and 2.5)."""

import numpy as np

from ..core.arrays import Array
from ..core.design import Design
from ..core.normal import cell_matrix, exact_matrix
from ..core.solver import solve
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
    # In chi-squared, where noise moves the solution by one for each parameter.
    precise = weighing.data.dtype == float
    if sampled:
        step, rest = (0.1, 3.0) if precise else (0.03 * layout.size, 0.5 * layout.size)
    else:
        step, rest = (1e-9, 1e-6) if precise else (0.01, 0.02 * layout.size)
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
        if iteration == 1 or not sampled:
            direct = weights.size * layout.size**2 < DIRECT_WORK
            build = exact_matrix if direct else cell_matrix
            model.matrix = build(model.design, layout, model.weights)
            model.factorise()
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
            tolerance=step,
        )
        model.iterations = iteration
        moved = np.einsum("ij,ij->", weights, (prediction - previous) ** 2, dtype=float)
        still = moved < weighing.level * rest
        if iteration == settings.max_iterations or (iteration > 1 and still):
            weighing.update(prediction, None)
            return
        weighing.carry_source_noise(model.kernel, 1e-4 if precise and not sampled else 0.05)
        weighing.update(prediction, settings.sigma_clip)
