"""Turning whatever the caller gives into frames, sorted by their headers."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from astropy.io import fits
from astropy.nddata import NDData

from ..errors import DIAError, InputError, warn
from ..io import files
from ..io.capture import captured_warnings
from ..io.kinds import ImageLike, PathLike
from ..io.unpacking import epochs
from .frames import Source
from .labels import read_labels

if TYPE_CHECKING:
    from ccdproc import ImageFileCollection

#: A folder, a cube, a collection, or any number of images, cubes and folders.
FramesLike: TypeAlias = Union[PathLike, ImageLike, Iterable[ImageLike], "ImageFileCollection"]

_FITS_NAME = re.compile(r"[^.].*\.f(its?|ts)(\.(gz|bz2|xz|fz|zip))?|[^.].*\.fz", re.I | re.S)
_OWN_REFERENCE = re.compile(r"reference(-.*)?\.fits")
#: The folder in which a run keeps each frame's result.
CACHE = "frames"


def list_frames(images: FramesLike, output: Path | None = None, **reading: Any) -> list[Source]:
    """Every frame with its labels, under a name of its own, and none of our own outputs."""
    sources = [replace(source, **reading) for source in _sources(images)]
    if _is_one_image(images) and len(sources) == 1 and not isinstance(images, str | os.PathLike):
        raise InputError(_NOT_FRAMES)
    sources = [s for s in sources if not _is_saved_reference(s, output)]
    # Stacks of single nights make a good series, but one stack among its frames is no epoch.
    if any(source.labels.kind == "light" for source in sources):
        left_out = [s for s in sources if s.labels.kind == "stack"]
    else:
        left_out = []
        sources = [_as_light(s) if s.labels.kind == "stack" else s for s in sources]
    left_out += [s for s in sources if s.labels.kind == "difference"]
    if left_out:
        names = ", ".join(source.name for source in left_out)
        warn(f"These are outputs of astropy_dia, and were not taken for frames: {names}.")
    sources = [s for s in sources if s.labels.kind not in ("stack", "difference")]
    if not sources:
        raise InputError(
            "There are no images. Check the list, the folder or the collection's filter."
        )
    return _uniquely_named(sources)


def list_calibration_frames(name: str, images: FramesLike, channel: str | None) -> list[Source]:
    """The frames given as ``bias``, ``dark`` or ``flat``. A folder may hold other kinds too."""
    sources = [replace(source, channel=channel) for source in _sources(images)]
    if not sources:
        raise InputError(f"{name} holds no images. Check the list or the folder.")
    return [source for source in sources if source.labels.kind == name] or sources


def by_filter(lights: list[Source]) -> dict[str, list[Source]]:
    """Frames whose header could not be read join the first filter, to be reported with it."""
    spellings: dict[str, str] = {}
    groups: dict[str, list[Source]] = {}
    first = next((s.labels.filter for s in lights if s.labels.shape is not None), "")
    for source in lights:
        name = first if source.labels.shape is None else source.labels.filter
        groups.setdefault(spellings.setdefault(filter_key(name), name), []).append(source)
    return groups


def filter_key(name: str) -> str:
    """Equal for two spellings of one filter. One letter's case matters: R is not r."""
    words = re.findall(r"[^\s_-]+", name)
    return " ".join(word if len(word.rstrip("'")) == 1 else word.lower() for word in words)


_NOT_FRAMES = (
    "images must be a list of paths or images, a folder, a cube or an ImageFileCollection."
)


def _is_one_image(item: Any) -> bool:
    if isinstance(item, str | os.PathLike | NDData | fits.HDUList | fits.hdu.base._BaseHDU):
        return True
    return getattr(item, "ndim", 0) == 2


def _sources(images: Any) -> Iterator[Source]:
    hdu = None
    if hasattr(images, "files_filtered"):
        hdu = images.ext or None
        images = images.files_filtered(include_path=True) if len(images.files) else []
    elif isinstance(images, fits.HDUList) and not _epochs(images, None):
        # A list of one image is that image, with its mask and noise; of several, a series.
        planes = [item for item in images if item.is_image and len(item.shape) == 2]
        images = planes if len({item.name for item in planes}) < len(planes) else [images]
    elif _is_one_image(images):
        images = [images]
    elif not isinstance(images, Iterable):
        raise InputError(_NOT_FRAMES)
    count = 0
    for item in images:
        if not isinstance(item, str | os.PathLike):
            found = _in_memory(item, count)
        elif os.path.isdir(folder := os.path.expanduser(item)):
            found = _in_folder(Path(folder))
        else:
            found = _in_file(item, hdu)
        count += len(found)
        yield from found


def _in_folder(folder: Path, descend: bool = True) -> list[Source]:
    """A folder with no lights of its own may keep them one level down, as in ``lights/``."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be listed ({error.strerror}). Check it.") from error
    images = [path for path in paths if _FITS_NAME.fullmatch(path.name) and not path.is_dir()]
    found = [source for path in images if not _is_table(path) for source in _in_file(path, None)]
    if descend and not any(source.labels.kind == "light" for source in found):
        for path in paths:
            # A folder of results is known by its cache.
            if path.is_dir() and not path.name.startswith(".") and not _holds_results(path):
                found += _in_folder(path, descend=False)
    return found


def _holds_results(folder: Path) -> bool:
    return any(folder.glob("*.npz")) or any(folder.glob("light_curves.*"))


def _is_table(path: Path) -> bool:
    """Whether it is the binary table of an earlier run."""
    with suppress(Exception):
        if path.name == "light_curves.fits":
            with files.open_fits(path, mapped=True) as hdus:
                return "CURVES" in hdus
    return False


def _in_file(item: PathLike, hdu: Any) -> list[Source]:
    path = Path(item if os.path.lexists(item) else os.path.expanduser(item))
    # A worker may have another current folder.
    source = Source(_printable(path.name), str(path.absolute()), hdu)
    planes = _epochs(source.item, hdu)
    if not planes:
        return [_labelled(source)]
    first = _labelled(replace(source, epoch=planes[0]))
    return [replace(first, name=f"{source.name}[{plane}]", epoch=plane) for plane in planes]


def _in_memory(item: Any, before: int) -> list[Source]:
    """A cube is cut into its planes here, so that a worker is sent one and not all."""
    found = []
    for index, plane in enumerate(_epochs(item, None) or [None], before):
        source = _labelled(Source(f"frame {index}", item, epoch=plane))
        with suppress(DIAError):
            source = source if plane is None else source.in_memory()
        found.append(source)
    return found


def _epochs(item: Any, hdu: Any) -> list[int]:
    with suppress(Exception), captured_warnings():  # a fault is reported when its turn comes
        return epochs(item, hdu)
    return []


def _labelled(source: Source) -> Source:
    with suppress(Exception), captured_warnings():
        return replace(source, labels=read_labels(*source.header()))
    return source


def _as_light(source: Source) -> Source:
    return replace(source, labels=replace(source.labels, kind="light"))


def _is_saved_reference(source: Source, output: Path | None) -> bool:
    path = source.path
    if path is None or output is None or source.labels.kind != "stack":
        return False
    named = _OWN_REFERENCE.fullmatch(path.name) is not None
    return named and output.is_dir() and path.parent.samefile(output)


def _printable(name: str) -> str:
    """A file's name may hold line breaks, or bytes that are no text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def _uniquely_named(sources: list[Source]) -> list[Source]:
    if len({source.name for source in sources}) < len(sources):
        sources = [
            replace(s, name=_printable(os.path.join(os.path.dirname(s.item), s.name)))
            if s.path
            else s
            for s in sources
        ]
    seen: Counter[str] = Counter()
    for index, source in enumerate(sources):
        seen[source.name] += 1
        if seen[source.name] > 1:
            sources[index] = replace(source, name=f"{source.name} ({seen[source.name]})")
    return sources
