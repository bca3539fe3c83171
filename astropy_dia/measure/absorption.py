"""How much of a source the fit took up, and how uncertain the model is beneath it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Array, cutouts
from ..core.threads import pieces
from ..flags import PixelFlag
from .leverage import Leverage
from .stamp_fit import Scene, StampFit, dot

#: The fit's response is worked out for this many sources at a time, which stay in the cache.
BATCH = 16


@dataclass(frozen=True)
class Effects:
    """What the fit does to each source's flux and to the level of its ring, in that order."""

    #: The fraction of the source that the model took up in each, and their covariance.
    taken: Array
    covariance: Array

    @property
    def level_error(self) -> Array:
        return np.sqrt(self.covariance[:, 1, 1].clip(0))

    def on_flux(self, ring: Array | float = 0.0) -> tuple[Array, Array]:
        """The fraction taken up and the model's error, if ``ring`` times the level is taken off."""
        mix = np.column_stack(np.broadcast_arrays(np.ones(len(self.taken)), -ring))
        variance = np.einsum("ni,nij,nj->n", mix, self.covariance, mix)
        return np.vecdot(self.taken, mix), np.sqrt(variance.clip(0))


class Absorption:
    """Errors are in steps of the scene's noise unit."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._subtraction = scene, scene.subtraction

    @cached_property
    def _leverage(self) -> Leverage | None:
        influence = self._subtraction.solution.influence
        return Leverage(self._subtraction, influence, self._scene.psf.fwhm) if influence else None

    def effects(self, fit: StampFit, lit: Array) -> Effects:
        """Only sources that are ``lit`` can have any."""
        taken, covariance = np.zeros((len(fit.x), 2)), np.zeros((len(fit.x), 2, 2))
        unit = self._scene.noise.unit
        if (leverage := self._leverage) is not None:
            chosen = np.flatnonzero(leverage.matters(fit.x, fit.y) & fit.measurable & lit)
            for part in pieces(len(chosen), BATCH):
                i = chosen[part]
                stamps = fit.weights[i], self._middle_of_ring(fit, i)
                taken[i], found = leverage.of(fit.x[i], fit.y[i], np.stack(stamps, 1), fit.stars[i])
                covariance[i] = found / unit**2
        elif (stored := self._subtraction.leverages) is not None and len(stored):
            distance, nearest = KDTree(stored[:, :2]).query(np.c_[fit.x, fit.y])
            taken[:, 0], error = stored[nearest, 2:].T * (lit & (distance < self._scene.psf.core))
            covariance[:, 0, 0] = (error / unit) ** 2
        return Effects(taken, covariance)

    def _middle_of_ring(self, fit: StampFit, index: Array) -> Array:
        """Weights that stand for the ring's median, which a neighbour's light does not move."""
        light = cutouts(self._subtraction.model, fit.column[index], fit.row[index], fit.radius)
        ranked, count = np.sort(light[:, fit.ring]), np.count_nonzero(fit.ring)
        low, high = ranked.T[[count // 4, 3 * count // 4], :, None, None]
        middle = fit.ring & (light >= low) & (light <= high)
        return middle / middle.sum((1, 2), keepdims=True, dtype=np.float32)

    def patterns(self, x: Array, y: Array, radius: int) -> dict[int, Array]:
        """`Leverage.patterns` for the named sources that were left out of the fit, by index."""
        named = self._subtraction.sources
        if self._leverage is None or not len(named):
            return {}
        near = KDTree(named).query(np.c_[x, y])[0] < self._scene.psf.core
        near &= ~self._leverage.was_fitted(x, y)
        return {
            i: self._leverage.patterns(x[i], y[i], radius) / self._scene.noise.unit
            for i in np.flatnonzero(near).tolist()
        }

    def to_store(self, x: Array, y: Array) -> Array:
        """Rows of (x, y, share taken up, model's error) for those places that sway the fit."""
        if self._leverage is None or not (near := self._leverage.matters(x, y)).any():
            return np.empty((0, 4))
        fit = StampFit(self._scene, x[near], y[near], "psf", False)
        absorbed, error = self.effects(fit, fit.measurable).on_flux()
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
