"""The bias from noise in the convolved image, and its removal."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..core import polynomials
from ..core.arrays import BLOCK, Array
from ..core.convolution import convolve_kernels
from ..core.solver import Cholesky
from .model import Model


class NoiseMatrix:
    """What noise in the convolved image adds to the normal matrix H; call it N.

    It shrinks and smooths the kernel, as in any regression on noisy predictors. H - N could be
    indefinite, so N times the present solution is added to the other side of the equations.
    """

    def __init__(self, model: Model, leniency: float | None) -> None:
        weighing, self.layout = model.weighing, model.layout
        grain, kernels = weighing.pair.source.noise.grain, model.design.kernels
        kernel = model.kernel.blurred(grain).central()
        flat = (convolve_kernels(kernels, grain) if grain.size > 1 else kernels).reshape(
            len(kernels), -1
        )
        self.overlap = flat @ flat.T
        per_block = (weighing.weights(leniency) * weighing.carried).sum(1, dtype=float)
        terms = polynomials.terms_at(
            *weighing.blocks.centres(), weighing.blocks.shape, self.layout.kernel_degree
        )
        self.moments = (terms.T * per_block) @ terms
        if per_block.any():
            self.moments *= _independent_share(model, kernel) / np.sum(kernel**2)
        constant = np.flatnonzero(self.layout.terms == 0)[:-1]
        if self.moments[0, 0] > 0:
            total = model.matrix[np.ix_(constant, constant)] / self.moments[0, 0]
            self.overlap = _within(self.overlap, total)

    def __call__(self, coefficients: Array) -> Array:
        table = self.layout.split(coefficients)[0]
        return self.layout.join(self.overlap @ table @ self.moments, np.zeros(1))

    def correct(self, model: Model, step: Array, most: int) -> bool:
        """Go on with the series for the inverse of H - N, whose last term was ``step``."""
        for count in range(most):
            pushed = self(step)
            step = model.factor.solve(pushed)
            if step @ pushed < 3:
                return count > 0
            model.coefficients = model.coefficients + step
        return True


def _within(noise: Array, total: Array) -> Array:
    """Trim the noise's part of the matrix where it would exceed the whole.

    A smoothed image has less fine noise than stated, and removing what is not there would
    blow the kernel up. The larger the excess, the less any fine direction is trusted.
    """
    if not lapack.dpotrf(1.1 * total - noise)[1]:
        return noise
    root = Cholesky(total)
    lower = root.factor / root.scale[:, None]
    half = solve_triangular(lower, noise, lower=True)
    shares, directions = np.linalg.eigh(solve_triangular(lower, half.T, lower=True))
    directions = lower @ directions
    return (directions * np.minimum(shares, 1 / max(shares[-1], 1))) @ directions.T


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
