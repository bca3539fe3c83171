"""A frame of a series, held by name so that it is read only when its turn comes."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import CCDData

from ...frames.frame import Frame
from ...io.capture import captured_warnings
from ...io.headers import keywords
from ...io.headers.units import in_one_unit
from ...io.headers.wcs import wcs_fingerprint
from ...io.images import files
from ...io.images.reading import read_image
from ...io.images.unpacking import peek
from .labels import Labels

if TYPE_CHECKING:
    from .reduction import Reduction

#: Hexadecimal digits in a fingerprint: no two of a billion billion inputs are likely to share one.
_DIGITS = 24


@dataclass(frozen=True)
class Exposure:
    """An image in memory or an absolute path; ``epoch`` is its plane if that holds a cube."""

    name: str
    item: Any
    hdu: Any = None
    epoch: int | None = None
    labels: Labels = field(default_factory=Labels)
    #: Options of `read_image`: the colour channel, and the flags to ignore.
    channel: str | None = None
    ignore_flags: Any = None
    reduction: "Reduction | None" = None

    @property
    def path(self) -> Path | None:
        return files.split_extension(self.item)[0] if isinstance(self.item, str) else None

    def read_raw(self) -> CCDData:
        """As the detector gave it: a colour mosaic stays whole, for its dark and flat."""
        return self._read(self.channel if self.labels.colour_planes else "raw")

    def _read(self, channel: str | None) -> CCDData:
        return read_image(
            self.item,
            hdu=self.hdu,
            epoch=self.epoch,
            channel=channel,
            ignore_flags=self.ignore_flags,
        )

    def read(self) -> CCDData:
        """With its bias, dark, flat and hot pixels taken out."""
        if self.reduction is None or not self.reduction.steps:
            image = self._read(self.channel)
        else:
            reduced = self.reduction.apply(self.read_raw(), self.labels)
            image = read_image(reduced, channel=self.channel)
        hot = self.reduction and self.reduction.hot
        return hot.removed_from(image, self.labels.seconds) if hot else image

    def read_like(self, frame: Frame) -> CCDData:
        """As `read`, in the unit of another frame."""
        return in_one_unit(CCDData([[0]], unit=frame.unit, meta=frame.meta), self.read())

    def in_memory(self) -> "Exposure":
        return replace(self, item=self.read_raw(), hdu=None, epoch=None)

    def header(self) -> tuple[Mapping[str, Any], tuple[int, ...]]:
        """The header and the shape, without reading any pixels."""
        meta, shape = peek(self.item, self.hdu)
        if self.epoch is not None:  # a table's rows have a shape of their own
            shape = shape[-2:] if shape else ()
        return meta, tuple(side for side in shape if side > 1)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the contents or their reduction do."""
        try:
            with captured_warnings():
                contents = self._contents()
        except Exception:  # whatever is wrong with a frame is reported when its turn comes
            contents = "unreadable"
        reduction = self.reduction and self.reduction.fingerprint
        return fingerprint(contents, reduction, self.channel, self.ignore_flags)

    def _contents(self) -> str:
        if not isinstance(self.item, str) or self.epoch is not None:
            return image_fingerprint(self.read_raw())
        path, extension = files.split_extension(self.item)
        with path.open("rb") as stream:
            return fingerprint(hashlib.file_digest(stream, "sha256").digest(), extension, self.hdu)


def in_order_of_time(exposures: list[Exposure]) -> list[Exposure]:
    """Sort by the headers' times. Frames without one come last, as they were listed."""
    return sorted(exposures, key=lambda exposure: exposure.labels.mjd or np.inf)


def fingerprint(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype)).encode() + part.tobytes())
        else:
            digest.update(repr(part).encode(errors="backslashreplace"))
    return digest.hexdigest()[:_DIGITS]


def image_fingerprint(image: CCDData) -> str:
    own = image.uncertainty
    noise = () if own is None else (type(own).__name__, own.unit, own.array)
    header = keywords.writable_header(image.meta).tostring()
    wcs = wcs_fingerprint(image.wcs)
    return fingerprint(image.data, image.mask, image.unit, image.psf, header, wcs, *noise)
