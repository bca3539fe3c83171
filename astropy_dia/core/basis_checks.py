"""Refusing basis functions that no fit could use."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..validation import MAX_FUNCTIONS, MAX_RADIUS, whole_number
from .arrays import Array, pad_kernel

#: A function is degenerate if less than this part of it is new. The paper's 53 Gaussians pass.
_LEAST_NOVELTY = 1e-10


def check_count(count: int) -> None:
    if not 0 < count <= MAX_FUNCTIONS:
        raise InputError(
            f"The basis would have {count} functions; the limits are 1 and {MAX_FUNCTIONS}. "
            "For a wide kernel, bin its wings with BasisSet.mixed."
        )


def as_stack(kernels: Iterable[ArrayLike]) -> Array:
    try:
        arrays = [np.asarray(getattr(kernel, "array", kernel)) for kernel in kernels]
    except (TypeError, ValueError) as error:
        raise InputError("A basis is made from a sequence of 2-D arrays of numbers.") from error
    check_count(len(arrays))
    for index, array in enumerate(arrays):
        if array.ndim != 2 or array.dtype.kind not in "biuf" or not all(np.mod(array.shape, 2)):
            raise InputError(
                f"Basis function {index} has the shape {array.shape}. Each must be a 2-D array "
                "of numbers with odd sides, so that it has a central pixel."
            )
        whole_number(f"The radius of basis function {index}", max(array.shape) // 2, 0, MAX_RADIUS)
        if not np.isfinite(array).all():
            raise InputError(f"Basis function {index} holds NaN or infinity. Replace those values.")
    radius = max(max(array.shape) for array in arrays) // 2
    return np.array([pad_kernel(array.astype(float), radius) for array in arrays])


def refuse_degenerate(kernels: Array) -> None:
    columns = kernels.reshape(len(kernels), -1).T
    columns = columns[columns.any(1)] / np.maximum(
        np.linalg.norm(columns, axis=0), np.finfo(float).tiny
    )
    # The diagonal of QR is the part of each function that the earlier ones cannot make.
    novelty = np.zeros(len(kernels))
    if len(columns):
        novelty[: len(columns)] = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    if novelty.min() < _LEAST_NOVELTY:
        first = np.argmax(novelty < _LEAST_NOVELTY)
        raise InputError(
            f"The basis is degenerate: function {first} (counting from 0) "
            "is zero or a linear combination of those before it. Remove it, or use a larger radius."
        )
