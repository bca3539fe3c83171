"""Finding the image, its mask and its noise in a FITS file."""

import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..core.arrays import Array
from ..errors import DIAError, InputError
from ..validation import check_image_size

#: Extension names that accompany an image, and what each holds.
COMPANIONS = {
    **dict.fromkeys(["DQ", "MASK", "BPM", "QUALITY", "BADPIX"], "mask"),
    **dict.fromkeys(["ERR", "ERROR", "UNCERT", "UNCERTAINTY", "SIGMA", "RMS", "NOISE"], "noise"),
    **dict.fromkeys(["VAR", "VARIANCE"], "variance"),
    **dict.fromkeys(["WHT", "WGT", "WEIGHT", "IVAR", "INVVAR"], "weight"),
}
_UNCERTAINTY_TYPES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
_HARMLESS_PLANES = ("MP_DETECTED", "MP_DETECTED_NEGATIVE", "MP_NOT_DEBLENDED", "MP_INEXACT_PSF")
_JWST_BAD_BITS = 0b11  # DO_NOT_USE and SATURATED; the others only inform


def split_extension(source: str | os.PathLike[str]) -> tuple[Path, Any]:
    """Split ``file.fits[SCI,2]`` into the path and the extension, if there is one."""
    text = os.path.expanduser(os.fspath(source))
    match = re.fullmatch(r"(.+)\[\s*([^\[\],]+?)\s*(?:,\s*(\d+)\s*)?\]", text)
    if not match or os.path.exists(text):
        return Path(text), None
    path, name, version = match.groups()
    return Path(path), (name, int(version)) if version else int(name) if name.isdigit() else name


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a file, and turn whatever goes wrong while it is read into an `InputError`."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with (
                path.open("rb") as stream,
                fits.open(stream, memmap=False, ignore_missing_end=False) as hdus,
            ):
                yield hdus
        except PermissionError as error:
            raise InputError(f"{path} may not be read. Check its permissions.") from error
        except (OSError, EOFError, TypeError, ValueError, KeyError, zlib.error) as error:
            hints = " ".join([str(error), *(str(warning.message) for warning in caught)])
            if re.search("truncated|end-of-stream|END card|multiple of 2880|too small", hints):
                raise InputError(f"{path} is truncated. Copy or download it again.") from error
            if isinstance(error, DIAError):
                raise
            raise InputError(
                f"{path} is not a readable FITS file: it is empty, truncated or in another "
                "format. Copy it again, or convert it to FITS."
            ) from error


def holds_pixels(hdu: Any) -> bool:
    return hdu.is_image and len(hdu.shape) > 0 and min(hdu.shape) > 0


def choose_image(hdus: fits.HDUList, extension: Any, name: str) -> Any:
    """The extension asked for, else the first SCI, else the first image."""
    if extension is not None:
        try:
            return hdus[extension]
        except (KeyError, IndexError) as error:
            present = ", ".join(f"{i}: {hdu.name},{hdu.ver}" for i, hdu in enumerate(hdus))
            raise InputError(
                f"{name} has no extension {extension!r}. Choose one of {present}."
            ) from error
    images = [hdu for hdu in hdus if holds_pixels(hdu)]
    if not images:
        content = "a table" if any(not hdu.is_image for hdu in hdus) else "only a header"
        raise InputError(f"{name} holds {content} and no image. Give a FITS image.")
    primary_first = images[0] is hdus[0] and sum(side > 1 for side in images[0].shape) == 2
    science = [] if primary_first else [hdu for hdu in images if hdu.name == "SCI"]
    return (science or [hdu for hdu in images if hdu.name not in COMPANIONS] or images)[0]


def pixels(hdu: Any, name: str) -> Array:
    """An HDU's pixels, with BLANK ones as NaN."""
    if not holds_pixels(hdu):
        content = "no pixels" if hdu.is_image else "a table"
        raise InputError(f"{name} holds {content}. Choose an image extension, as in file.fits[1].")
    check_image_size(name, hdu.shape)
    blank, zero = hdu.header.get("BLANK"), hdu.header.get("BZERO", 0)
    data = hdu.data
    # Astropy applies BLANK except to unsigned integers and to HDUs built in memory.
    if data.dtype.kind in "iu" and isinstance(blank, int):
        missing = data == blank + zero
        if missing.any():
            return np.where(missing, np.nan, data.astype(np.result_type(data, np.float32)))
    return data


def companions(hdus: fits.HDUList, image: Any, name: str) -> dict[str, Array]:
    """The mask and noise extensions that belong to an image."""
    found: dict[str, Array] = {}
    if image.name in COMPANIONS:
        return found
    after = hdus.index(image) + 1
    for hdu in [*hdus[after:], *hdus[:after]]:
        kind = COMPANIONS.get(hdu.name)
        if kind and hdu.ver == image.ver and holds_pixels(hdu) and hdu.shape == image.shape:
            kind = _UNCERTAINTY_TYPES.get(hdu.header.get("UTYPE"), kind)
            if kind == "mask":
                found[kind] = found.get(kind, False) | _bad_pixels(hdu, hdus[0].header)
            elif not found.keys() - {"mask"}:
                found[kind] = _with_unit(pixels(hdu, name), hdu.header)
    return found


def _with_unit(data: Array, header: fits.Header) -> Array:
    """CCDData records an uncertainty's unit when it differs from the image's."""
    if "UTYPE" in header and header.get("BUNIT"):
        return data << u.Unit(header["BUNIT"])
    return data


def _bad_pixels(hdu: Any, primary: fits.Header) -> Array:
    if hdu.data.dtype.kind not in "iu":
        return hdu.data != 0
    bits = hdu.data.astype(np.int64)
    if primary.get("TELESCOP") == "JWST" and hdu.name == "DQ":
        return (bits & _JWST_BAD_BITS) != 0
    harmless = sum(1 << hdu.header[key] for key in _HARMLESS_PLANES if key in hdu.header)
    return (bits & ~harmless) != 0
