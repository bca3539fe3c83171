"""How much of a source the fit took up, and how uncertain the model is beneath it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Array, cutouts
from ..core.threads import pieces
from ..fitting.leverage import Leverage
from ..flags import PixelFlag
from .stamp_fit import Scene, StampFit, dot

#: The fit's response is worked out for this many sources at a time, to bound its memory.
BATCH = 50


class Absorption:
    """Errors are in steps of the scene's noise unit."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._subtraction = scene, scene.subtraction

    @cached_property
    def _leverage(self) -> Leverage | None:
        influence = self._subtraction.solution.influence
        return Leverage(self._subtraction, influence, self._scene.psf.fwhm) if influence else None

    def effects(self, fit: StampFit, lit: Array, weights: Callable[[Array], Array]) -> Array:
        """The fraction of each flux that the fit took up, and the model's error.

        ``weights`` gives the stamps by which the sources at some indices are measured.
        """
        effects = np.zeros((2, len(fit.x)))
        if (leverage := self._leverage) is not None:
            chosen = np.flatnonzero(leverage.matters(fit.x, fit.y) & fit.measurable & lit)
            for part in pieces(len(chosen), BATCH):
                i = chosen[part]
                effects[:, i] = leverage.of(fit.x[i], fit.y[i], weights(i), fit.stars[i])
        elif (stored := self._subtraction.leverages) is not None and len(stored):
            distance, nearest = KDTree(stored[:, :2]).query(np.c_[fit.x, fit.y])
            effects = stored[nearest, 2:].T * (lit & (distance < self._scene.psf.core))
        return effects / [[1], [self._scene.noise.unit]]

    def level_error(self, fit: StampFit, lit: Array, ring: Array) -> Array | float:
        """The error of the model's mean on each source's ring, where the ring's own is smaller."""
        if self._leverage is None:
            return 0.0
        error = self.effects(fit, lit, ring.__getitem__)[1]
        return error * (error**2 * fit.ring.sum() > self._scene.noise.correlated_area)

    def to_store(self, x: Array, y: Array) -> Array:
        """Rows of (x, y, share taken up, model's error) for those places that sway the fit."""
        if self._leverage is None or not (near := self._leverage.matters(x, y)).any():
            return np.empty((0, 4))
        fit = StampFit(self._scene, x[near], y[near], "psf", False)
        absorbed, error = self.effects(fit, fit.measurable, fit.weights.__getitem__)
        return np.c_[fit.x, fit.y, absorbed, error * self._scene.noise.unit]

    def stayed_in_fit(self, fit: StampFit, chosen: Array) -> Array:
        """Which of these were neither named nor rejected, and so could bend the fit."""
        index, named = np.flatnonzero(chosen), self._subtraction.sources
        flags = cutouts(self._subtraction.flags, fit.column[index], fit.row[index], fit.radius)
        importance = fit.importance[index]
        rejected = dot(importance, flags & np.uint8(PixelFlag.REJECTED) != 0)
        stayed = chosen.copy()
        stayed[index] = rejected < importance.sum((1, 2)) / 2
        if len(named):
            apart = KDTree(named).query(np.c_[fit.x, fit.y][index])[0]
            stayed[index] &= apart > self._scene.psf.core
        return stayed
