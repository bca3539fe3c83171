"""Smoothness penalties, and their strengths from the Bayesian evidence."""

from dataclasses import dataclass, field

import numpy as np

from .arrays import Array, distances
from .solver import Cholesky

#: Each ring is this many times wider than the last, and the first holds the central 3 by 3.
_RING_RATIO, _FIRST_RING = 1.45, 1.5
#: The wings of seeing fall about as the sixth power of the radius, here from 1.3 widths out.
_WING_POWER, _WING_START = 3.0, 1.3
#: The share of a unit kernel that may lie beyond two widths.
_WING_SHARE = 0.1
#: One update changes a strength by at most these factors, which keeps the iteration stable.
_UPDATE_RANGE = 1e-3, 1e2
#: A kernel is no rougher far out than near in, give or take this factor for a trail or a ghost.
_OUTWARD_ROUGHNESS = 1e3
#: A part with less freedom and less penalty than this is left as it is.
_NEGLIGIBLE = 1e-6


def ring_roughness(kernels: Array) -> Array:
    """For each ring of the kernel, the matrix that gives its summed squared Laplacian.

    This is the penalty of Becker et al. (2012), split so that a sharp core and smooth wings
    can each take their own strength.
    """
    padded = np.pad(kernels, ((0, 0), (2, 2), (2, 2)))
    laplacian = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] - 4 * padded[:, 1:-1, 1:-1]
    laplacian += padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
    radius = laplacian.shape[-1] // 2
    reach = np.clip(distances(radius), _FIRST_RING, max(radius - 2, _FIRST_RING))
    rings = np.floor(np.log(reach) / np.log(_RING_RATIO))
    columns = [laplacian[:, rings == ring] for ring in np.unique(rings)]
    return np.array([part @ part.T for part in columns if part.any()])


def with_free_wings(kernels: Array, rings: Array, width: float) -> tuple[Array, Array]:
    """Exempt from the rings' penalty a power-law wing that begins at about ``width`` pixels.

    Faint wings show in no single ring, so smoothing would erase them and lower the scale
    factor. Gives the new rings, and a penalty that leaves the wings their share of a unit sum.
    """
    radius = distances(kernels.shape[-1] // 2)
    flat = kernels.reshape(len(kernels), -1)
    outer = flat @ (radius > 2 * width).ravel()
    # Hollow, or it would be a free way to draw the core and bring wings that are not there.
    hollow = -np.expm1(-((radius / (_WING_START * width)) ** 4))
    profile = hollow / (1 + (radius / width) ** 2) ** _WING_POWER
    wing = Cholesky(flat @ flat.T).solve(flat @ profile.ravel())
    if not outer @ wing > 0:
        return rings, np.zeros_like(rings[0])
    wing /= outer @ wing
    pushed = rings @ wing
    pushed -= np.outer(pushed @ wing / 2, outer)
    cross = pushed[:, :, None] * outer
    return rings - cross - cross.swapaxes(1, 2), np.outer(outer, outer) / _WING_SHARE**2


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior on the coefficients, with a free strength for each part.

    ``rings``, and the ``fixed`` penalty, act on the coefficients at ``ring_index``. Each of
    ``groups`` lists coefficients that share one precision. The rest are free.
    """

    rings: Array
    fixed: Array
    ring_index: Array
    groups: tuple[Array, ...] = ()
    #: For each coefficient in a group, the factor on the group's precision.
    factors: Array = field(default_factory=lambda: np.empty(0))

    def ring_matrix(self, strengths: Array) -> Array:
        flat = self.rings.reshape(len(self.rings), -1)
        return self.fixed + (strengths[: len(self.rings)] @ flat).reshape(self.fixed.shape)

    def matrix(self, strengths: Array, size: int) -> Array:
        penalty = np.zeros((size, size))
        penalty[np.ix_(self.ring_index, self.ring_index)] = self.ring_matrix(strengths)
        for group, strength in zip(self.groups, strengths[len(self.rings) :], strict=True):
            penalty[group, group] = strength * self.factors[group]
        return penalty


def best_strengths(
    matrix: Array, vector: Array, prior: Prior, start: Array, steps: int, inflation: float
) -> Array:
    """Raise the evidence by the updates of Fellner and Schall.

    A part's freedom is the number of parameters that the data determine there. The update
    makes its penalty equal to that number, times the ``inflation`` by which the matrix overstates
    the data's information.
    """
    strengths, count = start.copy(), len(prior.rings)
    rings = prior.rings.reshape(count, -1)
    freedom = np.zeros_like(strengths)
    for _ in range(steps):
        root = Cholesky(matrix + prior.matrix(strengths, len(vector))).inverse_root()
        solution, variances, own = (
            root @ vector @ root,
            np.vecdot(root.T, root.T),
            root.T[prior.ring_index],
        )
        explained = Cholesky(prior.ring_matrix(strengths)).inverse() - own @ own.T
        kernel = solution[prior.ring_index]
        freedom[:count] = strengths[:count] * (rings @ explained.ravel())
        sizes = list(rings @ np.outer(kernel, kernel).ravel())
        for index, group in enumerate(prior.groups, count):
            factors = prior.factors[group]
            freedom[index] = len(group) - strengths[index] * factors @ variances[group]
            sizes.append(factors @ solution[group] ** 2)
        change = np.maximum(freedom, _NEGLIGIBLE) / np.maximum(strengths * sizes, _NEGLIGIBLE)
        strengths *= np.clip(inflation * change, *_UPDATE_RANGE)
        strengths[:count] = np.minimum(
            strengths[:count], _OUTWARD_ROUGHNESS * _inner_limit(strengths[:count])
        )
    return strengths


def _inner_limit(strengths: Array) -> Array:
    """The strength of the next ring inwards; for the centre, of the next outwards."""
    return np.r_[strengths[min(1, len(strengths) - 1)], strengths[:-1]]
