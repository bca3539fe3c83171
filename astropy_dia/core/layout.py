"""The order of the model's coefficients (section 2.4)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .spatial import term_count, term_orders


@dataclass(frozen=True)
class Layout:
    """Section 2.4's map from the index z to (q, m, n): function by function, background last."""

    degrees: tuple[int, ...]
    background_degree: int

    @cached_property
    def kernel_degree(self) -> int:
        return max(self.degrees)

    @cached_property
    def degree(self) -> int:
        return max(self.kernel_degree, self.background_degree)

    @cached_property
    def active(self) -> Array:
        """Which entries of the table of (function, term) are free parameters."""
        degrees = np.array([*self.degrees, self.background_degree])
        return term_orders(self.degree).sum(1) <= degrees[:, None]

    @cached_property
    def functions(self) -> Array:
        return np.nonzero(self.active)[0]

    @cached_property
    def terms(self) -> Array:
        return np.nonzero(self.active)[1]

    @cached_property
    def orders(self) -> Array:
        return term_orders(self.degree).sum(1)[self.terms]

    @cached_property
    def size(self) -> int:
        return sum(map(term_count, (*self.degrees, self.background_degree)))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The kernel's coefficients as (function, term), and the background's."""
        table = np.zeros(self.active.shape)
        table[self.active] = vector
        return (
            table[:-1, : term_count(self.kernel_degree)],
            table[-1, : term_count(self.background_degree)],
        )

    def join(self, kernel: Array, background: Array) -> Array:
        """The inverse of `split`. Terms that this layout lacks are dropped, new ones are zero."""
        table = np.zeros(self.active.shape)
        width = term_count(self.degree)
        table[:-1, : kernel.shape[1]] = kernel[:, :width]
        table[-1, : len(background)] = background[:width]
        return table[self.active]
