"""Estimators that several stages of a series share."""

import numpy as np

from ..core.arrays import Array, finite_medians

#: A residual beyond this many standard deviations is an outlier; noise gives one in 16,000.
CLIP_SIGMA = 4.0
#: Degrees of freedom of the Student-t likelihood in robust fits (Lange, Little & Taylor 1989).
STUDENT_DOF = 4.0
#: Iterations of the variance fits below. Both settle to a few per cent in fewer.
SCORING_STEPS, EVIDENCE_STEPS = 4, 6


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide, and return ``otherwise`` where the denominator is not positive."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.divide(
        numerator, denominator, np.full(shape, otherwise, float), where=denominator > 0
    )


def even_sample(count: int, most: int) -> Array:
    """Return up to ``most`` evenly spaced indices, from 0 to ``count - 1``."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


def masked_median(values: Array, good: Array) -> Array:
    """Return the median of the good values along the first axis, or zero if there are none."""
    if not len(values):
        return np.zeros(values.shape[1:])
    return np.nan_to_num(finite_medians(np.where(good, values, np.nan).T).T.astype(float))


def student_weights(chi2: Array) -> Array:
    """Return the factor on a weight that turns least squares into a Student-t fit."""
    return np.minimum((STUDENT_DOF + 1) / (STUDENT_DOF + chi2), 1)


def variance_components(squares: Array, terms: Array, start: Array, lowest: Array) -> Array:
    """Fit ``variance = coefficients @ terms`` to squared residuals, by Fisher scoring.

    Parameters
    ----------
    squares : (n,) array
        Squared residuals. Those beyond `CLIP_SIGMA` are winsorised.
    terms : (k, n) array
        Non-negative parts of the variance.
    start, lowest : (k,) array
        The first guess at the coefficients, and their lower bounds.
    """
    coefficients = np.array(start, float)
    for _ in range(SCORING_STEPS):
        variance = coefficients @ terms
        relative = ratio(terms, variance)
        normal = (relative @ relative.T).tolist()
        vector = (relative @ np.minimum(ratio(squares, variance), CLIP_SIGMA**2)).tolist()
        # Coordinate descent keeps the bounds, and spares the slow import of scipy.optimize.
        values = coefficients.tolist()
        for index in [k for k in range(len(values)) if normal[k][k] > 0] * 10:
            gradient = vector[index] - sum(
                a * b for a, b in zip(normal[index], values, strict=True)
            )
            values[index] = max(values[index] + gradient / normal[index][index], lowest[index])
        coefficients = np.array(values)
    return coefficients


def evidence_ridge(
    normal: Array, vector: Array, groups: Array, start: Array, fixed: Array | bool = False
) -> tuple[Array, Array]:
    """Solve least-squares problems under Gaussian priors whose variances maximise the evidence.

    The update is that of MacKay (1992, Neural Computation 4, 415). A group of coefficients that
    the data do not require shrinks to zero.

    Parameters
    ----------
    normal, vector : (problems, k, k) and (problems, k) arrays
        The normal equations. All problems share the priors.
    groups : (k,) array of int
        Coefficients with one number here share a prior variance.
    start : (k,) array
        The first guess at each variance, which is also its upper bound.
    fixed : (k,) array of bool
        The variances that stay as they start.

    Returns
    -------
    coefficients, covariance : (problems, k) and (problems, k, k) arrays
    """
    variance, identity = start, np.eye(len(start))
    for _ in range(EVIDENCE_STEPS):
        outer = np.sqrt(variance[:, None] * variance)
        whitened = np.linalg.inv(normal * outer + identity)
        coefficients = ((whitened * outer) @ vector[..., None])[..., 0]
        determined = np.bincount(groups, np.sum(1 - np.einsum("pkk->pk", whitened), axis=0))
        power = np.bincount(groups, np.sum(coefficients**2, axis=0) / start)
        variance = start * np.where(fixed, 1, ratio(power, determined).clip(max=1)[groups])
    return coefficients, whitened * outer
