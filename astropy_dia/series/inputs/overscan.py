"""A raw frame's overscan, as its BIASSEC and TRIMSEC cards declare it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from ...io.capture import captured_warnings
from ...io.headers import keywords

#: The level drifts smoothly during the read-out. Each row's own would add its noise as stripes.
DEGREE = 2


@dataclass(frozen=True)
class Overscan:
    """The sections are (first row, end, first column, end), in a frame of this ``shape``."""

    shape: tuple[int, ...]
    strip: tuple[int, ...]
    exposed: tuple[int, ...]

    @classmethod
    def declared(cls, meta: Mapping[str, Any], shape: tuple[int, ...]) -> "Overscan | None":
        """None also where the cards have outlived a trimming."""
        strip, exposed = (keywords.section(meta, key, shape) for key in ("BIASSEC", "TRIMSEC"))
        if not (strip and exposed):
            return None
        overlap = all(strip[k] < exposed[k + 1] and exposed[k] < strip[k + 1] for k in (0, 2))
        return None if overlap else cls(shape, strip, exposed)

    def subtracted(self, image: CCDData) -> CCDData:
        """What is not exposed is masked and not cut off, so that positions stay the file's."""
        import ccdproc
        from astropy.modeling.models import Legendre1D

        top, bottom, left, right = self.strip
        beside = left >= self.exposed[3] or right <= self.exposed[2]
        strip = image.data[top:bottom, left:right]
        lacking = [(top, self.shape[0] - bottom), (0, 0)]
        lacking = lacking if beside else [(0, 0), (left, self.shape[1] - right)]
        with captured_warnings():
            level = ccdproc.subtract_overscan(
                CCDData(image.data.astype(np.result_type(image.data, "f4")), unit=image.unit),
                overscan=CCDData(np.pad(strip, lacking, "symmetric"), unit=image.unit),
                overscan_axis=int(beside),
                median=True,
                model=Legendre1D(DEGREE),
                add_keyword=None,
            )
        mask = self._padded(image.mask[_slices(self.exposed)], True)
        parts = {"uncertainty": image.uncertainty, "meta": image.meta}
        return CCDData(level.data, unit=image.unit, mask=mask, **parts)

    def untrimmed(self, master: CCDData) -> CCDData:
        """A master that was trimmed, back on the frames' pixels."""
        if master.shape != np.empty(self.shape, bool)[_slices(self.exposed)].shape:
            return master
        data, mask = self._padded(master.data, 0), self._padded(master.mask, True)
        return CCDData(data, unit=master.unit, mask=mask, meta=master.meta)

    def _padded(self, values: Any, fill: Any) -> Any:
        whole = np.full(self.shape, fill, values.dtype)
        whole[_slices(self.exposed)] = values
        return whole


def _slices(section: tuple[int, ...]) -> tuple[slice, slice]:
    return slice(*section[:2]), slice(*section[2:])
