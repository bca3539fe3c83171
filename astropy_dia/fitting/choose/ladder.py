"""From two aligned images to their best fit, stepping down to simpler models where one fails."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import FitError
from ..pair import AlignedPair, Pair
from ..settings import Settings
from ..solve.loop import Fit
from .blurs import orientation_for
from .proposals import PROPOSERS, Attempt, is_better

#: No cloud changes the scale factor by this factor from that of the typical star.
_ABSURD = 4


@dataclass(frozen=True)
class Rung:
    name: str
    #: The highest of the automatic degrees, or None for all that the data afford.
    degree: int | None
    #: Whether the kernel's shape is fitted, or else taken from the stars' moments.
    fitted: bool
    #: The fraction that it adds to the scale factor's error, for what it cannot follow.
    doubt: float


LADDER = (
    Rung("full", None, True, 0.0),
    Rung("linear", 1, True, 0.01),
    Rung("constant", 0, True, 0.02),
    Rung("moments", 0, False, 0.05),
)


def best_attempt(images: AlignedPair, settings: Settings) -> tuple[Attempt, Rung]:
    """What the caller fixed is never changed, so it may leave the lower rungs nothing to do."""
    pair = images.oriented(orientation_for(images, settings), settings)
    rungs = [rung for rung in LADDER if rung.fitted or settings.basis is None]
    if not pair.seeing.informative and settings.basis is None:
        rungs = rungs[-1:]
    elif settings.degrees_given:
        del rungs[1:3]
    for rung in rungs:
        limited = replace(settings, highest_degree=rung.degree)
        trial = (
            pair if rung.fitted else replace(pair, seeing=replace(pair.seeing, informative=False))
        )
        try:
            attempt = _attempt(trial, limited)
        except FitError:
            if rung is rungs[-1]:
                raise
        else:
            if rung is rungs[-1] or not _is_absurd(attempt.fit):
                break
    return _reconsidered(attempt, limited), rung


def _attempt(pair: Pair, settings: Settings, ghosts: np.ndarray | None = None) -> Attempt:
    try:
        return Attempt.at(pair, settings, ghosts)
    except np.linalg.LinAlgError as error:
        raise FitError(f"The images do not constrain the model. {settings.remedy}") from error


def _is_absurd(fit: Fit) -> bool:
    sums = fit.kernel.sums_at(*fit.sample.blocks.centres()) / fit.pair.ratio
    return not (sums.min() > 1 / _ABSURD and sums.max() < _ABSURD)


def _reconsidered(attempt: Attempt, settings: Settings) -> Attempt:
    for propose in PROPOSERS if settings.basis is None else ():
        if proposal := propose(attempt):
            with suppress(FitError):
                other = _attempt(proposal.pair, settings, proposal.ghosts)
                if not _is_absurd(other.fit) and is_better(other, attempt, proposal.allowance):
                    attempt = other
    return attempt
