"""Each frame's seeing and depth, by which the best are chosen."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import FitError
from ...frames.frame import Frame, prepare
from ...io.capture import captured_warnings
from ..inputs.exposures import Exposure
from ..parallel.running import Runner
from ..statistics import even_sample

#: A frame's depth is measured on this many of its stars.
BRIGHTEST = 30


class Seeing(NamedTuple):
    exposure: Exposure
    fwhm: float
    #: The brightest stars' signal-to-noise ratios, in falling order.
    snr: Array


class SeeingByFrame:
    """Measures each frame at most once, on the runner's workers."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._seen: dict[str, tuple[float, Array]] = {}
        #: Why a frame could not be used, by its name.
        self.failures: dict[str, str] = {}

    def of(self, exposures: list[Exposure], most: int) -> list[Seeing]:
        """Return the seeing of up to ``most`` evenly spaced frames, without those that fail."""
        sample = [exposures[index] for index in even_sample(len(exposures), most)]
        new = [one for one in sample if one.name not in self._seen | self.failures]
        self._seen |= self.runner.results("survey", _measure, new, self.failures)
        return [Seeing(one, *self._seen[one.name]) for one in sample if one.name in self._seen]


def prepared(exposure: Exposure, like: Frame | None = None) -> Frame:
    """Read a frame, in the unit of ``like``, and find its noise, defects and stars."""
    with captured_warnings():  # they are given when the frame is subtracted
        image = exposure.read_like(like) if like else exposure.read()
    return prepare(image, "frame")


def _measure(exposure: Exposure) -> tuple[float, Array]:
    with captured_warnings():
        stars = prepare(
            exposure.read(), "frame", dtype="f4", find_defects=False, star_count=2 * BRIGHTEST
        ).stars
    if not stars.clean.any():
        raise FitError("It shows no stars. Check that it is a sky exposure.")
    return stars.fwhm, np.sort(stars.snr)[::-1][:BRIGHTEST]
