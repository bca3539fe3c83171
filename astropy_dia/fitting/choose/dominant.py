"""A change so strong, among so few stars, that the kernel bends to take it up."""

import numpy as np
from scipy import ndimage

from ...core.arrays import Array, cutouts, nearest
from ...difference.image import Draft
from ...difference.variance import CHI2_CAP
from ..solve.usable import NAMED_FWHM, are_stars

#: With this many stars, or in an image of more pixels than this, others outvote any one source.
_MANY_STARS, _MANY_PIXELS = 25, 1024**2
#: A change of less significance than this cannot bend the kernel.
_BENDING_SIGMA = 8
#: Leaving the source out must lower chi-squared elsewhere by this much, and by this share of it.
_GAIN, _GAIN_SHARE = 50, 0.002
#: No misfit leaves this share of the light beneath it, so such a change is real.
_REAL_CHANGE = 0.15
#: Leaving that out may raise chi-squared by this share, since a bent kernel had fitted its wings.
_OWN_WINGS = 0.02


def strongest_change(draft: Draft) -> Array | None:
    """Its (x, y), as a row, if it may have bent the fit."""
    pair = draft.model.pair
    if len(pair.seeing.stars[0]) >= _MANY_STARS or draft.difference.size > _MANY_PIXELS:
        return None
    side = int(pair.seeing.broader) | 1
    sums = side * np.abs(ndimage.uniform_filter(_pulls(draft), side))
    noise = np.sqrt(draft.model.weighting.level * draft.model.prediction.correlation)
    if sums.max() < _BENDING_SIGMA * noise:
        return None
    return np.array([np.unravel_index(sums.argmax(), sums.shape)[::-1]], float)


def is_better(second: Draft, first: Draft, source: Array) -> bool:
    """Whether the rest of the image subtracts better without the source in the fit."""
    real = _is_real(first, source)
    if not real and second.model.scatters_more_than(first.model):
        return False
    y, x = np.ogrid[: first.flags.shape[0], : first.flags.shape[1]]
    radius = NAMED_FWHM * first.model.pair.seeing.broader
    rest = (np.hypot(x - source[0, 0], y - source[0, 1]) > radius) & (
        (first.flags | second.flags) == 0
    )
    after, before = (np.minimum(_pulls(d)[rest] ** 2, CHI2_CAP).sum() for d in (second, first))
    if real:
        return bool(after < (1 + _OWN_WINGS) * before)
    margin = max(_GAIN, _GAIN_SHARE * before)
    # Freeing a star's flux need only do no harm.
    return bool(before - after > (-margin if are_stars(second.model.pair).all() else margin))


def _is_real(draft: Draft, source: Array) -> bool:
    pair, (x, y) = draft.model.pair, nearest(source).T
    change, light = (
        cutouts(image, x, y, round(pair.seeing.broader / 2)).sum()
        for image in (draft.difference, pair.data)
    )
    return bool(abs(change) > _REAL_CHANGE * abs(light - change))


def _pulls(draft: Draft) -> Array:
    return draft.difference / draft.sigma * (draft.flags == 0)
