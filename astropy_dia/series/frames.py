"""The frames of a series, held by name so that each is read only when its turn comes."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData, NDData

from ..core.arrays import Array
from ..errors import DIAError, InputError
from ..frames.defects import lone_spikes
from ..frames.frame import prepare
from ..io import files, headers
from ..io.reading import read_image

_FITS_NAMES = tuple(f".{a}{b}" for a in ("fits", "fit", "fts") for b in ("", ".gz", ".bz2", ".fz"))


@dataclass(frozen=True)
class Source:
    """A path or an image in memory."""

    name: str
    item: Any
    hdu: Any = None
    #: The rows and columns of the detector's hot pixels, by the shape of its frames.
    hot: dict[tuple[int, ...], Array] = field(default_factory=dict, compare=False)

    def read(self) -> CCDData:
        return read_image(self.item, hdu=self.hdu)

    def read_cleaned(self) -> CCDData:
        """With hot pixels masked, which a drifting field would carry past every star."""
        image = self.read()
        spikes = _spikes(image)
        image.mask = image.mask.copy()
        image.mask[*spikes] = True
        if image.shape in self.hot:
            image.mask[*self.hot[image.shape]] = True
        return image

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the contents or the hot pixels do."""
        return fingerprint(self._contents(), *self.hot.values())

    def _contents(self) -> str:
        try:
            if not isinstance(self.item, str):
                return image_fingerprint(self.read())
            path, extension = files.split_extension(self.item)
            with path.open("rb") as stream:
                return fingerprint(
                    hashlib.file_digest(stream, "sha256").digest(), extension, self.hdu
                )
        except (OSError, DIAError):
            return "unreadable"


def with_hot_pixels(sources: list[Source]) -> list[Source]:
    """Note the spikes that three of the first five frames share, as one frame hides those on stars.

    Later frames have no say, so that adding some leaves the saved results valid.
    """
    seen: dict[tuple[int, ...], list[Array]] = {}
    for source in sources[:5]:
        # Whatever is wrong with a frame is reported when its turn comes.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            image = source.read()
            seen.setdefault(image.shape, []).append(_spikes(image))
    hot = {}
    for shape, lists in seen.items():
        pixels, counts = np.unique(np.hstack(lists), axis=1, return_counts=True)
        if (counts >= 3).any():
            hot[shape] = pixels[:, counts >= 3]
    return [replace(source, hot=hot) for source in sources]


def _spikes(image: CCDData) -> Array:
    frame = prepare(image, "frame")
    return np.array(lone_spikes(frame.data, 8 * frame.sigma)[:2])


def fingerprint(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype)).encode() + part.tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:24]


def image_fingerprint(image: CCDData) -> str:
    uncertainty = image.uncertainty
    noise = (
        ()
        if uncertainty is None
        else (type(uncertainty).__name__, uncertainty.unit, uncertainty.array)
    )
    wcs = image.wcs.to_header_string(relax=True) if hasattr(image.wcs, "to_header_string") else None
    header = headers.writable_header(image.meta).tostring()
    return fingerprint(image.data, image.mask, image.unit, header, wcs, *noise)


def list_frames(images: Any) -> list[Source]:
    """From a folder, an ImageFileCollection, or an iterable of paths, folders and images."""
    if hasattr(images, "files_filtered"):
        paths = images.files_filtered(include_path=True) if len(images.files) else []
        sources = [_from_path(path, images.ext or None) for path in paths]
    elif isinstance(images, NDData) or not isinstance(images, Iterable | os.PathLike):
        raise InputError(
            "images must be a list of paths or images, a folder or an ImageFileCollection."
        )
    else:
        sources = []
        for item in [images] if isinstance(images, str | os.PathLike) else images:
            if not isinstance(item, str | os.PathLike):
                sources.append(Source(f"frame {len(sources)}", item))
            elif Path(item).is_dir():
                found = (
                    p for p in sorted(Path(item).iterdir()) if p.name.lower().endswith(_FITS_NAMES)
                )
                sources += [_from_path(path) for path in found if not path.name.startswith(".")]
            else:
                sources.append(_from_path(item))
    if not sources:
        raise InputError(
            "There are no images. Check the list, the folder or the collection's filter."
        )
    names = [source.name for source in sources]
    if len(set(names)) < len(names):
        return [
            Source(s.item if isinstance(s.item, str) else s.name, s.item, s.hdu) for s in sources
        ]
    return sources


def _from_path(path: Any, hdu: Any = None) -> Source:
    # A worker may have another current folder.
    return Source(Path(path).name, str(Path(path).expanduser().absolute()), hdu)
