"""Spatial polynomials, and the order of the model's coefficients (section 2.1)."""

import math
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array, Shape
from .layout import Layout  # noqa: F401


def term_count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@cache
def exponents(degree: int) -> Array:
    """The powers (m, n) of eta and xi: (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), ..."""
    return np.array([(total - n, n) for total in range(degree + 1) for n in range(total + 1)])


def degree_of(count: int) -> int:
    """The degree of a polynomial with ``count`` terms."""
    return (math.isqrt(8 * count + 1) - 3) // 2


def product_terms(degree: int) -> Array:
    """For two terms of this degree, the index of their product among the terms of twice it."""
    sums = exponents(degree)[:, None] + exponents(degree)
    total = sums.sum(-1)
    return total * (total + 1) // 2 + sums[..., 1]


def powers(position: Array | float, length: int, degree: int) -> Array:
    """Powers of the normalised coordinate of equations 4 and 5, along a new last axis."""
    normalized = (np.asarray(position, float) - (length - 1) / 2) / length
    return np.vander(normalized.ravel(), degree + 1, True).reshape(*normalized.shape, degree + 1)


def terms_at(x: Array | float, y: Array | float, shape: Shape, degree: int) -> Array:
    """All terms at the given pixel positions, along a new last axis."""
    if degree == 0:
        return np.ones((*np.broadcast(x, y).shape, 1))
    m, n = exponents(degree).T
    return powers(x, shape[1], degree)[..., m] * powers(y, shape[0], degree)[..., n]


def evaluate(coefficients: Array, x: Array | float, y: Array | float, shape: Shape) -> Array:
    """Polynomials, with their terms along the first axis, at scattered positions."""
    return terms_at(x, y, shape, degree_of(len(coefficients))) @ coefficients


def factors(coefficients: Array, shape: Shape, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """Two thin matrices whose product is the polynomial on the whole pixel grid."""
    degree = degree_of(len(coefficients))
    m, n = exponents(degree).T
    table = np.zeros((degree + 1, degree + 1))
    table[n, m] = coefficients
    down = powers(np.arange(shape[0]), shape[0], degree) @ table
    across = powers(np.arange(shape[1]), shape[1], degree).T
    return down.astype(dtype), np.ascontiguousarray(across, dtype)


def surface(coefficients: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
    return np.dot(*factors(coefficients, shape, dtype))


def moments(
    image: Array, degree: int, shape: Shape | None = None, centres: list[Array] | None = None
) -> Array:
    """The sum of the image times each term; the transpose of `surface`.

    A binned image gives the ``shape`` of the full one, and the y and x of its own ``centres``.
    """
    centres = centres or [np.arange(length) for length in image.shape]
    down, across = (
        powers(c, n, degree) for c, n in zip(centres, shape or image.shape, strict=True)
    )
    m, n = exponents(degree).T
    return (down.T @ (image @ across.astype(image.dtype)))[n, m]


def add(first: Array, second: Array) -> Array:
    """The sum of two polynomials of any degrees."""
    total = np.zeros(max(len(first), len(second)))
    total[: len(first)] += first
    total[: len(second)] += second
    return total


def grid(shape: Shape, count: int) -> tuple[Array, Array]:
    """x and y of the centres of ``count`` by ``count`` equal cells."""
    steps = (np.arange(count) + 0.5) / count
    x, y = np.meshgrid(steps * shape[1] - 0.5, steps * shape[0] - 0.5)
    return x.ravel(), y.ravel()
