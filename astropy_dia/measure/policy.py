"""What becomes a flag, and what is only a note.

A flag says that the error bar cannot be trusted, or that the thing is no point source. Whatever
the error already allows for is a note. Each finding has a severity, and holds above one.
"""

from collections.abc import Mapping
from enum import Enum, unique
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..flags import SourceFlag

FLAG, NOTE = "flags", "notes"


@unique
class Finding(Enum):
    """Its bit, the column that this goes into, and what was found."""

    NOT_MEASURED = SourceFlag.NO_DATA, FLAG, "too little of the source is left to measure"
    CORE_HIDDEN = SourceFlag.MASKED, FLAG, "the mask hides its core"
    MASK_NEARBY = SourceFlag.MASKED, NOTE, "the mask lies beside it"
    TOO_SHARP = SourceFlag.SPIKE, FLAG, "a few pixels fit it better than a star does"
    MISSHAPEN = SourceFlag.POOR_FIT, NOTE, "unexplained light has raised its error"
    NO_POINT = SourceFlag.POOR_FIT, FLAG, "it is not shaped like the PSF"
    UNCERTAIN_FRAME = SourceFlag.POOR_FRAME, NOTE, "the subtraction is uncertain around it"
    FAILED_FRAME = SourceFlag.POOR_FRAME, FLAG, "nothing fixes the scale factor there"
    ABSORBED = SourceFlag.ABSORBED, FLAG, "the kernel took up most of it"
    OPPOSITE_LOBE = SourceFlag.DIPOLE, FLAG, "a lobe of the other sign lies near"
    ON_A_LINE = SourceFlag.TRAIL, FLAG, "the score stays high along a ray from it"
    AT_A_RIM = SourceFlag.MASKED, FLAG, "it may be the rim of something unseen"
    HOLE = SourceFlag.BLEMISH, FLAG, "it is a hole in one image, not light in the other"
    LEFT_OVER = SourceFlag.STAR_RESIDUAL, FLAG, "the light around it may leave as much"
    COMMONPLACE = SourceFlag.STAR_RESIDUAL, FLAG, "the frame's own artefacts reach as high"
    NO_BASELINE = SourceFlag.NO_BASELINE, NOTE, "its flux in the reference is unknown"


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
        bit, column, _ = finding.value
        bits[column] |= np.int32(bit) * (severity > 1)
        if column == FLAG:
            reliability *= passing(severity)
    return Marks(bits[FLAG], bits[NOTE], reliability)


def passing(severity: Array) -> Array:
    """A test's factor in the reliability: near one if it passes with ease, a half at its limit."""
    return 1 / (1 + np.minimum(severity, 1e3) ** 4)
