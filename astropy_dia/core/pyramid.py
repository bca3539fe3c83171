"""The automatic basis: tent functions that widen with distance from the centre.

This is the mixed resolution of section 3.3 with tents in place of flat bins. Tents follow the
steep wings of a real kernel without steps, at the same cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import BLOCK, Array
from .basis import separate_scale


@dataclass(frozen=True)
class Pyramid:
    """Level k has tents 2**k pixels apart, out to ``reaches[k]`` spacings from the centre.

    ``extras`` lists further tents as (level, y, x), with y and x in that level's spacings.
    """

    reaches: tuple[float, ...]
    extras: frozenset[tuple[int, int, int]] = frozenset()

    @cached_property
    def nodes(self) -> Array:
        """Rows of (level, y, x), leaving out each tent that finer ones add up to."""
        nodes: list[tuple[int, int, int]] = []
        finer: set[tuple[int, int]] = set()
        for level, reach in enumerate(self.reaches):
            steps = range(-int(reach), int(reach) + 1)
            cells = {(i, j) for i in steps for j in steps if i * i + j * j <= reach**2}
            cells |= {(i, j) for own, i, j in self.extras if own == level}
            for i, j in sorted(cells, key=lambda cell: (cell[0] ** 2 + cell[1] ** 2, cell)):
                if not _spans(finer, 2 * i, 2 * j):
                    nodes.append((level, i << level, j << level))
            finer = cells | {(i // 2, j // 2) for i, j in finer if _spans(finer, i, j)}
        return np.array(nodes)

    @cached_property
    def radius(self) -> int:
        return int((np.abs(self.nodes[:, 1:]).max(1) + 2 ** self.nodes[:, 0] - 1).max())

    @cached_property
    def kernels(self) -> Array:
        steps = np.arange(-self.radius, self.radius + 1)
        spacing = 2.0 ** self.nodes[:, :1]
        down, across = (
            np.maximum(1 - np.abs(steps - self.nodes[:, axis, None]) / spacing, 0)
            for axis in (1, 2)
        )
        return separate_scale(down[:, :, None] * across[:, None, :])

    @cached_property
    def _lookup(self) -> Array:
        """Where each (function, pixel of a block) lies in the stack of smoothed patches."""
        side = BLOCK + 2 * self.radius
        level, y, x = self.nodes.T
        corner = self.radius - (2**level - 1)
        pixels = (np.arange(BLOCK)[:, None] * side + np.arange(BLOCK)).ravel()
        return pixels + (level * side**2 + (corner - y) * side + corner - x)[:, None]

    def basis_images(self, patches: Array) -> Array:
        """Equation 9 on blocks, by repeated [1, 2, 1] smoothing, as (block, function, pixel)."""
        count, side = patches.shape[:2]
        # Flat rows make long inner loops; what wraps around a row's end is never looked up.
        levels = np.zeros((len(self.reaches), count * side**2), patches.dtype)
        levels[0] = patches.ravel()
        for level in range(1, len(levels)):
            smooth, step = levels[level - 1], 2 ** (level - 1)
            for shift in (step, step, step * side, step * side):
                smooth = smooth[:-shift] + smooth[shift:]
            np.multiply(smooth, 1 / 16, out=levels[level, : len(smooth)])
        stack = levels.reshape(len(levels), count, -1).swapaxes(0, 1).reshape(count, -1)
        images = stack.take(self._lookup, axis=1, mode="wrap")
        images[:, 1:] -= images[:, :1].copy()
        return images


def _spans(tents: set[tuple[int, int]], i: int, j: int) -> bool:
    """Whether the tents add up to one of twice their spacing at this position."""
    around = {(i + a, j + b) for a in (-1, 0, 1) for b in (-1, 0, 1)}
    return i % 2 == 0 and j % 2 == 0 and around <= tents
