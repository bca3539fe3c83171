"""Second thoughts on a finished fit. Each proposes another attempt, and one judge decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...core.arrays import Array, cutouts, median, nearest
from ...core.convolution import convolve, convolve_fixed, convolve_kernels
from ...core.steps import find_steps
from ...core.surfaces import step_values
from ...core.threads import by_strips
from ..pair import Pair
from ..settings import Settings
from ..solve.loop import Fit
from ..solve.plan import solve
from .blurs import blur_for_misfit
from .ghosts import missed_offsets
from .planning import choose

#: With this many stars, or in an image of more pixels than this, others outvote any one source.
_MANY_STARS, _MANY_PIXELS = 25, 1024**2
#: A change of less significance than this cannot bend the kernel.
_BENDING_SIGMA = 8
#: No misfit leaves this share of the light beneath it, so such a change is real.
_REAL_CHANGE = 0.15
#: The judge takes the residuals to follow Student's t with this many degrees of freedom.
_FREEDOM = 10
#: A proposal must lower the score by this share. One that is known to be right may raise it by
#: this share, since a bent kernel had fitted part of the fault.
_GAIN, _ALLOWANCE = 0.002, 0.02
#: It may not make the stars' fluxes disagree by this factor more, beyond this fraction.
_MORE_DISCORD, _SLIGHT_DISCORD = 2, 0.005


@dataclass(frozen=True)
class Attempt:
    """A fit, and the whole fixed image minus its model (equation 26)."""

    fit: Fit
    residual: Array

    @classmethod
    def at(cls, pair: Pair, settings: Settings, ghosts: Array | None = None) -> "Attempt":
        plan, pilot = choose(pair, settings, ghosts)
        fit = solve(plan, pair, settings, pilot)
        del pilot
        return cls.of(fit)

    @classmethod
    def of(cls, fit: Fit) -> "Attempt":
        pair = fit.pair
        residual = convolve(pair.padded_source(fit.kernel.radius), fit.kernel)
        background = fit.layout.split(fit.coefficients)[1]
        down, across = fit.design.space.factors(background, residual.dtype)

        def subtract(rows: slice) -> None:
            residual[rows] += np.dot(down[rows], across)
            np.subtract(pair.data[rows], residual[rows], out=residual[rows])

        by_strips(subtract, pair.shape)
        return cls(fit, residual)

    @property
    def discord(self) -> float:
        """The rms fraction by which steady stars differ from the model."""
        objects = self.fit.weighting.objects
        return float(np.linalg.norm([objects.mean, objects.scatter, _SLIGHT_DISCORD]))

    @cached_property
    def pulls(self) -> Array:
        """The residuals over the stated noise, and zero where the fit may not look."""
        fit, pair = self.fit, self.fit.pair
        light = (pair.data - self.residual).clip(0)
        variance = median(fit.weighting.variance) + pair.fixed.noise.typical_slope * light
        return self.residual / np.sqrt(variance) * fit.sample.usable_image


@dataclass(frozen=True)
class Proposal:
    pair: Pair
    ghosts: Array | None = None
    #: The share by which it may raise the judge's score.
    allowance: float = -_GAIN


def _blur_more(attempt: Attempt) -> Proposal | None:
    """The fixed image holds detail that no kernel can make from the source."""
    fit, pair = attempt.fit, attempt.fit.pair
    if fit.settings.preblur is not None or (blur := blur_for_misfit(fit)) is None:
        return None
    blur = convolve_kernels(pair.fixed_blur, blur)
    # Steps between amplifiers are kept sharp, or the background could no longer follow them.
    found = find_steps(attempt.residual, ~fit.sample.usable_image)
    steps = step_values(*found, *map(np.arange, pair.shape)).astype(pair.data.dtype)
    data = convolve_fixed(pair.fixed.data - steps, blur) + steps
    # A blur lowers each pixel's noise, so the two scores cannot be compared.
    return Proposal(replace(pair, data=data, fixed_blur=blur), allowance=np.inf)


def _leave_out_strongest_change(attempt: Attempt) -> Proposal | None:
    """Among few stars, the kernel bends to take up a strong change before it is rejected."""
    fit, pair = attempt.fit, attempt.fit.pair
    few = len(pair.seeing.stars[0]) < _MANY_STARS and pair.data.size <= _MANY_PIXELS
    if not few or len(pair.known.sources) or not fit.settings.rejects:
        return None
    side = int(pair.seeing.broader) | 1
    sums = side * np.abs(ndimage.uniform_filter(attempt.pulls, side))
    if sums.max() < _BENDING_SIGMA * np.sqrt(fit.weighting.level * fit.prediction.correlation):
        return None
    source = np.array([np.unravel_index(sums.argmax(), sums.shape)[::-1]], float)
    x, y = nearest(source).T
    change, light = (
        cutouts(image, x, y, side // 2).sum() for image in (attempt.residual, pair.data)
    )
    pair = replace(pair, known=replace(pair.known, sources=source, picked=True))
    # A star stays in the fit with a free flux, which costs the kernel nothing.
    real = abs(change) > _REAL_CHANGE * abs(light - change) or pair.named_stars.all()
    return Proposal(pair, allowance=_ALLOWANCE if real else -_GAIN)


def _reach_ghosts(attempt: Attempt) -> Proposal | None:
    """Each star has a second image beyond the kernel, as after a telescope jump."""
    ghosts = missed_offsets(attempt.fit, attempt.residual)
    return Proposal(attempt.fit.pair, ghosts) if len(ghosts) else None


PROPOSERS: tuple[Callable[[Attempt], Proposal | None], ...] = (
    _blur_more,
    _leave_out_strongest_change,
    _reach_ghosts,
)


def is_better(new: Attempt, old: Attempt, allowance: float) -> bool:
    """By the robust score of all the pixels that both could use, most of which neither fitted.

    A kernel can also lower that by subtracting warm pixels in place of the stars.
    """
    if new.discord > _MORE_DISCORD * old.discord:
        return False
    both = new.fit.sample.usable_image & old.fit.sample.usable_image
    after, before = (np.log1p(one.pulls[both] ** 2 / _FREEDOM).sum() for one in (new, old))
    return bool(after < before * (1 + allowance))
