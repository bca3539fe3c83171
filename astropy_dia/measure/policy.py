"""What becomes a flag, and what is only a note.

A flag says that the error bar cannot be trusted, or that the thing is no point source. Whatever
the error already allows for is a note. Each finding has a severity, and holds above one.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..flags import SourceFlag


class Finding(Enum):
    NOT_MEASURED = auto()
    CORE_HIDDEN = auto()
    MASK_NEARBY = auto()
    TOO_SHARP = auto()
    MISSHAPEN = auto()
    NO_POINT = auto()
    UNCERTAIN_FRAME = auto()
    FAILED_FRAME = auto()
    ABSORBED = auto()
    OPPOSITE_LOBE = auto()
    ON_A_LINE = auto()
    AT_A_RIM = auto()
    HOLE = auto()
    LEFT_OVER = auto()
    COMMONPLACE = auto()
    NO_BASELINE = auto()
    ON_A_BLEMISH = auto()


FLAG, NOTE = "flags", "notes"
#: Each finding's bit, and the column that it goes into.
POLICY = {
    Finding.NOT_MEASURED: (SourceFlag.NO_DATA, FLAG),
    Finding.CORE_HIDDEN: (SourceFlag.MASKED, FLAG),
    Finding.MASK_NEARBY: (SourceFlag.MASKED, NOTE),
    Finding.TOO_SHARP: (SourceFlag.SPIKE, FLAG),
    Finding.MISSHAPEN: (SourceFlag.POOR_FIT, NOTE),
    Finding.NO_POINT: (SourceFlag.POOR_FIT, FLAG),
    Finding.UNCERTAIN_FRAME: (SourceFlag.POOR_FRAME, NOTE),
    Finding.FAILED_FRAME: (SourceFlag.POOR_FRAME, FLAG),
    Finding.ABSORBED: (SourceFlag.ABSORBED, FLAG),
    Finding.OPPOSITE_LOBE: (SourceFlag.DIPOLE, FLAG),
    Finding.ON_A_LINE: (SourceFlag.TRAIL, FLAG),
    Finding.AT_A_RIM: (SourceFlag.MASKED, FLAG),
    Finding.HOLE: (SourceFlag.BLEMISH, FLAG),
    Finding.LEFT_OVER: (SourceFlag.STAR_RESIDUAL, FLAG),
    Finding.COMMONPLACE: (SourceFlag.STAR_RESIDUAL, FLAG),
    Finding.NO_BASELINE: (SourceFlag.NO_BASELINE, NOTE),
    Finding.ON_A_BLEMISH: (SourceFlag.BLEMISH, FLAG),
}


class Marks(NamedTuple):
    flags: Array
    notes: Array
    #: From zero for an artefact to one for a point source that passes every test with ease.
    reliability: Array


def marks(severities: Mapping[Finding, Array]) -> Marks:
    """The two columns of bits. Only what could be a flag lowers the reliability."""
    shape = np.shape(next(iter(severities.values())))
    bits, reliability = {FLAG: np.zeros(shape, "i4"), NOTE: np.zeros(shape, "i4")}, np.ones(shape)
    for finding, severity in severities.items():
        bit, column = POLICY[finding]
        bits[column] |= np.int32(bit) * (severity > 1)
        if column == FLAG:
            reliability *= passing(severity)
    return Marks(bits[FLAG], bits[NOTE], reliability)


def passing(severity: Array) -> Array:
    """A test's factor in the reliability: near one if it passes with ease, a half at its limit."""
    return 1 / (1 + np.minimum(severity, 1e3) ** 4)
