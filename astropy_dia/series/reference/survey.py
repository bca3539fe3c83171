"""A first look at the frames' seeing and depth, which is taken once for each."""

from typing import NamedTuple

import numpy as np
from astropy.nddata import CCDData

from ...core.arrays import Array
from ...errors import FitError
from ...frames.frame import Frame, prepare
from ...io.capture import captured_warnings
from ...io.headers.units import in_one_unit
from ..inputs.exposures import Exposure
from ..parallel.running import Failure, Runner

#: A frame's depth is told from this many of its stars.
BRIGHTEST = 30


class Sight(NamedTuple):
    exposure: Exposure
    fwhm: float
    #: The brightest stars' signal-to-noise ratios, in falling order.
    snr: Array


class Survey:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._seen: dict[str, tuple[float, Array]] = {}
        #: Why a frame could not be used, by its name.
        self.failures: dict[str, str] = {}

    def of(self, exposures: list[Exposure], most: int) -> list[Sight]:
        """Of an even sample of the frames, less those that fail."""
        places = np.linspace(0, len(exposures) - 1, min(most, len(exposures))).round().astype(int)
        sample = [exposures[place] for place in places]
        new = [one for one in sample if one.name not in self._seen | self.failures]
        for index, outcome in self._runner.run("survey", _look_at, new) if new else ():
            if isinstance(outcome, Failure):
                self.failures[new[index].name] = outcome.reason
            else:
                self._seen[new[index].name] = outcome
        return [Sight(one, *self._seen[one.name]) for one in sample if one.name in self._seen]


def prepared(exposure: Exposure, like: Frame | None = None) -> Frame:
    with captured_warnings():  # they are given when the frame is subtracted
        image = exposure.read()
    if like is not None:
        image = in_one_unit(CCDData([[0]], unit=like.unit, meta=like.meta), image)
    return prepare(image, "frame")


def _look_at(exposure: Exposure) -> tuple[float, Array]:
    stars = prepared(exposure).stars
    if not stars.clean.any():
        raise FitError("It shows no stars. Check that it is a sky exposure.")
    return stars.fwhm, np.sort(stars.snr)[::-1][:BRIGHTEST]
